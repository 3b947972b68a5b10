"""The measurements that a fit rests on: in time order, in unbroken stretches, and without wild points."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kalmand.analysis.tuning.unknowns import Subject, Unknown
from kalmand.estimation.parts import Floats
from kalmand.tracking.plan import Plan
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import Results, Verdicts
from kalmand_protocols import NOT_GIVEN, Batch, Status

_IGNORED_SIGMA = 1e29
# `auto` has no scale by which to judge a track's first few positions, so a stretch does without them if it is long,
# or was given up.
_UNJUDGED, _LONG_STRETCH = 3, 30


@dataclass(frozen=True)
class Sample:
    batch: Batch
    """Sorted by stretch and time. The ids number the stretches."""
    stretch: NDArray[np.intp]
    wild: NDArray[np.bool_]
    tracks: list[str]
    """The id that each row had."""

    def take(self, rows: NDArray[np.intp]) -> Sample:
        return Sample(self.batch.take(rows), self.stretch[rows], self.wild[rows], [self.tracks[row] for row in rows])

    @property
    def age(self) -> NDArray[np.intp]:
        """Each row's place in its stretch."""
        return np.arange(len(self.stretch)) - np.searchsorted(self.stretch, self.stretch)


def run_plan(plan: Plan, batch: Batch) -> tuple[Profile, Results, Verdicts]:
    profile = Profile(plan)
    results = profile.new_results()
    profile.process(batch, results)
    assert results.verdicts is not None
    return profile, results, results.verdicts


def self_tuning_plan(subject: Subject, unknowns: list[Unknown]) -> Plan:
    """A filter that copes with whatever the noise turns out to be."""
    if subject.plan().filter.motion.name != "constant-velocity":
        return subject.plan(filter="adaptive" if subject.plan().filter.motion.q else "kalman", options={})
    free = copy.deepcopy(subject)
    for table in (free.settings, free.settings["model"]):
        table.pop("q", None)
    if any(unknown.components for unknown in unknowns):
        for table in (free.settings, *free.tables["sensors"].values()):
            table.pop("sigma", None)
    return free.plan(filter="auto")


@dataclass(frozen=True)
class Screening:
    """The rows of a batch by track and time, and what was made of each."""

    batch: Batch
    rows: NDArray[np.intp]
    status: NDArray[np.uint8]
    unjudged: NDArray[np.bool_]
    """At the head of a stretch, where a wild point would pass unseen."""

    def sample(self) -> Sample:
        assert self.batch.id is not None
        stretch, wild = np.cumsum(self.status == Status.STARTED), self.status == Status.REJECTED
        numbered = replace(self.batch.take(self.rows), id=list(map(str, stretch.tolist())))
        sample = Sample(_weightless(numbered, wild), stretch, wild, [self.batch.id[row] for row in self.rows])
        return sample.take(np.flatnonzero(~self.unjudged))

    def reviewed(self, fitted: Subject) -> Screening:
        """Take back what the fitted filter finds no fault with, at a gate that a clean recording passes whole."""
        gate = fitted.plan().settings.gate
        if gate == "off" or not len(self.rows):
            return self
        plan = fitted.plan(gate=1 - max((1 - gate) / len(self.rows), 1e-12))
        verdict, places = run_plan(plan, self.batch.take(self.rows))[2].status, np.arange(len(self.rows))
        is_good, their_stretch = verdict == Status.ACCEPTED, np.cumsum(verdict == Status.STARTED)
        last_used = np.maximum.accumulate(np.where(self.status == Status.REJECTED, 0, places))
        goes_on = is_good & (their_stretch == their_stretch[np.append(0, last_used[:-1])])
        status = np.where(goes_on, Status.ACCEPTED, self.status).astype(np.uint8)
        starts = status == Status.STARTED
        stretch, age = np.cumsum(starts), places - np.maximum.accumulate(places * starts)
        early_outliers = (age > 0) & (age < 2 * _UNJUDGED) & ~is_good
        is_sound = ~np.isin(stretch, stretch[early_outliers]) & (np.bincount(stretch)[stretch] >= 2 * _UNJUDGED)
        return replace(self, status=status, unjudged=self.unjudged & ~is_sound & (age < _UNJUDGED))

    def equals(self, other: Screening) -> bool:
        return all(np.array_equal(getattr(self, key), getattr(other, key)) for key in ("rows", "status", "unjudged"))


def screen(subject: Subject, unknowns: list[Unknown], batch: Batch) -> tuple[Screening, Floats]:
    """Also first values for the unknowns: what a self-tuning filter found for those not given."""
    plan = self_tuning_plan(subject, unknowns)
    profile, results, verdicts = run_plan(plan, batch)
    rows = np.flatnonzero(verdicts.status <= Status.REJECTED)
    tracks = np.unique(np.array(batch.id, object)[rows], return_inverse=True)[1]
    rows = rows[np.argsort(tracks, kind="stable")]
    stretch = np.cumsum(verdicts.status[rows] == Status.STARTED)
    order = np.lexsort((batch.t[rows], stretch))
    rows, stretch, unjudged = rows[order], stretch[order], np.zeros(len(rows), bool)
    age = np.arange(len(rows)) - np.searchsorted(stretch, stretch)
    used = np.where(verdicts.status[rows] == Status.REJECTED, Status.REJECTED, Status.ACCEPTED)
    if plan.settings.filter == "auto" and plan.settings.gate != "off" and not plan.geodetic:
        is_long = np.bincount(stretch, minlength=1)[stretch] >= _LONG_STRETCH
        goes_on = (np.diff(np.sort(tracks)) == 0) & (np.abs(np.diff(batch.t[rows])) <= plan.settings.timeout)
        was_given_up = np.isin(stretch, stretch[:-1][goes_on & (np.diff(stretch) > 0)])
        unjudged = (is_long | was_given_up) & (age < _UNJUDGED)
    screening = Screening(batch, rows, np.where(age == 0, Status.STARTED, used).astype(np.uint8), unjudged)
    return screening, np.array([_first_value(unknown, profile, results) for unknown in unknowns], float)


def _weightless(batch: Batch, wild: NDArray[np.bool_]) -> Batch:
    """Wild rows stay, with a noise so large that they say nothing: a discrete model needs their steps."""
    if not wild.any():
        return batch
    if batch.cov is not None:
        batch.cov[wild] = _IGNORED_SIGMA**2 * np.eye(batch.cov.shape[1])
    else:
        batch.sigma = np.where(wild[:, None], _IGNORED_SIGMA, NOT_GIVEN if batch.sigma is None else batch.sigma)
    if batch.velocity is not None:
        batch.velocity_sigma = np.where(
            wild, _IGNORED_SIGMA, NOT_GIVEN if batch.velocity_sigma is None else batch.velocity_sigma
        )
    return batch


def _first_value(unknown: Unknown, profile: Profile, results: Results) -> float:
    found = 0.0
    if unknown.sensor in profile.sensors.indices:
        pool = profile.sensors.records[profile.sensors.indices[unknown.sensor]]["noise"]
        found = np.sqrt(pool["variance"][unknown.components[0]])
    elif unknown.name == "q" and len(levels := results.estimate.get("q", ())):
        found = np.median(levels)
    return float(found) if found > 0 and not unknown.given else unknown.guess
