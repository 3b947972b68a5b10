"""Tracks and the Engine."""
