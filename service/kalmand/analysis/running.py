"""A recording through the Engine, as a table with one row for each measurement."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.tracking.engine import Engine
from kalmand.tracking.kernel import tracker
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Columns, Results, filter_columns
from kalmand_protocols import Batch
from kalmand_protocols.states import state_column_names, state_columns

__all__ = ["column_names", "run_batches"]

Positions = NDArray[np.intp]
_ROWS_TO_WRITE = 8192
_OF_EVERY_ROW, _OF_SCANS = ("nis", "maneuver", "whiteness_p"), ("existence", "confirmed")
"""Columns that are the properties of `Verdicts` with those names."""


@dataclass
class _Block:
    """The rows of one batch, kept until their smoothed states are in."""

    columns: Columns
    positions: Positions
    first_serial: int
    smoothed: NDArray[np.float64]
    waiting: NDArray[np.bool_]


def column_names(plans: Iterable[Plan], *, scans: bool = False, sizes: bool = False) -> list[str]:
    """Of a table that holds rows of all these profiles. `scans` and `sizes` say whether the input has any."""
    plans = list(plans)
    states = list(dict.fromkeys(name for plan in plans for name in plan.names))
    smoothed = dict.fromkeys(f"smoothed_{name}" for plan in plans if plan.settings.lag for name in plan.names)
    return [
        "id",
        "t",
        "status",
        *state_column_names(states),
        *_OF_EVERY_ROW,
        *(_OF_SCANS if scans else ()),
        *dict.fromkeys(name for plan in plans if sizes for name in _size_names(plan)),
        *smoothed,
        *dict.fromkeys(name for plan in plans for name in _tabulated(plan, np.empty((0, plan.extra_width)))),
    ]


def _size_names(plan: Plan) -> list[str]:
    return [f"size_{axis}" for axis in (("east", "north", "up") if plan.geodetic else plan.names[: plan.axes])]


def _tabulated(plan: Plan, extra: NDArray[np.float64]) -> Columns:
    """The columns that a filter adds to the table."""
    own = filter_columns(plan, extra)
    columns: Columns = {}
    for name in plan.filter.tabulated:
        names = [f"{name}_{state}" for state in plan.filter.motion.names] if own[name].ndim > 1 else [name]
        columns.update(zip(names, np.atleast_2d(own[name].T), strict=True))
    return columns


def run_batches(
    engine: Engine,
    batches: Iterable[tuple[Batch, Positions]],
    names: list[str],
    in_order: bool = True,
    watchers: Sequence[Callable[[Results], None]] = (),
    kept: Mapping[str, str] | None = None,
    on_ends: Callable[[Results], None] = lambda _: None,
) -> Iterator[Columns]:
    """Pieces of the table, in the order of the positions that come with each batch.

    Memory is bounded if the positions count up (`in_order`) and time moves on, so that silent tracks end.
    Each of `watchers` sees the results of each batch, and `on_ends` those of the tracks that end in between.
    `kept` names further columns of text, each with the attribute that it copies.
    """
    kept = kept or {}
    by_profile: dict[str, list[_Block]] = {}
    queue: deque[list[_Block]] = deque()
    done: list[_Block] = []
    now = -np.inf
    for batch, positions in batches:
        if batch.is_attributes_alone:
            for _, part in engine.split(batch):
                engine.process(part)
            continue
        times = batch.t[np.isfinite(batch.t)]
        before, now = now, times.min() if len(times) else now
        for results in engine.expire(min(before, now)):  # two batches must agree, as one may be dated wrongly
            on_ends(results)
            _fill_smoothed(by_profile, results)
        queue.append([])
        for rows, part in engine.split(batch):
            results = engine.process(part)
            for watch in watchers:
                watch(results)
            if not len(part):  # an empty scan
                _fill_smoothed(by_profile, results)
                continue
            queue[-1].append(_block(results, part, positions[rows]))
            queue[-1][-1].columns.update({name: _copied(engine, part, results, key) for name, key in kept.items()})
            by_profile.setdefault(results.profile, []).append(queue[-1][-1])
            _fill_smoothed(by_profile, results)
        while queue and not any(block.waiting.any() for block in queue[0]):
            done += queue.popleft()
        if in_order and sum(len(block.positions) for block in done) >= _ROWS_TO_WRITE:
            yield _joined(done, names, kept)
            done = []
    for results in engine.flush():
        on_ends(results)
        _fill_smoothed(by_profile, results)
    yield _joined([*done, *(block for blocks in queue for block in blocks)], names, kept)


def _block(results: Results, batch: Batch, positions: Positions) -> _Block:
    rows = results.verdicts
    assert rows is not None
    columns = {"id": rows.id, "t": rows.t, "status": rows.status_names, **_tabulated(results.plan, rows.extra)}
    columns |= {name: getattr(rows, name) for name in (*_OF_EVERY_ROW, *_OF_SCANS)}
    if rows.size is not None:
        size = rows.size.copy()
        if batch.size is not None:  # a tentative track may have no size yet, so its detection's stands in
            known = size[:, : batch.size.shape[1]]
            np.copyto(known, batch.size, where=np.isnan(known) & (batch.size > 0))
        columns.update(zip(_size_names(results.plan), size.T, strict=True))
    smoothed = np.full((len(rows.id) if results.plan.settings.lag else 0, len(results.names)), np.nan)
    columns |= state_columns(results.names, rows.state, rows.cov, results.plan.geodetic)
    if results.plan.settings.lag:
        columns |= {f"smoothed_{name}": smoothed[:, index] for index, name in enumerate(results.names)}
    return _Block(columns, positions, rows.first_serial, smoothed, rows.codes[tracker.PUBLISH, : len(smoothed)] > 0)


def _copied(engine: Engine, batch: Batch, results: Results, key: str) -> list[str | None]:
    """Each row's own cell. Where the rows have no such column, as when it comes in reports of its own, the track's."""
    assert results.verdicts is not None
    cells = (batch.attributes or {}).get(key)
    if cells is None:
        attributes = engine.profiles[results.profile].attributes
        cells = [attributes.of(identity).get(key) for identity in results.verdicts.id]
    return [cell if cell is None else str(cell).lower() if type(cell) is bool else str(cell) for cell in cells]


def _fill_smoothed(by_profile: dict[str, list[_Block]], results: Results) -> None:
    blocks = by_profile.get(results.profile, [])
    if blocks and results.has("smoothed"):
        smoothed = results.smoothed
        owners = np.digitize(smoothed["serial"], [block.first_serial for block in blocks]) - 1
        for owner in np.unique(owners[owners >= 0]).tolist():
            block, own = blocks[owner], np.flatnonzero(owners == owner)
            rows = smoothed["serial"][own] - block.first_serial
            awaited = np.isin(rows, np.flatnonzero(block.waiting))
            block.smoothed[rows[awaited]], block.waiting[rows[awaited]] = smoothed["state"][own[awaited]], False
    blocks[:] = [block for block in blocks if block.waiting.any()]


def _joined(blocks: list[_Block], names: list[str], kept: Mapping[str, str]) -> Columns:
    order = np.argsort(np.concatenate([np.empty(0, np.intp), *(block.positions for block in blocks)]), kind="stable")
    is_sorted = bool((order[1:] > order[:-1]).all())
    table: dict[str, Any] = {}
    for name in (*names, *kept):
        if name in ("id", "status") or name in kept:
            texts = [text for block in blocks for text in block.columns[name]]
            table[name] = texts if is_sorted else [texts[row] for row in order.tolist()]
        else:
            parts = [
                block.columns[name] if name in block.columns else np.full(len(block.positions), np.nan)
                for block in blocks
            ]
            table[name] = np.concatenate(parts)[order] if parts else np.empty(0)
    return table
