"""The numbers of `auto`'s model, whose equations are in docs/adaptation.md, and the hypotheses that they make.

Variances are multiples of the scale, which is the variance of a fix's white noise, and times are in intervals between
fixes. A pair is the first and the last rung of a ladder of hypotheses. `python -m benchmarks.fit_auto` fits the first
numbers by predictive likelihood, on simulated worlds alone. The likelihood is flat around its peak, so a dozen have
been moved from there by hand, to where the error in the worst worlds is smaller.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline
from kalmand.jit.lanes import LANES, LaneArray, lanes_at
from kalmand.jit.memory import Address, record_at

Ends = Annotated[Any, "2f8"]


class Model:
    # Fitted: how targets move. `entering` is the odds that a kind of motion comes next, `leaving` its rate of ending.
    rest_entering: float = 0.72
    rest_leaving: float = 0.012
    stopping: float = 19.0
    """The square of a speed from which a target can stop, over the variance of that speed."""
    walk: Ends = (0.097, 500.0)
    """The variance of a random walk's step."""
    walk_entering: Ends = (0.053, 0.13)
    walk_leaving: float = 0.008
    steady: Ends = (1.2e-05, 8.0)
    """The variance that white acceleration adds to the velocity in an interval."""
    steady_entering: Ends = (0.54, 0.3)
    steady_leaving: Ends = (0.0051, 0.018)
    turn: Ends = (0.003, 27.0)
    """The variance of a lasting acceleration across the track."""
    turn_along: float = 0.46
    """That along the track, over that across it."""
    turn_roughness: float = 0.009
    """The white acceleration beside it, over it."""
    turn_memory: Ends = (240.0, 13.0)
    turn_entering: Ends = (0.8, 0.2)
    turn_leaving: Ends = (0.017, 0.039)
    after_swerve: float = 0.027
    """The white acceleration that follows a swerve or a jump."""
    odds_weight: float = 0.4
    """Switches. What the odds above count for, against those that a track has shown."""
    sliding: Ends = (0.13, 0.002)
    """How fast the steady and turning ladders slide towards the rungs in use, and back."""

    # Fitted: how sensors err.
    lasting: float = 20.0
    """The variance of an error that lasts."""
    lasting_memory: float = 28.0
    lasting_entering: float = 0.6
    lasting_leaving: float = 0.01
    scale_drift: float = 0.0062
    """The variance that the logarithm of the scale gains with each fix."""
    inheriting: float = 0.14
    """How much of its scale a motion takes from the one before it."""
    shape_weight: float = 7.9
    """Fixes. What the belief that noise is round counts for."""
    wild_rate: float = 0.005
    """The share of wild fixes expected of a new track, which counts for `wild_weight` fixes."""
    wild_weight: float = 17.0
    wild_from: float = 6.0
    """The squared distance, over the residual's variance, from which wild fixes are as likely in every decade."""
    nearness: float = 4.0
    """The squared distance, over their variances, within which two hypotheses count as one opinion."""

    # Chosen. Rare events decide these, and a fit to simulated worlds would only return how often those have them.
    bursting: float = 10.0
    """The step of an error that comes in bursts, and the white acceleration of its target."""
    bursting_entering: float = 0.01
    bursting_steady: float = 0.2
    bursting_drift: float = 0.25
    heavy_share: float = 0.04
    """Of fixes, which have `heavy_variance` times the usual variance."""
    heavy_variance: float = 6.0
    wild_span: float = 5.0
    """The range of the logarithm of a wild fix's distance."""
    wild_run: float = 3.0
    """After r wild fixes in a row, the next is wild with the probability r / (r + this)."""
    rarest: float = 1e-4
    """The least share of fixes that are wild, and the share of velocities that are."""
    swerve_rate: float = 2e-4
    """The least rate of swerves, which is learned over `short_memory`."""
    swerve_size: float = 0.7
    """The variance of a swerve, over the square of the usual speed."""
    swerve_leaving: float = 0.05
    swerve_rung: float = 5.0
    """How hard a swerve pushes the ladders up, where the top rung's push is 1."""
    any_size: float = 0.07
    """The odds that a swerve is of any size instead. At the k-th fix they are 1 / k³ for a swerve of any size."""
    smaller: float = 0.2
    """The further odds that it is of any size below the usual."""
    jump_rate: float = 5e-4
    farthest: float = 500.0
    """Where there are no units, swerves and jumps grow rare from this many times the speed and the noise."""
    recurrence: float = 0.05
    """The share of wild fixes expected to come from where the last did."""
    hidden_noise: float = 0.02
    """Of a step's variance. Noise below that cannot be told from none, so the position's variance keeps it."""
    all_white: float = 50.0
    """The odds that a stated sigma is white noise alone."""
    slip: float = 0.003
    """Of the distance run. How far positions stray from what reported velocities add up to."""
    trust: float = 0.7
    """How much less likely a reported velocity is, if it has nothing to do with the target."""
    stamp_error: float = 0.03
    """Of an interval, or of a second if that is less. The first guess at a stamp's jitter."""
    maneuver_size: float = 1.0
    """At even odds of a maneuver, the velocity has changed by this many variances and `maneuver_share` of itself."""
    maneuver_share: float = 0.02
    maneuver_lasting: float = 0.9
    """The most that the probability of one keeps from fix to fix."""
    wrong_in_hindsight: float = 0.06
    """The probability that the smoother has taken a step for the wrong motion, and so learns nothing across it."""
    first_scale: Ends = (3.0, 0.7)
    """The variance of the scale's logarithm at first: in general, and where the noise is pooled or in metres."""
    short_memory: float = 30.0
    """Fixes, over which the interval, a stated variance and the rate of swerves are averaged."""
    long_memory: float = 400.0
    """Fixes, over which all else is learned."""

    # Chosen: physics, for a geodetic profile.
    push: float = 1.5
    """m/s². A swerve's velocity grows at about this rate, up to about `sprint`, in m/s."""
    sprint: float = 18.0
    swerve_time: float = 5e3
    """s. A new track is expected to swerve this often, however seldom its fixes come."""
    hardest: float = 30.0
    """m/s². Swerves and jumps that would take more are rare, as are those by over `fastest`, in m/s."""
    fastest: float = 40.0
    turn_time: float = 100.0
    """s. No acceleration lasts longer."""
    unstated_error: float = 2.5
    """m. The lasting error of a sensor that states no sigma."""


