"""Tracks and detections as points of one space, and finding the nearest."""
