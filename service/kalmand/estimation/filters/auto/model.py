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
    entering: ByMode = (0.17, 0.72, 0.1, 0.048, 0.47, 0.0077)
    """The odds that it comes next. Those of rest hold for a target that is slow enough to stop."""
    leaving: ByMode = (0.034, 0.46, 0.068, 0.18, 0.02, 0.033)
    """1/T. The rate at which it ends."""
    along_level: ByMode = (-7.7, -1.6, 4.0, 3.1, 0.0, 6.6)
    """Of its noise along the track."""
    across_level: ByMode = (-6.5, 3.5, -4.9, 7.6, 0.0, 7.9)
    along_memory: ByMode = (0.049, 0.056, 2.4, 5.7, 1.0, 0.49)
    """T. The time in which its acceleration along the track fades."""
    across_memory: ByMode = (0.12, 58.0, 0.1, 7.1, 1.0, 1.1)

    # Fitted.
    stopping: float = 7.5
    """q T. The square of a speed from which a target can stop."""
    turn_lead: float = 5.9
    """A doubtful acceleration is estimated short, so it turns the velocity this much further."""
    q_gain: float = 0.0051
    """1/T. How fast q follows the use of the modes, in the long run."""
    q_first_gain: float = 0.15
    """The same at first, before it falls as 1/age."""
    first_level: float = -8.0
    """log(q · interval³ / r) of a new track."""
    echo: float = 2.0
    """How much residuals that persist speak against noise."""
    calm_gain: float = 0.15
    """How fast the background follows the residuals of the steady mode."""
    q_haste: float = 7.3
    """How much faster q follows while the agile or the sudden mode is in use."""
    along_fade: float = 17.0
    """s. No acceleration along the track lasts longer."""
    across_fade: float = 150.0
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
    distrust: float = 3.1
    """Times the square of a reported velocity's bias: the variance that this adds to each report."""

    # Chosen.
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
    jitter_weight: float = 0.54
    """x"""
    stamp_error: float = 0.11
    """s, or 0.3 intervals. The first guess at a stamp's jitter; a clock may be off by five times that."""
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
