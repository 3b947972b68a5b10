"""`GET /api/stream`: the daemon's topics over a WebSocket, with a message of JSON for each row."""

import asyncio
from contextlib import suppress

from aiohttp import WSCloseCode, web

from kalmand_clients.bridges.tracks import to_json
from kalmand_clients.console.api.answers import Failure, check_parameters
from kalmand_clients.picture import Follower
from kalmand_clients.subscriber import AsyncSubscriber, mistake_in_topic
from kalmand_protocols import KalmandError

_MOST_STREAMS, _MOST_TOPICS, _QUEUE = 16, 64, 64
_ROWS_A_SLICE = 200


class Streams:
    """Each has a subscription of its own, so a slow reader misses messages and holds up no other."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._sockets: set[web.WebSocketResponse] = set()

    async def serve(self, request: web.Request) -> web.StreamResponse:
        check_parameters(request, "topic", "topics", "id")
        given = (*request.query.getall("topic", ()), *request.query.getall("topics", ()))
        topics = [topic for text in given for topic in text.split(",")][:_MOST_TOPICS] or ["estimate/"]
        for mistake in filter(None, map(mistake_in_topic, topics)):
            raise KalmandError(mistake)
        socket = web.WebSocketResponse(heartbeat=30, max_msg_size=1 << 10, compress=False)
        if not socket.can_prepare(request):
            raise KalmandError("this is a WebSocket; /api/tracks answers a plain request")
        if len(self._sockets) >= _MOST_STREAMS:
            raise Failure(503, f"the console serves {_MOST_STREAMS} streams at most")
        self._sockets.add(socket)
        try:
            follower = self._follower
            # The subscription holds before the handshake ends, so a client misses nothing that it then causes.
            async with AsyncSubscriber(
                follower.results, topics, keys=follower.keys, timeout=3, queue=_QUEUE
            ) as results:
                await socket.prepare(request)
                sending = asyncio.create_task(_send(results, socket, set(request.query.getall("id", ()))))
                try:
                    async for _ in socket:
                        pass
                finally:
                    sending.cancel()
                    await asyncio.wait([sending])
        finally:
            self._sockets.discard(socket)
        return socket

    async def close(self) -> None:
        closing = [socket.close(code=WSCloseCode.GOING_AWAY) for socket in self._sockets if socket.prepared]
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*closing), 1)


async def _send(results: AsyncSubscriber, socket: web.WebSocketResponse, ids: set[str]) -> None:
    with suppress(ConnectionError):
        async for result in results:
            if result.missed or result.restarted:
                gap = {"topic": "gap/", "of": result.topic, "missed": result.missed, "restarted": result.restarted}
                await socket.send_str(to_json(gap).decode())
            for count, row in enumerate(result.rows() if "id" in result.message else [result.message], 1):
                if not ids or "id" not in row or row["id"] in ids:
                    await socket.send_str(to_json({"topic": result.topic} | row).decode())
                if count % _ROWS_A_SLICE == 0:
                    await asyncio.sleep(0)
