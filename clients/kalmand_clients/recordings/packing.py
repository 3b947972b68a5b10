"""Zip archives, and the limit on what any packed file may grow to."""

import io
import zipfile
from pathlib import PurePosixPath
from typing import IO, Any

from kalmand_protocols import KalmandError

_RATIO, _LEAST_BYTES = 200, 32_000_000


def most_bytes(packed_size: int, megabytes: float | None) -> float:
    return max(_RATIO * packed_size, _LEAST_BYTES) if megabytes is None else 1e6 * megabytes


def too_large(name: str, most: float) -> KalmandError:
    return KalmandError(f"{name}: it unpacks to more than {most / 1e6:,.0f} MB; --max-unpacked MB allows more")


class Unpacked(io.BufferedIOBase):
    """A stream that raises once it has given too much."""

    def __init__(self, stream: Any, most: float, name: str) -> None:
        self._stream, self._most, self._name = stream, most, name
        self._given = 0

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        return self._counted(self._stream.read(int(self._most) + 1 if size is None or size < 0 else size))

    def read1(self, size: int = -1) -> bytes:
        return self._counted(self._stream.read1(size if size >= 0 else 1 << 16))

    def _counted(self, data: bytes) -> bytes:
        self._given += len(data)
        if self._given > self._most:
            raise too_large(self._name, self._most)
        return data


def sole_member(file: IO[bytes], name: str) -> tuple[zipfile.ZipFile, zipfile.ZipInfo] | None:
    """The recording in a zip archive or a KMZ file; None for a workbook, which is read as it is."""
    try:
        archive = zipfile.ZipFile(file)
    except NotImplementedError, ValueError, OSError:
        raise zipfile.BadZipFile from None
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if any(member.header_offset < 0 for member in members):
        raise zipfile.BadZipFile
    # Other methods unpack a whole read at once, however large it grows.
    if any(m.flag_bits & 0x61 or m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise KalmandError(f"{name}: the zip archive has a password or an unusual method; unpack it first")
    names = [member.filename for member in members]
    if "xl/workbook.xml" in names:
        return None
    for mark, kind in (("content.xml", "an OpenDocument file"), ("xl/workbook.bin", "a binary Excel workbook (.xlsb)")):
        if mark in names:
            raise KalmandError(f"{name}: this is {kind}; save the sheet as .xlsx or CSV")
    if any(member.endswith(".shp") for member in names):
        raise KalmandError(f"{name}: this is a zipped shapefile; export it as GeoParquet, GeoJSON or CSV")
    members = [member for member in members if member.filename.lower().endswith(".kml")][:1] or members
    if len(members) != 1:
        raise KalmandError(f"{name}: this is a zip archive of {len(members)} files; unpack it, and name one")
    return archive, members[0]
