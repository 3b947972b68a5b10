"""Time stamps that are late or rounded.

A sensor that is stamped on receipt makes its fixes at a steady rate, and a queue delivers them in bursts. That shows
when a fix that comes close behind another has moved a whole step all the same. Each is then late by the backlog.
"""

from kalmand.estimation.filters.auto.estimate import PLACES, Bank, Head, Queue, place_in
from kalmand.jit.decorators import kernel

_CLOSE_BEHIND, _ANOTHER_PACE = 0.25, 100.0
_KEPT, _STEP_MEMORY, _IS_QUEUED = 0.9, 4.0, 0.35
_MINUTE = 60.0


@kernel
def lateness(queue: Queue, dt: float, dx: float, dy: float) -> float:
    """Of a fix that came `dt` after its sensor's last, and that far from it."""
    along, usual = dx * queue.step[0] + dy * queue.step[1], queue.step[0] ** 2 + queue.step[1] ** 2
    if dt < _CLOSE_BEHIND * queue.period:
        bounded = min(max(along, -2.0 * usual), 3.0 * usual)
        queue.moved, queue.expected = _KEPT * queue.moved + bounded, _KEPT * queue.expected + usual
        queue.backlog = max(queue.backlog + dt - queue.period, 0.0)
    else:
        queue.seconds, queue.fixes = _KEPT * queue.seconds + queue.open_seconds, _KEPT * queue.fixes + queue.open_fixes
        queue.open_seconds = queue.open_fixes = 0.0
        if dt * queue.fixes >= _ANOTHER_PACE * queue.seconds:
            queue.seconds = queue.fixes = 0.0
        queue.period = queue.seconds / queue.fixes if queue.fixes else dt
        # After a gap in which fixes were lost, not held up, the target is as far on as the stamp says.
        was_held = along * queue.period < 0.5 * (dt + queue.period) * usual
        queue.backlog = max(dt - queue.period, 0.0) if was_held else 0.0
    queue.open_seconds, queue.open_fixes = queue.open_seconds + dt, queue.open_fixes + 1.0
    queue.step[0] += (dx - queue.step[0]) / _STEP_MEMORY
    queue.step[1] += (dy - queue.step[1]) / _STEP_MEMORY
    is_queued = queue.moved > _IS_QUEUED * queue.expected + usual
    return queue.backlog if is_queued and queue.backlog > 0.1 * queue.period else 0.0


@kernel
def note_rounding(head: Head, bank: Bank, t: float) -> None:
    """Fixes at uneven intervals, all on the minute, were made at any time within it."""
    if t % _MINUTE:
        head.in_whole_minutes = False
    elif head.in_whole_minutes and head.last_interval and t - bank.last_t != head.last_interval:
        head.in_whole_minutes = False
        for index in range(PLACES):
            place_in(bank, index).jitter.value, place_in(bank, index).jitter.weight = _MINUTE**2 / 12.0, 5.0
