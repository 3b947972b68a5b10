"""What is known of each track of one profile besides its motion: its name, its class, its size."""

from collections.abc import Collection, Iterator, Sequence

from kalmand_protocols import Message

Caption = tuple[str, str, str]
"""The attributes by which people know a track, as text."""

_CAPTION = ("name", "callsign", "class")
_MOST_LAST_NAMES = 2000
_NO_CAPTION = ("", "", "")


class Attributes:
    def __init__(self) -> None:
        self.version = 0
        self._values: dict[str, Message] = {}
        self._captioned: dict[str, int] = {}  # the version at which each caption changed, oldest first
        self._strays: set[str] = set()
        self._last_names: dict[str, str] = {}  # of tracks that have ended, oldest first

    def of(self, track: str) -> Message:
        return self._values.get(track, {})

    def caption(self, track: str) -> Caption:
        if track not in self._captioned:
            return _NO_CAPTION
        return _caption(self._values[track])

    def name(self, track: str) -> str:
        """Empty for a track that has only its id."""
        return name_in(self.of(track))

    def last_name(self, track: str) -> str:
        """Also of a track that has lately ended."""
        return self.name(track) or self._last_names.get(track, "")

    def update(self, ids: Sequence[str], maps: Sequence[Message | None]) -> None:
        """Each map is all that the track has."""
        self.version += 1
        for track, values in zip(ids, maps, strict=True):
            if not values and track not in self._values:
                continue
            if _caption(values or {}) != self.caption(track):
                self._captioned.pop(track, None)
                self._captioned[track] = self.version
            self._values[track] = values or {}

    def captioned_since(self, version: int) -> Iterator[str]:
        for track, changed in reversed(self._captioned.items()):
            if changed <= version:
                return
            yield track

    def remove(self, track: str) -> None:
        if name := name_in(self._values.pop(track, {})):
            self._last_names[track] = name
            if len(self._last_names) > _MOST_LAST_NAMES:
                del self._last_names[next(iter(self._last_names))]
        self._captioned.pop(track, None)

    def prune(self, tracks: Collection[str]) -> None:
        """Attributes may come just before their track does, so an id goes only when it is found without one twice."""
        strays = {track for track in self._values if track not in tracks}
        for track in strays & self._strays:
            self.remove(track)
        self._strays = strays - self._strays


def name_in(values: Message) -> str:
    name, callsign, _ = _caption(values)
    return name or callsign


def _caption(values: Message) -> Caption:
    name, callsign, kind = ("" if values.get(key) is None else str(values[key]).strip() for key in _CAPTION)
    return name, callsign, kind
