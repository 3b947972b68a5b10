"""Filtering the entries of a ring, and filtering them again."""
