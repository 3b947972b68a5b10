"""Answers about a profile's tracks, as columns."""

import numpy as np

from kalmand.estimation.interface import LINK
from kalmand.estimation.smoothers import fixed_point
from kalmand.tracking.kernel import queries
from kalmand.tracking.kernel.reporting import PIN_BEGUN, PIN_SERIAL, PIN_TIME
from kalmand.tracking.plan import Plan
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Columns, filter_columns
from kalmand_protocols import KalmandError

GATE_SIGMAS = 3.0
_SHOWN = ("maneuvering", "jumped", "coasting", "whiteness_p", "mistuned", "updates", "existence")


def confirmed(profile: Profile, ids: list[str] | None = None) -> Slots:
    """The slots of these tracks, or of all, oldest first, without those that association has yet to confirm."""
    known = profile.storage.slots
    slots = profile.storage.by_age() if ids is None else np.array([known[id] for id in ids if id in known], np.int64)
    return slots[~profile.tracks()["tentative"][slots]]  # type: ignore[no-any-return]


def snapshot(profile: Profile, slots: Slots, t: float = -np.inf) -> Columns:
    """The maps of attributes are the profile's own, and must not be changed."""
    plan = profile.plan
    tracks = {field: profile.tracks()[field][slots] for field in _SHOWN}
    times, state, cov, extra = profile.read(slots, t=t)
    ids = profile.storage.names(slots)
    return {
        "id": ids,
        "t": times,
        "names": plan.names,
        "state": state,
        "cov": cov,
        "maneuver": tracks["maneuvering"] & ~tracks["jumped"],
        "coasting": tracks["coasting"],
        "white": ~(tracks["whiteness_p"] < plan.settings.whiteness.level),
        "mistuned": tracks["mistuned"],
        "updates": tracks["updates"],
        "existence": tracks["existence"].astype(np.float64),
        "attributes": [labels.values if labels else {} for labels in map(profile.attributes.tracks.get, ids)],
        **({"size": profile.sizes(slots)} if profile.has_sizes else {}),
        **filter_columns(plan, extra),
        **plan.filter.labels,
    }


def prediction(profile: Profile, slots: Slots, t: float) -> Columns:
    """The gate allows for the noise of each track's last measurement, if that was a position."""
    if not np.isfinite(t):
        raise KalmandError(f"t = {t}: should be a finite time")
    columns, axes = snapshot(profile, slots, t), profile.plan.axes
    is_direct = profile.sensors.records["measure"][profile.newest("entry", slots)["sensor"]] == 0
    variance = profile.newest("variance", slots)[:, :axes] * is_direct[:, np.newaxis]
    if "sigma" in columns and columns["sigma"].shape == variance.shape:  # the filter's own estimate of it
        variance = columns["sigma"] ** 2 * is_direct[:, np.newaxis]
    spread = columns["cov"][:, :axes, :axes] + variance[:, np.newaxis] * np.eye(axes)
    if "stamp_sigma" in columns:  # a fix with a wrong stamp lies ahead or behind
        slip = columns["state"][:, axes : 2 * axes] * (columns["stamp_sigma"] * is_direct)[:, np.newaxis]
        spread = spread + slip[:, :, np.newaxis] * slip[:, np.newaxis]
    return {**columns, "gate_cov": spread, "gate": GATE_SIGMAS * np.sqrt(np.diagonal(spread, axis1=1, axis2=2))}


def _entries(profile: Profile, slot: int, with_jump: bool) -> np.ndarray:
    row = profile.storage.rows()[slot]
    track = row["track"]
    count = track["count"] + (track["jumped"] and with_jump)
    return row["entries"][(track["head"] + np.arange(count)) % len(row["entries"])]  # type: ignore[no-any-return]


def history(profile: Profile, slot: int) -> Columns:
    stored = _entries(profile, slot, with_jump=True)
    t, state, cov, extra = profile.read(np.full(len(stored), slot), np.arange(len(stored)))
    return {
        "profile": profile.plan.name,
        "id": profile.storage.ids[slot],
        "names": profile.plan.names,
        "t": t,
        "z": stored["z"][:, : profile.plan.widest_sensor],
        "sensor": [profile.sensors.names[index] for index in stored["entry"]["sensor"].tolist()],
        "used": stored["entry"]["used"],
        "nis": stored["entry"]["nis"],
        "maneuver": stored["entry"]["boosted"],
        "state": state,
        "cov": cov,
        **filter_columns(profile.plan, extra),
    }


def refinement_kernels(plan: Plan) -> tuple[dict[str, int], int]:
    """The addresses that the filter's setup needs for the fixed-point smoother, and that of the smoother itself."""
    if plan.filter.link is None:
        return {}, 0
    trace = {"trace": plan.filter.working.trace()} if plan.filter.working else {}
    return {"link": LINK.address(plan.filter.link), **trace}, fixed_point.REFINE.address(fixed_point.refine)


def prepare_refinement(profile: Profile) -> None:
    setup, refine = refinement_kernels(profile.plan)
    profile.table.kept("setup").set(**setup)
    profile.table.set(refine=refine, pins=profile.pins)


def refinement(profile: Profile, slot: int, t: float) -> Columns:
    """A track refines one time at once; asking for another stored time moves it there."""
    if profile.plan.filter.link is None:
        raise KalmandError(f"the filter {profile.plan.settings.filter!r} has no smoother")
    stored, number = _entries(profile, slot, with_jump=False)["entry"], int(profile.tracks()["pin"][slot])
    half_step = np.diff(stored["t"]).mean() / 2 if len(stored) > 1 else 0.0
    nearest = stored[np.argmin(abs(stored["t"] - t))]
    pin = profile.pins[number - 1] if number else None
    is_stored = stored["t"][0] - half_step <= t <= stored["t"][-1] + half_step
    if pin is None or not abs(pin[PIN_TIME] - t) <= (abs(nearest["t"] - t) if is_stored else half_step):
        if not is_stored:
            raise KalmandError(f"t = {t} is outside the stored history, {stored['t'][0]} to {stored['t'][-1]}")
        number = number or _free_pin(profile)
        pin = profile.pins[number - 1]
        pin[PIN_SERIAL], pin[PIN_TIME], pin[PIN_BEGUN] = nearest["serial"], nearest["t"], 0.0
        profile.tracks()["pin"][slot] = number
    prepare_refinement(profile)
    k = len(profile.plan.names)
    state, cov = np.empty(k), np.empty((k, k))
    queries.read_pin()(profile.table.address, slot, state, cov)
    return {
        "profile": profile.plan.name,
        "t": float(pin[PIN_TIME]),
        "names": profile.plan.names,
        "state": state,
        "cov": cov,
    }


def _free_pin(profile: Profile) -> int:
    taken, most = set(np.unique(profile.tracks()["pin"]).tolist()), profile.plan.limits.refinements
    number = next(number for number in range(1, len(taken) + 2) if number not in taken)
    if number > most:
        raise KalmandError(f"{most} tracks are being refined already (limits.refinements)")
    if number > len(profile.pins):
        profile.pins = np.vstack([profile.pins, np.zeros(profile.pins.shape[1])])
    return number
