"""`GET /api/tracks` and `/api/tracks.geojson`: the picture, which the daemon makes only while it is asked for."""

import asyncio
import time
from collections.abc import Callable

from aiohttp import web

from kalmand_clients.bridges.tracks import feature, flat_tracks
from kalmand_clients.console.api.answers import Failure, answer, check_parameters, switch
from kalmand_clients.picture import Follower
from kalmand_clients.subscriber import AsyncSubscriber
from kalmand_protocols import Message

_LONGEST_WAIT = 3.0

Pages = dict[str, list[Message]]
"""By profile."""


class Tracks:
    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._lock = asyncio.Lock()
        self._latest: tuple[object, float, Pages] = None, 0.0, {}
        """What was asked for, when its fetching began, and what came."""

    async def as_json(self, request: web.Request) -> web.Response:
        return await self._answer(request, lambda tracks: answer({"tracks": tracks}))

    async def as_geojson(self, request: web.Request) -> web.Response:
        def collection(tracks: list[Message]) -> web.Response:
            features = [feature(track) for track in tracks if "lat" in track and "lon" in track]
            return answer({"type": "FeatureCollection", "features": features}, content_type="application/geo+json")

        return await self._answer(request, collection)

    async def _answer(self, request: web.Request, form: Callable[[list[Message]], web.Response]) -> web.Response:
        check_parameters(request, "profile", "id", "predicted")
        wish = request.query.get("profile") or None, switch(request, "predicted") is not False
        ids, asked = set(request.query.getall("id", ())), time.monotonic()

        def written(pages: Pages) -> web.Response:
            tracks = (track for name, some in pages.items() for page in some for track in flat_tracks(name, page))
            return form([track for track in tracks if not ids or track["id"] in ids])

        async with self._lock:  # requests that have waited together share one picture
            if self._latest[0] != wish or self._latest[1] < asked:
                self._latest = wish, time.monotonic(), await self._fetch(*wish)
            return await asyncio.to_thread(written, self._latest[2])

    async def _fetch(self, profile: str | None, is_predicted: bool) -> Pages:
        control = self._follower.control
        profiles = (await control.status())["profiles"]
        if profile is not None and profile not in profiles:
            raise Failure(404, f"there is no profile {profile[:40]!r}; there are {', '.join(profiles) or 'none yet'}")
        names = [name for name, each in profiles.items() if profile in (None, name) and each["tracks"]]
        pages = await self._pictures([n for n in names if is_predicted and "picture_interval" in profiles[n]])
        for name in (name for name in names if name not in pages):
            pages[name] = list((await control.snapshot(name))["profiles"].values())
        return {name: pages[name] for name in names}

    async def _pictures(self, names: list[str]) -> Pages:
        """Without those that do not come in time, as when another subscriber has set a slow one going."""
        whole: Pages = {}
        if not names:
            return whole
        begun: Pages = {}
        follower, topics = self._follower, [f"picture/{name}/" for name in names]
        async with AsyncSubscriber(follower.results, topics, keys=follower.keys, timeout=_LONGEST_WAIT) as pictures:
            deadline = time.monotonic() + _LONGEST_WAIT
            while len(whole) < len(names) and (left := deadline - time.monotonic()) > 0:
                if (page := await pictures.receive(left)) is None or page.profile in whole:
                    continue
                pages = begun[page.profile] = begun.get(page.profile, []) if page["page"] else []
                if page["page"] == len(pages):  # a picture that was under way when we joined is of no use
                    pages.append(page.message)
                    whole |= {page.profile: pages} if page["last"] else {}
        return whole
