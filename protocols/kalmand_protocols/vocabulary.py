"""The protocol's fixed names and defaults."""

from enum import IntEnum

VERSION = 1

MEASUREMENTS_ENDPOINT = "tcp://127.0.0.1:7701"
RESULTS_ENDPOINT = "tcp://127.0.0.1:7702"
CONTROL_ENDPOINT = "tcp://127.0.0.1:7703"
METRICS_ADDRESS = "127.0.0.1:7704"
CONSOLE_ADDRESS = "127.0.0.1:7705"

DEFAULT_SENSOR = "default"
NOT_GIVEN = float("-inf")
"""In a column of sigmas: this row has the sensor's usual noise."""
RESULT_KINDS = ("estimate", "smoothed", "gate", "whiteness", "event", "attributes", "alert")
ALERT_KINDS = ("approach", "zone")
HEALTHS = ("healthy", "silent", "blind", "noisy", "misaligned", "clock", "failed")
"""What a sensor can be."""


class Status(IntEnum):
    """A measurement's verdict. The wire carries the name, in lower case."""

    STARTED = 0
    ACCEPTED = 1
    LATE = 2
    REJECTED = 3
    TOO_LATE = 4
    DUPLICATE = 5
    INVALID = 6
    REFUSED = 7


class EventKind(IntEnum):
    STARTED = 0
    MANEUVER_START = 1
    MANEUVER_END = 2
    REPROCESSED = 3
    RESTARTED = 4
    ENDED = 5
    COASTING = 6
    CONFIRMED = 7
    SENSOR_FAILED = 8
    SENSOR_RECOVERED = 9
    STOPPED = 10
    MOVING = 11
    ID_CONFLICT = 12
    MERGED = 13
    SENSOR_MISALIGNED = 14
    SENSOR_HEALTH = 15


class Fault(IntEnum):
    """Why a row is invalid or, from `ID_LENGTH` on, which limit refused it."""

    NONE = 0
    NOT_FINITE = 1
    SHAPE = 2
    BAD_ID = 3
    BAD_COVARIANCE = 4
    OUT_OF_RANGE = 5
    ID_LENGTH = 6
    TRACKS = 7
    SENSORS = 8
    SCAN_DETECTIONS = 9
    DELAY = 10
    ATTRIBUTES = 11
    """The row is used, without some of its attributes."""


STATUS_NAMES = tuple(status.name.lower() for status in Status)
EVENT_NAMES = tuple(kind.name.lower() for kind in EventKind)
FAULT_NAMES = tuple(fault.name.lower() for fault in Fault)
