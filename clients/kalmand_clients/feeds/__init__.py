"""AIS, BaseStation and GPS lines as position reports, for live feeds and for logs alike."""