FITTED = tuple(Model.__annotations__)[: tuple(Model.__annotations__).index("bursting")]


class Rules:
    """The model, and what `auto` was told."""

    model: Model
    table: Address
    q: float
    """0 when it is to be found."""
    in_metres: bool
    position_variance: float
    speed_variance: float
    """Of the prior."""
    first_bank: int
    """How many axes the first bank has. A second has the height, if that is left."""


rules_at = record_at(Rules)

# The hypotheses, one to a lane.
REST, WALKS, BURSTING, LASTING, STEADY, TURNS = 0, slice(1, 3), 3, 4, slice(5, 10), slice(10, 13)
SWERVING, SWERVED, ELSEWHERE = 13, 14, 15
"""The velocity changed at once since the last fix, or before it. The target is where the wild fixes are."""
DEAF = 7
"""The steady hypothesis under which reported velocities are wrong."""
MODES = ("steady", "turning", "changing speed", "agile", "rest", "sudden")
# The rows of the table. The last four say which hypotheses make up a published mode.
(MOVES, WALK, ROUGHNESS, ACCELERATION, ERROR, MEMORY, LEAVING, ENTERING, INHERITING, DRIFT, RUNG) = range(11)
ACCELERATES, IS_STEADY, IS_AGILE, IS_SUDDEN = range(11, 15)


def parameters() -> dict[str, Any]:
    return {name: getattr(Model, name) for name in Model.__annotations__}


def hypotheses() -> NDArray[np.float64]:
    table, m, sudden = np.zeros((IS_SUDDEN + 1, LANES)), Model, slice(SWERVING, None)

    def put(lanes: int | slice, values: dict[int, Any]) -> None:
        for row, value in values.items():
            is_ladder = isinstance(value, tuple)
            table[row, lanes] = np.geomspace(value[0], value[1], table[row, lanes].size) if is_ladder else value

    put(slice(None), {MOVES: 1, MEMORY: 1, DRIFT: m.scale_drift})
    put(REST, {MOVES: 0, ENTERING: m.rest_entering, LEAVING: m.rest_leaving, INHERITING: 1})
    put(WALKS, {MOVES: 0, WALK: m.walk, ENTERING: m.walk_entering, LEAVING: m.walk_leaving, IS_AGILE: 1})
    put(BURSTING, {WALK: m.bursting, ROUGHNESS: m.bursting_steady, DRIFT: m.bursting_drift})
    put(BURSTING, {ENTERING: m.bursting_entering, LEAVING: m.walk_leaving})
    put(LASTING, {ERROR: m.lasting, MEMORY: m.lasting_memory, ROUGHNESS: m.steady[0] / m.lasting})
    put(LASTING, {ENTERING: m.lasting_entering, LEAVING: m.lasting_leaving})
    put(STEADY, {ROUGHNESS: m.steady, ENTERING: m.steady_entering, LEAVING: m.steady_leaving})
    put(STEADY, {INHERITING: m.inheriting, RUNG: [-0.5, -0.5, 0, 0.5, 1], IS_AGILE: [0, 0, 0, 0, 1]})
    put(TURNS, {ACCELERATION: m.turn, MEMORY: m.turn_memory, ENTERING: m.turn_entering, LEAVING: m.turn_leaving})
    put(TURNS, {INHERITING: m.inheriting, RUNG: [0, 0.5, 1], ACCELERATES: 1})
    put(TURNS, {ROUGHNESS: m.turn_roughness * table[ACCELERATION, TURNS]})
    put(sudden, {ROUGHNESS: [0, m.after_swerve, m.after_swerve], LEAVING: m.swerve_leaving, INHERITING: 1})
    table[IS_SUDDEN, SWERVING], table[RUNG, SWERVING] = 1, m.swerve_rung
    table[IS_STEADY, REST + 1 :] = 1 - table[[ACCELERATES, IS_AGILE, IS_SUDDEN], REST + 1 :].sum(axis=0)
    table[ENTERING] /= table[ENTERING].sum()
    return table


@inline
def table_of(rules: Rules) -> LaneArray:
    return lanes_at(rules.table)
