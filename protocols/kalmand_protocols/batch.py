"""Measurements as columns: what a message carries and what the Engine takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols.attributes import Attributes, read_attributes
from kalmand_protocols.codec import Message
from kalmand_protocols.columns import WIDEST_ROW, Floats, id_column, id_text, is_coarse_time, numbers
from kalmand_protocols.errors import BadMessage
from kalmand_protocols.vocabulary import DEFAULT_SENSOR, NOT_GIVEN, Fault

_OPTIONAL = ("sigma", "cov", "velocity", "velocity_sigma", "site", "site_heading", "u", "score", "size")
"""Columns that have the same name in a message and in a batch. A new one is named here, and read in `_Reader`."""
ROW_ARRAYS = ("t", "z", "fault", *_OPTIONAL)
"""The fields of a batch that are arrays with one row a measurement."""
_NUMERIC = ("t", "z", "lat", "lon", "alt", "speed", "course", "climb", "sector", *_OPTIONAL)
NUMERIC_KEYS = frozenset(_NUMERIC)
MEASUREMENT_KEYS = NUMERIC_KEYS | {"id", "attributes", "geodetic", "scan"}
"""All that `Batch.from_message` reads."""
SCAN_KEYS = frozenset(("score", "size", "sector"))
"""Those that it reads of a scan alone."""
ONE_A_ROW = tuple(key for key in _NUMERIC if key not in {*SCAN_KEYS, "sigma", "cov", "site", "site_heading"})
"""In a batch with ids, a list under one of these has an entry for each row. The others may give one for all rows."""
_NOISES = ("sigma", "cov", "velocity_sigma")
_MOST_COPIED = 2**23
_LARGEST_SIZE = float(np.finfo(np.float32).max)


@dataclass(slots=True)
class Batch:
    """n measurements of one shape. `Batch.of` builds one from loose values; the fields are taken as they are."""

    id: list[str] | None
    """None for a scan of detections without ids."""
    t: Floats
    z: Floats | None
    """n × m; latitude, longitude and altitude (NaN if unknown) when `geodetic`. None when there is no position."""
    geodetic: bool = False
    sensor: str | list[str] = DEFAULT_SENSOR
    sigma: Floats | None = None
    """n × 1 or n × m."""
    cov: Floats | None = None
    velocity: Floats | None = None
    """n × axes, NaN where not reported."""
    velocity_sigma: Floats | None = None
    fault: NDArray[np.uint8] | None = None
    """A `Fault` for each row, where some are known to be bad already."""
    scan_time: float | None = None
    """The time of a scan, which an empty one has too. If its detections have times of their own, the latest."""
    site: Floats | None = None
    """n × 2 or n × 3: where the sensor was, for ranges and bearings. NaN where it is at its configured site."""
    site_heading: Floats | None = None
    """Degrees from which the azimuths count."""
    u: Floats | None = None
    """n × inputs: what drives the model."""
    attributes: Attributes | None = None
    """Columns of text, numbers and booleans; None where a row says nothing."""
    score: Floats | None = None
    """A detector's confidence in each detection of a scan, from 0 to 1."""
    size: Floats | None = None
    """n × axes: the extent of each detection of a scan, 0 where it is unknown."""
    sector: Floats | None = None
    """Two azimuths: the scan looked for targets only clockwise from the first to the second."""
    sector_site: Floats | None = None
    """The `site` from which those azimuths count, which an empty scan has too. None for the sensor's configured one."""

    @classmethod
    def of(cls, *, sensor: str | Sequence[str] = DEFAULT_SENSOR, **columns: Any) -> Batch:
        """From the keys of a measurement message: `Batch.of(id="a1", t=12.5, z=[105.2, -33.0])`."""
        batch = cls.from_message(columns)
        batch.sensor = sensor if isinstance(sensor, str) else list(sensor)
        if not isinstance(sensor, str) and len(sensor) != len(batch):
            raise BadMessage("shape", f"'sensor' has {len(sensor)} rows, not {len(batch)}")
        return batch

    @classmethod
    def from_message(cls, message: Mapping[str, Any], sensor: str = DEFAULT_SENSOR) -> Batch:
        """Raises `BadMessage` when the rows cannot be told apart; a bad row alone gets a fault."""
        return _Reader(message).batch(sensor)

    def to_message(self) -> Message:
        """The message for this batch. Its topic is the sensor, so split a mixed batch with `by_sensor` first."""
        message: Message = {"id": self.id, "t": self.t}
        if self.id is None:
            message = {"scan": True, "t": self.t if self._has_own_times else self.scan_time}
        if self.z is not None and self.geodetic:
            message.update(lat=self.z[:, 0], lon=self.z[:, 1], alt=self.z[:, 2])
        elif self.z is not None:
            message["z"] = self.z
        elif self.geodetic:
            message["geodetic"] = True
        for key in (*_OPTIONAL, "sector"):
            if (column := getattr(self, key)) is not None:
                message[key] = column
        if self.sector_site is not None and (self.site is None or not len(self)):
            message["site"] = self.sector_site
        if self.attributes or self.is_attributes_alone:
            message["attributes"] = self.attributes
        if self.fault is not None and self.id is not None:
            message["t"] = np.where(self.fault == Fault.NONE, self.t, np.nan)
        return message

    def __len__(self) -> int:
        return len(self.t)

    @property
    def width(self) -> int:
        """How many numbers a position has."""
        column = self.z if self.z is not None else self.velocity
        return 0 if column is None else int(column.shape[-1])

    @property
    def is_attributes_alone(self) -> bool:
        """Such rows say what a target is, and measure nothing, so they get no verdicts."""
        return self.z is None and self.velocity is None and self.attributes is not None and self.id is not None

    @property
    def _has_own_times(self) -> bool:
        return self.id is None and len(self) > 1 and bool(self.t.min() < self.t.max())

    def take(self, rows: slice | NDArray[np.intp]) -> Batch:
        """Some rows, as a batch."""
        changes: dict[str, Any] = {
            key: column[rows] for key in ROW_ARRAYS if (column := getattr(self, key)) is not None
        }
        for key, texts in (("id", self.id), ("sensor", self.sensor)):
            if isinstance(texts, list):
                changes[key] = texts[rows] if isinstance(rows, slice) else [texts[row] for row in rows.tolist()]
        if self.attributes is not None:
            places = range(len(self))[rows] if isinstance(rows, slice) else rows.tolist()
            changes["attributes"] = {key: [column[row] for row in places] for key, column in self.attributes.items()}
        if self._has_own_times and len(changes["t"]):
            changes["scan_time"] = float(changes["t"].max())
        return replace(self, **changes)

    def by_sensor(self) -> list[Batch]:
        """Runs of rows from one sensor each, in order."""
        if isinstance(self.sensor, str):
            return [self]
        names = self.sensor
        edges = [row for row in range(len(names)) if row == 0 or names[row] != names[row - 1]]
        return [
            replace(self.take(slice(first, end)), sensor=names[first])
            for first, end in zip(edges, [*edges[1:], len(names)], strict=False)
        ]


