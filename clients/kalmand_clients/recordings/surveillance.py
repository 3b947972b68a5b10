"""ASTERIX in a packet capture or as bare data blocks. It is decoded once, into a temporary file."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from kalmand_clients.feeds.asterix.blocks import has_its_length, split_datagram, split_stream, starts_as_asterix
from kalmand_clients.feeds.asterix.decoder import AsterixDecoder
from kalmand_clients.feeds.earth import Place
from kalmand_clients.feeds.heights import REFERENCE
from kalmand_clients.notices import Complaints, Notify
from kalmand_clients.recordings.chunk import Chunk
from kalmand_clients.recordings.formats.packets import MAGICS, read_payloads
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source
from kalmand_protocols import Batch

_CHUNK_BLOCKS, _SERVICE = 1000, 34


class Surveillance:
    in_file_order = True
    bad_rows = 0

    def __init__(
        self, source: Source, options: ReadOptions, resources: ExitStack, advance: Callable[[int], None]
    ) -> None:
        for name in set(options.keep) - {"callsign", REFERENCE}:
            raise source.error(f"there is no {name!r} to keep; ASTERIX gives only callsign and {REFERENCE}")
        self.rows = 0
        self._source, self._options = source, options
        self._spool = resources.enter_context(tempfile.SpooledTemporaryFile(1 << 22))  # noqa: SIM115
        self._starts: list[int] = []
        self._sensors: set[str] = set()
        self._is_packets = source.head.startswith(MAGICS)
        complaints = Complaints(options.notify)
        decoder = self._decoder()
        decoder.sites = self._first_sites()
        blocks = self._blocks(lambda problem: complaints.add(f"{source.name}: {problem}"))
        for count, (where, now, block) in enumerate(blocks, 1):
            if problem := decoder.decode(block, now):
                complaints.add(f"{source.name}: {where}: {problem}")
            if count % _CHUNK_BLOCKS == 0:
                self._store(decoder.take())
                advance(source.position)
        self._store(decoder.flush())
        complaints.summarise(source.name)
        for cause, count in decoder.left_out.items():
            source.tell(f"{count:,} left out: {cause}")
        if self._is_packets and not (decoder.records or decoder.left_out):
            raise source.error("this packet capture has no ASTERIX over UDP; for another feed, save the packets' text")
        if not self.rows:
            raise source.error("no CAT048 plot with a site, and no CAT021 position, can be used")
        summary = (
            f"{self.rows:,} rows of {', '.join(sorted(self._sensors)[:20])} in {decoder.records:,} ASTERIX records"
        )
        summary += f" ({decoder.damaged:,} bad)" * bool(decoder.damaged)
        source.tell(summary + "; there is no date, so times count from the first midnight" * (not self._is_packets))

    def _decoder(self) -> AsterixDecoder:
        options = self._options
        return AsterixDecoder(
            options.radars,
            lambda _: None,
            sensor=options.sensor,
            velocity=options.velocity is not False,
            accuracy=options.accuracy,
            alt_reference=bool(options.alt_reference) or REFERENCE in options.keep,
        )

    def _first_sites(self) -> dict[str, Place]:
        """For the plots before a radar's first north message. Only long blocks can hold a site."""
        decoder, sites = self._decoder(), dict[str, Place]()
        for _, now, block in self._blocks(lambda _: None):
            if block[0] == _SERVICE and len(block) >= 16:
                decoder.decode(block, now)
                sites = decoder.sites | sites
        return sites

    def _blocks(self, complain: Notify) -> Iterator[tuple[str, float | None, bytes]]:
        if not self._is_packets:
            yield from ((f"byte {at:,}", None, block) for at, block in split_stream(self._source.binary()))
            return
        for number, t, payload in read_payloads(self._source, complain):
            blocks = list(split_datagram(payload))
            if starts_as_asterix(payload) or all(map(has_its_length, blocks)):  # a capture has other traffic too
                yield from ((f"packet {number}", t, block) for block in blocks)

    def _store(self, batches: list[Batch]) -> None:
        for batch in batches:
            self._sensors.update([batch.sensor] if isinstance(batch.sensor, str) else batch.sensor)
            self._starts.append(self._spool.tell())
            pickle.dump(Chunk(batch, np.arange(self.rows, self.rows + len(batch)), batch.t), self._spool)
            self.rows += len(batch)

    def chunks(self) -> Iterator[Chunk]:
        for start in self._starts:
            self._spool.seek(start)
            yield pickle.load(self._spool)
