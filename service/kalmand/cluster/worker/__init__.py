"""The worker, which owns partitions and runs an Engine for each."""
