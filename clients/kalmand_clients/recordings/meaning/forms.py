"""Which columns each row measures, in a file whose sensors measure different things."""

from typing import Any

import numpy as np

from kalmand_clients.notices import Notify
from kalmand_clients.recordings.meaning.layout import Layout, Roles
from kalmand_clients.recordings.meaning.roles import CARTESIAN, GEODETIC, POLAR
from kalmand_clients.recordings.options import ReadOptions
from kalmand_protocols.columns import Floats


class Forms:
    """A sensor's form is what its configuration says that it measures, or else what its first rows hold."""

    def __init__(self, layout: Layout, options: ReadOptions, tell: Notify) -> None:
        self.roles: list[Roles] = [layout.position]
        self._layout = layout
        self._configured = options.sensors
        self._tell = tell
        self._of_sensor: dict[str, int] = {}
        self._unknown: set[str] = set()

    def assign(self, sensors: Any, values: dict[str, Floats]) -> tuple[Any, Any]:
        """Each row's place in `roles`, and whether its sensor's numbers mean nothing without a configuration."""
        coded = sensors.dictionary_encode()
        codes, names = coded.indices.to_numpy(), coded.dictionary.to_pylist()
        for code, name in enumerate(names):
            if name not in self._of_sensor and (form := self._form(name, codes == code, values)):
                if form[0] in POLAR and self._configured is not None and name not in self._configured:
                    self._unknown.add(name)
                    self._tell(
                        f"the rows of {name!r} hold {' and '.join(form)}, and are invalid until a --config has "
                        f'[sensors.{name}] with type = "radar" and measures = {list(form)}'
                    )
                    continue
                self.roles += [form] * (form not in self.roles)
                self._of_sensor[name] = self.roles.index(form)
        forms = np.array([self._of_sensor.get(name, 0) for name in names], np.int8)
        return forms[codes], np.array([name in self._unknown for name in names])[codes]

    def _form(self, name: str, rows: Any, values: dict[str, Floats]) -> Roles:
        if name in self._unknown:
            return ()
        wanted = tuple((self._configured or {}).get(name, ()))
        if wanted and all(role in values for role in wanted if role != "alt"):
            return wanted
        filled = {
            role for role in (*GEODETIC, *POLAR, *CARTESIAN) if np.isfinite(values.get(role, np.nan * rows)[rows]).any()
        }
        if {"lat", "lon"} <= filled:
            return GEODETIC
        polar, cartesian = (tuple(role for role in roles if role in filled) for roles in (POLAR, CARTESIAN))
        return polar if (self._layout.polar and polar[:2] == POLAR[:2]) or "x" not in filled else cartesian
