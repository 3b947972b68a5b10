"""Finding a step in a sensor's clock, of any size, and taking it off the sensor's stamps.

Whenever the rows change from one sensor to another, the new one's stamp shows two things: the gap since its own last
turn, and its skew against the sensor before it. An outage changes only the gap, and a delay only the skew. A step
changes both alike. So does a pause of all the sensors, but then the skew is as usual again at the next turn.
"""

from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Address
from kalmand.tracking.kernel.layout import Table, sensor_in, table_at
from kalmand.tracking.kernel.sensors.sensor_conduct import note_heard
from kalmand.tracking.sensor_records import Clock, Typical

_SETTLED, _MEMORY = 8, 20.0
"""In turns."""
_UNUSUAL = 6.0
"""In mean deviations."""


@inline
def learn(typical: Typical, value: float, clock: Clock) -> None:
    most = (
        _UNUSUAL * typical.spread + 0.5 * abs(clock.gap.mean)
        if clock.turns > _SETTLED
        else abs(value) + abs(typical.mean)
    )
    miss, memory = min(max(value - typical.mean, -most), most), min(clock.turns - 1.0, _MEMORY)
    typical.mean, typical.spread = typical.mean + miss / memory, typical.spread + (abs(miss) - typical.spread) / memory
    typical.spread *= memory > 1.0


@kernel
def take_turn(clock: Clock, stamp: float, others: float) -> None:
    """`others` is the time of the row before."""
    t = stamp - clock.step
    skew, gap, suspected = t - others, t - clock.turn_began, clock.suspected
    miss, usual = skew - clock.skew.mean, _UNUSUAL * clock.skew.spread + 0.5 * abs(clock.gap.mean)
    clock.turns, clock.suspected, clock.turns_stepped = clock.turns + 1, 0.0, clock.turns_stepped + 1
    if clock.turns > _SETTLED and abs(miss) > usual:
        is_mended, jump = clock.step != 0.0 and abs(miss + clock.step) < usual, gap - clock.gap.mean
        if suspected and abs(miss - suspected) < usual:
            clock.turns_stepped *= clock.step != 0.0
            clock.step = 0.0 if is_mended else clock.step + suspected
            clock.turn_began = stamp - clock.step
            return
        if abs(skew) < abs(clock.skew.mean) and not is_mended:  # nearer to the others, as when a backlog is dropped
            clock.turns = 1
        elif is_mended or abs(jump - miss) < usual + _UNUSUAL * clock.gap.spread:
            clock.suspected = jump if clock.gap.spread < clock.skew.spread and not is_mended else miss
    clock.turn_began = t
    if clock.turns > 1 and not clock.suspected:
        learn(clock.skew, skew, clock)
        learn(clock.gap, gap, clock)


@kernel
def latest_sensor(table: Table) -> int:
    """Plus one. The table forgets it in a restart."""
    latest = 0
    for index in range(table.sensor_count):
        if sensor_in(table, index).clock.serial > (sensor_in(table, latest - 1).clock.serial if latest else 0):
            latest = index + 1
    return latest


@inline
def true_time(table: Table, index: int, stamp: float) -> float:
    clock = sensor_in(table, index).clock
    if table.latest_sensor != index + 1:
        before = table.latest_sensor or latest_sensor(table)
        clock.serial, table.latest_sensor = (
            sensor_in(table, max(before - 1, 0)).clock.serial + (before != index + 1),
            index + 1,
        )
        if before and before != index + 1 and sensor_in(table, index).aligns:
            take_turn(clock, stamp, sensor_in(table, before - 1).clock.latest)
    clock.latest = stamp - clock.step
    return clock.latest


@entry_point(float, int, int, float)
def time_of_scan(table_address: Address, sensor: int, stamp: float) -> float:
    table = table_at(table_address)
    table.sensor_count = max(table.sensor_count, sensor + 1)
    note_heard(sensor_in(table, sensor).conduct, table.clock)
    return true_time(table, sensor, stamp)
