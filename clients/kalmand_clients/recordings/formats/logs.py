"""Logs of live feeds: NMEA (AIS, GPS or both) and BaseStation."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import pyarrow as pa

from kalmand_clients.feeds.ais import AisDecoder
from kalmand_clients.feeds.gps import GpsDecoder
from kalmand_clients.feeds.report import BadLine, Decoder, Report
from kalmand_clients.feeds.sbs import SbsDecoder
from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.options import ReadOptions, time_zone
from kalmand_clients.recordings.source import Source

_NAMES = ("id", "time (s)", "lat", "lon", "alt (m)", "speed (m/s)", "course", "climb (m/s)")


class _NmeaDecoder(Decoder):
    """A ship's log mixes its own fixes with AIS, and the fixes then time the AIS reports."""

    def __init__(self, ais: AisDecoder, gps: GpsDecoder) -> None:
        self.ais, self.gps = ais, gps

    def decode(self, line: str, now: float | None = None) -> list[Report]:
        return self.ais.decode(line, self.gps.reference) if "!" in line else self.gps.decode(line)

    def flush(self) -> list[Report]:
        return self.gps.flush()


def read_nmea(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    ais = AisDecoder(time_zone(options.timezone))
    yield from _blocks(_reports(source, _NmeaDecoder(ais, GpsDecoder(reference=_first_date(source))), complaints))
    if ais.rebuilt_times:
        source.tell("AIS lines without a timestamp were timed by each report's UTC second, counting the minutes")


def _first_date(source: Source) -> float | None:
    """The first full time in the log, which dates the fixes before it."""
    decoder = GpsDecoder()
    for line in source.head_text().split("\n"):
        if "RMC," in line or "ZDA," in line:
            with suppress(BadLine):
                decoder.decode(line)
            if decoder.reference is not None:
                break
    return decoder.reference


def read_sbs(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    if options.timezone is None:
        source.tell("BaseStation times name no zone and were read as UTC; --timezone names another")
    return _blocks(_reports(source, SbsDecoder(time_zone(options.timezone)), complaints))


def _reports(source: Source, decoder: Decoder, complaints: Complaints) -> Iterator[tuple[int, Report]]:
    number = 0
    for number, line in source.lines():
        try:
            yield from ((number, report) for report in decoder.decode(line))
        except BadLine as error:
            complaints.add(f"{source.name}: line {number}: {error}")
    yield from ((number, report) for report in decoder.flush())


def _blocks(reports: Iterator[tuple[int, Report]]) -> Iterator[Block]:
    while part := list(islice(reports, BLOCK_ROWS)):
        columns = zip(*(report for _, report in part), strict=True)
        yield Block(dict(zip(_NAMES, map(pa.array, columns), strict=True)), [number for number, _ in part])
