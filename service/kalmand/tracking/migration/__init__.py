"""Moving tracks between layouts: from a snapshot into memory, and from one configuration to another."""
