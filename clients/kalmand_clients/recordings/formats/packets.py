"""The UDP payloads in a pcap or pcapng file. dpkt takes the packets apart."""

import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from kalmand_clients.feeds.asterix.blocks import library
from kalmand_clients.notices import Notify
from kalmand_clients.recordings.source import Source

_PCAPNG = b"\x0a\x0d\x0d\x0a"
MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", _PCAPNG)
_LONGEST_PACKET = 1 << 20
_ETHERNET, _UDP, _UDP_HEADER, _IPV6_FRAGMENT = 1, 17, 8, 44
_HEADER_BYTES = {0: 4, 108: 4, 12: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
"""Before the IP packet, by link type: loopback, none, and Linux's for `-i any`."""
_INTERFACE, _OLD_PACKET, _PACKET, _TIME_UNIT, _TIME_OFFSET = 1, 2, 6, 9, 14
_MOST_UNFINISHED, _FRAGMENT_LIFE = 256, 30.0

Frame = tuple[float, int, bytes]
"""Its time, its link type and its bytes."""


class _Bounded:
    """Keeps a damaged length from reading the whole file as one packet."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LONGEST_PACKET:
            raise ValueError(size)
        return self._stream.read(size)


class _Interface(NamedTuple):
    link: int
    ticks_a_second: int
    offset: int


def _interface(body: bytes, order: str) -> _Interface:
    options, at = {}, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        options[code], at = body[at + 4 : at + 4 + size], at + 4 + size + -size % 4
    is_binary, digits = divmod(options.get(_TIME_UNIT, b"\6")[0], 128)
    (offset,) = struct.unpack(f"{order}q", options.get(_TIME_OFFSET, bytes(8)))
    return _Interface(struct.unpack_from(f"{order}H", body)[0], (2 if is_binary else 10) ** digits, offset)


def _pcapng_frames(stream: _Bounded) -> Iterator[Frame]:
    """dpkt's reader gives every packet the first interface's link type and unit of time."""
    order, interfaces = "<", list[_Interface]()
    while head := stream.read(12):
        if head.startswith(_PCAPNG):
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(f"{order}II", head)
        body = (head + stream.read(size - 12))[8 : size - 4]
        if kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in (_PACKET, _OLD_PACKET):
            number, high, low, length = struct.unpack_from(order + ("IIII" if kind == _PACKET else "H2xIII"), body)
            link, ticks_a_second, offset = interfaces[number]
            yield offset + (high << 32 | low) / ticks_a_second, link, body[20 : 20 + length]
        if len(body) < size - 12:
            raise EOFError


def _pcap_frames(stream: _Bounded) -> Iterator[Frame]:
    reader = library("dpkt").pcap.Reader(stream)
    return ((float(t), reader.datalink(), frame) for t, frame in reader)


class _Datagrams:
    """Puts together those that IP has cut into fragments, which may come in any order."""

    def __init__(self) -> None:
        self.lost = 0
        self._unfinished: dict[tuple[Any, ...], tuple[float, dict[int, tuple[bytes, bool]]]] = {}

    def payload(self, packet: Any, t: float) -> bytes | None:
        """None if this IP packet completes no UDP datagram."""
        if packet.v == 4:
            protocol, number, start, has_more = packet.p, packet.id, 8 * packet.offset, packet.mf
        elif header := packet.extension_hdrs.get(_IPV6_FRAGMENT):
            protocol, number, start, has_more = header.nxt, header.id, 8 * header.frag_off, header.m_flag
        else:
            protocol, number, start, has_more = getattr(packet, "p", None), 0, 0, False
        if protocol != _UDP:
            return None
        if not (start or has_more):
            return bytes(packet.data)[_UDP_HEADER:]
        key = packet.src, packet.dst, number
        began, fragments = self._unfinished.pop(key, (t, {}))
        if abs(t - began) > _FRAGMENT_LIFE:  # the number has come round again
            self.lost, began, fragments = self.lost + 1, t, {}
        fragments[start], whole = (bytes(packet.data), bool(has_more)), b""
        while (fragment := fragments.get(len(whole))) and fragment[0]:
            whole += fragment[0]
            if not fragment[1]:
                return whole[_UDP_HEADER:]
        self._unfinished[key] = began, fragments
        if len(self._unfinished) > _MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
            self.lost += 1
        return None

    @property
    def incomplete(self) -> int:
        return self.lost + len(self._unfinished)


def read_payloads(source: Source, complain: Notify) -> Iterator[tuple[int, float, bytes]]:
    """Each with its packet's number and time."""
    dpkt, number, datagrams, links = library("dpkt"), 0, _Datagrams(), set[int]()
    damage = (dpkt.Error, ValueError, struct.error, IndexError, AttributeError, OverflowError, EOFError)
    try:
        frames = (_pcapng_frames if source.head.startswith(_PCAPNG) else _pcap_frames)(_Bounded(source.binary()))
        for number, (t, link, frame) in enumerate(frames, 1):
            links.add(link)
            try:
                packet = _ip_packet(dpkt, link, frame)
                payload = datagrams.payload(packet, t) if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6) else None
            except damage:
                complain(f"packet {number} is damaged or cut short")
                continue
            if payload is not None:
                yield number, t, payload
    except damage:
        if not number:
            raise source.error("the packet capture's header is damaged or cut short") from None
        complain(f"the file is damaged or cut short after packet {number}")
    for link in (unread := links - {_ETHERNET, *_HEADER_BYTES}):
        problem = f"packets are of link type {link}; those of Ethernet, loopback and raw IP are read"
        if unread == links:
            raise source.error(f"the {problem}")
        complain(f"some {problem}")
    if datagrams.incomplete:
        complain(
            f"{datagrams.incomplete:,} datagrams lack a fragment; a capture filter on the port keeps only the first"
        )


def _ip_packet(dpkt: Any, link: int, frame: bytes) -> Any:
    if link == _ETHERNET:
        return dpkt.ethernet.Ethernet(frame).data
    if link not in _HEADER_BYTES:
        return None
    packet = frame[_HEADER_BYTES[link] :]
    return {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}.get(packet[0] >> 4, bytes)(packet)
