"""What a source says of its own error, as a σ for each axis."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.feeds.report import AIS_SIGMA, SIGMA_A_HDOP, VERTICAL_FACTOR
from kalmand_clients.recordings.cells.numbers import as_floats
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_protocols import NOT_GIVEN
from kalmand_protocols.columns import Floats

STATEMENTS = ("accuracy", "vertical_accuracy", "hdop", "argos_class", "box_width", "box_height")
"""Roles that give a σ, and are not stored themselves."""
_ARGOS = {"G": 30.0, "3": 250.0, "2": 500.0, "1": 1500.0, "0": 4000.0, "A": 4000.0, "B": 10_000.0, "Z": 50_000.0}
_AIS_FLAG = {"0": AIS_SIGMA[0], "FALSE": AIS_SIGMA[0], "1": AIS_SIGMA[1], "TRUE": AIS_SIGMA[1]}
_BOX_SHARE = 0.1
"""A detector's box wanders by about this share of its size."""


def _looked_up(cells: Any, table: dict[str, float]) -> Floats:
    places = pc.index_in(pc.utf8_upper(cells.cast(pa.string())), pa.array(list(table)))
    return as_floats(pa.array(list(table.values())).take(places))


def is_ais_flag(cells: Any) -> bool:
    return bool(np.isfinite(_looked_up(cells.drop_null(), _AIS_FLAG)).all())


def stated_sigmas(
    layout: Layout, values: dict[str, Floats], cells: dict[str, Any], *, of_boxes: bool
) -> dict[str, Floats]:
    """Takes the statements out of `values`. Zero, a negative number and an empty cell all mean "unknown".

    But where others state an accuracy, a fix that claims 0 is a made-up one. Its σ of 0 makes it invalid.
    """
    said = {role: values.pop(role) for role in STATEMENTS if role in values}
    if not of_boxes or any(role.startswith("sigma") for role in values):
        said = {role: column for role, column in said.items() if not role.startswith("box")}
    if "accuracy" in said and layout.columns["accuracy"].unit == "flag":
        said["accuracy"] = _looked_up(cells["accuracy"], _AIS_FLAG)
    if "argos_class" in cells:
        said["argos_class"] = _looked_up(cells["argos_class"], _ARGOS)
    if not said:
        return {}
    is_made_up: Any = False
    if "box_width" in said:
        sigmas = {"x": _BOX_SHARE * said["box_width"], "y": _BOX_SHARE * said["box_height"]}
    else:
        level = np.full(len(next(iter(said.values()))), np.nan)
        for role, factor in (("hdop", SIGMA_A_HDOP), ("argos_class", 1.0), ("accuracy", 1.0)):  # the best comes last
            level = np.where(said[role] > 0, factor * said[role], level) if role in said else level
        if "accuracy" in said and np.mean(said["accuracy"] > 0) > 0.5:
            is_made_up = (said["accuracy"] == 0) & np.isnan(level)
        up = said.get("vertical_accuracy", np.zeros(len(level)))
        axes = ("east", "north", "up") if layout.geodetic else layout.position
        sigmas = dict(zip(axes, (level, level, np.where(up > 0, up, VERTICAL_FACTOR * level)), strict=False))
    unknown = np.where(is_made_up, 0.0, NOT_GIVEN)
    return {f"sigma_{axis}": np.where((sigma > 0) & (sigma < 1e9), sigma, unknown) for axis, sigma in sigmas.items()}
