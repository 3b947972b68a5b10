"""Linear algebra, geodesy, integration and random numbers, for kernels."""
