"""What the tracker, filters and models say to each other in compiled code.

A filter keeps all that it knows of one track at one time in a flat vector, the *estimate*. The tracker stores one
with each measurement, so rewinding, smoothing and crash recovery need nothing more from a filter.

Filters see Cartesian states, ordered x y z vx vy vz ax ay az, even for a geodetic profile.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import Routine, inline, view
from kalmand.jit.memory import (
    Address,
    Matrix,
    Vector,
    address_of,
    matrix_at,
    move_bytes,
    on_stack,
    record_at,
    vector_at,
)

MOST_STATES = 32
MOST_COMPONENTS = 8
MOST_INPUTS = 8
CHANNELS = 3
"""How many leading components have their residuals watched, for whiteness and for maneuvers."""
Components = Annotated[NDArray[np.float64], f"{MOST_COMPONENTS}f8"]


class Dynamics:
    """A motion model."""

    propagate: Address
    linearise: Address
    parameters: Address
    size: int
    axes: int
    q: float


class Setup:
    """A filter, as configured for one profile."""

    size: int
    axes: int
    dynamics: Address
    parameters: Address
    estimate_size: int
    moments: Address
    link: Address
    trace: Address
    restart_after: int
    inputs: Address
    """Where the model reads u."""
    input_count: int
    input_offset: int
    """From a stored estimate to the u of the step up to it."""


class Observation:
    """One measurement, without the components that it lacks. Read it with `measured` and `noise`."""

    t: float
    size: int
    threshold: float
    """The gate on NIS."""
    noise_given: bool
    """False when the noise of the position is only the sensor's default or pooled estimate."""
    noise_pooled: bool
    """A pooled estimate on which the sensor's tracks agree. With `noise_given`: a detection's, to take as it is."""
    suspected: bool
    """The track's other sensors contradict this one, so a filter may trust it less."""
    repeats: bool
    """Its x and y, or latitude and longitude, were sent just as its sensor's last."""
    trace: Address
    """Where a filter with a working estimate leaves this entry's trace; 0 if none is wanted."""
    diagonal: bool
    """The noise has no correlations."""
    sensor: int
    measure: Address
    """0 for a direct sensor, whose components are the states numbered in `component`."""
    parameters: Address
    full_size: int
    angles: int
    """A bit for each component of the full measurement that is an angle in degrees."""
    component: Annotated[NDArray[np.int64], f"{MOST_COMPONENTS}i8"]
    z: Components
    R: Annotated[NDArray[np.float64], f"{MOST_COMPONENTS**2}f8"]
    rotation: Annotated[NDArray[np.float64], "(3,3)f8"]
    offset: Annotated[NDArray[np.float64], "3f8"]
    """A position is `rotation @ position + offset` in the frame of a sensor's site."""


class Findings:
    """From a filter with a working estimate, which weighs its own hypotheses about wild measurements."""

    wild: float
    """The probability that this one is."""
    noise: float
    """The variance of its white noise, as that of a position."""
    revised: bool
    """It has borne out the one before, which was rejected."""
    restart_with: int
    """How many of the latest rejected measurements the track should start again from, or 0."""
    resting: bool
    conflict: bool


class Innovation:
    """What an update found. The tracker presets `maneuver` and `noise_weight` to 0."""

    nis: float
    used: bool
    """False leaves the estimate at its prediction."""
    maneuver: float
    """The probability of a maneuver, from a filter that knows it."""
    noise_weight: float
    whitened: Components
    """NaN for a component that was left out as wild."""
    noise: Components
    """With `noise_weight`, this track's evidence on the sensor's noise, for `adaptation.sensor_noise`."""
    findings: Findings


class Window:
    """Consecutive estimates of one track, oldest first: arrays of `count` addresses, times and boosts."""

    count: int
    estimates: Address
    times: Address
    boosts: Address


Step = tuple[Vector, Vector, float, float, float]
"""The estimates before and after it, the time of the first, dt and the boost."""

# A motion model. `boost` multiplies Q; t is the time of x.
PROPAGATE = Routine(None, Dynamics, Vector, float, float, Vector)  # (dynamics, x, t, dt, x_next)
LINEARISE = Routine(None, Dynamics, Vector, float, float, Vector, Matrix, Matrix)  # (..., x_next, F, Q)

# A sensor model. Both work on the full measurement; H has no rows when it is not wanted.
MEASURE = Routine(None, Observation, Vector, Vector, Matrix)  # (observation, x, z, H)
LOCATE = Routine(bool, Observation, Vector, Matrix)  # (observation, x, P): overwrite the prior with a first fix

# A filter. PREDICT also gets dt = 0, for two measurements at one instant.
START = Routine(None, Setup, Observation, Vector, Matrix, Vector)  # (setup, observation, x, P, estimate)
PREDICT = Routine(None, Setup, Vector, float, float, float, Vector)  # (setup, before, t, dt, boost, after)
UPDATE = Routine(None, Setup, Vector, Observation, Innovation)  # (setup, estimate, observation, innovation), in place
MOMENTS = Routine(None, Setup, Vector, Vector, Matrix)  # (setup, estimate, x, P)
DESCRIBE = Routine(None, Setup, Vector, Vector)  # (setup, estimate, the filter's own published columns)
# For smoothing: (setup, step, predicted x, predicted P, Cov(x before, x after)).
LINK = Routine(None, Setup, Step, Vector, Matrix, Matrix)
SMOOTH = Routine(None, Setup, Window, Vector, Matrix)  # (setup, window, x, P) of the window's first estimate

call_propagate, call_linearise = PROPAGATE.caller(), LINEARISE.caller()
call_measure, call_locate = MEASURE.caller(), LOCATE.caller()
call_start, call_predict, call_update = START.caller(), PREDICT.caller(), UPDATE.caller()
call_moments, call_describe = MOMENTS.caller(), DESCRIBE.caller()
call_link, call_smooth = LINK.caller(), SMOOTH.caller()

dynamics_at, setup_at = record_at(Dynamics), record_at(Setup)
new_observation, new_innovation, new_window = on_stack(Observation), on_stack(Innovation), on_stack(Window)


@inline
def drive(setup: Setup, estimate: Address) -> None:
    """Give the model the input of the step up to a stored estimate."""
    if setup.input_count:
        move_bytes(setup.inputs, estimate + setup.input_offset, 8 * setup.input_count)


@view
def measured(observation: Observation) -> Vector:
    return vector_at(address_of(observation.z), observation.size)


@view
def noise(observation: Observation) -> Matrix:
    return matrix_at(address_of(observation.R), observation.size, observation.size)
