"""The public side of a daemon: sockets, HTTP, signals and the pulse. What answers behind them is a subclass's job."""

import asyncio
import gc
import math
import secrets
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AsyncExitStack
from importlib.metadata import version

from prometheus_client.core import Metric

from kalmand.config import Config
from kalmand.serving.monitoring import logs, metrics
from kalmand.serving.monitoring.http import serving_http
from kalmand.serving.monitoring.latency import Latencies
from kalmand.serving.monitoring.logs import Complaints, log
from kalmand.serving.pictures import Pictures
from kalmand.serving.reloading import changed_keys, check_reloadable
from kalmand.serving.stopping import has_input_waiting, take_the_rest
from kalmand.serving.transport.access import Keys, Revoker, keys_that_remain, load_keys
from kalmand.serving.transport.backlog import Backlog
from kalmand.serving.transport.control import ControlServer
from kalmand.serving.transport.ingest import Delivery, Ingest, Route
from kalmand.serving.transport.inlets import Inlets
from kalmand.serving.transport.publishing import Publisher
from kalmand.serving.transport.receipts import Receipts
from kalmand.serving.transport.sockets import Frames, Reader, Sockets
from kalmand.tracking.operator.picture import Latest
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Columns
from kalmand_protocols import KalmandError, Message
from kalmand_protocols.delivery import DEFAULT_LIMITS, notice

_PULSE, _PULSES_A_SECOND = 0.1, 10
_LATE_START_SECONDS = 20.0


