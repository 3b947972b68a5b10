"""What the columns of a table mean: proposed by their names, and judged by the motion that they then describe."""
