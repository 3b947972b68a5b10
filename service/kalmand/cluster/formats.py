"""The messages that streams store. Each is a msgpack map with `format`, so that later releases can open it.

A record can be larger than a NATS message, so its bytes travel as `data` in parts: `part` counts from 0, and `more`
is false in the last. An input message adds `sender` and `number`; its record is `{"inputs": [bytes, ...]}`, each an
encoded record of `serving.journal.inputs`. Its `origins` are [index of an input, acknowledged sender, message number
of each row]. `Ledger` describes the messages of results, and `Report` their record,
which is stored as an LZ4 frame.
"""

import hashlib
import json
from collections.abc import Iterator

import pyarrow

from kalmand.config import Config
from kalmand.serving.journal.inputs import tracking_tables
from kalmand_protocols import KalmandError, Message, encode
from kalmand_protocols.codec import decode_plain
from kalmand_protocols.vocabulary import RESULT_KINDS

FORMAT = 1


def check_format(number: object, what: str) -> None:
    if type(number) is not int:
        raise KalmandError(f"{what} was not written by kalmand")
    if number > FORMAT:
        raise KalmandError(f"{what} has format {number}, from a later release; this one reads up to {FORMAT}")


def seal(message: Message) -> bytes:
    return encode({"format": FORMAT, **message})


def unseal(payload: bytes, what: str) -> Message:
    try:
        message = decode_plain(payload)
    except KalmandError:
        message = {}
    check_format(message.get("format"), what)
    return message


def squeeze(report: Message) -> bytes:
    """Servers spend their time by the byte, three times over, and covariances are mostly zeros and repeats."""
    plain = encode(report)
    return encode({"size": len(plain), "lz4": pyarrow.compress(plain, "lz4", asbytes=True)})


def unsqueeze(record: bytes) -> Message:
    squeezed = decode_plain(record)
    return decode_plain(pyarrow.decompress(squeezed["lz4"], squeezed["size"], "lz4", asbytes=True))


def cut(record: bytes, size: int) -> Iterator[Message]:
    for part, first in enumerate(range(0, max(len(record), 1), size)):
        yield {"part": part, "more": first + size < len(record), "data": memoryview(record)[first : first + size]}


def join(parts: list[bytes], message: Message) -> bytes | None:
    """Add to `parts`, and return the record once it is whole. One whose writer stopped halfway is left out."""
    if message["part"] != len(parts):
        parts.clear()
        if message["part"]:
            return None
    parts.append(message["data"])
    if message["more"]:
        return None
    record = b"".join(parts)
    parts.clear()
    return record


def settings_input(config: Config) -> Message:
    """All that a partition's results depend on, besides its other inputs."""
    topics = [kind for kind in RESULT_KINDS if config.cluster.topics is None or kind in config.cluster.topics]
    return {"op": "configure", "config": tracking_tables(config), "topics": topics}


def digest(tables: Message) -> str:
    return hashlib.sha256(json.dumps(tables, sort_keys=True, default=str).encode()).hexdigest()[:12]
