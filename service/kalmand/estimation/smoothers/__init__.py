"""Fixed-lag, fixed-point and fixed-interval smoothers."""
