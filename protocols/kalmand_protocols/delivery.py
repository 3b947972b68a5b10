"""What sender and daemon tell each other so that nothing is lost: stamps one way, notices the other.

A notice is a subscription that can match no sensor's name, as that is UTF-8. Senders that know none ignore it.
"""

import struct

from kalmand_protocols.codec import Message, decode_plain, encode
from kalmand_protocols.errors import BadMessage

STAMP = struct.Struct("<QQQ")
"""The third frame of a message that is to be acknowledged: its sender, its number, and the last one acknowledged."""
ACK_TOPIC = "sync/ack/"
DEFAULT_LIMITS = {"message_bytes": 8 * 2**20, "batch_rows": 100_000, "elements": 2_000_000}

_NOTICE = b"\xff"


def notice(kind: str, **fields: object) -> bytes:
    return _NOTICE + encode({"notice": kind, **fields})


def read_notice(frame: bytes) -> Message:
    """From a frame that an XPUB received. Empty if it is none."""
    try:
        return decode_plain(frame[2:]) if frame[:2] == b"\x01" + _NOTICE else {}
    except BadMessage:
        return {}
