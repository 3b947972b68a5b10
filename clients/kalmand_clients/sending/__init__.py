"""What stands behind a Publisher: its two ways to the daemon, and the checks of what it is given."""
