"""Filters that carry a whole density, as particles or on a lattice."""
