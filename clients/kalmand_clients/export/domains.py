"""Whether a track is in the air, at sea or on the ground, from what is known of it."""

import re

from kalmand_clients.export.tracks import Track
from kalmand_clients.feeds.heights import PRESSURE, REFERENCE
from kalmand_clients.feeds.report import DOMAIN

_WORDS = {
    "air": "air aircraft airplane aeroplane plane helicopter drone uav uas quadcopter glider balloon flight adsb",
    "sea": "sea ship vessel boat yacht ferry tanker tug trawler buoy drifter usv sailboat ais",
    "ground": "ground car truck van bus taxi tram train bike bicycle tractor rover ugv person pedestrian",
}
_DOMAINS = {word + ending: domain for domain, words in _WORDS.items() for word in words.split() for ending in ("", "s")}
_IDS = {
    r"~?[0-9a-f]{6}(/\d+)?": "air",  # a Mode S address
    r"111\d{6}": "air",  # the MMSI of a rescue aircraft
    r"[2-9]\d{8}": "sea",
}
_FASTEST_ON_A_SURFACE, _STEEPEST_ON_A_SURFACE = 100.0, 5.0


def _by_words(text: str) -> str | None:
    return next(filter(None, map(_DOMAINS.get, re.findall(r"[a-z]+", text[:200].lower()))), None)


def domain_of(track: Track) -> str | None:
    """What a sender has said comes first, then the form of the id, then names, and last the motion."""
    attributes = track.attributes
    if said := _by_words(str(attributes.get(DOMAIN, ""))):
        return said
    if by_id := next((domain for form, domain in _IDS.items() if re.fullmatch(form, track.id)), None):
        return by_id
    if named := next(filter(None, map(_by_words, (str(attributes.get("class", "")), track.profile, track.id))), None):
        return named
    speed, climb = track.speed - 3 * track.sigma("v_east", "v_north"), abs(track.state[5]) - 3 * track.sigma("v_up")
    is_flying = attributes.get(REFERENCE) == PRESSURE or speed > _FASTEST_ON_A_SURFACE or climb > _STEEPEST_ON_A_SURFACE
    return "air" if is_flying else None
