"""A file's format, by its content, since names mislead and a pipe has none."""

import re

from kalmand_clients.feeds.asterix.blocks import starts_as_asterix
from kalmand_clients.recordings.formats.json.reading import PREFIXED
from kalmand_clients.recordings.formats.packets import MAGICS
from kalmand_clients.recordings.source import SENTENCE, Source

_EXPORT = "export it as CSV"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password; save the sheet as .xlsx or CSV",
    rb"BZh[1-9]1AY": "packed with bzip2; unpack it first",
    rb"\xfd7zXZ": "packed with xz; unpack it first",
    rb"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "a 7z, RAR or tar archive; unpack it first",
    rb".{8}\.FIT": "a Garmin FIT file; export it as GPX or TCX",
    rb"ULog\x01": "a PX4 ULog file; convert it with ulog2csv",
    rb"\xa3\x95\x80": f"an ArduPilot log; {_EXPORT}",
    rb"#ROSBAG|\x89MCAP": f"a ROS bag or an MCAP file; {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or NetCDF file; {_EXPORT}",
    rb"MATLAB \d": f"a MATLAB file; {_EXPORT}",
    rb"SQLite format 3": f"an SQLite database or a GeoPackage; {_EXPORT} or GeoParquet",
    rb"\0\0\x27\x0a": "a shapefile; export it as GeoParquet, GeoJSON or CSV",
    rb"ARROW1": "an Arrow or Feather file; save it as Parquet, or give the table to kalmand.track",
    rb"\x93NUMPY|\x80[\x04\x05]\x95": f"a NumPy array or a pickle; {_EXPORT}",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a PDF document or a picture",
    rb"[^\n]{60}RINEX VERSION": "a RINEX file, which holds ranges to satellites; solve it for positions first",
}
_XML = {"gpx": "gpx", "kml": "kml", "Document": "kml", "Folder": "kml", "TrainingCenterDatabase": "tcx"}
_MOT_LINE = re.compile(r"\d+, ?-?\d+(, ?-?\d+(\.\d*)?(e-?\d+)?){5,8}")


def detect_format(source: Source) -> str:
    if source.head.startswith(b"PAR1"):
        return "parquet"
    if source.head.startswith(b"PK\x03\x04"):
        return "xlsx"
    if source.head.startswith(MAGICS) or starts_as_asterix(source.head):
        return "asterix"
    for magic, advice in _FOREIGN.items():
        if re.match(magic, source.head, re.DOTALL):
            raise source.error(f"this is {advice}")
    if b"\0" in source.head and SENTENCE.search(source.head):
        return "nmea"
    text = source.head_text()
    lines = [line.strip() for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith(("```", "//"))][:50]
    if not lines:
        raise source.error("the file is empty")
    if lines[0].startswith("<"):
        return _xml_format(source, text)
    if 3 * sum(bool(re.search(r"[$!][A-Z]{5},", line)) for line in lines) > len(lines):
        return "nmea"
    if 3 * sum(bool(re.match(r'"?(MSG|MLAT|STA|AIR|SEL|CLK)"?,"?\d?"?,', line)) for line in lines) > len(lines):
        return "sbs"
    if lines[0].lower().startswith("geolife trajectory"):
        return "geolife"
    if re.search(r"^H[FOP]DTE", text, re.MULTILINE) or re.search(r"^B\d{13}[NS]\d{8}[EW][AV]", text, re.MULTILINE):
        return "igc"
    if len(lines) > 1 and 2 * sum(line[0] + line[-1] == "{}" for line in lines) >= len(lines) and lines[0][0] != "[":
        return "json" if lines[0].endswith(("[", "{")) else "jsonl"
    if PREFIXED.fullmatch(lines[0]) and 2 * sum(bool(PREFIXED.fullmatch(line)) for line in lines) > len(lines):
        return "jsonl"
    if re.match(r'\{|\[\s*([{\["\]]|$)', lines[0]):
        return _json_format(text)
    if "\0" in lines[0]:
        if source.head.count(b"\xb5\x62") > 2:
            raise source.error(
                "this is a u-blox log with no NMEA sentences; turn those on, or convert it with gpsdecode"
            )
        raise source.error("this is a binary file of no known format; `kalmand run --help` lists those that are read")
    return "mot" if not source.has_header and _is_mot(lines) else "csv"


def _xml_format(source: Source, text: str) -> str:
    root = re.search(r"<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)", re.sub(r"<!--.*?(?:-->|$)", "", text, flags=re.DOTALL))
    if root and root[1] not in _XML:
        kind = "a web page" if root[1].lower() == "html" else f"XML with the root <{root[1][:40]}>"
        raise source.error(f"this is {kind}; the XML formats that are read are GPX, KML and TCX")
    return _XML[root[1]] if root else "gpx"


def _json_format(text: str) -> str:
    if re.search(r'"trace"\s*:\s*\[\s*\[', text):
        return "readsb"
    return "flightradar24" if '"identification"' in text and re.search(r'"(track|trail)"\s*:\s*\[', text) else "json"


def _is_mot(lines: list[str]) -> bool:
    """Seven to ten numbers, and either no ids, or the placeholders or flags that the benchmark's files end with."""
    if not all(map(_MOT_LINE.fullmatch, lines)):
        return False
    rows = [[float(cell) for cell in line.split(",")] for line in lines]
    truth = all(len(row) == 9 and row[6] in (0, 1) and row[7] in range(1, 14) and 0 <= row[8] <= 1 for row in rows)
    return all(min(row[4:6]) > 0 and (truth or row[1] == -1 or row[7:] == [-1] * 3) for row in rows)
