"""`kalmand.track`: a file or a data frame in, a table out."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from kalmand.config import Config, ProfileConfig
from kalmand.estimation.options import unknown_name
from kalmand.jit.progress import announcing_compilation
from kalmand.recorded.frames import like, to_arrow
from kalmand.recorded.run import run_recording
from kalmand.recorded.settings import options_for
from kalmand.tracking.engine import Engine
from kalmand_clients.recordings import ReadOptions, Recording
from kalmand_clients.recordings.options import SHORT_ROLES

_READING = [field.name for field in fields(ReadOptions) if field.name != "sensors"]


def track(data: Any, **settings: Any) -> Any:
    """Filter a recording as `kalmand run` does, and return its table: a row for each measurement, in the same order.

    `data` is a path, or a pandas, Polars or Arrow table. The result is the same kind of table, and an Arrow table for
    a path; pandas keeps its index. The settings are

    - `config`: a `Config`, the path of a TOML file, or its tables;
    - the keys of a profile, such as `filter`, `q`, `sigma`, `lag`, `gate` and `timeout`;
    - `id`, `time`, `lat`, `lon`, `alt`, `x`, `y` and `z`: the column for that role, or "none";
    - the fields of `ReadOptions`, such as `units`, `timezone`, `scans`, `velocity` and `notify`.
    """
    known = ["config", *ProfileConfig.model_fields, *SHORT_ROLES, *_READING]
    for name in settings.keys() - known:
        raise unknown_name("track", name, known)
    settings = {name: value for name, value in settings.items() if value is not None}
    config = _config(settings.get("config", {}))
    defaults = {name: value for name, value in settings.items() if name in ProfileConfig.model_fields}
    engine = Engine(config.changed(defaults=defaults))
    reading = {name: settings[name] for name in _READING if name in settings}
    reading.setdefault("velocity", None)
    reading["columns"] = {role: str(settings[role]) for role in SHORT_ROLES if role in settings} | dict(
        settings.get("columns", {})
    )
    if isinstance(header := settings.get("header"), str):
        reading["header"] = [name.strip() for name in header.split(",")]
    options = options_for(engine.config, ReadOptions(**reading), settings.get("accuracy"))
    source = os.fsdecode(data) if isinstance(data, str | os.PathLike) else to_arrow(data)
    with Recording(source, options) as recording, announcing_compilation():
        pieces = [
            pa.table({name: _column(values) for name, values in columns.items()})
            for columns in run_recording(engine, recording, options.notify, keep=options.keep)
        ]
        rows = np.sort(np.concatenate([np.empty(0, np.int64), *(chunk.rows for chunk in recording)]))
    return like(
        data, pa.concat_tables([piece for piece in pieces if len(piece)] or pieces), rows // recording.targets_a_row
    )


def _column(values: Any) -> Any:
    return pa.array(values, pa.string() if isinstance(values, list) else None, from_pandas=True)


def _config(given: Config | Mapping[str, Any] | str | os.PathLike[str]) -> Config:
    if isinstance(given, Config):
        return given
    return Config.of(given) if isinstance(given, Mapping) else Config.load(os.fspath(given))
