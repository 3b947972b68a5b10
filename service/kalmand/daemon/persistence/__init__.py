"""The state folder: journal, snapshots and recovery."""
