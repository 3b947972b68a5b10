"""A few figures on a run, by which a user can tell a misread file at a glance; and what is likely wrong."""

from collections import Counter
from itertools import compress, islice

import numpy as np

from kalmand.estimation.diagnostics.whiteness import MISTUNED
from kalmand.tracking.assessments import advice_for
from kalmand.tracking.kernel.reporting import ASSESSMENT
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Results, Verdicts
from kalmand_clients.recordings.meaning.paths import Paths, median, places_of
from kalmand_protocols import STATUS_NAMES, Status

_SAMPLE_ROWS, _MOST_NAMES = 50_000, 200_000
_FEWEST_ROWS = 10
_FEWEST_FAULTS, _MISTUNED_SHARE = 3, 0.3
_ORBITAL_SPEED = 12_000.0


class Summary:
    """Counts every row. The medians are of the first profile's first rows."""

    def __init__(self, scans: bool) -> None:
        self._scans = scans
        self._counts = np.zeros(len(Status), np.int64)
        self._begun = self._unconfirmed = 0
        self._tentative: Counter[str] = Counter()
        """Rows that count as used once their track is confirmed."""
        self._tests = self._mistuned = 0
        self._faults: list[np.ndarray] = []
        """The first profile's first whiteness tests that found it mistuned."""
        self._names: set[str] = set()
        self._first: Results | None = None
        self._ids: list[str] = []
        self._sensors: set[str] = set()
        self._sample: list[np.ndarray] = []

    def add(self, results: Results) -> None:
        rows, axes = results.verdicts, results.plan.axes
        if rows is None or not len(rows.id):
            return
        self._counts += np.bincount(rows.status, minlength=len(Status))
        if self._scans:
            self._count_unconfirmed(rows)
        if self._scans and results.has("event"):
            self._begun += results.event["kind"].count("started")
        if not self._scans and len(self._names) < _MOST_NAMES:
            self._names.update(rows.id[row] for row in np.flatnonzero(rows.status == Status.STARTED).tolist())
        if results.profile != (self._first or results).profile:
            return
        self._count_tests(results)
        if len(self._ids) >= _SAMPLE_ROWS:
            return
        self._first = self._first or results
        z = np.where((rows.status >= Status.INVALID)[:, np.newaxis], np.nan, rows.z[:, :2])
        z = np.pad(z, ((0, 0), (0, 2 - z.shape[1])))
        velocity = np.clip(rows.state[:, axes : axes + min(axes, 2)], -1e30, 1e30)
        speed = np.where(rows.status == Status.ACCEPTED, np.linalg.norm(velocity, axis=1), np.nan)
        self._ids += rows.id
        self._sensors.update([rows.sensor] if isinstance(rows.sensor, str) else rows.sensor)
        self._sample.append(np.column_stack([rows.t, z, speed]))

    def _count_unconfirmed(self, rows: Verdicts) -> None:
        waiting = list(compress(rows.id, ((rows.status <= Status.LATE) & ~rows.confirmed).tolist()))
        self._tentative.update(waiting)
        self._unconfirmed += len(waiting)
        for name in self._tentative.keys() & compress(rows.id, rows.confirmed.tolist()):
            self._unconfirmed -= self._tentative.pop(name)
        if len(self._tentative) > _MOST_NAMES:  # the oldest are clutter for good
            self._tentative = Counter(dict(islice(self._tentative.items(), _MOST_NAMES // 2, None)))

    def _count_tests(self, results: Results) -> None:
        for _, rows in results.outboxes.get("assessments", ()):
            tests = rows[:, ASSESSMENT:]
            faults = tests[tests[:, MISTUNED] > 0]
            self._faults += [faults] * (self._mistuned < _SAMPLE_ROWS and len(faults) > 0)
            self._tests, self._mistuned = self._tests + len(tests), self._mistuned + len(faults)

    def _tuning(self, plan: Plan) -> str | None:
        if self._mistuned < max(_FEWEST_FAULTS, _MISTUNED_SHARE * self._tests):
            return None
        (advice,) = advice_for(plan, np.median(np.concatenate(self._faults), axis=0, keepdims=True))
        return f"the filter is mistuned in {self._mistuned / self._tests:.0%} of its tests; {advice}"

    def lines(self) -> list[str]:
        if self._first is None:
            return []
        plan, counts, total = self._first.plan, self._counts, int(self._counts.sum())
        t, first, second, speeds = np.concatenate(self._sample).T
        numbers: dict[str, int] = {}
        tracks = np.array([numbers.setdefault(name, len(numbers)) for name in self._ids])
        places = places_of(second, first) if plan.geodetic else places_of(first, second)
        paths = Paths(tracks, t, places if plan.axes else np.zeros(len(t), complex), plan.geodetic)
        starts = self._begun if self._scans else int(counts[Status.STARTED])
        count = len(self._names) if 0 < len(self._names) < _MOST_NAMES else starts
        unused = [
            f"{counts[status]:,} {STATUS_NAMES[status]}" for status in Status if status > Status.LATE and counts[status]
        ]
        unused += [f"{self._unconfirmed:,} in no confirmed track"] * bool(self._unconfirmed)
        used = np.floor(1000 * (counts[: Status.LATE + 1].sum() - self._unconfirmed) / total) / 10
        line = f"{count:,} track{'s' * (count != 1)}" + f" with {starts:,} starts" * (starts > count)
        line += f"; {used:g}% of {total:,} row{'s' * (total != 1)} used"
        line += f" ({', '.join(unused)})" if unused else ""
        metres, rate = (" m", " m/s") if plan.geodetic else ("", "/s")
        figures = [("step", paths.step, " s")]
        if plan.axes:
            figures += [
                ("speed", median(speeds[np.isfinite(speeds)]), rate),
                ("noise", paths.scatter(plan.axes), metres),
            ]
        shown = [f"{name} {_short(value)}{unit}" for name, value, unit in figures if np.isfinite(value)]
        warning = self._warning(paths, plan.settings.timeout) or self._tuning(plan)
        return [line + ("; median " + ", ".join(shown) if shown else ""), *([f"warning: {warning}"] if warning else [])]

    def _warning(self, paths: Paths, timeout: float) -> str | None:
        counts = self._counts
        if counts.sum() < _FEWEST_ROWS:
            return None
        if counts[Status.INVALID] > counts.sum() / 2:
            return "most rows are invalid; if no line above says why, they are not what their sensor measures"
        shares = counts / max(counts.sum() - counts[Status.INVALID], 1)
        if shares[Status.STARTED] > 0.8:
            cause = "the time may be in another unit (--unit time=ms), or the id may mix targets (--id)"
            if self._scans:
                cause = "detections do not recur; check the time's unit (--unit time=…) and their noise (--sigma)"
            elif paths.repeats < 0.2:
                cause = "the ids hardly repeat; name the column of the target with --id, or say --id none or --scans"
            elif paths.step > timeout:
                cause = f"the step is above the timeout of {timeout:g} s; raise that, or correct --unit time=…"
            return f"almost every row starts a track: {cause}"
        if shares[Status.DUPLICATE] > 0.8 or (paths.ties > 0.5 and len(self._sensors) == 1):
            return "most rows repeat a time of their track; name a finer time with --time, or the targets with --id"
        if shares[Status.TOO_LATE] > 0.3:
            return "many rows are far out of time order; --order time sorts them"
        if shares[Status.REJECTED] > 0.4:
            cause = "the noise may be larger than was said (--sigma), or the reported speeds wrong (--no-velocity)"
            if paths.ties > 0.3 or paths.impossible > 0.3 or paths.straightness < 0.3:
                cause = "the positions jump about, as if several targets shared a track; check --id, or say --scans"
            return f"{shares[Status.REJECTED]:.0%} of the rows are rejected: {cause}"
        if paths.geodetic and median(paths.speeds) > _ORBITAL_SPEED:
            return "these speeds are impossible; check the time's unit (--unit time=…) and the id (--id)"
        return None


def _short(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value if value > 1e-7 else 0:.3g}"
