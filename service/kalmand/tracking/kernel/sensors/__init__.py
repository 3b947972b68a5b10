"""What is learned of a sensor row by row: its offsets, its clock and the evidence on its health."""
