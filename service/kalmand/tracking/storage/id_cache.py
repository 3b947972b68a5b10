"""A compiled cache in front of the dict of ids.

Between two updates of a track, the dict and its strings have left the processor's cache, and a dict can only wait for
them one id at a time. This looks up a whole batch, fetching ahead. A hit is checked against the whole id;
whatever misses, such as an id too long for a key, is the dict's business.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import entry, inline
from kalmand.jit.memory import CACHE_LINE, address_of, array_at, array_type, prefetch, trailing_zeros
from kalmand.tracking.storage.pages import map_pages

Words = NDArray[np.uint64]
Slots = NDArray[np.int64]

_KEY_WORDS, _AHEAD = 5, 24
_WAYS = CACHE_LINE // 8
"""Entries in a bucket. Each has 32 bits of hash above a slot."""
_SLOTS_A_BUCKET, _MANY_SLOTS = 2, 2048
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF, _LOW = np.uint64(32), np.uint64(0xFFFFFFFF)
_ONES, _TOPS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)
_END = bytes(8)
_WORDS, _SLOTS = array_type("u8", 2), array_type("i8", 1)

signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
word_at = array_at("u8", 1, aligned=False)


class IdCache:
    def __init__(self) -> None:
        self._buckets, self._keys = _tables(_SLOTS_A_BUCKET)
        """The keys are by slot: an id's UTF-8, padded with zeros."""

    def find(self, ids: list[str]) -> tuple[Slots, Words | None]:
        """Each id's slot, or −1. If some missed, also the keys to `learn`."""
        slots, keys = np.full(len(ids), -1), np.zeros((len(ids), _KEY_WORDS), np.uint64)
        try:
            text = np.frombuffer("\0".join(ids).encode() + _END, np.uint8)
        except TypeError, UnicodeEncodeError:
            return slots, keys
        return slots, keys if find_slots()(text, self._buckets, self._keys, keys, slots) else None

    def learn(self, keys: Words, slots: Slots) -> None:
        if len(slots) and (most := int(slots.max())) >= len(self._keys):
            known = self._keys
            self._buckets, self._keys = _tables(1 << most.bit_length())
            store_slots()(known, np.arange(len(known)), self._buckets, self._keys)
        store_slots()(keys, slots, self._buckets, self._keys)

    def forget(self, slot: int) -> None:
        if slot < len(self._keys):
            self._keys[slot] = 0


def _tables(slots: int) -> tuple[Words, Words]:
    """Empty buckets and keys. Small ones stay in the processor's cache without a huge page of their own."""
    sizes = slots // _SLOTS_A_BUCKET * _WAYS, slots * _KEY_WORDS
    memory = map_pages(8 * sum(sizes)) if slots >= _MANY_SLOTS else bytearray(8 * sum(sizes))
    buckets, keys = np.split(np.frombuffer(memory, np.uint64, sum(sizes)), sizes[:1])
    return buckets.reshape(-1, _WAYS), keys.reshape(-1, _KEY_WORDS)


@inline
def hash_of(keys: Words, row: int) -> np.uint64:
    value = np.uint64(0)
    for word in range(_KEY_WORDS):
        value = (value ^ keys[row, word]) * _MIXER
        value ^= value >> _HALF
    return value


@inline
def bucket_of(buckets: Words, value: np.uint64) -> np.uint64:
    return np.uint64(value) & np.uint64(len(buckets) - 1)


@inline
def cut_keys(text: NDArray[np.uint8], keys: Words) -> bool:
    """Eight bytes at a time. False if an id holds the separator. One that is too long gets no key, as a free slot."""
    at = 0
    for row in range(len(keys)):
        word = 0
        while True:
            chunk = word_at(address_of(text) + at, 1)[0]
            zeros = (chunk - _ONES) & ~chunk & _TOPS  # its lowest bit is in the first zero byte
            if word < _KEY_WORDS:
                keys[row, word] = chunk & (((zeros - np.uint64(1)) & ~zeros) >> np.uint64(7 if zeros else 0))
            if zeros:
                at += signed(trailing_zeros(zeros)) // 8 + 1
                break
            at, word = at + 8, word + 1
        if word >= _KEY_WORDS:
            keys[row, 0] = 0
    return at == len(text) - 7


@inline
def likely_slot(buckets: Words, keys: Words, row: int) -> int:
    slot, value = -1, hash_of(keys, row)
    for way in range(_WAYS):
        stored = buckets[bucket_of(buckets, value), way]
        slot = signed(stored & _LOW) if stored >> _HALF == value >> _HALF else slot
    return slot


@inline
def is_same_key(known: Words, slot: int, keys: Words, row: int) -> bool:
    is_same = bool(keys[row, 0])
    for word in range(_KEY_WORDS):
        is_same &= known[slot, word] == keys[row, word]
    return is_same


@entry(int, array_type("u1", 1, read_only=True), _WORDS, _WORDS, _WORDS, _SLOTS)
def find_slots(text: NDArray[np.uint8], buckets: Words, known: Words, keys: Words, slots: Slots) -> int:
    """Returns how many missed."""
    if not cut_keys(text, keys):
        for row in range(len(keys)):
            keys[row, 0] = 0
        return len(keys)
    misses, count = 0, len(keys)
    for step in range(count + 2 * _AHEAD):  # each id goes through three stages, `_AHEAD` steps apart
        if step < count:
            prefetch(address_of(buckets) + CACHE_LINE * signed(bucket_of(buckets, hash_of(keys, step))))
        if _AHEAD <= step < count + _AHEAD:
            slots[step - _AHEAD] = slot = likely_slot(buckets, keys, step - _AHEAD)
            prefetch(address_of(known) + 8 * _KEY_WORDS * slot)
            prefetch(address_of(known) + 8 * _KEY_WORDS * (slot + 1) - 1)
        row = step - 2 * _AHEAD
        if row >= 0 and not (slots[row] >= 0 and is_same_key(known, slots[row], keys, row)):
            slots[row], misses = -1, misses + 1
    return misses


@entry(None, _WORDS, _SLOTS, _WORDS, _WORDS)
def store_slots(keys: Words, slots: Slots, buckets: Words, known: Words) -> None:
    for row in range(len(keys)):
        if slots[row] < 0 or not keys[row, 0]:
            continue
        for word in range(_KEY_WORDS):
            known[slots[row], word] = keys[row, word]
        value = hash_of(keys, row)
        bucket, chosen = bucket_of(buckets, value), row % _WAYS
        for way in range(_WAYS):
            stored = buckets[bucket, way]
            if stored >> _HALF == value >> _HALF:
                chosen = way
                break
            if (
                not stored or hash_of(known, signed(stored & _LOW)) >> _HALF != stored >> _HALF
            ):  # free, or of an ended track
                chosen = way
        buckets[bucket, chosen] = (value >> _HALF << _HALF) | np.uint64(slots[row])
