"""The file that `kalmand record` writes: the daemon's input, message by message, exactly as it came.

After the magic line comes a stream of msgpack arrays, `[time of receipt, sensor, message frame]`.
"""

from collections.abc import Callable, Iterator
from typing import IO

import msgpack
import numpy as np

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.chunk import Chunk, join
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source
from kalmand_protocols import BadMessage, Batch
from kalmand_protocols.codec import decode_plain

MAGIC = b"\x89kalmand capture 1\n"
_CHUNK_ROWS = 4096


class CaptureWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        file.write(MAGIC)

    def write(self, received: float, sensors: list[str], frames: list[bytes]) -> None:
        self._file.write(b"".join(msgpack.packb([received, *entry]) for entry in zip(sensors, frames, strict=True)))
        self._file.flush()


class Capture:
    in_file_order = True

    def __init__(self, source: Source, options: ReadOptions, advance: Callable[[int], None]) -> None:
        self._source = source
        self._sensor = options.sensor
        self.rows = self.bad_rows = messages = 0
        complaints = Complaints(options.notify)
        for _, batch in self._batches(lambda problem: complaints.add(f"{source.name}: {problem}")):
            self.rows += len(batch)
            messages += 1
            advance(source.position)
        complaints.summarise(source.name)
        source.tell(f"{self.rows:,} rows in {messages:,} recorded messages")

    def _batches(self, complain: Callable[[str], None]) -> Iterator[tuple[float, Batch]]:
        stream = self._source.binary()
        stream.read(len(MAGIC))
        unpacker = msgpack.Unpacker(max_buffer_size=1 << 30)
        number = fed = whole = 0
        try:
            while data := stream.read1(1 << 20):  # type: ignore[attr-defined]
                unpacker.feed(data)
                fed += len(data)
                for received, sensor, frame in unpacker:
                    number, whole = number + 1, unpacker.tell()
                    try:
                        yield float(received), Batch.from_message(decode_plain(frame), self._sensor or str(sensor))
                    except BadMessage as error:
                        complain(f"message {number}: {error}")
        except ValueError, TypeError, EOFError, msgpack.UnpackException:
            fed = -1
        if whole != fed:
            complain(f"the file is damaged or cut short after message {number}")

    def chunks(self) -> Iterator[Chunk]:
        held: list[Chunk] = []
        row = 0
        for received, batch in self._batches(lambda problem: None):
            chunk = Chunk(batch, np.arange(row, row + len(batch)), np.full(len(batch), received))
            if held and (batch.id is None or chunk.shape != held[0].shape or row - held[0].rows[0] >= _CHUNK_ROWS):
                yield join(held)
                held = []
            row += len(batch)
            if batch.id is None:
                yield chunk
            elif len(batch):
                held.append(chunk)
        if held:
            yield join(held)
