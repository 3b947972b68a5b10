"""Formats made for positions, whose fields have a fixed meaning."""
