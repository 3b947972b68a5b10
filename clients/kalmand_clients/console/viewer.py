"""What one browser has been sent, and the frame that brings it up to date.

A frame is a little-endian u32, that many bytes of JSON, and tables of float64 whose shapes the JSON gives.
Nothing is queued for a browser: a frame is made when it asks, from whatever has changed since its last one.
"""

import json
import struct
from itertools import islice

import numpy as np

from kalmand_clients.console.shapes import shapes_of
from kalmand_clients.picture import Picture
from kalmand_clients.picture.picture import MOST_MODES, TEST_COLUMNS, VERDICT_WIDTH, Profile
from kalmand_clients.picture.tracks import FIELDS, keys_of
from kalmand_clients.watch import json_safe
from kalmand_protocols import STATUS_NAMES, Message, Status
from kalmand_protocols.alerts import most_urgent
from kalmand_protocols.columns import Floats

Tables = dict[str, Floats]

_CHART_ROWS = 240
PATH_ROWS = 60_000
_EVENT_ROWS = 300
_ALERT_ROWS = 100
_FIRST_DETECTIONS = 500


class Selection:
    """The recent verdicts and mode probabilities of one track."""

    def __init__(self, name: str, profile: Profile, history: Message | None) -> None:
        self.name = name
        self._profile = profile
        self._key = keys_of([name])[0]
        self._places = 0, 0
        self._verdicts, self._modes = np.empty((0, VERDICT_WIDTH)), np.empty((0, 2 + MOST_MODES))
        self._sent: object = None
        self._read()
        if history is not None:
            self._add_earlier(history)

    def _read(self) -> None:
        logs = self._profile.verdicts, self._profile.mode_history
        verdicts, modes = (log.since(place, key=self._key) for log, place in zip(logs, self._places, strict=True))
        self._verdicts = np.concatenate([self._verdicts, verdicts])[-_CHART_ROWS:]
        self._modes = np.concatenate([self._modes, modes])[-_CHART_ROWS:]
        self._places = logs[0].end, logs[1].end

    def _add_earlier(self, history: Message) -> None:
        """What the daemon stored before the console started. It has no residuals, and a radar's z is no position."""
        rows = np.full((len(history["t"]), VERDICT_WIDTH), np.nan)
        rows[:, 1], rows[:, 3] = history["t"], history["nis"]
        rows[:, 2] = np.where(history["used"], Status.ACCEPTED, Status.REJECTED)
        rows[:, 7] = [self._profile.sensors.named(name).number for name in history["sensor"]]
        earlier = rows[:, 1] < np.nanmin(self._verdicts[:, 1], initial=np.inf)
        self._verdicts = np.concatenate([rows[earlier], self._verdicts])[-_CHART_ROWS:]

    def update(self) -> Message | None:
        """None when nothing has changed."""
        self._read()
        profile = self._profile
        events, test = list(profile.events.get(self.name, ())), profile.whiteness.get(self.name)
        attributes = profile.attributes.of(self.name)
        state = self._verdicts.tobytes(), self._modes.tobytes(), events, test, attributes
        if state == self._sent:
            return None
        self._sent = state
        rows = self._verdicts[(self._verdicts[:, 2] <= Status.REJECTED) & np.isfinite(self._verdicts[:, 1])]
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        return {
            "id": self.name,
            **{name: rows[:, at] for name, at in (("t", 1), ("nis", 3), ("threshold", 4), ("x", 5), ("y", 6))},
            "status": [STATUS_NAMES[int(code)] for code in rows[:, 2]],
            "sensor": rows[:, 7],
            "sensors": [
                (each.number, name) for name, each in profile.sensors.by_name.items() if each.number in rows[:, 7]
            ],
            "residuals": rows[:, 8:].T,
            "modes": {
                "names": profile.modes,
                "t": self._modes[:, 1],
                "values": self._modes[:, 2:].T[: len(profile.modes)],
            },
            "whiteness": test and dict(zip(TEST_COLUMNS, test, strict=True)),
            "events": events,
            "attributes": list(attributes.items()),
        }


def encode_frame(header: Message, tables: Tables) -> bytes:
    # Names are passed over, as they are many and have no NaN.
    header = {key: value if key in ("ids", "captions") else json_safe(value) for key, value in header.items()}
    text = json.dumps(header | {"tables": {name: table.shape for name, table in tables.items()}}, separators=(",", ":"))
    padded = text.encode() + b" " * (-(len(text) + 4) % 8)  # typed arrays must be aligned
    return b"".join([struct.pack("<I", len(padded)), padded, *(t.astype("<f8").tobytes() for t in tables.values())])


