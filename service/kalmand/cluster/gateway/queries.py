"""Control requests across partitions."""

import asyncio
import secrets
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

import numpy as np

from kalmand.cluster.broker import ANSWER_SECONDS, AWAY, Broker
from kalmand.cluster.gateway.journal import Journal
from kalmand.cluster.gateway.relay import Relay
from kalmand.cluster.layout import Layout
from kalmand.cluster.owner_requests import ask, checked
from kalmand.cluster.partitioning import homes_of, whole_profiles
from kalmand.estimation.options import parse
from kalmand.serving.control.changes import FORMS, change_input
from kalmand.serving.control.requests import PAGED, AboutTrack, Paged, PicturePage
from kalmand.serving.pictures import PAGE_ROWS
from kalmand.tracking.engine import Engine
from kalmand.tracking.operator.picture import Latest, believable
from kalmand_protocols import KalmandError, Message, decode

_RECENT_SECONDS = 1.0
_PATIENCE = 8.0  # outlasts a failover, and ends before a client's usual 10 s


class Queries:
    def __init__(
        self, broker: Broker, layout: Layout, journals: list[Journal], relays: list[Relay], router: Engine
    ) -> None:
        self.router = router
        self._broker, self._layout, self._journals, self._relays = broker, layout, journals, relays
        self._awaited: dict[str, asyncio.Future[bytes]] = {}

    async def answer(self, request: Message) -> Message:
        match op := request["op"]:
            case _ if op in PAGED:
                asked = parse(PAGED[op], request)
                return asked.checked(await self._page(op, asked))
            case "drop":
                drop = change_input(request)
                replies = [await self._change(home, drop) for home in self._homes(drop["id"], drop["profile"])]
                return {"dropped": sum(reply["dropped"] for reply in replies)}
            case "merge":
                return await self._merge(change_input(request))
            case _ if op in FORMS:
                change = change_input(request)
                return await self._change(await self._home(change["id"], change["profile"]), change)
            case "history":
                track = parse(AboutTrack, request)
                return (await self._ask(await self._home(track.id, track.profile), {"op": op, **track.model_dump()}))[0]
        raise KalmandError(f"a gateway cannot {op}")

    async def latest(self, profile: str) -> Latest | None:
        replies = await self.ask_the_live({"op": "latest", "profile": profile}, timeout=1.0)
        if not (found := [Latest(*reply["latest"]) for reply in replies if reply["latest"]]):
            return None
        # A partition with one track has nothing to check its stamp by, so the others that were heard last do that.
        times, least = np.array([each.t for each in found]), min(each.silence for each in found)
        recent = np.array([each.t for each in found if each.silence <= least + _RECENT_SECONDS])
        believed = believable(times, recent)
        return found[int(believed[times[believed].argmax()])]

    async def picture_pages(self, profile: str, t: float) -> AsyncIterator[tuple[Message, bool]]:
        cursor, is_last = None, False
        while not is_last:
            reply = await self._page("picture", PicturePage(profile=profile, t=t, cursor=cursor, limit=PAGE_ROWS))
            cursor, is_last = reply["cursor"], reply["cursor"] is None
            if columns := reply["profiles"].get(profile):
                yield columns, is_last
            elif is_last:
                yield (await self._ask(0, {"op": "empty_picture", "profile": profile}))[0], True

    async def ask_the_live(self, question: Message, timeout: float = ANSWER_SECONDS) -> list[Message]:
        """The answers of the partitions that have a worker now."""

        async def attempt(partition: int) -> list[Message]:
            try:
                return [(await ask(self._broker, self._owner(partition), question, timeout))[0]]
            except AWAY:
                return []

        owned = [number for number, relay in enumerate(self._relays) if relay.term]
        return [reply for replies in await asyncio.gather(*map(attempt, owned)) for reply in replies]

    def take_replies(self, replies: dict[str, bytes]) -> None:
        for token in replies.keys() & self._awaited.keys():
            if not self._awaited[token].done():
                self._awaited[token].set_result(replies[token])

    def _owner(self, partition: int) -> str:
        return self._layout.owner_subject(partition, self._relays[partition].term or "none")

    async def _ask(self, partition: int, question: Message) -> tuple[Message, int]:
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and not self._broker.problem:
            try:
                return await ask(self._broker, self._owner(partition), question, ANSWER_SECONDS)
            except AWAY:
                await asyncio.sleep(0.05)
        raise KalmandError(self._broker.problem or f"partition {partition} has no worker that answers")

    async def _change(self, partition: int, record: Message) -> Message:
        """Through the journal, so that every later owner does the same. The reply comes with the results."""
        journal, token = self._journals[partition], secrets.token_hex(8)
        if self._broker.problem or journal.stalled_seconds > _PATIENCE:
            raise KalmandError(self._broker.problem or f"the journal of partition {partition} takes nothing for now")
        self._awaited[token] = asyncio.get_running_loop().create_future()
        journal.append({**record, "token": token})
        try:
            return checked(decode(await asyncio.wait_for(self._awaited[token], _PATIENCE)))
        except TimeoutError:
            raise KalmandError(
                f"partition {partition} has not answered; it will {record['op']} when it catches up"
            ) from None
        finally:
            del self._awaited[token]

    def _homes(self, identity: str, profile: str | None) -> list[int]:
        profiles = list(self.router.plans) if profile is None else [profile]
        return homes_of(identity, profiles, self._layout.partitions, whole_profiles(self.router))

    async def _home(self, identity: str, profile: str | None) -> int:
        homes = self._homes(identity, profile)
        found = await self._find(identity, profile) if len(homes) > 1 else {}
        if len(found) > 1:
            raise KalmandError(f"the id {identity[:80]!r} is in {' and '.join(found)}; name a profile")
        return next(iter(found.values()), homes[0])  # which says so, if there is no such track

    async def _find(self, identity: str, profile: str | None) -> dict[str, int]:
        """The partition that has the track, by profile."""
        return {
            name: home
            for home in self._homes(identity, profile)
            for name in (await self._ask(home, {"op": "find", "id": identity}))[0]["profiles"]
            if profile in (None, name)
        }

    async def _merge(self, merger: Message) -> Message:
        ids = merger["id"], merger["into"]
        own, other = [await self._find(identity, merger["profile"]) for identity in ids]
        if missing := [identity for identity, found in zip(ids, (own, other), strict=True) if not found]:
            raise KalmandError(f"no track has the id {missing[0][:80]!r}")
        if len(shared := own.keys() & other.keys()) != 1:
            places = (" and ".join(found) for found in (own, other))
            text = ", and ".join(
                f"{identity[:80]!r} is in {place}" for identity, place in zip(ids, places, strict=True)
            )
            raise KalmandError(text + ("; name a profile" if shared else ""))
        merger["profile"] = profile = shared.pop()
        if own[profile] == other[profile]:
            return await self._change(own[profile], merger)
        labels = await self._change(own[profile], merger | {"op": "merge_away"})
        return await self._change(other[profile], {"op": "inherit", "id": ids[1], "profile": profile, **labels})

    async def _page(self, op: str, asked: Paged) -> Message:
        """Partition by partition. A cursor is a partition's number and that partition's own cursor."""
        number, colon, inner = (asked.cursor or "0:").partition(":")
        if not (colon and number.isascii() and number.isdecimal() and len(number) < 6):
            raise KalmandError("the cursor is not one that a gateway gave")
        ids = asked.ids
        wanted: dict[int, list[str]] = defaultdict(list)
        for identity in ids or ():
            for home in self._homes(identity, asked.profile):
                wanted[home].append(identity)
        pages: list[Message] = []
        room, rows_left = 0.95 * self.router.config.limits.reply_bytes, asked.limit
        for partition in range(int(number), self._layout.partitions):
            if ids is None or partition in wanted:
                if rows_left == 0:
                    return _joined(pages, f"{partition}:")
                question = {**asked.model_dump(), "op": op, "cursor": inner or None, "limit": rows_left}
                page, size = await self._ask(partition, question | ({} if ids is None else {"id": wanted[partition]}))
                if size > room and pages:
                    return _joined(pages, f"{partition}:")
                if page["profiles"]:
                    pages.append(page["profiles"])
                    room -= size
                if page["cursor"] is not None:
                    return _joined(pages, f"{partition}:{page['cursor']}")
                if rows_left is not None:
                    rows_left -= sum(len(columns["id"]) for columns in page["profiles"].values())
            inner = ""
        return _joined(pages, None)


def _column(part: Message, key: str, like: Any) -> Any:
    """Only the partition that gets a profile's scans has `size`."""
    return part[key] if key in part else np.full((len(part["id"]), *like.shape[1:]), np.nan)


def _joined(pages: list[Message], cursor: str | None) -> Message:
    profiles: dict[str, Any] = {}
    for name in dict.fromkeys(name for page in pages for name in page):
        parts = [page[name] for page in pages if name in page]
        arrays = {key: column for part in parts for key, column in part.items() if isinstance(column, np.ndarray)}
        columns = {key: np.concatenate([_column(part, key, like) for part in parts]) for key, like in arrays.items()}
        ids = [identity for part in parts for identity in part["id"]]
        attributes = [values for part in parts for values in part.get("attributes") or [{}] * len(part["id"])]
        profiles[name] = parts[0] | columns | {"id": ids, "attributes": attributes}
    return {"profiles": profiles, "cursor": cursor}
