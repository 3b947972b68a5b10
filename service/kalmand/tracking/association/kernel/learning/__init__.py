"""What each scanning sensor learns of itself, and of where it looks."""
