"""`auto`, the default filter, which needs no settings."""
