"""Logs of live feeds: NMEA (AIS, GPS and radar targets, in any mix) and BaseStation."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from kalmand_clients.feeds.ais import AisDecoder
from kalmand_clients.feeds.arpa import ArpaDecoder
from kalmand_clients.feeds.earth import Radar
from kalmand_clients.feeds.gps import GpsDecoder
from kalmand_clients.feeds.heights import REFERENCE, SEPARATION
from kalmand_clients.feeds.report import DOMAIN, Attributes, BadLine, Decoder, LeftOut, Report
from kalmand_clients.feeds.sbs import SbsDecoder
from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block, blocks_of
from kalmand_clients.recordings.options import ReadOptions, time_zone
from kalmand_clients.recordings.source import Source

_NAMES = ("id", "time (s)", "lat", "lon", "alt (m)", "speed (m/s)", "course", "climb (m/s)")
_SIGMAS = ("sigma_east", "sigma_north", "sigma_up")
_OF_AIRCRAFT = {"callsign": "string"}
_OF_SHIPS = {"name": "string", "callsign": "string", "class": "string", "length": "int64", "width": "int64"}
_IMPLIED = {REFERENCE: "string", SEPARATION: "float64", DOMAIN: "string"}
_STATIC = re.compile(r"^.*VD[MO],(?:[2-9]|1,1,[^,]*,[^,]*,[5CH]).*", re.MULTILINE)
"""Lines that may be part of an AIS static report."""


class _NmeaDecoder(Decoder):
    """A ship's log mixes its own fixes with AIS, and the fixes then time the AIS reports."""

    def __init__(self, ais: AisDecoder, gps: GpsDecoder, arpa: ArpaDecoder) -> None:
        self.ais, self.gps, self.arpa = ais, gps, arpa

    def decode(self, line: str, now: float | None = None) -> list[Report]:
        return self.ais.decode(line, self.gps.reference) if "VDM" in line or "VDO" in line else self.arpa.decode(line)

    def flush(self) -> list[Report]:
        return self.gps.flush()


def read_nmea(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    ais = AisDecoder(time_zone(options.timezone), accuracy=options.accuracy)
    gps = GpsDecoder(reference=(date := _first_date(source)), accuracy=options.accuracy)
    arpa = ArpaDecoder(gps, options.radars.get("", Radar()).site, accuracy=options.accuracy)
    yield from _blocks(source, _NmeaDecoder(ais, gps, arpa), complaints, _OF_SHIPS, _first_attributes(source))
    if ais.rebuilt_times:
        source.tell("AIS lines without a timestamp were timed by each report's UTC second, counting the minutes")
    if date is None and gps.reference is not None:
        source.tell("no RMC or ZDA sentence gives the date, so times count from the first midnight")


def _first_date(source: Source) -> float | None:
    """The first full time in the log, which dates the fixes before it."""
    decoder = GpsDecoder()
    for text in source.blocks():
        for line in text.split("\n") if "RMC," in text or "ZDA," in text else ():
            if "RMC," in line or "ZDA," in line:
                with suppress(BadLine):
                    decoder.decode(line)
                if decoder.is_dated:
                    return decoder.reference
    return None


def _first_attributes(source: Source) -> dict[str, Attributes]:
    """What each ship first says of itself, which names its rows from the start."""
    decoder, known = AisDecoder(), dict[str, Attributes]()
    for text in source.blocks():
        for line in _STATIC.findall(text) if "VDM," in text or "VDO," in text else ():
            with suppress(BadLine):
                for report in decoder.decode(line, 0.0):
                    known[report.id] = {**report.attributes, **known.get(report.id, {})}
    return known


def read_sbs(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    if options.timezone is None:
        source.tell("BaseStation times name no zone and were read as UTC; --timezone names another")
    return _blocks(source, SbsDecoder(time_zone(options.timezone)), complaints, _OF_AIRCRAFT, {})


def _blocks(
    source: Source, decoder: Decoder, complaints: Complaints, keys: dict[str, str], known: dict[str, Attributes]
) -> Iterator[Block]:
    """A static report is no row. Every row has all that is `known` of its target."""
    left_out: Counter[str] = Counter()

    def reports() -> Iterator[tuple[int, Report]]:
        number = 0
        for number, line in source.lines():
            try:
                yield from ((number, report) for report in decoder.decode(line))
            except LeftOut as reason:
                left_out[str(reason)] += 1
            except BadLine as error:
                complaints.add(f"{source.name}: line {number}: {error}")
        yield from ((number, report) for report in decoder.flush())

    def rows() -> Iterator[tuple[int, tuple[object, ...]]]:
        for number, report in reports():
            if report.attributes:
                known[report.id] = {**known.get(report.id, {}), **report.attributes}
            if not report.is_static:
                yield (
                    number,
                    (*_row(report), *map(known.get(report.id, {}).get, keys), *map(report.implied.get, _IMPLIED)),
                )

    yield from blocks_of(_NAMES + _SIGMAS, rows(), attributes=keys | _IMPLIED)
    for cause, count in left_out.items():
        source.tell(f"{count:,} left out: {cause}")


def _row(report: Report) -> tuple[object, ...]:
    place = (0.0, 0.0) if math.isnan(report.lat) else report[2:4]  # as the line had it
    return report.id, float(report.t), *place, *report[4:], *report.sigma
