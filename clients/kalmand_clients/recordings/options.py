"""What a user can say about a file. Every default is to find out from the file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

from kalmand_clients.notices import Notify, notify
from kalmand_protocols import KalmandError


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: Sequence[str] | None = None
    """Column names for a CSV file that has none."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The column for a role, such as `{"id": "tail"}`; the name `none` leaves the role out."""
    units: Mapping[str, str] = field(default_factory=dict)
    """The unit for a role, such as `{"alt": "ft"}`."""
    date_order: str | None = None
    """`dmy` or `mdy`."""
    timezone: str | None = None
    """The zone of times that name none; UTC by default."""
    order: str = "auto"
    """`file` keeps the rows' order, `time` sorts, and `auto` sorts a file grouped by target or newest first."""
    sensor: str | None = None
    scans: bool = False
    """Rows are detections without ids, and those of one time are a scan."""
    velocity: bool = False
    progress: bool = False
    notify: Notify = notify
    """Is told what was chosen, and of bad rows."""


def time_zone(name: str | None) -> tzinfo:
    if name is None or name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise KalmandError(f"unknown time zone {name!r}; give a name such as Europe/London") from None
