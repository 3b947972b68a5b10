"""The routes under /api, for scripts and dashboards. `openapi.json` describes them."""

from importlib.resources import files

from aiohttp import web

from kalmand_clients.console.api.answers import Failure, answering_errors
from kalmand_clients.console.api.stream import Streams
from kalmand_clients.console.api.tracks import Tracks
from kalmand_clients.picture import Follower

__all__ = ["add_api"]


def add_api(application: web.Application, follower: Follower, measurements: str | None) -> None:
    """Measurements are taken only if the daemon's endpoint for them is given."""
    tracks, streams = Tracks(follower), Streams(follower)
    description = files(__package__).joinpath("openapi.json").read_bytes()

    async def describe(request: web.Request) -> web.Response:
        return web.Response(body=description, content_type="application/json")

    application.router.add_get("/api/openapi.json", describe)
    application.router.add_get("/api/tracks", answering_errors(tracks.as_json))
    application.router.add_get("/api/tracks.geojson", answering_errors(tracks.as_geojson))
    application.router.add_get("/api/stream", answering_errors(streams.serve))
    application.on_shutdown.append(lambda _: streams.close())
    if measurements is None:
        application.router.add_post("/api/measurements", answering_errors(_read_only))
        return
    from kalmand_clients.console.api.measurements import Measurements  # only now, as PyArrow is slow to load

    intake = Measurements(follower, measurements)
    application.router.add_post("/api/measurements", answering_errors(intake.take))
    application.on_cleanup.append(lambda _: intake.close())


async def _read_only(request: web.Request) -> web.Response:
    raise Failure(403, "this console is read-only; start it with --allow-control")
