"""Results folded into tracks, recent history, alerts and events. No I/O."""

from collections import deque
from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np

from kalmand_clients.picture.attributes import Attributes
from kalmand_clients.picture.log import Log
from kalmand_clients.picture.sensors import Sensor, Sensors
from kalmand_clients.picture.tracks import Tracks, keys_of, motion_of
from kalmand_clients.subscriber import Result
from kalmand_protocols import STATUS_NAMES, Message, Status

MOST_MODES = 8
_LOG_ROWS = 200_000
_TRACKS_GOING_BACK, _SECONDS_GOING_BACK = 3, 30
"""So many tracks that go back in time, within so long, show that a recording is being played again."""
_AHEAD = 30.0
_STATUS_CODES = {name: code for code, name in enumerate(STATUS_NAMES)}
VERDICT_WIDTH = 12
TEST_COLUMNS = ("autocorrelation", "samples", "p_value", "mean_nis", "advice")
"""What is kept of a track's latest whiteness test."""


class Profile:
    def __init__(self, history: bool) -> None:
        self.tracks = Tracks()
        self.attributes = Attributes()
        self.sensors = Sensors()
        self._history = history
        self.is_replayed = False
        """Its time has gone back, so the daemon may still hold tracks from the future."""
        capacity = _LOG_ROWS if history else 1
        # Rows of key, t, x, y.
        self.paths = {name: Log(4, capacity) for name in ("trail", "smoothed", "rejected")}
        self.detections = Log(4, capacity // 10 + 1)  # the sensor's number, t, x, y
        self.verdicts = Log(VERDICT_WIDTH, capacity)  # key, t, status, nis, threshold, x, y, sensor, residuals
        self.mode_history = Log(2 + MOST_MODES, capacity)  # key, t, probabilities
        self.modes: list[str] = []
        self.whiteness: dict[str, tuple[Any, ...]] = {}
        self.events: dict[str, deque[Message]] = {}

    def estimate(self, columns: Message) -> None:
        rows = self.tracks.update(columns)
        if self._history:
            self.paths["trail"].add(rows[:, :4])
            if "mode_probability" in columns:
                self.modes = list(columns.get("modes", ()))[:MOST_MODES]
                self.mode_history.add(rows[:, :2], columns["mode_probability"])

    def described(self, columns: Message) -> None:
        self.attributes.update(columns["id"], columns["attributes"])

    def smoothed(self, columns: Message) -> None:
        self.paths["smoothed"].add(keys_of(columns["id"]), columns["t"], motion_of(columns)[:, :2])

    def gate(self, columns: Message) -> None:
        ids, t, nis = columns["id"], columns["t"], columns["nis"]
        tested = np.flatnonzero(np.isfinite(nis))
        self.tracks.set("nis", [ids[row] for row in tested.tolist()], nis[tested])
        if not self._history:
            return
        keys, status = keys_of(ids), np.array([_STATUS_CODES.get(name, -1) for name in columns["status"]])
        place = self._place_of(columns.get("z", np.empty((len(ids), 0))))
        sensors = self.sensors.count(columns.get("sensor", ""), columns["status"], ids)
        residuals = columns.get("residual", nis * np.nan)
        self.verdicts.add(keys, t, status, nis, columns["threshold"], place, sensors, residuals)
        self.detections.add(sensors, t, place)
        if (rejected := status == Status.REJECTED).any():
            self.paths["rejected"].add(keys[rejected], t[rejected], place[rejected])

    def _place_of(self, z: Any) -> Any:
        """Measured positions as x, y."""
        place = np.full((len(z), 2), np.nan)
        place[:, : z.shape[1]] = z[:, :2]
        return place[:, ::-1] if self.tracks.frame == "geo" else place

    def whiteness_test(self, columns: Message) -> None:
        ids = columns["id"]
        advice = columns.get("advice") or [""] * len(ids)  # an earlier release has none
        self.tracks.set("mistuned", ids, np.array(list(map(bool, advice))))
        values = (columns[key].tolist() for key in TEST_COLUMNS[:-1])
        tests = zip(ids, zip(*values, advice, strict=True), strict=True)
        self.whiteness |= {
            name: test for name, test in tests if name in self.tracks.slots and (self._history or test[-1])
        }

    def event(self, events: list[Message]) -> None:
        # A track may end and start again within one message, whose estimates have come already.
        last = {event["id"]: event["kind"] for event in events if event["kind"] in ("started", "ended")}
        for event in events:
            name, kind = event["id"], event["kind"]
            event["name"], event["other_name"] = map(self._name_in(kind), (name, event.get("other", "")))
            if self._history and name in self.tracks.slots:
                self.events.setdefault(name, deque(maxlen=40)).append(event)
            if kind == "coasting":
                self.tracks.set("coasting", [name], 1)
        for name, kind in last.items():
            if kind == "ended":
                self.remove(name)

    def _name_in(self, kind: str) -> Callable[[str], str]:
        return self.attributes.name if kind == "started" else self.attributes.last_name

    def remove(self, name: str) -> None:
        self.tracks.remove(name)
        self.attributes.remove(name)
        self.whiteness.pop(name, None)
        self.events.pop(name, None)


class Picture:
    def __init__(self, *, history: bool = False) -> None:
        """`history` keeps what the console's trails and charts need."""
        self.history = history
        self.profiles: dict[str, Profile] = {}
        self.settings: Message = {}
        """The daemon's reply to `status`."""
        self.stats: Message = {}
        self.alerts: dict[tuple[str, ...], Message] = {}
        """Those that are active."""
        self.unlisted_alerts = 0
        """How many more are active than `status` had room for."""
        self.alert_version = 0
        self.events: deque[Message] = deque(maxlen=1000)
        self.event_count = 0
        self.connected = False
        self.problem = ""
        """Why the picture may be incomplete, for the user."""
        self.missed = 0
        self.replays = 0
        """How often the data's time has gone back."""
        self.withheld = 0
        """Tracks of the last snapshot that are left over from an earlier replay, and are not shown."""
        self.feed = Sensor(0)
        """All measurements, as if of one sensor."""
        self._seconds = 0

    def profile(self, name: str) -> Profile:
        if name not in self.profiles:
            self.profiles[name] = Profile(self.history)
        return self.profiles[name]

    def apply(self, result: Result) -> None:
        self.missed += result.missed
        if result.restarted:
            self.profiles.clear()
            self.feed = Sensor(0)
            self._set_alerts([])
        if result.kind == "stats":
            self._tick(result.message)
        elif not result.message.get("id"):
            return
        elif result.kind in ("event", "alert"):
            events: list[Message] = [row | {"profile": result.profile} for row in result.rows()]
            if result.kind == "alert":
                self._take_alerts(events)
            if (profile := self.profile(result.profile)).is_replayed:  # or what is left over would speak of the future
                events = [event for event in events if event["t"] <= profile.tracks.time_of(event["id"]) + _AHEAD]
            profile.event(events)
            self.events.extend(events)
            self.event_count += len(events)
        elif handler := _HANDLERS.get(result.kind):
            handler(profile := self.profile(result.profile), result.message)
            if len(profile.tracks.gone_back) >= min(_TRACKS_GOING_BACK, max(len(profile.tracks), 1)):
                self._begin_again(result)

    def _tick(self, stats: Message) -> None:
        self.stats, self._seconds = stats, self._seconds + 1
        self.feed.count = sum(stats.get("counts", {}).values())
        self.feed.tick()
        for profile in self.profiles.values():
            profile.sensors.tick()
            profile.attributes.prune(profile.tracks.slots)
            if self._seconds % _SECONDS_GOING_BACK == 0:
                profile.tracks.gone_back.clear()

    def _begin_again(self, estimates: Result) -> None:
        """Of the first replay only the names are kept, which the daemon does not publish twice."""
        old = self.profiles.pop(name := estimates.profile)
        new = self.profile(name)
        new.attributes, new.is_replayed = old.attributes, True
        new.estimate(estimates.message)
        self.events = deque((event for event in self.events if event["profile"] != name), self.events.maxlen)
        self._set_alerts([alert for alert in self.alerts.values() if alert["profile"] != name])
        self.replays, self.withheld = self.replays + 1, max(len(old.tracks) - len(new.tracks), 1)

    def _take_alerts(self, rows: list[Message]) -> None:
        self.alert_version += 1
        for row in rows:
            if row["active"]:
                self.alerts[_alert_key(row)] = row
            else:
                self.alerts.pop(_alert_key(row), None)

    def _set_alerts(self, rows: list[Message], count: int = 0) -> None:
        self.alert_version += bool(rows or self.alerts)
        self.unlisted_alerts = max(count - len(rows), 0)
        self.alerts = {_alert_key(row): row for row in rows}

    def take_status(self, status: Message) -> None:
        self.settings = status
        listed = status.get("active_alerts", [])
        shown = [alert for alert in listed if alert["t"] <= self._horizon(alert["profile"])]
        self._set_alerts(shown, status.get("active_alert_count", 0) - len(listed) + len(shown))

    def _horizon(self, name: str) -> float:
        """What is later than this is left over from an earlier replay."""
        now = self.settings.get("profiles", {}).get(name, {}).get("now")
        return now + _AHEAD if now is not None and name in self.profiles and self.profiles[name].is_replayed else np.inf

    def restore(self, snapshot: Message) -> None:
        """Make the tracks those of a snapshot."""
        self.withheld = 0
        for name in self.profiles.keys() | snapshot["profiles"].keys():
            columns = snapshot["profiles"].get(name, {"id": []})
            if columns["id"] and (is_ahead := columns["t"] > self._horizon(name)).any():
                self.withheld += int(is_ahead.sum())
                columns = _rows_where(columns, ~is_ahead)
            if name in self.profiles:
                for gone in self.profiles[name].tracks.slots.keys() - set(columns["id"]):
                    self.profiles[name].remove(gone)
            if columns["id"]:
                self.profile(name).tracks.update(columns)
                if "attributes" in columns:
                    self.profiles[name].described(columns)


def _rows_where(columns: Message, is_kept: Any) -> Message:
    arrays = {key: column[is_kept] for key, column in columns.items() if isinstance(column, np.ndarray)}
    return columns | arrays | {key: list(compress(columns[key], is_kept)) for key in ("id", "attributes")}


def _alert_key(row: Message) -> tuple[str, ...]:
    pair = row["id"], row["other"]
    return row["profile"], row["kind"], *(sorted(pair) if row["kind"] == "approach" else pair)


_HANDLERS = {
    "estimate": Profile.estimate,
    "attributes": Profile.described,
    "smoothed": Profile.smoothed,
    "gate": Profile.gate,
    "whiteness": Profile.whiteness_test,
}
