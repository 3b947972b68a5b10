"""Files of checksummed msgpack records: the container of journals and snapshots.

A file starts with a line of text, `kalmand KIND VERSION`. Each record is a marker, its number, the payload's length
and a CRC-32 of those two and the payload (little-endian u32, u64, u32, u32), then a msgpack map.
"""

import mmap
import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from kalmand_protocols import BadMessage, KalmandError, Message, decode

FORMAT_VERSION = 2

_MARKER = b"\xf5KR\xf5"
_COUNTS, _CHECKSUM = struct.Struct("<QI"), struct.Struct("<I")
_HEAD = len(_MARKER) + _COUNTS.size + _CHECKSUM.size
_RESIDENT_BYTES = 16 * 2**20
_TITLE = re.compile(rb"kalmand (\w+) (\d{1,6})\n")


class Damaged(KalmandError):
    """`is_tail` when nothing readable follows `offset`, as after a crash in mid-write."""

    def __init__(self, path: Path, offset: int, is_tail: bool) -> None:
        super().__init__(f"{path} is damaged at byte {offset}")
        self.offset, self.is_tail = offset, is_tail


def title(kind: str, version: int = FORMAT_VERSION) -> bytes:
    return f"kalmand {kind} {version}\n".encode()


def write_record(descriptor: int, number: int, payload: bytes | memoryview) -> int:
    """Returns the bytes written."""
    counts = _COUNTS.pack(number, len(payload))
    head = _MARKER + counts + _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(counts)))
    size, written = _HEAD + len(payload), os.writev(descriptor, (head, payload))
    if written < size:
        write_all(descriptor, (head + payload)[written:])
    return size


def write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]


def read_records(path: Path, kind: str) -> Iterator[tuple[int, Message]]:
    """Each record with its number. Raises `Damaged` at the first one that is not whole."""
    if not path.stat().st_size:
        raise Damaged(path, 0, is_tail=True)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        found = _TITLE.match(data[:64])
        if found is None or found[1] != kind.encode():
            begun = data[:64].rstrip(b"\0")
            unfinished = any(title(kind, version).startswith(begun) for version in range(1, FORMAT_VERSION + 1))
            raise Damaged(path, 0, is_tail=unfinished and not _has_record_after(data, 0))
        if int(found[2]) > FORMAT_VERSION:
            raise KalmandError(
                f"{path} has format {int(found[2])}, from a later release; this one reads up to {FORMAT_VERSION}"
            )
        offset = released = found.end()
        while offset < len(data):
            record = _record_at(data, offset)
            if record is None:
                raise Damaged(path, offset, is_tail=not _has_record_after(data, offset))
            try:
                message = decode(record[1])
            except BadMessage, RecursionError:
                raise Damaged(path, offset, is_tail=False) from None
            yield record[0], message
            offset += _HEAD + len(record[1])
            if offset - released > _RESIDENT_BYTES:  # or the whole file would count as this process's memory
                data.madvise(mmap.MADV_DONTNEED)
                released = offset


def _record_at(data: mmap.mmap, offset: int) -> tuple[int, bytes] | None:
    head = data[offset : offset + _HEAD]
    if len(head) < _HEAD or not head.startswith(_MARKER):
        return None
    counts = head[len(_MARKER) : -_CHECKSUM.size]
    number, length = _COUNTS.unpack(counts)
    if offset + _HEAD + length > len(data):
        return None
    payload = data[offset + _HEAD : offset + _HEAD + length]
    return (number, payload) if head.endswith(_CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(counts)))) else None


def _has_record_after(data: mmap.mmap, offset: int) -> bool:
    while (offset := data.find(_MARKER, offset + 1)) >= 0:
        if _record_at(data, offset):
            return True
    return False
