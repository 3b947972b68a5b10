"""The daemon's tracks for other systems: ASTERIX CAT062, NMEA TTM and TLL, and Cursor-on-Target."""
