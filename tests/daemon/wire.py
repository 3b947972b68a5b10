"""A client made of nothing but pyzmq and msgpack, as docs/protocol.md describes one."""

import array

import msgpack
import zmq
import zmq.asyncio

PATIENCE_MS = 30_000


def numbers(packed):
    assert packed["dtype"] == "<f8"
    return array.array("d", packed["data"]).tolist()


class Wire:
    def __init__(self, settings, *topics):
        self.settings, self.topics, self.context = settings, topics, zmq.asyncio.Context()
        self.context.setsockopt(zmq.RCVTIMEO, PATIENCE_MS)
        self.context.setsockopt(zmq.SNDTIMEO, PATIENCE_MS)

    async def __aenter__(self):
        self.sender, self.listener, self.asker = (self.context.socket(kind) for kind in (zmq.XPUB, zmq.SUB, zmq.REQ))
        self.sender.set(zmq.XPUB_NODROP, 1)
        self.sender.sndhwm = self.listener.rcvhwm = 0
        self.sender.connect(self.settings.measurements)
        self.asker.connect(self.settings.control)
        self.listener.connect(self.settings.results)
        for topic in (*self.topics, f"sync/{id(self)}"):
            self.listener.subscribe(topic)
        while not (await self.receive())[0].startswith("sync/"):
            pass
        await self.sender.recv()
        return self

    async def __aexit__(self, *exception):
        self.context.destroy(0)

    async def send(self, message, sensor="gps"):
        await self.sender.send_multipart(
            [sensor.encode(), message if isinstance(message, bytes) else msgpack.packb(message)]
        )

    async def receive(self, prefix=""):
        while True:
            topic, payload = await self.listener.recv_multipart()
            if topic.decode().startswith(prefix):
                return topic.decode(), msgpack.unpackb(payload)

    async def verdicts(self, count):
        statuses = []
        while len(statuses) < count:
            statuses += (await self.receive("gate/"))[1]["status"]
        return statuses

    async def ask(self, request):
        await self.asker.send(request if isinstance(request, bytes) else msgpack.packb(request))
        return msgpack.unpackb(await self.asker.recv())
