"""The Python side of models and filters: what their builders are given, and what they return.

Building compiles nothing, so that a configuration is checked at once. `bind` compiles.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import LINEARISE, MOST_INPUTS, PROPAGATE, Dynamics
from kalmand.estimation.options import ConfigError, Options, parse
from kalmand.jit.memory import Block

Kernel = Callable[..., Any]
Floats = NDArray[np.float64]
Parameters = Block | Floats | Callable[[], Block | Floats] | None
"""What a kernel finds at `parameters`. Give a function when making them compiles something."""


def bound(parameters: Parameters) -> Block | Floats | None:
    return parameters() if callable(parameters) else parameters


@dataclass(frozen=True)
class Request:
    """What the builder of a model or sensor is given."""

    axes: int
    """Of the profile's frame; 0 when the model brings its own states."""
    values: Mapping[str, Any]
    where: str
    """The dotted key of `values`, for errors."""
    q: float = 1.0
    folder: Path = Path()
    """Where files named in the configuration are."""
    states: tuple[str, ...] = ()
    """Of the model that a sensor is built for."""
    inputs: Floats = field(default_factory=lambda: np.zeros(MOST_INPUTS))
    """Where the tracker puts u before each step. All the models of one profile share it."""

    def options[O: Options](self, kind: type[O]) -> O:
        return parse(kind, self.values, self.where)

    def refuse(self, reason: str) -> ConfigError:
        return ConfigError(f"{self.where}: {reason}")


@dataclass(frozen=True)
class SensorModel:
    size: int
    measure: Kernel | None = None
    """None for a direct sensor, which reports the first `size` states, and may report their rates."""
    locate: Kernel | None = None
    """Without it, a track starts from the model's prior and an update."""
    parameters: Parameters = None
    angles: tuple[int, ...] = ()
    sigma: tuple[float, ...] | None = None
    """For each component, when the configuration gives none."""
    site: tuple[float, float, float] = (0.0, 0.0, 0.0)
    sees_altitude: bool = True
    linear: bool = False
    """Whether `measure` is linear in the state."""


@dataclass(frozen=True)
class Motion:
    name: str
    names: tuple[str, ...]
    axes: int
    """The first `axes` states are a position, and the next `axes` its velocity. 0 if they mean other things."""
    propagate: Kernel
    linearise: Kernel
    q: float
    prior_mean: Floats
    prior_cov: Floats
    parameters: Parameters = None
    linear: bool = True
    sensor: SensorModel | None = None
    """The measurement that comes with the model, used by sensors that name no type."""
    discrete: bool = False
    """The model moves in whole steps, not through continuous time."""
    earth_centred: bool = False
    own_prior: bool = False
    """The prior says where a track begins, and so holds at no later time."""
    inputs: Floats = field(default_factory=lambda: np.zeros(0))
    """The part of `Request.inputs` that it reads."""

    @property
    def size(self) -> int:
        return len(self.names)

    def bind(self) -> Block:
        return Block(
            Dynamics,
            propagate=PROPAGATE.address(self.propagate),
            linearise=LINEARISE.address(self.linearise),
            parameters=bound(self.parameters),
            size=self.size,
            axes=self.axes,
            q=self.q,
        )


@dataclass(frozen=True, kw_only=True)
class Problem(Request):
    """What the builder of a filter is given. `values` is the profile's `options` table."""

    filter: str
    motion: Motion
    model: Mapping[str, Any]
    """The table that `motion` was built from."""
    model_given: bool
    q_given: bool
    geodetic: bool
    sensors: tuple[SensorModel, ...]
    """The default sensor, then the configured ones."""

    def refuse(self, reason: str) -> ConfigError:
        return ConfigError(f"{self.where.removesuffix('.options')}: filter {self.filter!r} {reason}")


@dataclass(frozen=True)
class Working:
    """An estimate that is too large to keep in every entry, and is changed in place.

    A track keeps the newest and a few checkpoints, from which any other is worked out again. Where a smoother needs
    it, each entry has a *trace*, which is what the filter's `layout` then describes. `moments` reads both kinds, and
    with an empty P gives a quick mean. Such a filter fills in `Innovation.findings`, and is never restarted unasked.
    """

    dtype: np.dtype[Any]
    trace: Callable[[], int]
    """Compiles what the filter finds at `Setup.trace`."""


@dataclass(frozen=True)
class Filter:
    motion: Motion
    layout: Mapping[str, tuple[int, ...]]
    """The named parts of an estimate, in order. Snapshots store them by name, so a released name keeps its meaning."""
    start: Kernel
    predict: Kernel
    update: Kernel
    moments: Kernel
    link: Kernel | None
    """None for a filter that cannot smooth."""
    smooth: Kernel | None = None
    """A quicker or better way than the shared backward pass over `link`."""
    parameters: Parameters = None
    published: int | None = None
    """How many leading states are published, if not all."""
    describe: Kernel | None = None
    columns: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """What `describe` writes, in order, with the shape of one row."""
    tabulated: tuple[str, ...] = ()
    """The columns that `kalmand run` writes too: each is one number, or one for each state."""
    labels: Mapping[str, list[str]] = field(default_factory=dict)
    """Published once a message, such as the names of modes."""
    takes_boost: bool = True
    signals_maneuvers: bool = False
    estimates_noise: bool = False
    hot_size: int | None = None
    """How many leading numbers of an estimate are usually touched, if not all."""
    working: Working | None = None
