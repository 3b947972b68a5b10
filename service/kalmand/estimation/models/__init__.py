"""Motion and sensor models."""
