"""Scans: which track takes each detection that has no id."""
