"""One reader for each file format. Each yields blocks of named cells, and leaves their meaning to others."""

from collections.abc import Iterator
from importlib import import_module

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.detection import detect_format
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

__all__ = ["READERS", "detect_format", "read_blocks"]

READERS = {
    "csv": "tables.delimited:read",
    "json": "json.reading:read_document",
    "jsonl": "json.reading:read_lines",
    "parquet": "tables.parquet:read",
    "xlsx": "tables.excel:read",
    "gpx": "tracks.gpx:read",
    "kml": "tracks.kml:read",
    "tcx": "tracks.tcx:read",
    "igc": "tracks.igc:read",
    "geolife": "tracks.geolife:read",
    "readsb": "tracks.readsb:read",
    "flightradar24": "tracks.flightradar:read",
    "mot": "tracks.mot:read",
    "nmea": "tracks.logs:read_nmea",
    "sbs": "tracks.logs:read_sbs",
}


def read_blocks(source: Source, name: str, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    if name not in READERS:
        raise source.error(f"{name!r} is not a format; the formats are {', '.join(READERS)}, asterix")
    module, function = READERS[name].split(":")
    yield from getattr(import_module(f"{__name__}.{module}"), function)(source, options, complaints)
