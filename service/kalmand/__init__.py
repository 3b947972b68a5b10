"""Real-time estimation: noisy measurements in, trusted tracks out."""
