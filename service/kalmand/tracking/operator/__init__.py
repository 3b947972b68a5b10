"""What an operator needs of the tracks: the picture as it is now, and a hand on it."""
