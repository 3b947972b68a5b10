"""The compiled part of association. `pairing` takes a scan through all the others."""