class Viewer:
    def __init__(self, picture: Picture) -> None:
        self.profile_name: str | None = None
        self._picture = picture
        self._replays = picture.replays
        self.start_afresh()

    def start_afresh(self) -> None:
        """The next frame has everything."""
        self._event_count = 0
        self._status: Message | None = None
        self._alert_version: int | None = None
        self._shown: str | None = None
        self._start(None)

    def _start(self, profile: Profile | None) -> None:
        self._profile = profile
        self._selection: Selection | None = None
        self._keys: Floats = np.empty(0)
        self._version = self._caption_version = 0
        self._places = {"detections": max(profile.detections.end - _FIRST_DETECTIONS, 0)} if profile else {}
        self._zones: object = None

    def select(self, name: str | None, history: Message | None = None) -> None:
        self._selection = Selection(name, self._profile, history) if name and self._profile else None

    def frame(self) -> bytes | None:
        """None when the browser is up to date."""
        picture = self._picture
        placed = {name: each for name, each in picture.profiles.items() if each.tracks.names}  # not verdicts alone
        if self.profile_name is None and placed:  # once, so that a restart of the daemon leaves the page where it is
            self.profile_name = max(placed, key=lambda name: len(placed[name].tracks))
        header: Message = {}
        profile = placed.get(self.profile_name or "")
        if profile is not self._profile or self._status is None or self._shown != self.profile_name:
            self._start(profile)
            self._shown = self.profile_name
            header["reset"] = {
                "profile": self.profile_name,
                "frame": profile and profile.tracks.frame,
                "fields": FIELDS,
            }
        if (status := self._current_status()) != self._status:
            header["status"] = self._status = status
        if picture.alert_version != self._alert_version:
            header["alerts"], self._alert_version = self._alerts(), picture.alert_version
        zones = picture.settings.get("zones", {}).get(self.profile_name) if profile else None
        if "reset" in header or (zones is not self._zones and zones != self._zones):
            header["zones"] = shapes_of(zones) if zones else []
        self._zones = zones
        if picture.replays != self._replays:
            header["replayed"], self._replays, self._event_count = True, picture.replays, 0
        if fresh := min(picture.event_count - self._event_count, _EVENT_ROWS):
            header["events"] = list(islice(reversed(picture.events), fresh))[::-1]
            self._event_count = picture.event_count
        if self._selection is not None and (detail := self._selection.update()):
            header["detail"] = detail
        tables = self._changes(profile, header) if profile else {}
        return encode_frame(header, tables) if header or tables else None

    def _current_status(self) -> Message:
        picture = self._picture
        settings = picture.settings.get("profiles", {})
        profiles = {
            name: {"tracks": len(profile.tracks), **{key: settings.get(name, {}).get(key) for key in ("filter", "lag")}}
            for name, profile in picture.profiles.items()
            if profile.tracks.names
        }
        return {
            "connected": picture.connected,
            "problem": picture.problem,
            "stats": {key: value for key, value in picture.stats.items() if key != "sensors"},
            "profiles": profiles,
            "sensors": self._sensors(),
            "silence": picture.feed.describe()["silence"] if picture.feed.count else 0,
        }

    def _sensors(self) -> list[Message]:
        """What the verdicts show, and what the daemon has learned."""
        if self._profile is None:
            return []
        told = self._picture.settings.get("sensors", [])
        learned = {each["name"]: each for each in told if each["profile"] == self.profile_name}
        sensors = self._profile.sensors
        for name in learned:
            sensors.named(name)
        return [{"name": name} | each.describe() | learned.get(name, {}) for name, each in sensors.by_name.items()]

    def _alerts(self) -> Message:
        """The most urgent, of every profile."""
        picture, rows = self._picture, []
        for alert in most_urgent(list(picture.alerts.values()), _ALERT_ROWS):
            profile = picture.profiles.get(alert["profile"])
            name, other = (profile.attributes.last_name(alert[key]) if profile else "" for key in ("id", "other"))
            rows.append(alert | {"name": name, "other_name": other})
        return {"count": len(picture.alerts) + picture.unlisted_alerts, "rows": rows}

    def _changes(self, profile: Profile, header: Message) -> Tables:
        tracks = profile.tracks
        keys = np.nan_to_num(tracks.rows[:, 0], nan=-1)
        known = np.concatenate([self._keys, np.full(len(keys) - len(self._keys), -1)])
        changed = np.flatnonzero((keys >= 0) & (tracks.changed > self._version))
        if (new := changed[keys[changed] != known[changed]]).size:
            header["ids"] = {str(int(keys[slot])): tracks.ids[slot] for slot in new.tolist()}
        attributes = profile.attributes
        named = {name for name in header.get("ids", {}).values() if any(attributes.caption(name))}
        named.update(name for name in attributes.captioned_since(self._caption_version) if name in tracks.slots)
        if named:
            header["captions"] = [(name, *attributes.caption(name)) for name in named]
        self._caption_version = attributes.version
        tables = {"removed": known[(known >= 0) & (known != keys), np.newaxis], "tracks": tracks.rows[changed]}
        for name, log in (*profile.paths.items(), ("detections", profile.detections)):
            tables[name] = log.since(self._places.get(name, 0), PATH_ROWS)
            self._places[name] = log.end
        self._keys, self._version = keys, tracks.version
        return {name: table for name, table in tables.items() if len(table)}
