"""A partition without I/O: messages of the journal in, a report out. Equal journals give equal reports."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kalmand.cluster.formats import digest, join, squeeze, unseal
from kalmand.cluster.refusals import refused_verdicts
from kalmand.cluster.stream_reader import Stored
from kalmand.config import Config, ConfigError
from kalmand.serving.control.changes import CHANGES
from kalmand.serving.control.requests import confirmed_tracks
from kalmand.serving.journal.inputs import apply_input, batch_input, batch_of, process_within, tracking_tables
from kalmand.serving.journal.senders import remember
from kalmand.serving.monitoring import metrics
from kalmand.serving.monitoring.faults import FaultLog
from kalmand.serving.monitoring.logs import Complaints
from kalmand.tracking.engine import Engine
from kalmand.tracking.migration.compatibility import check_placement
from kalmand.tracking.results import Results
from kalmand_protocols import KalmandError, Message, decode, encode, unpack_array
from kalmand_protocols.codec import decode_plain, new_packer

_LONGEST_TICK = 5  # while no gateway was listening, tracks were not silent
_MOST_SENDERS = 256


@dataclass
class Place:
    """What a snapshot must hold besides the Engine."""

    position: int = 0
    second: int = 0
    topics: list[str] = field(default_factory=list)
    senders: dict[str, Message] = field(default_factory=dict)
    """For each gateway, the `number` of its last message and the `parts` of an unfinished record."""
    numbers: dict[int, int] = field(default_factory=dict)
    """For each acknowledged sender, the last of its messages that had rows here."""


class Report:
    """`results` are [topic, labels, encoded columns]; `replies` are encoded, by the token of their request."""

    def __init__(self) -> None:
        self.results: list[tuple[str, tuple[str, ...], bytes]] = []
        self.replies: dict[str, bytes] = {}
        self.set_aside = 0


class PartitionEngine:
    def __init__(self, engine: Engine | None, place: Place, folder: Path, complaints: Complaints) -> None:
        """There is no Engine until the journal's first input, which is a gateway's settings."""
        self.engine, self.place = engine, place
        self.report: Report | None = None
        """None while inputs that are answered already are replayed."""
        self.ceilings: Mapping[str, int] = {}
        self._folder, self._complaints = folder, complaints
        self._settings = digest(tracking_tables(engine.config)) if engine is not None else ""
        self._counts: dict[str, int] = {}
        self._faults, self._logged_at = FaultLog(complaints), 0
        self._packer = new_packer()

    def go_live(self) -> None:
        for profile in self.engine.profiles.values() if self.engine is not None else ():
            profile.zero_counters()  # an earlier owner counted what was replayed
        self.report = Report()

    def inputs_of(self, stored: Stored) -> list[Message]:
        """Moves past the message. Apply all that this returns before anything else."""
        place = self.place
        message = unseal(stored.payload, f"input {stored.sequence}")
        second, inputs = int(stored.time), list[Message]()
        if second > place.second > 0:
            inputs.append({"op": "advance", "seconds": float(min(second - place.second, _LONGEST_TICK))})
        place.position, place.second = stored.sequence, second
        sender = place.senders.pop(message["sender"], None) or {"number": 0, "parts": []}
        place.senders[message["sender"]] = sender
        if len(place.senders) > _MOST_SENDERS:
            del place.senders[next(iter(place.senders))]  # the longest silent; a live one writes every second
        if message["number"] > sender["number"]:  # or else a retry of what was stored after all
            sender["number"] = message["number"]
            if (record := join(sender["parts"], message)) is not None:
                inputs += self._without_repeats(decode_plain(record))
        return inputs

    def _without_repeats(self, record: Message) -> list[Message]:
        """A sender repeats what a gateway had not acknowledged when it died, some of which may have been stored."""
        inputs = dict(enumerate(map(decode, record["inputs"])))
        for index, sender, packed in record.get("origins", ()):
            numbers, last = unpack_array(packed), self.place.numbers.get(sender, 0)
            remember(self.place.numbers, {sender: max(last, int(numbers[-1]))})
            if numbers[-1] <= last:
                del inputs[index]
            elif numbers[0] <= last:
                inputs[index] = batch_input(batch_of(inputs[index]).take(np.flatnonzero(numbers > last)))
        return list(inputs.values())

    def refuse(self, record: Message) -> None:
        """Verdicts for a batch that the Engine is not to see."""
        if self.report and self.engine is not None and not batch_of(record).is_attributes_alone:
            with suppress(KalmandError):  # it fits no profile, and would have had none
                for _, batch in self.engine.split(batch_of(record)):
                    plan = self.engine.plans[next(iter(self.engine.routes(batch).values()))]
                    self.report.set_aside += len(batch)
                    if "gate" in self.place.topics and len(batch):
                        self.report.results.append((f"gate/{plan.name}/", (), encode(refused_verdicts(plan, batch))))

    def apply(self, record: Message) -> None:
        """An input that fails does so for every owner, so going on without it keeps them equal."""
        try:
            if record["op"] == "configure":
                self._configure(record)
            elif self.engine is not None:
                self._apply(self.engine, record)
        except MemoryError:
            raise
        except KalmandError as error:
            if "token" in record:
                self._reply(record, {"error": str(error)})
            elif self.report:
                self._complaints.add(f"input {record['op']}", f"an input was not applied: {error}")
        except Exception:
            self._complaints.add("internal", "an unexpected error; the partition goes on", trace=True)

    def take_report(self) -> bytes:
        report, self.report = self.report or Report(), Report()
        profiles = self.engine.profiles if self.engine is not None else {}
        before, self._counts = self._counts, metrics.status_counts(profiles.values())
        counts = {name: new for name, count in self._counts.items() if (new := count - before.get(name, 0)) > 0}
        if counts.keys() & {"invalid", "refused"} or self._logged_at != self.place.second:
            self._logged_at = self.place.second  # a lost attribute shows in no verdict
            self._faults.update(profiles.values())
        if report.set_aside:
            counts["refused"] = counts.get("refused", 0) + report.set_aside
        return squeeze({"results": report.results, "replies": report.replies, "counts": counts, **self.summary()})

    def summary(self) -> Message:
        profiles = self.engine.profiles if self.engine is not None else {}
        return {
            "tracks": {name: confirmed_tracks(profile) for name, profile in profiles.items()},
            "received": sum(profile.serial for profile in profiles.values()),
            "settings": self._settings,
        }

    def _configure(self, record: Message) -> None:
        self.place.topics = record["topics"]
        if self.engine is None:
            self.engine = Engine(Config.of(record["config"], self._folder))
        else:
            try:
                if digest(record["config"]) != self._settings:
                    plans = Engine(Config.of(record["config"], self._folder)).plans
                    for name, profile in self.engine.profiles.items():
                        check_placement(profile, plans.get(name))
                self._apply(self.engine, record)
            except ConfigError as error:
                raise KalmandError(f"a gateway's settings do not fit the tracks, so the old stay: {error}") from None
        self.engine.warm()
        self._settings = digest(record["config"])

    def _apply(self, engine: Engine, record: Message) -> None:
        reply = None
        if record["op"] == "batch":
            gathered = [process_within(engine, batch_of(record), self.ceilings)]
        elif record["op"] in CHANGES:
            gathered, reply = CHANGES[record["op"]](engine, record)
        else:
            gathered = apply_input(engine, record, self._folder)
        if self.report is None:
            return
        for results in gathered:
            self._add(self.report, results)
        if reply is not None:
            self._reply(record, reply)

    def _add(self, report: Report, results: Results) -> None:
        labels = tuple(results.plan.filter.labels)
        for kind in self.place.topics:
            if results.has(kind) and (columns := getattr(results, kind))["id"]:
                report.results.append((f"{kind}/{results.profile}/", labels, self._packer.pack(columns)))
        for other in results.others:
            self._add(report, other)

    def _reply(self, record: Message, reply: Message) -> None:
        if self.report:
            self.report.replies[record["token"]] = encode(reply)
