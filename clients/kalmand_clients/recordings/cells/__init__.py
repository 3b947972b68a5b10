"""A table's cells as numbers and times."""
