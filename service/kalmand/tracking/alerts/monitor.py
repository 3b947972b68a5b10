"""The alerts of one profile: the Python face of the kernels in `review`."""

import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.memory import Block, dtype_of
from kalmand.jit.pieces import together
from kalmand.tracking.alerts import layout, review
from kalmand.tracking.alerts.layout import MOST_ALERTS, Alert, AlertTable, Ball, Estimate
from kalmand.tracking.alerts.outlines import ITEM
from kalmand.tracking.alerts.paths import standard_samples
from kalmand.tracking.alerts.risk import PASSED
from kalmand.tracking.alerts.rules import Rules
from kalmand.tracking.kernel import tracker
from kalmand.tracking.results import Columns, Floats, Results, Verdicts, alert_columns
from kalmand.tracking.storage.rows import Storage
from kalmand_protocols.alerts import by_urgency

Slots = NDArray[np.int64]
_REVIEWS_A_HORIZON, _LONGEST_INTERVAL = 20, 10.0
TRACK_BYTES = layout.ESTIMATE_BYTES + layout.BALL_BYTES + MOST_ALERTS * layout.ALERT_BYTES
_MOST_CHANGES, _FEWEST_SLOTS = 1024, 16
_ROWS_A_TRACK, _FEWEST_ROWS = 30, 2000
"""From one `index` to the next."""


def ask_for_kernels() -> None:
    for load in (review.review_rows, review.forget_tracks, review.clear_alerts, review.index_all):
        load()


