"""The whole density of one or two states: Fokker–Planck between measurements, and Bayes or Kushner at them."""

import math
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from kalmand.estimation.filters.density.backward_lattice import link, smooth
from kalmand.estimation.filters.density.cloud import row, weighted_moments
from kalmand.estimation.filters.density.fokker_planck import step
from kalmand.estimation.filters.density.lattice import (
    NEGLIGIBLE,
    REACH,
    Lattice,
    cell_of,
    clear_bounds,
    cover,
    extents,
    frame_of,
    include,
    interpolate,
    lattice_at,
    lay_out,
    masses_of,
    normalise,
    place,
    points_of,
    summarise,
    take_logs,
    whitening_axes,
)
from kalmand.estimation.filters.density.parents import bind_parents, is_gaussian
from kalmand.estimation.gaussian import covariance_of, gaussian_filter, judge, mean_of
from kalmand.estimation.interface import MOST_COMPONENTS, Innovation, Observation, Setup, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual, residual
from kalmand.estimation.numerics.linalg import (
    add_scaled,
    add_symmetric_product,
    cholesky,
    copy,
    multiply_transposed,
    whiten,
)
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Block, Matrix, Vector, matrix, matrix_at, vector, vector_at

_SIDES = {1: 257, 2: 49}
_MOST_POINTS, _MOST_ZOOMS, _MOST_PIECES = 2**16, 40, 32
_RESOLVED = 0.6  # of the likelihood's power, when a cell is a little under its width
_WEAK = 0.05  # Kushner's equation is a limit: the variance of h must be this small beside R


class GridOptions(Options):
    points: Annotated[int, Field(ge=33, le=4097)] | None = None
    """Along each state."""
    substeps: Annotated[int, Field(ge=1, le=1000)] = 8
    """For a continuous nonlinear model."""
    update: Literal["bayes", "kushner"] = "bayes"


def build(problem: Problem) -> Filter:
    options, motion, n = problem.options(GridOptions), problem.motion, problem.motion.size
    if n > 2:
        raise problem.refuse(f"holds one or two states, and this model has {n}")
    side = options.points or _SIDES[n]
    if (count := side**n) > _MOST_POINTS:
        raise problem.refuse(f"would need {count} points; the most is {_MOST_POINTS}")
    if np.diag(motion.prior_cov).min() <= 0:
        raise problem.refuse("cannot hold a state that is known exactly; raise initial_covariance")
    lattice = Block(
        Lattice,
        side=side,
        count=count,
        substeps=1 if motion.linear or motion.discrete else options.substeps,
        linear=motion.linear,
        kushner=options.update == "kushner",
        points=np.zeros((count, n)),
        spreads=np.zeros((count, max(8, MOST_COMPONENTS))),
        values=np.zeros(count),
        logs=np.zeros(count),
    )
    columns: dict[str, tuple[int, ...]] = {"skewness": (n,), "kurtosis": (n,)}
    built = gaussian_filter(
        motion,
        {"frame": (2, 3), "masses": (count,)},
        start=start,
        predict=predict,
        update=update,
        parameters=lattice,
        describe=describe,
        columns=columns,
        tabulated=tuple(columns),
    )
    if is_gaussian(problem):
        return built
    # Going back costs the square of the points, so two states take whole steps.
    pieces, size = (
        min(int(lattice["substeps"]), _MOST_PIECES) if n == 1 else 1,
        sum(map(math.prod, built.layout.values())),
    )
    lattice.set(parents=bind_parents(n, count, count), pieces=pieces, between=np.zeros((pieces, size)))
    return replace(built, link=link, smooth=smooth)


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    axes, bounds, masses = matrix(2, 3), matrix(2, 2), masses_of(setup, estimate)
    whitening_axes(x, P, axes)
    bounds[0, 0], bounds[0, 1], bounds[1, 0], bounds[1, 1] = -REACH, REACH, -REACH, REACH
    cover(setup, axes, bounds, frame_of(setup, estimate))
    lay_out(setup, frame_of(setup, estimate))
    for k in range(len(masses)):
        a, b = place(axes, points_of(setup), k)
        masses[k] = math.exp(-0.5 * (a * a + b * b))
    summarise(setup, estimate)


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    copy(before, after)
    substeps = lattice_at(setup.parameters).substeps
    for k in range(substeps if dt else 0):
        step(setup, after, t + k * dt / substeps, dt / substeps, boost)


