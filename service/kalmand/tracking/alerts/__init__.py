"""Alerts: two tracks that will come close, and a track that is in a zone or about to enter it."""
