"""Coordinates of another reference system, as latitude and longitude on WGS-84. pyproj does the sums."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from kalmand_clients.recordings.cells.numbers import decimal_mark
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_clients.recordings.meaning.values import cells_of, numbers
from kalmand_protocols import KalmandError


class Projection:
    def __init__(self, crs: str, layout: Layout, first: Block, decimal: str | None) -> None:
        try:
            import pyproj
        except ModuleNotFoundError:
            raise KalmandError('a reference system needs an extra: pip install "kalmand[crs]"') from None
        try:
            system = pyproj.CRS.from_user_input(crs)
            self._transformer = pyproj.Transformer.from_crs(
                system, "EPSG:4979" if system.is_geocentric else "EPSG:4326", always_xy=True
            )
        except pyproj.exceptions.ProjError:
            raise KalmandError(f"{crs[:80]!r} is no known reference system; give one as in --crs EPSG:32633") from None
        self.name = system.name
        roles = ("lon", "lat") if layout.geodetic else layout.position
        if layout.polar or len(roles) < 2 + system.is_geocentric:
            raise KalmandError(f"{self.name} needs a column for each of its axes; name them with --x, --y and --z")
        self._roles = list(roles[: 2 + system.is_geocentric])
        columns = [layout.columns[role] for role in ("latlon", *self._roles) if role in layout.columns]
        self.sources = [column.name for column in columns]
        height = layout.columns.get("alt" if layout.geodetic else "z")
        self.columns = {"lat": "lat", "lon": "lon"}
        """The roles of the columns that it adds, and of the height."""
        if system.is_geocentric or height:
            self.columns["alt"] = height.name if height and not system.is_geocentric else "hae (m)"
        decimal = decimal or decimal_mark([cells_of(first, column) for column in columns], first.semicolons)
        self._layout = replace(layout, decimal=decimal)
        # A column that states its unit is read in metres, and one that does not is in the system's own.
        is_stated = columns[0].unit and not columns[0].assumed and not system.is_geographic
        self._unit = system.axis_info[0].unit_conversion_factor if is_stated else 1.0

    def placed(self, block: Block) -> Block:
        given = numbers(block, self._layout, self._roles)
        found = self._transformer.transform(*((given[role] / self._unit).tolist() for role in self._roles))
        axes = (pa.array(np.where(np.isfinite(axis), axis, np.nan), from_pandas=True) for axis in found)
        others = {name: cells for name, cells in block.cells.items() if name not in self.sources}
        return replace(block, cells=others | dict(zip(("lon", "lat", "hae (m)"), axes, strict=False)))
