"""Whether what lies close together is one target."""
