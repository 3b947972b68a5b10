"""One track for each target: large ones, returning ones, and those that two sensors see."""
