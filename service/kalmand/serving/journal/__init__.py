"""What is stored so that an Engine can be rebuilt: its inputs, its snapshots, and the files that hold them."""
