"""Live ASTERIX, from UDP or TCP, to the daemon."""

import threading
import time
from collections.abc import Iterable, Iterator

from kalmand_clients.feeds.asterix.blocks import Reassembler, split_datagram
from kalmand_clients.feeds.asterix.decoder import AsterixDecoder
from kalmand_clients.feeds.asterix.scans import LONGEST_TURN
from kalmand_clients.feeds.bridge import Relay
from kalmand_clients.feeds.sources import read_datagrams, read_stream, split_address
from kalmand_clients.notices import Notify
from kalmand_protocols import KalmandError

_MOST_CAUSES = 20


def read_blocks(source: str, stop: threading.Event, tell: Notify, interface: str | None) -> Iterator[bytes]:
    """Whole data blocks, alone or several together; nothing when the source has been quiet for a moment."""
    scheme = split_address(source)[0]
    if scheme == "tcp":
        return read_stream(source, stop, tell, _reassembled)
    if scheme != "udp":
        raise KalmandError(f"{source!r} is not udp://HOST:PORT or tcp://HOST:PORT; `kalmand replay` sends a file")
    return read_datagrams(source, stop, tell, interface)


def _reassembled(pieces: Iterable[bytes]) -> Iterator[bytes]:
    reassembler = Reassembler()
    for data in pieces:
        yield from reassembler.whole_blocks(data) if data else [data]


def relay_datagrams(datagrams: Iterable[bytes], decoder: AsterixDecoder, relay: Relay, stop: threading.Event) -> None:
    heard, causes = time.time(), 0
    for now, data in relay.arrivals(datagrams, patience=0.0):
        for block in split_datagram(data):
            heard = now
            if problem := decoder.decode(block, now):
                relay.complain(f"{problem}: {block[:24].hex(' ')} ({decoder.damaged:,} bad so far)")
        for cause in list(decoder.left_out)[causes:_MOST_CAUSES]:
            relay.tell(f"leaving out {cause}")
        causes = len(decoder.left_out)
        relay.send(decoder.flush() if abs(now - heard) > LONGEST_TURN else decoder.take(), stop)
    relay.send(decoder.flush(), stop)
