"""Sockets, control, metrics and persistence."""