class AlertMonitor:
    def __init__(self, rules: Rules, storage: Storage) -> None:
        together(ask_for_kernels)
        plan, settings = rules.plan, rules.plan.settings.alerts
        self.rules, self.storage, self.zone_names = rules, storage, list(rules.zones)
        self.raised: Counter[str] = Counter()
        """By kind."""
        self.estimates, self.balls = np.zeros(0, dtype_of(Estimate)), np.zeros(0, dtype_of(Ball))
        self.alerts = np.zeros((0, MOST_ALERTS), dtype_of(Alert))
        self._changes, self._found = np.empty((_MOST_CHANGES, layout.CHANGE_WIDTH)), np.empty(0, np.int64)
        (nodes, top), columns = rules.trees, list(plan.filter.columns.items())
        self._leaves = np.argsort(nodes[:top, ITEM])[top - len(self.zone_names) :]
        at = next((place for place, column in enumerate(columns) if column == ("q", ())), None)
        interval = settings.interval or min(settings.approach_time / _REVIEWS_A_HORIZON, _LONGEST_INTERVAL)
        self._table = Block(
            AlertTable,
            axes=plan.axes,
            geodetic=plan.geodetic,
            distance=settings.approach_distance,
            reach=(settings.approach_distance or 0.0) * max(1.0, 0.5 / settings.probability),
            horizon=settings.approach_time,
            interval=0.95 * interval,  # so that a stamp's jitter skips no review
            probability=settings.probability,
            least_speed=settings.least_speed,
            timeout=plan.settings.timeout,
            q=plan.filter.motion.q,
            q_column=-1 if at is None else sum(math.prod(shape) for _, shape in columns[:at]),
            samples=standard_samples(),
            nodes=nodes,
            zone_nodes=top,
            changes=self._changes,
            most_changes=_MOST_CHANGES,
        )
        self._rows_to_index = 0
        self._change_count = self._table.array["change_count"]
        self.make_room()

    def make_room(self) -> None:
        """For every slot of the storage."""
        if max(len(self.storage.ids), 1) > len(self.estimates):
            size = max(1 << (len(self.storage.ids) - 1).bit_length(), _FEWEST_SLOTS)
            self.estimates, self.balls, self.alerts = (
                _grown(part, size) for part in (self.estimates, self.balls, self.alerts)
            )
            self._found = np.empty(size + 1, np.int64)
            self._table.set(estimates=self.estimates, balls=self.balls, alerts=self.alerts, slots=size)
            self.index()

    def index(self) -> None:
        """Anew, with cells that suit most tracks as they now move. That changes the speed, and no result."""
        buckets, radii = (
            np.zeros(4 * len(self.estimates), np.int32),
            np.sort(self.balls["radius"][self.balls["radius"] > 0]),
        )
        side = 2.0 * max(self._table["reach"], 1.1 * radii[int(0.98 * len(radii))] if len(radii) else 0.0)
        self._rows_to_index = _ROWS_A_TRACK * len(radii) + _FEWEST_ROWS
        self._table.set(
            side=side,
            buckets=buckets,
            mask=len(buckets) - 1,
            in_level=np.zeros(2 * layout.LEVELS),
            widest=np.zeros(2 * layout.LEVELS),
        )
        review.index_all()(self._table.address, np.argsort(self.estimates["serial"]))

    def review(self, rows: Verdicts, velocities: Floats, slots: Slots, results: Results) -> None:
        """`velocities` are those reported, or empty."""
        self.make_room()
        self._rows_to_index -= len(slots)
        if self._rows_to_index < 0:
            self.index()
        estimates = rows.codes[tracker.PUBLISH], rows.scalars[tracker.ESTIMATE_TIME], rows.state, rows.cov, rows.extra
        done, call, address = 0, review.review_rows(), self._table.address
        while done < len(slots):
            done = call(address, done, rows.first_serial, slots, *estimates, velocities, self._leaves, self._found)
            self._publish_changes(results)

    def forget(self, slots: Slots, results: Results) -> None:
        """Tracks that are about to end."""
        self.make_room()
        done = 0
        while done < len(slots):
            done = review.forget_tracks()(self._table.address, done, slots)
            self._publish_changes(results)

    def held(self, slots: Slots) -> tuple[Slots, NDArray[Any]]:
        """The alerts of these tracks in order, each with its slot. An approach comes once for each of its tracks."""
        self.make_room()
        slots = slots[self.balls["alerts"][slots] > 0]
        row, place = np.nonzero(np.arange(MOST_ALERTS) < self.balls["alerts"][slots, np.newaxis])
        return slots[row], self.alerts[slots[row], place]

    def hold(self, slots: Slots, alerts: NDArray[Any]) -> None:
        """What `held` gave, for tracks that have none."""
        own, first, inverse, counts = np.unique(slots, return_index=True, return_inverse=True, return_counts=True)
        if counts.max(initial=0) > MOST_ALERTS:
            raise ValueError("a track has too many alerts")
        self.alerts[slots, np.arange(len(slots)) - first[inverse]], self.balls["alerts"][own] = alerts, counts

    def active(self, now: float, most: int | None = None) -> Columns:
        """The columns of the topic as of `now`, the most urgent first, and `stale`, `clearing` and `acknowledged`.

        Without a measurement the forecast stands, so all that changes is how long it is until then.
        """
        slots, alerts = self._each_once(*self.held(self.storage.by_age()))
        flags = {
            "stale": np.logical_or(*self._are_silent(slots, alerts, now)),
            "clearing": np.isfinite(alerts["calm_since"]) | (alerts["probability"] == 0),
            "acknowledged": alerts["acknowledged"],
        }
        rows, is_zone = _rows(slots, alerts, True), alerts["other"] < 0
        rows[is_zone & (alerts["probability"] == 0), layout.TIME_TO : layout.PROBABILITY] = np.nan
        forecast, elapsed = rows[:, layout.TIME_TO].copy(), np.fmax(now - alerts["t"], 0.0)
        rows[:, layout.TIME] += elapsed
        rows[:, layout.TIME_TO] = np.maximum(forecast - elapsed, 0.0)
        is_nearing = is_zone & (forecast > 0)
        rows[is_nearing, layout.DISTANCE] *= rows[is_nearing, layout.TIME_TO] / forecast[is_nearing]
        order = by_urgency({"time_to": rows[:, layout.TIME_TO], **flags})[:most]
        return self._columns(rows[order]) | {name: flag[order] for name, flag in flags.items()}

    @property
    def has_alerts(self) -> bool:
        return bool(self.balls["alerts"].any())

    def clear_outlived(self, now: float, results: Results) -> None:
        """The approaches whose closest point has gone by with both tracks silent, which no review would clear."""
        slots, alerts = self._each_once(*self.held(self.storage.by_age()))
        is_past = now > alerts["t"] + alerts["time_to"] + PASSED * self._table["horizon"]
        is_over = (alerts["other"] >= 0) & is_past & np.logical_and(*self._are_silent(slots, alerts, now))
        slots, others, done = slots[is_over], alerts["other"][is_over].astype(np.int64), 0
        while done < len(slots):
            done = review.clear_alerts()(self._table.address, done, slots, others)
            self._publish_changes(results)

    def acknowledge(self, slot: int, kind: str, other: str) -> bool:
        """False if there is no such alert."""
        if kind == "zone":
            pairs = [(slot, -1 - self.zone_names.index(other))] if other in self.zone_names else []
        else:
            partner = self.storage.slots.get(other)
            pairs = [] if partner is None else [(slot, partner), (partner, slot)]
        self.make_room()
        is_found = False
        for holder, held in pairs:
            alerts = self.alerts[holder, : self.balls["alerts"][holder]]
            alerts["acknowledged"] |= (is_meant := alerts["other"] == held)
            is_found |= bool(is_meant.any())
        return is_found

    def _are_silent(self, slots: Slots, alerts: NDArray[Any], now: float) -> NDArray[np.bool_]:
        """Two rows, for an alert's two tracks: whether a report is long overdue, or the data's time has gone back."""
        both = np.stack([slots, np.where(alerts["other"] < 0, slots, alerts["other"])])
        lasts = np.maximum(self.estimates["lasts"][both], 2.0 * self._table["interval"])
        return np.abs(now - self.estimates["t"][both]) > lasts  # type: ignore[no-any-return]

    def active_counts(self) -> dict[str, int]:
        others = self.held(np.arange(len(self.storage.ids)))[1]["other"]
        return {"approach": int((others >= 0).sum()) // 2, "zone": int((others < 0).sum())}

    def hand_over(self, heir: AlertMonitor | None, results: Results) -> None:
        """To the monitor of new settings. The alerts that those have no rule for are cleared."""
        slots, alerts = self.held(self.storage.by_age())
        numbers = {name: number for number, name in enumerate(heir.zone_names if heir else ())}
        zones, others = np.array([numbers.get(name, -1) for name in self.zone_names], np.int32), alerts["other"].copy()
        is_zone, stays = (
            others < 0,
            np.full(len(slots), bool(heir and heir.rules.plan.settings.alerts.approach_distance)),
        )
        others[is_zone] = -1 - zones[-1 - others[is_zone]]
        stays[is_zone] = others[is_zone] < 0
        if not stays.all():
            results.alerts.append(self._columns(_rows(*self._each_once(slots[~stays], alerts[~stays]), False)))
        if heir:
            alerts["other"], count = others, len(self.storage.ids)
            heir.estimates[:count], heir.raised = self.estimates[:count], self.raised
            heir.hold(slots[stays], alerts[stays])
            heir.index()

    def other_names(self, others: list[int]) -> list[str]:
        ids, zones = self.storage.ids, self.zone_names
        return [ids[other] if other >= 0 else zones[-1 - other] for other in others]

    def _each_once(self, slots: Slots, alerts: NDArray[Any]) -> tuple[Slots, NDArray[Any]]:
        others, serials = alerts["other"], self.estimates["serial"]
        is_first = (others < 0) | (serials[slots] < serials[np.maximum(others, 0)])
        return slots[is_first], alerts[is_first]

    def _publish_changes(self, results: Results) -> None:
        if count := self._change_count[0]:
            self._change_count[0], rows = 0, self._changes[:count].copy()
            results.alerts.append(self._columns(rows))
            is_zone = rows[rows[:, layout.ACTIVE] > 0, layout.OTHER] < 0
            self.raised.update(approach=int((~is_zone).sum()), zone=int(is_zone.sum()))

    def _columns(self, rows: Floats) -> Columns:
        """Of a pair, the id that sorts first is `id`, so that both rows of an alert name it alike."""
        slots, others = rows[:, : layout.TIME].astype(np.int64).T.tolist()
        pairs = zip(self.other_names(slots), self.other_names(others), others, strict=True)
        named = [
            (own, "zone", name) if other < 0 else (min(own, name), "approach", max(own, name))
            for own, name, other in pairs
        ]
        return alert_columns(named, rows[:, layout.TIME :])


def _rows(slots: Slots, alerts: NDArray[Any], is_active: bool) -> Floats:
    numbers = (alerts[name] for name in ("time_to", "distance", "probability"))
    return np.column_stack([slots, alerts["other"], alerts["t"], np.full(len(slots), is_active), *numbers])


def _grown(part: NDArray[Any], size: int) -> NDArray[Any]:
    larger = np.zeros((size, *part.shape[1:]), part.dtype)
    larger[: len(part)] = part
    return larger
