"""ASTERIX datagrams to the daemon."""

import threading
import time
from collections.abc import Iterable

from kalmand_clients.feeds.asterix.blocks import split_datagram
from kalmand_clients.feeds.asterix.decoder import AsterixDecoder
from kalmand_clients.feeds.asterix.turns import LONGEST_TURN
from kalmand_clients.feeds.bridge import Relay


def relay_datagrams(datagrams: Iterable[bytes], decoder: AsterixDecoder, relay: Relay, stop: threading.Event) -> None:
    heard = time.time()
    for now, data in relay.arrivals(datagrams, patience=0.0):
        for block in split_datagram(data):
            heard = now
            if problem := decoder.decode(block, now):
                relay.complain(f"{problem}: {block[:24].hex(' ')} ({decoder.damaged:,} bad so far)")
        relay.send(decoder.flush() if abs(now - heard) > LONGEST_TURN else decoder.take(), stop)
    relay.send(decoder.flush(), stop)
