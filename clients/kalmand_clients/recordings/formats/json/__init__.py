"""JSON and JSON Lines. Numbers stay text until their column's role is known, so an id keeps its spelling."""