@kernel
def weigh(setup: Setup, estimate: Vector, observation: Observation, prior: Matrix, R_root: Matrix, soft: bool) -> float:
    """Set the masses to the prior, whose frame is given, times the likelihood.

    A `soft` likelihood is widened to a cell, so that no peak can fall between the points. Returns its mean power.
    """
    lattice, masses, points = lattice_at(setup.parameters), masses_of(setup, estimate), points_of(setup)
    n, m, logs = setup.size, observation.size, vector_at(lattice.logs, lattice.count)
    powers, y, w, H, cell = vector_at(lattice.values, len(masses)), vector(m), vector(m), matrix(m, n), matrix(n, n)
    frame, changes, best = frame_of(setup, estimate), matrix(n, m), -math.inf
    lay_out(setup, frame)
    for i in range(n):
        for j in range(n):
            cell[j, i] = frame[i, j]
    for k in range(len(masses)):
        coarseness = 0.0
        if soft and (observation.measure or not k):
            linearised_residual(observation, row(points, k), y, H)
            multiply_transposed(cell, H, changes)
            for j in range(n):
                coarseness += whiten(R_root, row(changes, j), w)
            powers[k] = 1.0 / (1.0 + coarseness)
        else:
            residual(observation, row(points, k), y)
            powers[k] = powers[0] if soft else 1.0
        a, b = place(prior, points, k)
        masses[k] = interpolate(logs, lattice.side, a, b) - 0.5 * powers[k] * whiten(R_root, y, w)
        if math.isnan(masses[k]):
            masses[k], powers[k] = -math.inf, 0.0
        best = max(best, masses[k])
    power, total = 0.0, 0.0
    for k in range(len(masses)):
        masses[k] = math.exp(masses[k] - best)
        power, total = power + masses[k] * powers[k], total + masses[k]
    return power / total


@kernel
def zoom(setup: Setup, estimate: Vector) -> float:
    """Fit the frame to the masses. Returns the new area over the old."""
    n, frame, masses, points = setup.size, frame_of(setup, estimate), masses_of(setup, estimate), points_of(setup)
    mean, P, cell, axes, bounds = vector(n), matrix(n, n), matrix(n, n), matrix(2, 3), matrix(2, 2)
    least, area = NEGLIGIBLE * normalise(masses), frame[0, 0] * frame[1, 1] - frame[0, 1] * frame[1, 0]
    weighted_moments(masses, points, mean, P)
    cell_of(frame, cell)
    add_symmetric_product(0.1, cell, cell, P)
    whitening_axes(mean, P, axes)
    margin = extents(axes, cell)
    clear_bounds(bounds)
    for k in range(len(masses)):
        if masses[k] > least:
            centre = place(axes, points, k)
            for i in range(n):
                include(bounds, i, centre[i], 0.5 * math.sqrt(margin[i]))
    cover(setup, axes, bounds, frame)
    return float(abs((frame[0, 0] * frame[1, 1] - frame[0, 1] * frame[1, 0]) / area))


@kernel
def kushner(masses: Vector, residuals: Matrix, mean: Vector, R_root: Matrix, spread: Matrix) -> bool:
    """One Euler step of dp = p (h − ĥ)ᵀ R⁻¹ (z − ĥ), where z averages a continuous signal over the interval."""
    m = len(mean)
    innovation, own = vector(m), vector(m)
    for i in range(m):
        if spread[i, i] > _WEAK * R_root[i, i] ** 2:
            return False
    whiten(R_root, mean, innovation)
    for k in range(len(masses)):
        whiten(R_root, row(residuals, k), own)
        gain = 1.0
        for i in range(m):
            gain += (innovation[i] - own[i]) * innovation[i]
        masses[k] *= gain if gain > 0.0 else 0.0
    return True


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    lattice, masses, m = lattice_at(setup.parameters), masses_of(setup, estimate), observation.size
    residuals, y, spread, S = matrix_at(lattice.spreads, len(masses), m), vector(m), matrix(m, m), matrix(m, m)
    weights, R_root, prior = vector_at(lattice.values, len(masses)), matrix(m, m), matrix(2, 3)
    lay_out(setup, frame_of(setup, estimate))
    for k in range(len(masses)):
        residual(observation, row(points_of(setup), k), row(residuals, k))
        weights[k] = masses[k]
        for i in range(m):
            if not math.isfinite(residuals[k, i]):  # a state that the sensor cannot see
                weights[k] = 0.0
    normalise(weights)
    weighted_moments(weights, residuals, y, spread)
    copy(noise(observation), S)
    add_scaled(1.0, spread, S)
    if not judge(y, S, observation.threshold, innovation, matrix(m, m)):
        return
    cholesky(noise(observation), R_root)
    if not (lattice.kushner and kushner(masses, residuals, y, R_root, spread)):
        copy(frame_of(setup, estimate), prior)
        take_logs(masses, vector_at(lattice.logs, len(masses)))
        for _ in range(_MOST_ZOOMS):  # the new density may be far narrower than a cell of the old
            power = weigh(setup, estimate, observation, prior, R_root, True)
            if not zoom(setup, estimate) < 0.9 or power > _RESOLVED:
                break
        weigh(setup, estimate, observation, prior, R_root, False)
    summarise(setup, estimate)


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    """Skewness, then excess kurtosis: both are 0 for a Gaussian."""
    n, masses, points = setup.size, masses_of(setup, estimate), points_of(setup)
    lay_out(setup, frame_of(setup, estimate))
    for i in range(n):
        columns[i], columns[n + i], sigma = 0.0, -3.0, math.sqrt(covariance_of(setup, estimate)[i, i])
        for k in range(len(masses)):
            u = (points[k, i] - mean_of(setup, estimate)[i]) / sigma
            columns[i] += masses[k] * u * u * u
            columns[n + i] += masses[k] * u * u * u * u
