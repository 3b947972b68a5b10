"""What sensors measure, and how a measurement is compared with a state."""
