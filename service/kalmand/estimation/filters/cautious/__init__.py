"""Filters that trust their model less than the Kalman filter does."""
