"""The Kalman filter, its quick special cases, and its other forms."""
