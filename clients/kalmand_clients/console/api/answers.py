"""Answers in JSON, and errors that name their cause."""

from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from kalmand_clients.bridges.tracks import to_json
from kalmand_clients.connection import Unreachable
from kalmand_protocols import KalmandError


class Failure(KalmandError):
    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def answer(body: Any, status: int = 200, content_type: str = "application/json") -> web.Response:
    headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
    return web.Response(body=to_json(body), status=status, content_type=content_type, headers=headers)


def answering_errors(handler: Handler) -> Handler:
    async def guarded(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except KalmandError as error:
            status = error.status if isinstance(error, Failure) else 503 if isinstance(error, Unreachable) else 400
            return answer({"error": str(error).encode(errors="replace").decode()}, status)

    return guarded


def check_parameters(request: web.Request, *known: str) -> None:
    for name in request.query.keys() - set(known):
        raise KalmandError(f"there is no parameter {name[:40]!r}; there are {', '.join(known)}")


def switch(request: web.Request, name: str) -> bool | None:
    """None if it is not given."""
    if (value := request.query.get(name)) not in (None, "", "true", "1", "false", "0"):
        raise KalmandError(f"the parameter {name} is true or false")
    return None if value is None else value not in ("false", "0")
