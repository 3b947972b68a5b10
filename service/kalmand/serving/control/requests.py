"""Control requests: their forms, and the answers that an Engine alone can give."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field

from kalmand.estimation.options import Options, parse
from kalmand.tracking import inspection
from kalmand.tracking.engine import Engine
from kalmand.tracking.operator.picture import latest, picture
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Columns
from kalmand_protocols import KalmandError, Message, encode

Id = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class _Request(Options):
    model_config = ConfigDict(extra="ignore")

    profile: str | None = None


class Paged(_Request):
    cursor: str | None = None
    limit: Annotated[int, Field(ge=1)] | None = None

    @property
    def ids(self) -> list[str] | None:
        """None for every track."""
        return None

    def columns(self, profile: Profile, slots: Slots) -> Columns:
        return inspection.snapshot(profile, slots)

    def checked(self, page: Message) -> Message:
        return page


class Prediction(Paged):
    t: float
    id: Id | list[Id] | None = None

    @property
    def ids(self) -> list[str] | None:
        return [self.id] if isinstance(self.id, str) else self.id

    def columns(self, profile: Profile, slots: Slots) -> Columns:
        return inspection.prediction(profile, slots, self.t)

    def checked(self, page: Message) -> Message:
        if isinstance(self.id, str) and not page["profiles"]:
            raise KalmandError(f"no track has the id {self.id[:80]!r}")
        return page


class PicturePage(Paged):
    """Its time is the server's to give, which keeps each profile's present."""

    t: float

    def columns(self, profile: Profile, slots: Slots) -> Columns:
        return picture(profile, slots, self.t)


PAGED: dict[str, type[Paged]] = {"snapshot": Paged, "predict": Prediction, "picture": PicturePage}
"""The requests whose answers come in pages. A daemon pages through its tracks, and a gateway through its partitions."""


class AboutTrack(_Request):
    id: Id


class AboutMoment(AboutTrack):
    t: float


def read_only_answer(engine: Engine, request: Message) -> Message | None:
    """None for an op that is not one of these."""
    match request.get("op"):
        case op if op in PAGED:
            asked = parse(PAGED[op], request)
            return asked.checked(_page(engine, asked))
        case "empty_picture":  # this and the next are a gateway's questions
            return picture(engine.profile(request["profile"]), np.empty(0, np.int64), 0.0)
        case "latest":
            return {"latest": latest(engine.profile(request["profile"]))}
        case "history":
            about = parse(AboutTrack, request)
            return engine.history(about.id, about.profile)
    return None


def describe_profiles(engine: Engine) -> Message:
    described = {}
    for name, plan in engine.plans.items():
        profile = engine.profiles.get(name)
        described[name] = {
            **plan.settings.model_dump(include={"frame", "filter", "lag", "gate", "timeout", "picture_interval"}),
            "names": plan.names,
            "tracks": confirmed_tracks(profile) if profile else 0,
            "now": found.now if profile and (found := latest(profile)) else None,
            "sensors": list(dict.fromkeys([*plan.sensors, *(profile.sensors.names if profile else ())])),
        }
    return described


def confirmed_tracks(profile: Profile) -> int:
    """As many as a snapshot has. Only association makes tentative tracks."""
    return len(inspection.confirmed(profile)) if profile.named_tracks else len(profile)


def _text_bytes(profile: Profile, identity: str) -> int:
    values = profile.attributes.of(identity)
    return len(identity.encode()) + (len(encode(values)) if values else 1)


def _page(engine: Engine, asked: Paged) -> Message:
    """Tracks come oldest first, so a cursor stays good while others start and end."""
    names = [engine.profile(asked.profile).plan.name] if asked.profile is not None else list(engine.plans)
    first_name, _, born = (asked.cursor or f"{names[0]}/0").partition("/")
    if first_name not in names or not (born.isascii() and born.isdecimal() and len(born) < 19):
        raise KalmandError("the cursor is not one that this daemon gave")
    profiles: dict[str, Any] = {}
    room, rows_left = 0.9 * engine.config.limits.reply_bytes, asked.limit or np.inf
    for name in names[names.index(first_name) :]:
        if name not in engine.profiles:
            continue
        profile = engine.profiles[name]
        slots = profile.storage.oldest_first(inspection.confirmed(profile, asked.ids))
        slots = slots[profile.tracks()["born"][slots] >= (int(born) if name == first_name else 0)]
        k, axes = len(profile.plan.names), profile.plan.axes
        numbers = 8 * (k * (k + 1) + axes * (axes + 1) + profile.plan.extra_width + 4)
        most = int(min(room // numbers, rows_left))
        sizes = np.cumsum(
            [numbers + _text_bytes(profile, identity) for identity in profile.storage.names(slots[:most])]
        )
        taken = max(int(np.searchsorted(sizes, room)), int(not profiles and len(slots) > 0))
        if taken:
            profiles[name] = asked.columns(profile, slots[:taken])
            room, rows_left = room - (sizes[taken - 1] if len(sizes) else room), rows_left - taken
        if taken < len(slots):
            return {"profiles": profiles, "cursor": f"{name}/{profile.tracks()['born'][slots[taken]]}"}
    return {"profiles": profiles, "cursor": None}
