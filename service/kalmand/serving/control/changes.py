"""The requests that change an Engine. Each is journalled as its `op` and its form's fields, and applied from that."""

from collections.abc import Callable
from typing import Any, Literal

from kalmand.estimation.options import parse
from kalmand.serving.control.requests import AboutMoment, AboutTrack, Id
from kalmand.tracking.attributes import Labels
from kalmand.tracking.engine import Engine
from kalmand.tracking.operator import acts
from kalmand.tracking.results import Results
from kalmand_protocols import Message

Outcome = tuple[list[Results], Message]
"""What to publish, and the reply."""


class Merger(AboutTrack):
    into: Id


class Annotation(AboutTrack):
    attributes: dict[str, Any]


class Acknowledgement(AboutTrack):
    kind: Literal["approach", "zone"]
    other: Id


FORMS: dict[str, type[AboutTrack]] = {
    "refine": AboutMoment,
    "drop": AboutTrack,
    "merge": Merger,
    "annotate": Annotation,
    "acknowledge": Acknowledgement,
}


def change_input(request: Message) -> Message:
    return {"op": request["op"], **parse(FORMS[request["op"]], request).model_dump()}


def _refine(engine: Engine, record: Message) -> Outcome:
    return [], engine.refine(record["id"], record["t"], record["profile"])


def _drop(engine: Engine, record: Message) -> Outcome:
    gathered = engine.drop(record["id"], record["profile"])
    return gathered, {"dropped": len(gathered)}


def _merge(engine: Engine, record: Message) -> Outcome:
    return engine.merge(record["id"], record["into"], record["profile"]), {"forwarded": True}


def _annotate(engine: Engine, record: Message) -> Outcome:
    (results,) = engine.annotate(record["id"], record["attributes"], record["profile"])
    return [results], {"attributes": results.attributes["attributes"][0]}


def _acknowledge(engine: Engine, record: Message) -> Outcome:
    engine.acknowledge(record["id"], record["kind"], record["other"], record["profile"])
    return [], {}


def _merge_away(engine: Engine, record: Message) -> Outcome:
    """A merge between two partitions is this in one, and `_inherit` of its reply in the other."""
    holder = engine.holder(record["id"], record["profile"])
    labels = holder.attributes.tracks.get(record["id"]) or Labels()
    return [acts.merge_away(holder, record["id"], record["into"])], {"values": labels.values, "times": labels.times}


def _inherit(engine: Engine, record: Message) -> Outcome:
    holder, heir = engine.holder(record["id"], record["profile"]), record["id"]
    results, labels = holder.new_results(), Labels(record["values"], record["times"])
    holder.attributes.inherit(heir, labels, acts.newest_time(holder, heir), results.changes)
    return [results], {"forwarded": False}


CHANGES: dict[str, Callable[[Engine, Message], Outcome]] = {
    "refine": _refine,
    "drop": _drop,
    "merge": _merge,
    "annotate": _annotate,
    "acknowledge": _acknowledge,
    "merge_away": _merge_away,
    "inherit": _inherit,
}
