"""The memory that tracks live in, and finding a track's row by its id."""
