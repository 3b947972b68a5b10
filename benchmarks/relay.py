"""The limit for a Python daemon: the same sockets and draining, but it only decodes and re-encodes.

Like the daemon, it answers each drain with one message.
"""

import asyncio
import sys

import msgpack
import zmq

from kalmand import Config
from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.transport.sockets import SNDMORE, Reader, Sockets, drain, is_readable, send


async def relay(measurements: str, results: str, control: str) -> None:
    complaints, packer = Complaints(), msgpack.Packer()
    sockets = Sockets(
        Config.of({"daemon": {"measurements": measurements, "results": results, "control": control}}), complaints
    )

    def read() -> bool:
        received, more = drain(sockets.measurements)
        if received:
            messages = [msgpack.unpackb(payload) for _, payload, _ in received]
            send(sockets.results, b"estimate/", SNDMORE)
            send(sockets.results, packer.pack(messages), 0)
            read_subscriptions()
        return more

    def read_subscriptions() -> bool:
        while is_readable(sockets.results):
            if (frame := sockets.results.recv()).startswith(b"\x01sync/"):
                sockets.results.send_multipart([frame[1:], b""])
        return False

    sockets.measurements.set(zmq.SUBSCRIBE, b"")
    Reader(sockets.results, read_subscriptions, complaints)
    Reader(sockets.measurements, read, complaints)
    await asyncio.sleep(1800)


if __name__ == "__main__":
    asyncio.run(relay(*sys.argv[1:]))