class Server(ABC):
    def __init__(self, config: Config, route: Route, read_config: Callable[[], Config] | None = None) -> None:
        """`read_config` gives the settings anew for a reload."""
        self.config = config
        self.epoch = secrets.randbits(52)  # fits a JavaScript number
        self.complaints = Complaints()
        self.latencies = Latencies()
        self.ingest = Ingest(route, config.limits, self.complaints)
        self.stopping = asyncio.Event()
        self.is_started = False
        self.received_at = -math.inf
        self._read_config, self._hello = read_config, b""
        self._reloading = asyncio.Lock()
        self._signalled_reload: asyncio.Task[None] | None = None
        self._begun = time.monotonic()
        self._last_stats: tuple[float, int, dict[str, int]] = self._begun, 0, {}

    @abstractmethod
    async def start(self, cleanup: AsyncExitStack) -> None:
        """Get ready for measurements. `cleanup` runs after the last one, while results can still be published."""

    @abstractmethod
    def take(self, delivery: Delivery) -> float:
        """Returns the seconds of it that went into publishing. Tell `receipts` once the senders' messages are safe."""

    @abstractmethod
    async def full_status(self) -> Message:
        """The reply to `status`: what `status()` gives, and what only the holder of the tracks knows."""

    @abstractmethod
    async def answer_about_tracks(self, request: Message) -> Message:
        """Any control request but `status` and `reload`. Raises `KalmandError` to refuse."""

    @abstractmethod
    async def adopt(self, config: Config) -> None:
        """Go on with reloaded settings, or raise `KalmandError` and change nothing."""

    @property
    @abstractmethod
    def plans(self) -> Mapping[str, Plan]: ...

    @abstractmethod
    async def latest(self, profile: str) -> Latest | None: ...

    @abstractmethod
    def picture_pages(self, profile: str, t: float) -> AsyncIterator[tuple[Columns, bool]]: ...

    @abstractmethod
    def status_counts(self) -> dict[str, int]: ...

    @abstractmethod
    def track_counts(self) -> dict[str, int]:
        """By profile."""

    @abstractmethod
    def recent_sensors(self) -> list[Message]:
        """As `status` gives them, a moment ago at most."""

    @abstractmethod
    def pulse(self, second_has_passed: bool) -> None:
        """Ten times a second."""

    def why_not_ready(self) -> str | None:
        """The HTTP thread calls this too."""
        return "stopping" if self.stopping.is_set() else None if self.is_started else "starting"

    def collect_metrics(self) -> Iterator[Metric]:
        yield metrics.gauge("ready", "1 while measurements are taken.", (), [((), not self.why_not_ready())])
        refusals = self.sockets.authenticator.refusals if self.sockets.authenticator else 0
        yield metrics.counter("refused_keys", "Connections refused for their key.", (), [((), refusals)])
        yield from metrics.subscriber_metrics(self.publisher.backlog)

    def status(self) -> Message:
        uptime = time.monotonic() - self._begun
        tracks = sum(self.track_counts().values())
        return {
            "version": version("kalmand"),
            "epoch": self.epoch,
            "uptime": uptime,
            "tracks": tracks,
            "counts": self.status_counts(),
        }

    async def answer(self, request: Message) -> Message:
        match request["op"]:
            case "status":
                return await self.full_status()
            case "reload":
                return {"changed": await self.reload()}
            case "picture":
                if not isinstance(profile := request.get("profile"), str) or profile not in self.plans:
                    raise KalmandError(f"a picture needs a 'profile'; there are {', '.join(self.plans)}")
                if math.isnan(t := await self._pictures.now(profile)):
                    return {"epoch": self.epoch, "profiles": {}, "cursor": None}
                request = {**request, "t": t}
        return await self.answer_about_tracks(request)

    async def reload(self) -> list[str]:
        """Read the keys and the settings again. If those cannot be used, raises `KalmandError` and keeps the old."""
        if (
            authenticator := self.sockets.authenticator
        ):  # first, as taking a key away must wait for nothing, and cannot fail
            self._use_keys(keys_that_remain(authenticator.keys, self.config))
            if self._read_config is None:
                log.info("reloaded the clients' keys")
                return []
        async with self._reloading:
            try:
                if self._read_config is None or not self.is_started:
                    raise KalmandError(
                        "there is no configuration file" if self.is_started else "the daemon is still starting"
                    )
                config = self._read_config()
                changed = changed_keys(self.config, config)
                check_reloadable(changed)
                keys = load_keys(config)
                await self.adopt(config)
            except (KalmandError, OSError) as error:
                log.error("not reloaded; the old settings stay: %s", error)
                raise KalmandError(f"not reloaded; the old settings stay: {error}") from None
            self.config = config
            self.control.limits = config.limits
            self._greet()
            if keys:
                self._use_keys(keys)
            if any(key.startswith("daemon.log_") for key in changed):
                logs.configure(config.daemon.log_format, config.daemon.log_level)
            log.info("reloaded; changed: %s", ", ".join(changed) or "nothing")
            return changed

    def _use_keys(self, keys: Keys) -> None:
        if self.sockets.authenticator and self.publisher.revoker:
            self.sockets.authenticator.keys = keys
            self.inlets.cut_off_revoked()
            self.publisher.read_subscriptions()
            self.publisher.revoker.review()

    def _hung_up(self) -> None:
        async def reload() -> None:
            await asyncio.gather(self.reload(), return_exceptions=True)  # it logs why

        self._signalled_reload = asyncio.create_task(reload())

    async def run(self, handle_signals: bool = True) -> None:
        """Serve until `stopping` is set, as SIGTERM and SIGINT do, and what was already sent has been taken."""
        for number in (signal.SIGTERM, signal.SIGINT) if handle_signals else ():
            asyncio.get_running_loop().add_signal_handler(number, self.stopping.set)
        if handle_signals:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._hung_up)
        async with AsyncExitStack() as cleanup:
            settings = self.config.daemon
            self._open(cleanup)
            http = serving_http(settings.http, self.collect_metrics, self.why_not_ready)
            keep_figures = await cleanup.enter_async_context(http)
            if self.sockets.authenticator:
                cleanup.callback(
                    Reader(self.sockets.authenticator.socket, self.sockets.authenticator.answer, self.complaints).pause
                )
            if not await self._start_unless_stopped(cleanup):
                return
            self._listen(cleanup)
            keep_figures()
            log.info(
                "ready: measurements %s, results %s, control %s, metrics http://%s/metrics",
                settings.measurements,
                settings.results,
                settings.control,
                settings.http,
            )
            await self._beat()
            self.pulse(second_has_passed=False)
            await take_the_rest(self.inlets, self.ingest, self._look_after_sockets)
            self.receipts.send(is_last=True)
            self.inlets.close()
        log.info("stopped")

    def _open(self, cleanup: AsyncExitStack) -> None:
        self.sockets = sockets = Sockets(self.config, self.complaints)
        cleanup.callback(sockets.close)
        self.inlets = Inlets(sockets, self.config.daemon.connect, self.complaints)
        cleanup.callback(self.inlets.close)
        backlog = Backlog(sockets.results, sockets.subscribers, sockets.publish_bytes, "subscriber", self.complaints)
        revoker = (
            Revoker(sockets.authenticator, sockets.subscribers, must_write=False) if sockets.authenticator else None
        )
        self.publisher = Publisher(sockets.results, self.epoch, backlog, revoker)
        self.receipts = Receipts(self.publisher, self.inlets)
        cleanup.callback(self.receipts.send, is_last=True)

    async def _start_unless_stopped(self, cleanup: AsyncExitStack) -> bool:
        starting, stopped = asyncio.create_task(self.start(cleanup)), asyncio.create_task(self.stopping.wait())
        await asyncio.wait((starting, stopped), return_when=asyncio.FIRST_COMPLETED)
        stopped.cancel()
        if not starting.done() and self.config.daemon.state_dir and await has_input_waiting(self.inlets):
            log.info("measurements are waiting, so the start is finished before the stop")
            await asyncio.wait([starting], timeout=_LATE_START_SECONDS)
        if not starting.done():
            starting.cancel()
            return False
        starting.result()
        gc.collect()
        gc.freeze()  # the compiler's objects would make each full collection a long pause
        return True

    def _listen(self, cleanup: AsyncExitStack) -> None:
        sockets = self.sockets
        replies = Backlog(sockets.control, sockets.askers, sockets.publish_bytes, "control client", self.complaints)
        self.control = ControlServer(
            sockets.control, replies, sockets.authenticator, self.answer, self.config.limits, self.complaints
        )
        cleanup.push_async_callback(self.control.close)
        cleanup.callback(Reader(sockets.results, self.publisher.read_subscriptions, self.complaints).pause)
        self._requests = Reader(sockets.control, self.control.read, self.complaints)
        cleanup.callback(self._requests.pause)
        self._pictures = Pictures(self, self.publisher, self.complaints)
        cleanup.push_async_callback(self._pictures.close)
        self.inlets.announce(b"")  # only now, so that careful senders wait until we are ready
        self._greet()
        self.inlets.listen(self._take_received)
        self.is_started = True

    def _greet(self) -> None:
        limits, results = self.config.limits.model_dump(include=set(DEFAULT_LIMITS)), self.sockets.results.last_endpoint
        before, self._hello = self._hello, notice("hello", results=results.decode(), **limits)  # type: ignore[union-attr]
        if self._hello != before:
            self.inlets.announce(self._hello)
            if before:
                self.inlets.withdraw(before)

    def _take_received(self, received: list[Frames]) -> None:
        begun, self.received_at = time.perf_counter(), time.monotonic()
        delivery = self.ingest.decode(received)
        if self.publisher.repeats_input and delivery.received:
            self.publisher.publish_input(delivery.received)
        decoded = time.perf_counter()
        publishing = self.take(delivery)
        if count := len(delivery.received):
            self.latencies.add(count, decoded - begun, time.perf_counter() - decoded - publishing, publishing)
            self.latencies.add_sent(time.time(), delivery.sent_times)
        self.publisher.read_subscriptions()

    async def _beat(self) -> None:
        pulses, due = 0, time.monotonic()
        while not self.stopping.is_set():
            due = max(due + _PULSE, time.monotonic())
            await asyncio.sleep(due - time.monotonic())
            self.latencies.loop_lag.add(max(time.monotonic() - due, 0.0))
            pulses += 1
            self.pulse(pulses % _PULSES_A_SECOND == 0)
            if pulses % _PULSES_A_SECOND == 0:
                self._publish_stats()
            self._pictures.attend()
            self._look_after_sockets()

    def _look_after_sockets(self) -> None:
        self.inlets.check()
        self.publisher.backlog.check()
        self.publisher.read_subscriptions()
        self.control.backlog.check()
        self._requests.resume()

    def _publish_stats(self) -> None:
        now, counts, tracks = time.monotonic(), self.status_counts(), self.track_counts()
        (then, messages, before), self._last_stats = self._last_stats, (now, self.ingest.messages, counts)
        rates = {status: max(count - before.get(status, 0), 0) / (now - then) for status, count in counts.items()}
        stats = {
            "time": time.time(),
            "uptime": now - self._begun,
            "tracks": sum(tracks.values()),
            "rate": sum(rates.values()),
            "message_rate": (self.ingest.messages - messages) / (now - then),
            "counts": counts,
            "rates": rates,
            "latency": self.latencies.take_percentiles(),
            "lost_messages": min(self.ingest.lost_messages, 2**53),
            "bad_messages": self.ingest.bad_messages.total(),
            "profiles": {name: {"tracks": count} for name, count in tracks.items()},
        }
        if self.publisher.wants("stats/"):
            self.publisher.publish("stats/", stats | {"sensors": self.recent_sensors()})
