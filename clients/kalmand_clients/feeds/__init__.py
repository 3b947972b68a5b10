"""AIS, BaseStation, NMEA and ASTERIX as reports, for live feeds and for logs alike."""
