"""One reader for each file format. Each yields blocks of named cells, and knows nothing of what they mean."""

import re
from collections.abc import Iterator
from importlib import import_module

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_READERS = {
    "csv": "delimited.read",
    "json": "json_records.read_document",
    "jsonl": "json_records.read_lines",
    "parquet": "parquet.read",
    "gpx": "gpx.read",
    "nmea": "logs.read_nmea",
    "sbs": "logs.read_sbs",
}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"BZh9": "packed with bzip2; unpack it first",
    b"\xfd7zXZ": "packed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
}


def detect_format(source: Source) -> str:
    """By content, since names mislead and a pipe has none."""
    if source.head.startswith(b"PAR1"):
        return "parquet"
    for magic, advice in _FOREIGN.items():
        if source.head.startswith(magic):
            raise source.error(f"this is {advice}")
    lines = [line.strip() for line in source.head_text().split("\n")]
    lines = [line for line in lines if line and not line.startswith(("```", "//"))][:50]
    if not lines:
        raise source.error("the file is empty")
    if lines[0].startswith("<"):
        return "gpx"
    if 3 * sum(bool(re.search(r"[$!][A-Z]{5},", line)) for line in lines) > len(lines):
        return "nmea"
    if 3 * sum(bool(re.match(r'"?(MSG|MLAT|STA|AIR|SEL|CLK)"?,"?\d?"?,', line)) for line in lines) > len(lines):
        return "sbs"
    if len(lines) > 1 and 2 * sum(line[0] + line[-1] == "{}" for line in lines) >= len(lines) and lines[0][0] != "[":
        return "json" if lines[0].endswith(("[", "{")) else "jsonl"
    if re.match(r'\{|\[\s*([{\["\]]|$)', lines[0]):
        return "json"
    if "\0" in lines[0]:
        raise source.error("this is not a recording: CSV, JSON, JSON Lines, Parquet, GPX, NMEA or BaseStation")
    return "csv"


def read_blocks(source: Source, name: str, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    module, function = _READERS[name].split(".")
    yield from getattr(import_module(f"{__name__}.{module}"), function)(source, options, complaints)
