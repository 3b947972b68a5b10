"""The parameters of `auto`'s model, whose equations are in docs/adaptation.md.

Most have no unit. Levels are logarithms of a ratio to the track's own q, and times are multiples of its response time
T = (r · interval / q + interval⁴)^¼. Those in metres and seconds apply to a geodetic profile alone.
`python -m benchmarks.fit_auto` finds the fitted ones, on simulated craft.
"""

from typing import Annotated, Any

from kalmand.jit.decorators import inline
from kalmand.jit.lanes import LANES, Lanes, lanes_at
from kalmand.jit.memory import Address, address_of, record_at

MODES = ("steady", "turning", "changing speed", "agile", "rest", "sudden")
STEADY, TURNING, CHANGING_SPEED, AGILE, REST, SUDDEN = range(LANES)
ByMode = Annotated[Any, f"{LANES}f8"]


class Model:
    # Fitted, for each mode.
    entering: ByMode = (0.1, 0.6, 0.084, 0.053, 0.5, 0.0092)
    """The odds that it comes next. Those of rest hold for a target that is slow enough to stop."""
    leaving: ByMode = (0.029, 0.53, 0.059, 0.21, 0.017, 0.016)
    """1/T. The rate at which it ends."""
    along_level: ByMode = (-8.8, -1.8, 3.3, 4.3, 0.0, 6.4)
    """Of its noise along the track."""
    across_level: ByMode = (-8.0, 3.5, -4.2, 8.0, 0.0, 8.0)
    """Of its noise across the track."""
    along_memory: ByMode = (0.043, 0.072, 2.0, 8.6, 1.0, 0.68)
    """T. The time in which its acceleration along the track fades."""
    across_memory: ByMode = (0.082, 49.0, 0.17, 6.5, 1.0, 2.0)
    """T. The same across the track: how long a turn lasts."""

    # Fitted.
    stopping: float = 7.7
    """q T. The square of a speed from which a target can stop."""
    turn_lead: float = 7.0
    """A doubtful acceleration is estimated short, so it turns the velocity this much further."""
    q_gain: float = 0.0075
    """1/T. How fast q follows the use of the modes, in the long run."""
    q_first_gain: float = 0.18
    """The same at first, before it falls as 1/age."""
    first_level: float = -7.9
    """log(q · interval³ / r) of a new track."""
    echo: float = 1.5
    """How much residuals that persist speak against noise."""
    calm_gain: float = 0.22
    """How fast the background follows the residuals of the steady mode."""
    q_haste: float = 7.3
    """How much faster q follows while the agile or the sudden mode is in use."""
    along_fade: float = 13.0
    """s. No acceleration along the track lasts longer."""
    across_fade: float = 110.0
    """s. Nor does any turn."""
    distrust: float = 2.9
    """Times the square of a reported velocity's bias: the variance that this adds to each report."""
    jitter_weight: float = 0.59
    """Fixes. What the first guess at a stamp's jitter counts for."""
    stamp_error: float = 0.14
    """s, or 0.3 intervals. The first guess at a stamp's jitter; a clock may be off by five times that."""

    # Chosen.
    lasting: float = 0.8
    """The share of its acceleration that a new track's forecasts count on."""
    straying: float = 0.8
    """Of its speed times the horizon. How far from its forecast a target is, at most, 19 times in 20."""
    sudden_weight: float = 2.2
    """Swerves. What `sudden_q` counts for against those that a track has made."""
    sudden_q: float = 3.0
    """m²/s³. What a sudden start or swerve is good for, however calm the track has been."""
    sudden_speed: float = 3.0
    """m/s. It is good for as much again with each such speed."""
    sudden_time: float = 500.0
    """s. It comes at least this often."""
    sprint: float = 12.0
    """m/s. From one fix to the next, a velocity seldom changes by more than this and the speed."""
    first_q: float = 0.02
    """m²/s³, of a new track."""
    hardest: float = 30.0
    """m/s². A fix that would take more is another source's, or wrong."""
    wild: float = 0.002
    """The least share of fixes that are wild."""
    noise_memory: float = 200.0
    """Fixes, over which noise and the share of wild fixes are learned."""
    slow_memory: float = 60.0
    """s, or intervals where there are no units. How long slow error lasts."""
    slow_error: float = 4.0
    """m. The most slow error that is put down to a sensor which states none."""
    offset_error: float = 3.0
    """σ. The first guess at a sensor's offset."""
    offset_drift: float = 0.02
    """σ a fix."""
    odds_to_rescale: float = 6.0
    """The log odds at which a fresh estimate of the scales replaces the learned one."""


class Rules:
    """The model, and what `auto` was told."""

    model: Model
    log_q: float
    """NaN when q is to be found."""
    in_metres: bool
    speed_variance: float
    step: Address
    indirect: Address


rules_at = record_at(Rules)


def parameters() -> dict[str, Any]:
    return {name: getattr(Model, name) for name in Model.__annotations__}


@inline
def by_mode(values: ByMode) -> Lanes:
    return lanes_at(address_of(values))[0]
