"""Formats that hold any table, under names of the user's own."""
