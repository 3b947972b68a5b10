"""The UDP payloads in a pcap or pcapng file, read by dpkt."""

import struct
from collections.abc import Iterator
from typing import IO, Any

from kalmand_clients.feeds.asterix.blocks import library
from kalmand_clients.notices import Notify
from kalmand_clients.recordings.source import Source

_PCAPNG = b"\x0a\x0d\x0d\x0a"
MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", _PCAPNG)
_LONGEST_PACKET = 1 << 20
_ETHERNET = 1
_HEADER_BYTES = {0: 4, 108: 4, 12: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
"""Before the IP packet, by link type: loopback, none, and Linux's for `-i any`."""


class _Bounded:
    """Keeps a damaged length from reading the whole file as one packet."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LONGEST_PACKET:
            raise ValueError(size)
        return self._stream.read(size)


def read_payloads(source: Source, complain: Notify) -> Iterator[tuple[int, float, bytes]]:
    """Each with its packet's number and time."""
    dpkt, number = library("dpkt"), 0
    damage = (dpkt.Error, ValueError, struct.error, IndexError, AttributeError, OverflowError, EOFError)
    try:
        reader = (dpkt.pcapng if source.head.startswith(_PCAPNG) else dpkt.pcap).Reader(_Bounded(source.binary()))
        link = reader.datalink()
    except damage:
        raise source.error("the packet capture's header is damaged or cut short") from None
    if link != _ETHERNET and link not in _HEADER_BYTES:
        raise source.error(f"the packets are of link type {link}; those of Ethernet, loopback and raw IP are read")
    try:
        for number, (t, frame) in enumerate(reader, 1):
            try:
                datagram = getattr(_ip_packet(dpkt, link, frame), "data", None)
            except damage:
                complain(f"packet {number} is damaged or cut short")
                continue
            if isinstance(datagram, dpkt.udp.UDP):
                yield number, float(t), bytes(datagram.data)
    except damage:
        complain(f"the file is damaged or cut short after packet {number}")


def _ip_packet(dpkt: Any, link: int, frame: bytes) -> Any:
    if link == _ETHERNET:
        return dpkt.ethernet.Ethernet(frame).data
    packet = frame[_HEADER_BYTES[link] :]
    return {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}.get(packet[0] >> 4, bytes)(packet)
