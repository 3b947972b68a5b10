"""`POST /api/measurements`: sends them to the daemon, and answers with their verdicts."""

import asyncio
import time
from collections import Counter, deque
from dataclasses import replace

from aiohttp import web

from kalmand_clients.bridges.json_rows import Reading
from kalmand_clients.console.api.answers import Failure, answer, check_parameters, switch
from kalmand_clients.console.api.bodies import read_body, values_of
from kalmand_clients.notices import Notify
from kalmand_clients.picture import Follower
from kalmand_clients.publisher import AsyncPublisher
from kalmand_clients.recordings.options import SHORT_ROLES, ReadOptions
from kalmand_clients.subscriber import AsyncSubscriber, Result
from kalmand_protocols import DEFAULT_SENSOR, KalmandError, Message

MOST_BYTES = 4 * 2**20
SENSOR = "http"
_MOST_AT_ONCE, _MOST_VALUES, _PATIENCE = 8, 100_000, 5.0
_TEXTS = ("sensor", "timezone", "time-format", "date-order", "crs", "records", "decimal", "alt-reference")
_LISTS = ("keep", "positions", "header")
PARAMETERS = (*SHORT_ROLES, "column", "unit", *_TEXTS, *_LISTS, "frame-rate", "scans", "velocity")


class Measurements:
    def __init__(self, follower: Follower, endpoint: str) -> None:
        self._follower = follower
        self._publisher = AsyncPublisher(endpoint, SENSOR, keys=follower.keys, timeout=3, acknowledged=True)
        self._places = asyncio.Semaphore(_MOST_AT_ONCE)

    async def take(self, request: web.Request) -> web.Response:
        notes: list[str] = []
        options, is_described = _options(request, notes.append), bool(request.query.keys() - {"sensor"})
        async with self._places:
            if len(values := values_of(await _body(request))) > _MOST_VALUES:
                raise Failure(413, f"the body has more than {_MOST_VALUES:,} values; send it in parts")
            reading = await asyncio.to_thread(read_body, values, options, time.time(), is_described=is_described)
            verdicts = _Verdicts(reading)
            if reading.rows:
                await self._send(reading, verdicts)
        if verdicts.pending:
            notes.append("some verdicts have not come: the daemon is behind, or its log says why it dropped a message")
        rows = verdicts.in_order()
        body = {"verdicts": rows, "counts": Counter(row["status"] for row in rows), "notes": notes}
        if rows and not reading.rows:
            return answer({"error": rows[0]["error"], **body}, 400)
        return answer(body, 202 if verdicts.pending else 200)

    async def _send(self, reading: Reading, verdicts: _Verdicts) -> None:
        follower = self._follower
        async with AsyncSubscriber(follower.results, "gate/", keys=follower.keys, timeout=3) as results:
            for rows in reading.rows:
                await self._publisher.send_batch(rows.batch)
            deadline = time.monotonic() + _PATIENCE
            while verdicts.pending and (left := deadline - time.monotonic()) > 0:
                if (result := await results.receive(left)) and verdicts.take(result):
                    deadline = time.monotonic() + _PATIENCE

    async def close(self) -> None:
        await self._publisher.close(wait=False)


class _Verdicts:
    """Finds this request's among all that the daemon gives, by their sensor, time and id."""

    def __init__(self, reading: Reading) -> None:
        numbers = reading.numbers
        self._all = [(at, {"index": numbers[at], "status": "invalid", "error": why}) for at, why in reading.problems]
        self._waiting: dict[tuple[str, float], dict[str | None, deque[Message]]] = {}
        self.pending = 0
        for batch, records in (rows for rows in reading.rows if not rows.batch.is_attributes_alone):
            sensors = [batch.sensor] * len(batch) if isinstance(batch.sensor, str) else batch.sensor
            ids: list[str | None] = [*batch.id] if batch.id is not None else [None] * len(batch)
            for at, sensor, id, t in zip(records.tolist(), sensors, ids, batch.t.tolist(), strict=True):
                self._all.append((at, verdict := {"index": numbers[at], "id": id, "t": t, "status": "pending"}))
                key = SENSOR if sensor == DEFAULT_SENSOR else sensor, t
                self._waiting.setdefault(key, {}).setdefault(id, deque()).append(verdict)
            self.pending += len(batch)

    def take(self, result: Result) -> bool:
        """Whether any of these were ours."""
        before, sensors = self.pending, result["sensor"]
        sensors = [sensors] * len(result["id"]) if isinstance(sensors, str) else sensors
        columns = sensors, result["t"].tolist(), result["id"], result["status"], result["nis"].tolist()
        for sensor, t, id, status, nis in zip(*columns, strict=True):
            if by_id := self._waiting.get((sensor, t)):
                # A scan's verdict has the id of a track, and a refusal may have an id that was cut short.
                key = id if id in by_id else next(iter(by_id)) if status in ("refused", "invalid") else None
                if key in by_id:
                    by_id[key].popleft().update(id=id, status=status, nis=nis, profile=result.profile)
                    self.pending -= 1
                    if not by_id[key]:
                        del by_id[key]
        return self.pending < before

    def in_order(self) -> list[Message]:
        return [verdict for _, verdict in sorted(self._all, key=lambda each: (each[1]["index"], each[0]))]


async def _body(request: web.Request) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(6 * _PATIENCE):
            while (request.content_length or 0) <= MOST_BYTES >= len(body):
                if not (data := await request.content.read(1 << 16)):
                    return bytes(body)
                body += data
    except TimeoutError:
        raise Failure(408, "the body did not come in time") from None
    except web.RequestPayloadError:
        raise KalmandError("the body's encoding is damaged") from None
    raise Failure(413, f"the body is over {MOST_BYTES // 2**20} MiB; send it in parts")


def _options(request: web.Request, tell: Notify) -> ReadOptions:
    """The parameters are named as the flags of `kalmand feed json` are."""
    check_parameters(request, *PARAMETERS)
    query = request.query
    columns, units = (dict(text.partition("=")[::2] for text in query.getall(name, ())) for name in ("column", "unit"))
    try:
        frame_rate = float(query["frame-rate"]) if "frame-rate" in query else None
    except ValueError:
        raise KalmandError("the parameter frame-rate is a number") from None
    for name, choices in (("date-order", ("dmy", "mdy")), ("decimal", (".", ","))):
        if query.get(name, choices[0]) not in choices:
            raise KalmandError(f"the parameter {name} is {choices[0]!r} or {choices[1]!r}")
    options = ReadOptions(
        columns={role: query[role] for role in SHORT_ROLES if role in query} | columns,
        units=units,
        frame_rate=frame_rate,
        scans=bool(switch(request, "scans")),
        velocity=switch(request, "velocity"),
        alt_reference="auto",
        keep_names=True,
        notify=tell,
    )
    given: Message = {name.replace("-", "_"): query[name] for name in _TEXTS if query.get(name)}
    given |= {name: query[name].split(",") for name in _LISTS if query.get(name)}
    return replace(options, **given)
