"""A user's own model or sensor: functions from a Python file, and numbers from the configuration."""

from functools import cache
from typing import Annotated

import numpy as np
from pydantic import Field

from kalmand.estimation.interface import MOST_INPUTS
from kalmand.estimation.models import functions
from kalmand.estimation.models.linear import gives_prior, position_axes
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.models.motion import nonlinear
from kalmand.estimation.models.python_file import PythonFile, load
from kalmand.estimation.options import Options, Positive
from kalmand.estimation.parts import Floats, Motion, Request, SensorModel
from kalmand.jit.memory import Block


class FileOptions(Options):
    file: str
    parameters: dict[str, float] = Field(default_factory=dict)
    angles: list[Annotated[int, Field(ge=0)]] = Field(default_factory=list)
    """The places, from 0, of the measured numbers that are in degrees and wrap round."""


class SensorOptions(FileOptions):
    function: str = "measure"


class ModelOptions(FileOptions):
    states: list[str]
    Q: Written = 1.0
    initial_state: Written = 0.0
    initial_covariance: Written = 1e6
    axes: int | None = Field(default=None, ge=0, le=3)
    step: Positive | None = None
    inputs: int = Field(default=0, ge=0, le=MOST_INPUTS)
    """How many numbers a measurement's u has."""
    tolerance: Annotated[float, Field(ge=1e-13, le=0.01)] = 1e-8


def build(request: Request) -> Motion:
    options = request.options(ModelOptions)
    read, file = Matrices(request.where, options.parameters), _load(request, options)
    names = read.names("states", options.states)
    n, discrete = len(names), file.has("transition")
    x = read.vector("initial_state", options.initial_state, n)
    if discrete == file.has("rate"):
        raise request.refuse(f"{file.path} should define either rate(x), for continuous time, or transition(x, dt)")
    if options.step and not discrete:
        raise request.refuse("step belongs to transition(); a model with rate() takes any step")
    name = "transition" if discrete else "rate"
    inputs = request.inputs[: options.inputs]
    _try_with_jacobian(file, name, x, options, (n,), inputs=len(inputs))
    noises = n
    if file.has("diffusion"):
        noises = max(file.trial("diffusion", x, options.parameters, inputs=len(inputs)).size // n, 1)
        file.trial("diffusion", x, options.parameters, (n, noises), inputs=len(inputs))
    Q = read.covariance("Q", options.Q, noises)

    def bind() -> Block:
        f = _bind(file, name, options, n, inputs=inputs)
        G = _bind(file, "diffusion", options, n, inputs=inputs) if file.has("diffusion") else None
        if discrete:
            return nonlinear.bind_discrete(f, Q, options.step, "dt" in file.arguments(name), G)
        return nonlinear.bind_continuous(f, Q, options.tolerance, G)

    sensor = _sensor(request, file, "measure", x, options) if file.has("measure") else None
    return Motion(
        "python",
        names,
        position_axes(request, options.axes, n, sensor, "measure(x)"),
        nonlinear.steps if discrete else nonlinear.flow,
        nonlinear.linearise_steps if discrete else nonlinear.linearise_flow,
        request.q,
        x,
        read.covariance("initial_covariance", options.initial_covariance, n),
        bind,
        linear=False,
        sensor=sensor,
        discrete=discrete,
        own_prior=gives_prior(options),
        inputs=inputs,
    )


def build_sensor(request: Request) -> SensorModel:
    options = request.options(SensorOptions)
    file = _load(request, options)
    if not file.has(options.function):
        raise request.refuse(f"{file.path} has no function {options.function!r}")
    return _sensor(request, file, options.function, np.ones(len(request.states)), options)


def _load(request: Request, options: FileOptions) -> PythonFile:
    for name in options.parameters:
        if not name.isidentifier():
            raise request.refuse(f"the parameter {name!r} needs a name that Python can write as p.name")
    return load(request.folder / options.file, f"{request.where}.file")


def _sensor(request: Request, file: PythonFile, name: str, x: Floats, options: FileOptions) -> SensorModel:
    size, angles = _try_with_jacobian(file, name, x, options), tuple(set(options.angles))
    if any(place >= size for place in angles):
        raise request.refuse(f"angles = {options.angles}: {name} returns {size} numbers, counted from 0")
    return SensorModel(
        size, functions.measure, parameters=cache(lambda: _bind(file, name, options, len(x), angles)), angles=angles
    )


def _try_with_jacobian(
    file: PythonFile, name: str, x: Floats, options: FileOptions, *shapes: tuple[int], inputs: int = 0
) -> int:
    size = file.trial(name, x, options.parameters, *shapes, inputs=inputs).size
    if file.has(f"{name}_jacobian"):
        file.trial(f"{name}_jacobian", x, options.parameters, (size, len(x)), inputs=inputs)
    return size


def _bind(
    file: PythonFile,
    name: str,
    options: FileOptions,
    states: int,
    angles: tuple[int, ...] = (),
    inputs: Floats | None = None,
) -> Block:
    names = tuple(sorted(options.parameters))
    place = (0, 0) if inputs is None else (inputs.ctypes.data, len(inputs))  # an address is exact as a float
    values = np.array([*(options.parameters[key] for key in names), *place], np.float64)
    jacobian = file.address(f"{name}_jacobian", names)
    return functions.bind_function(file.address(name, names), jacobian, values, states, angles)
