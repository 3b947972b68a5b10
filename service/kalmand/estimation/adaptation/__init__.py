"""Maneuver detection and online noise estimation."""
