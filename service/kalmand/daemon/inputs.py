"""Everything that changes an Engine, as plain records. Applying the same ones in order rebuilds the same state."""

from dataclasses import fields
from pathlib import Path

from kalmand.config import Config
from kalmand.tracking.engine import Engine
from kalmand.tracking.results import Results
from kalmand_protocols import Batch, KalmandError, Message

_BATCH_FIELDS = tuple(field.name for field in fields(Batch))


def batch_input(batch: Batch) -> Message:
    return {"op": "batch", **{name: value for name in _BATCH_FIELDS if (value := getattr(batch, name)) is not None}}


def tracking_tables(config: Config) -> Message:
    """The part of a configuration that results depend on."""
    return {
        name: table for name, table in config.tables().items() if name in ("defaults", "profiles", "sensors", "limits")
    }


def apply_input(engine: Engine, record: Message, folder: Path) -> list[Results]:
    """`folder` is where the files that a configuration names are now."""
    match record:
        case {"op": "batch"}:
            columns: Message = {"id": None, "z": None} | {name: record[name] for name in record.keys() - {"op"}}
            return [engine.process(Batch(**columns))]
        case {"op": "advance", "seconds": seconds}:
            return engine.advance(seconds)
        case {"op": "drop", "id": identity, "profile": profile}:
            return engine.drop(identity, profile)
        case {"op": "refine", "id": identity, "t": t, "profile": profile}:
            engine.refine(identity, t, profile)
        case {"op": "configure", "config": tables}:
            if tables != tracking_tables(engine.config):
                engine.reconfigure(Config.of(tables, folder))
        case _:
            raise KalmandError(f"the stored input {record.get('op')!r} is not one that this release knows")
    return []
