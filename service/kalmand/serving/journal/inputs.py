"""Everything that changes an Engine, as plain records. Applying the same ones in order rebuilds the same state."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

from kalmand.config import Config
from kalmand.serving.control.changes import CHANGES
from kalmand.tracking.engine import Engine
from kalmand.tracking.results import Results
from kalmand_protocols import BadMessage, Batch, KalmandError, Message
from kalmand_protocols.codec import unpack_arrays

_BATCH_FIELDS = tuple(field.name for field in fields(Batch))


def batch_input(batch: Batch) -> Message:
    return {"op": "batch", **{name: value for name in _BATCH_FIELDS if (value := getattr(batch, name)) is not None}}


def batch_of(record: Message) -> Batch:
    columns: Message = {"id": None, "z": None} | {name: record[name] for name in record.keys() - {"op"}}
    return Batch(**columns)


def received_input(batches: list[Batch], ceilings: Mapping[str, int], senders: Message) -> Message:
    """One record for all that was read at once, so that a crash keeps both a message and its number, or neither."""
    return {"op": "received", "batches": list(map(batch_input, batches)), "ceilings": ceilings, "senders": senders}


def process_within(engine: Engine, batch: Batch, ceilings: Mapping[str, int]) -> Results:
    """`ceilings` are the most tracks that there is memory for, by profile."""
    if not ceilings:
        return engine.process(batch)
    tables = {name: engine.profile(name).table for name in ceilings if name in engine.plans}
    for name, table in tables.items():
        table.set(most_tracks=min(ceilings[name], engine.config.limits.tracks))
    try:
        return engine.process(batch)
    finally:
        for table in tables.values():
            table.set(most_tracks=engine.config.limits.tracks)


def tracking_tables(config: Config) -> Message:
    """The part of a configuration that results depend on."""
    tables = config.tables_with_zones()
    return {name: table for name, table in tables.items() if name in ("defaults", "profiles", "sensors", "limits")}


def apply_input(engine: Engine, record: Message, folder: Path) -> list[Results]:
    """`folder` is where the files that a configuration names are now."""
    match record:
        case {"op": "batch"}:
            return [engine.process(batch_of(record))]
        case {"op": "received", "batches": batches, "ceilings": ceilings}:
            gathered = []
            for each in batches:
                with suppress(BadMessage):  # it was counted when it came
                    gathered.append(process_within(engine, batch_of(unpack_arrays(each)), ceilings))
            return gathered
        case {"op": "advance", "seconds": seconds}:
            return engine.advance(seconds)
        case {"op": op} if op in CHANGES:
            return CHANGES[op](engine, record)[0]
        case {"op": "configure", "config": tables}:
            if tables != tracking_tables(engine.config):
                return engine.reconfigure(Config.of(tables, folder))
        case _:
            raise KalmandError(f"the stored input {record.get('op')!r} is not one that this release knows")
    return []