class _Reader:
    """Gives each key of one message its row axis, and notes the rows that are spoiled."""

    def __init__(self, message: Mapping[str, Any]) -> None:
        self.message = message = {key: value for key, value in message.items() if value is not None}
        self.spoiled: list[int] = []
        identity = message.get("id")
        self.ids: list[str] | None = None
        self.single = not isinstance(identity, list | tuple | dict | np.ndarray)
        if identity is not None:
            self.ids = [id_text(identity)] if self.single else id_column(identity)
            self.rows = len(self.ids)
            return
        key = "lat" if "lat" in message else "z"
        position, _ = numbers(key, message.get(key))
        self.single = position.ndim < (1 if key == "lat" else 2) and position.size > 0
        if self.single and message.get("scan") is not True:
            raise BadMessage("missing_key", "the message has no 'id'")
        self.rows = 1 if self.single else len(position)

    def batch(self, sensor: str) -> Batch:
        message = self.message
        t = self.scalars("t")
        if t is None:
            raise BadMessage("missing_key", "the message has no 't'")
        z, velocity = self.position(), self.velocity()
        attributes = read_attributes(message["attributes"], self.rows, self.single) if "attributes" in message else None
        if z is None and ((velocity is None and attributes is None) or self.ids is None):
            raise BadMessage("missing_key", "the message has neither 'z' nor 'lat' and 'lon'")
        geodetic = "lat" in message or (z is None and ("speed" in message or message.get("geodetic") is True))
        batch = Batch(self.ids, t, z, geodetic, sensor, velocity=velocity, attributes=attributes)
        if z is not None:
            widths = (2, 3) if geodetic else (z.shape[1],)
            batch.sigma, batch.cov = self.sigma(widths), self.cov(widths)
        batch.velocity_sigma = self.scalars("velocity_sigma")
        batch.site, batch.site_heading, batch.u = self.site(), self.scalars("site_heading"), self.vectors("u")
        if self.ids is None:
            batch.scan_time, batch.sector = self.scan_time(), self.sector()
            batch.sector_site = None if batch.sector is None else self.sector_site()
            batch.score, batch.size = self.score(), self.size()
        if (is_coarse := is_coarse_time(message["t"])) or self.spoiled:
            batch.fault = np.full(self.rows, Fault.OUT_OF_RANGE if is_coarse else Fault.NONE, np.uint8)
            batch.fault[self.spoiled] = Fault.SHAPE
        return batch

    def read(self, key: str) -> Floats | None:
        value = self.message.get(key)
        if value is None:
            return None
        rows = [value] if self.single and not isinstance(value, dict) else value
        array, spoiled = numbers(key, rows, NOT_GIVEN if key in _NOISES else np.nan)
        if self.single and isinstance(value, dict):
            array = array[np.newaxis]
        self.spoiled += spoiled if array.shape[:1] == (self.rows,) else range(self.rows if spoiled else 0)
        return array

    def misshapen(self, key: str, array: Floats) -> BadMessage:
        shape = array.shape[1:] if self.single else array.shape
        return BadMessage("shape", f"'{key}' has the shape {list(shape)}, which does not fit {self.rows} row(s)")

    def scalars(self, key: str) -> Floats | None:
        array = self.read(key)
        if array is None or array.shape == (self.rows,):
            return array
        if array.ndim == 0:
            return np.full(self.rows, array)
        raise self.misshapen(key, array)

    def vectors(self, key: str) -> Floats | None:
        array = self.read(key)
        if array is None:
            return None
        if array.ndim not in (1, 2) or len(array) != self.rows or not 0 < (*array.shape, 1)[1] <= WIDEST_ROW:
            raise self.misshapen(key, array)
        return array if array.ndim == 2 else array[:, np.newaxis]

    def position(self) -> Floats | None:
        if "lat" not in self.message:
            return self.vectors("z")
        lat, lon, alt = self.scalars("lat"), self.scalars("lon"), self.scalars("alt")
        if lat is None or lon is None:
            raise BadMessage("missing_key", "'lat' and 'lon' must both be given")
        return np.column_stack([lat, lon, np.full(self.rows, np.nan) if alt is None else alt])

    def velocity(self) -> Floats | None:
        if "speed" not in self.message:
            return self.vectors("velocity")
        speed, course, climb = self.scalars("speed"), self.scalars("course"), self.scalars("climb")
        if speed is None or course is None:
            return self.vectors("velocity")
        with np.errstate(invalid="ignore"):
            east, north = speed * np.sin(np.radians(course)), speed * np.cos(np.radians(course))
        return np.column_stack([east, north] if climb is None else [east, north, climb])

    def scan_time(self) -> float:
        times = numbers("t", self.message["t"])[0].ravel()
        if not times.size or not np.isfinite(times).all():
            raise BadMessage("shape", "a message without 'id' is a scan, which needs a finite time 't', even if empty")
        latest = float(times.max())
        if self.message.get("scan") is not True and times.min() < latest:
            raise BadMessage("shape", "the rows have several times 't' and no 'id'; add ids, or \"scan\": true")
        return latest

    def sector(self) -> Floats | None:
        if "sector" not in self.message:
            return None
        sector, _ = numbers("sector", self.message["sector"])
        if sector.shape != (2,) or not np.isfinite(sector).all():
            raise BadMessage("shape", "'sector' must be two finite azimuths, clockwise from the first to the second")
        return sector

    def sector_site(self) -> Floats | None:
        sites = self.read("site")
        if sites is None or not sites.size:
            return None
        site: Floats = sites.reshape(-1, sites.shape[-1])[-1]
        return site if np.isfinite(site[:2]).all() else None

    def score(self) -> Floats | None:
        score = self.scalars("score")
        if score is not None and (wrong := score[~((score >= 0) & (score <= 1))]).size:
            raise BadMessage("range", f"'score' must be from 0 to 1, not {wrong[0]:g}")
        return score

    def size(self) -> Floats | None:
        size = self.vectors("size")
        if size is None:
            return None
        if size.shape[1] > 3:
            raise self.misshapen("size", size)
        if (wrong := size[(size < 0) | (size > _LARGEST_SIZE)]).size:
            raise BadMessage("range", f"'size' must be finite and not negative, but has {wrong[0]:g}")
        return np.nan_to_num(size)

    def site(self) -> Floats | None:
        array = self.read("site")
        if array is None:
            return None
        if array.shape[-1:] not in ((2,), (3,)) or array.shape[:-1] not in ((), (self.rows,)):
            raise self.misshapen("site", array)
        return np.full((self.rows, array.shape[-1]), array)

    def sigma(self, widths: tuple[int, ...]) -> Floats | None:
        array = self.read("sigma")
        if array is None:
            return None
        if array.shape in ((), (self.rows,)):
            return np.full(self.rows, array)[:, np.newaxis]
        if array.shape[-1] in (1, *widths) and array.shape[:-1] in ((), (self.rows,)):
            return np.full((self.rows, array.shape[-1]), array)
        self.spoiled += range(self.rows)
        return None

    def cov(self, widths: tuple[int, ...]) -> Floats | None:
        array = self.read("cov")
        if array is None or (array.size and (array == NOT_GIVEN).all()):
            return None
        if array.ndim == 2 and array.size > WIDEST_ROW and self.rows * array.size > _MOST_COPIED:
            raise self.misshapen("cov", array)
        if widths == (1,) and array.shape in ((), (self.rows,), (self.rows, 1)):
            array = np.full(self.rows, array.ravel())[:, np.newaxis, np.newaxis]
        for width in widths:
            if array.shape in ((width, width), (self.rows, width, width)):
                return np.full((self.rows, width, width), array)
        self.spoiled += range(self.rows)
        return None
