"""Nonlinear filters that carry a mean and a covariance."""
