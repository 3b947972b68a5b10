"""Finding the offsets of a profile's sensors from the targets that they have in common."""
