"""What a height is measured from. The kinds differ by up to hundreds of metres, so a track says which it has."""

REFERENCE = "alt_reference"
"""The attribute that names the kind. A track without it has the protocol's own, which is above the ellipsoid."""
PRESSURE, MSL, ELLIPSOID, UNKNOWN = KINDS = "pressure", "msl", "ellipsoid", "unknown"
SEPARATION = "geoid_separation"
"""The attribute that gives the height of sea level above the ellipsoid, in metres, where a receiver has said it."""
