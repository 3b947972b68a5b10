"""Faults of the data, which are dealt with before any filter."""
