"""What a user can say about a file. Every default is to find out from the file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

from kalmand_clients.feeds.earth import Radar
from kalmand_clients.feeds.heights import KINDS
from kalmand_clients.notices import Notify, notify
from kalmand_protocols import KalmandError

SHORT_ROLES = ("id", "time", "lat", "lon", "alt", "x", "y", "z")
"""Roles that have a flag or a keyword of their own."""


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
    velocity: bool | None = False
    """None, as the commands have it, takes a speed and a course if the positions bear them out."""
    progress: bool = False
    notify: Notify = notify
    """Is told what was chosen, and of bad rows."""
    time_format: str | None = None
    """As for `datetime.strptime`."""
    accuracy: bool = True
    """Take each row's σ from what its source says: an accuracy, a dilution of precision, a class."""
    sheet: str | None = None
    """Of a workbook; by default the first that has a time and a position."""
    max_unpacked: float | None = None
    """Megabytes that a packed file may grow to; by default 200 times its size."""
    sensors: Mapping[str, Sequence[str]] | None = None
    """The roles that each configured sensor measures, or none for a model's own; None without a configuration."""
    keep: Sequence[str] = ()
    """Columns that become `batch.attributes`, under these names."""
    radars: Mapping[str, Radar] = field(default_factory=dict)
    """By sensor, what ASTERIX may not say; the empty name has the site of all others, and of NMEA's TTM."""
    frame_rate: float | None = None
    """Frames a second, where the time counts frames, or there is none and each row is a frame."""
    crs: str | None = None
    """The reference system of x and y, such as `EPSG:32633`; `none` tracks them as a plane whatever the file says."""
    positions: Sequence[str] = ()
    """Of a table with several positions across each row: the names of those to read, or `all`."""
    records: str | None = None
    """Of a file with several lists of positions, the one to read."""
    alt_reference: str | None = None
    """What heights are measured from. It becomes an attribute; `auto` takes it from the format or the column's name."""
    keep_names: bool = False
    """Also keep the columns `name` and `callsign`, if there are such."""

    def __post_init__(self) -> None:
        for key in ("keep", "positions"):
            if isinstance(names := getattr(self, key), str):
                object.__setattr__(self, key, [name.strip() for name in names.split(",")])
        if self.frame_rate is not None and not 0 < self.frame_rate < 1e12:
            raise KalmandError(f"the frame rate {self.frame_rate} is not a number above 0")
        if self.alt_reference not in (None, "auto", *KINDS):
            raise KalmandError(f"{self.alt_reference!r} is not a kind of height; the kinds are {', '.join(KINDS)}")


def time_zone(name: str | None) -> tzinfo:
    if name is None or name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(name)
    except KeyError, ValueError, OSError:
        raise KalmandError(f"unknown time zone {name!r}; give a name such as Europe/London") from None
