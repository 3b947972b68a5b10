"""Units as files spell them, and their size in SI units or degrees."""

import math

FOOT = 0.3048
NAUTICAL_MILE = 1852.0
KNOT = NAUTICAL_MILE / 3600
MILE = 1609.344


def _spellings(sizes: dict[str, float]) -> dict[str, float]:
    return {name: size for names, size in sizes.items() for name in names.split()}


UNITS = {
    "length": _spellings(
        {
            "m metre metres meter meters": 1.0,
            "km kilometres kilometers": 1000.0,
            "cm centimetres centimeters": 0.01,
            "mm millimetres millimeters": 0.001,
            "px pixel pixels": 1.0,
            "ft feet foot": FOOT,
            "nm nmi": NAUTICAL_MILE,
            "mi miles": MILE,
            "yd yards": 0.9144,
        }
    ),
    "angle": _spellings(
        {
            "deg degs degree degrees dd ° degrees_north degrees_east": 1.0,
            "rad radian radians": 180 / math.pi,
            "mrad": 0.18 / math.pi,
            "e5": 1e-5,
            "e6": 1e-6,
            "e7": 1e-7,
            "semicircles": 180 / 2**31,
        }
    ),
    "speed": _spellings(
        {
            "m/s mps ms m_s": 1.0,
            "kn kt kts knot knots": KNOT,
            "km/h kmh kph kmph km_h": 1 / 3.6,
            "km/s km_s": 1000.0,
            "cm/s cm_s": 0.01,
            "mph": 0.44704,
            "ft/s fps": FOOT,
            "ft/min fpm": FOOT / 60,
        }
    ),
    "time": _spellings(
        {
            "s sec secs second seconds": 1.0,
            "ms msec msecs millis millisecond milliseconds": 1e-3,
            "us μs usec usecs micros microsecond microseconds": 1e-6,
            "ns nsec nsecs nanosec nanos nanosecond nanoseconds": 1e-9,
            "min minute minutes": 60.0,
            "h hour hours": 3600.0,
            "days": 86400.0,
        }
    ),
    "ratio": {},
    "text": {},
}
PACKED = {"angle": ("ddmm",), "time": ("hhmmss", "hhmm")}
"""Numbers whose digits are several fields: 5030.5 for 50° 30.5′, 100059 for 10:00:59, and 600 for 06:00."""
