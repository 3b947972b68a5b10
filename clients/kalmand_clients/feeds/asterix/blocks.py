"""Data blocks: a category, a length of two bytes, then records. Their items are libasterix's to read and write."""

import re
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import IO, Any

from kalmand_protocols import KalmandError

_EDITIONS = {21: "2_7", 34: "1_29", 48: "1_32", 62: "1_19"}
_EARLY_ADSB = ("Cat_021_0_23", "Cat_021_0_26")
# A usual category, a usual length, and a first record that names its source, which no text looks like.
_START = re.compile(
    rb"[\x01\x02\x04\x08\x0a\x13-\x15\x17\x19\x22\x30\x3e\x3f\x41\xf7][\x00-\x08].[\x80-\xff]", re.DOTALL
)
_HEADER, _LONGEST = 3, 1 << 16
_MISFITS = TypeError, AssertionError, IndexError
"""What libasterix raises, as for an item beyond the last that is defined."""


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ModuleNotFoundError:
        raise KalmandError('ASTERIX and pcap need an extra: pip install "kalmand[asterix]"') from None


@cache
def category(number: int) -> Any:
    return getattr(library("asterix.generated"), f"Cat_{number:03}_{_EDITIONS[number]}")


def _end(data: bytes, start: int) -> int:
    return start + int.from_bytes(data[start + 1 : start + _HEADER])


def _is_whole(data: bytes, start: int) -> bool:
    """A block is borne out by what follows it."""
    end = _end(data, start)
    return start + _HEADER < end <= len(data) and (len(data) - end <= _HEADER or bool(_START.match(data, end)))


def starts_as_asterix(data: bytes) -> bool:
    return bool(_START.match(data))


def _start_of_block(data: bytes, start: int) -> int:
    while (found := _START.search(data, start)) and not _is_whole(data, found.start()):
        start = found.start() + 1
    return found.start() if found else len(data)


def split_datagram(data: bytes) -> Iterator[bytes]:
    """The last block may be shorter than it says."""
    start = 0
    while data[start:].strip(b"\0"):
        end = _end(data, start)
        end = end if end > start + _HEADER else len(data)
        yield data[start:end]
        start = end


def split_stream(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Blocks with their offsets. A damaged stretch is given as one, up to where whole blocks begin again."""
    data, start, passed = b"", 0, 0
    while True:
        if len(data) - start < 2 * _LONGEST and (more := stream.read(8 * _LONGEST)):
            data, start, passed = data[start:] + more, 0, passed + start
        if start >= len(data):
            return
        end = _end(data, start)
        if not _is_whole(data, start):
            after = _start_of_block(data, start + 1)
            end = end if _START.match(data, start) and start + _HEADER < end < after else after
        yield passed + start, data[start:end]
        start = end


class Reassembler:
    """Cuts a byte stream, which comes in pieces of any length, so that each piece ends with a block."""

    def __init__(self) -> None:
        self._held = b""

    def whole_blocks(self, data: bytes) -> Iterator[bytes]:
        """Each as a datagram would hold it. A damaged stretch is given too, to be counted."""
        data, start = self._held + data, 0
        while len(data) - start > _HEADER:
            end = _end(data, start)
            if not (_START.match(data, start) and end > start + _HEADER):
                end = end if _is_whole(data, start) else _start_of_block(data, start + 1)
            elif end > len(data):
                break
            yield data[start:end]
            start = end
        self._held = data[start:]


def source_of(block: bytes) -> bytes:
    """SAC and SIC, which follow the first record's field specification in every edition."""
    start = next((at + 1 for at in range(_HEADER, len(block)) if not block[at] & 1), len(block))
    return block[start : start + 2]


def is_early_adsb(block: bytes) -> bool:
    """Whether it is CAT021 of an edition before 1.0, which numbers its items otherwise."""
    for name in _EARLY_ADSB:
        records, is_whole = parse(block, getattr(library("asterix.generated"), name))
        if is_whole and all(record.get_item(item) for record in records for item in ("030", "080", "130")):
            return True
    return False


def extended_range(record: Any) -> float | None:
    """In nautical miles, from a CAT048 record's reserved expansion field."""
    if (item := record.get_item("RE")) is None:
        return None
    field = library("asterix.base").Bits.from_bytes(item.variation.get_bytes())
    try:
        result = library("asterix.generated").Ref_048_1_13.cv_expansion.parse(field)
    except _MISFITS:
        return None
    found = None if isinstance(result, ValueError) else result[0].get_item("ERR")
    return None if found is None else float(found.variation.content.as_quantity())


def parse(block: bytes, edition: Any = None) -> tuple[list[Any], bool]:
    """The records, and whether that is all of them.

    A cut block gives those before the cut. Any other that does not parse gives none: records have no
    length of their own, so the damage may lie in any of them.
    """
    base, kind = library("asterix.base"), (edition or category(block[0])).cv_record
    records: list[Any] = []
    rest, is_cut = base.Bits.from_bytes(block[_HEADER:]), _end(block, 0) > len(block)
    if not (is_cut or has_its_length(block)):
        return [], False
    while len(rest):
        try:
            result = kind.parse(base.ParsingMode.StrictParsing, rest)
        except _MISFITS:
            result = ValueError()
        if isinstance(result, ValueError):
            return records if is_cut else [], False
        record, rest = result
        records.append(record)
    return records, not is_cut


def has_its_length(block: bytes) -> bool:
    return _HEADER < len(block) == _end(block, 0)
