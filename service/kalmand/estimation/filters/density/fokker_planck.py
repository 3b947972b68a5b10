"""One step of the Fokker–Planck equation on a lattice: each mass follows the flow, and spreads as the noise there says.

A spread much under a cell would alias, so it is raised to that, and the masses are drawn together by as much. The
mean and covariance therefore suffer no numerical diffusion.
"""

import math

from kalmand.estimation.filters.density.cloud import row, weighted_moments
from kalmand.estimation.filters.density.lattice import (
    NEGLIGIBLE,
    along,
    cell_of,
    clear_bounds,
    cover,
    extents,
    frame_of,
    include,
    lattice_at,
    lay_out,
    masses_of,
    normalise,
    place,
    points_of,
    summarise,
    whitening_axes,
)
from kalmand.estimation.gaussian import mean_of
from kalmand.estimation.interface import Setup, call_linearise, dynamics_at
from kalmand.estimation.numerics.linalg import add_scaled, add_symmetric_product, cholesky, copy, fill, multiply
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, matrix_at, vector, vector_at

_LEAST_SPREAD = 0.45  # cells squared
_TAIL = 8.0  # standard deviations


@kernel
def follow_flow(
    setup: Setup, estimate: Vector, t: float, dt: float, boost: float, weights: Vector, mean_Q: Matrix
) -> None:
    """Move `points_of`, and note the root of each point's Q and the shape of its cell in `spreads`."""
    lattice, dynamics, n, points = (
        lattice_at(setup.parameters),
        dynamics_at(setup.dynamics),
        setup.size,
        points_of(setup),
    )
    x, x_next, F, Q, cell, start = (
        mean_of(setup, estimate),
        vector(n),
        matrix(n, n),
        matrix(n, n),
        matrix(n, n),
        vector(n),
    )
    root, moved_cell, least = matrix(n, n), matrix(n, n), NEGLIGIBLE * normalise(weights)
    lay_out(setup, frame_of(setup, estimate))
    cell_of(frame_of(setup, estimate), cell)
    fill(mean_Q, 0.0)
    known = False
    for k in range(len(weights)):
        if weights[k] < least:
            weights[k] = 0.0
            continue
        copy(row(points, k), start)
        if not (lattice.linear and known):
            call_linearise(dynamics.linearise, (dynamics, x if lattice.linear else start, t, dt, x_next, F, Q))
            add_scaled(boost - 1.0, Q, Q)
            cholesky(Q, root)
            multiply(F, cell, moved_cell)
            known = True
        for i in range(n):
            points[k, i] = x_next[i]
            for j in range(n if lattice.linear else 0):
                points[k, i] += F[i, j] * (start[j] - x[j])
            if not math.isfinite(points[k, i] + Q[i, i] + moved_cell[i, i]):
                weights[k] = 0.0
        copy(root, matrix_at(lattice.spreads + 64 * k, n, n))
        copy(moved_cell, matrix_at(lattice.spreads + 64 * k + 32, n, n))
        if weights[k]:
            add_scaled(weights[k], Q, mean_Q)


@kernel
def choose_axes(points: Matrix, weights: Vector, mean_Q: Matrix, axes: Matrix) -> None:
    """Axes along which both the noise and the new density are uncorrelated, so that each spreads on its own."""
    n = len(mean_Q)
    mean, P, root = vector(n), matrix(n, n), matrix(n, n)
    weighted_moments(weights, points, mean, P)
    add_scaled(1.0, mean_Q, P)
    whitening_axes(mean, P, axes)
    if n == 1:
        return
    cholesky(mean_Q, root)
    white, noise = matrix(2, 2), matrix(2, 2)
    for j in range(2):
        white[0, j], white[1, j] = along(axes, root[0, j], root[1, j])
    fill(noise, 0.0)
    add_symmetric_product(1.0, white, white, noise)
    angle = 0.5 * math.atan2(2.0 * noise[0, 1], noise[0, 0] - noise[1, 1])
    c, s = math.cos(angle), math.sin(angle)
    for i in range(2):
        axes[i, 0], axes[i, 1] = c * axes[i, 0] + s * axes[i, 1], c * axes[i, 1] - s * axes[i, 0]


@kernel
def bell(centre: float, variance: float, values: Vector) -> tuple[int, int]:
    """A Gaussian at the whole numbers from the first result up to the second."""
    reach = _TAIL * math.sqrt(variance)
    if not (centre + reach > 0.0 and centre - reach < len(values)):
        return 0, 0
    first, end = int(max(centre - reach + 1.0, 0.0)), int(min(centre + reach + 1.0, len(values)))
    value = math.exp(-0.5 * (first - centre) ** 2 / variance) / math.sqrt(variance)
    ratio, change = math.exp(-(first - centre + 0.5) / variance), math.exp(-1.0 / variance)
    for i in range(first, end):
        values[i], value, ratio = value, value * ratio, ratio * change
    return first, end


@kernel
def step(setup: Setup, estimate: Vector, t: float, dt: float, boost: float) -> None:
    lattice, n, points = lattice_at(setup.parameters), setup.size, points_of(setup)
    masses, frame, weights = (
        masses_of(setup, estimate),
        frame_of(setup, estimate),
        vector_at(lattice.values, len(points)),
    )
    mean_Q, axes, bounds = matrix(n, n), matrix(2, 3), matrix(2, 2)
    copy(masses, weights)
    follow_flow(setup, estimate, t, dt, boost, weights, mean_Q)
    least = NEGLIGIBLE * normalise(weights)
    choose_axes(points, weights, mean_Q, axes)
    clear_bounds(bounds)
    for k in range(len(weights)):
        if weights[k] > least:
            centre, noise = place(axes, points, k), extents(axes, matrix_at(lattice.spreads + 64 * k, n, n))
            for i in range(n):
                include(bounds, i, centre[i], math.sqrt(2.0 * math.log(weights[k] / least) * (noise[i] + 1e-6)))
    cover(setup, axes, bounds, frame)

    # From here on, in cells of the new lattice. Each point's row of `spreads` becomes the variances it is given.
    spreads, mean, squares, excess = matrix_at(lattice.spreads, len(points), 8), vector(2), vector(2), vector(2)
    for i in range(2):
        mean[i], squares[i], excess[i] = along(frame, axes[0, 2] - frame[0, 2], axes[1, 2] - frame[1, 2])[i], 0.0, 0.0
    for k in range(len(weights)):
        if weights[k]:
            centre, noise = place(frame, points, k), extents(frame, matrix_at(lattice.spreads + 64 * k, n, n))
            cell = extents(frame, matrix_at(lattice.spreads + 64 * k + 32, n, n))
            for i in range(n):
                points[k, i], spreads[k, i] = centre[i] - mean[i], max(noise[i], _LEAST_SPREAD * max(cell[i], 1.0))
                squares[i] += weights[k] * points[k, i] ** 2
                excess[i] += weights[k] * (spreads[k, i] - noise[i])
    kept, across, down = vector(2), vector(lattice.side), vector(lattice.side)
    for i in range(n):
        kept[i] = math.sqrt(1.0 - excess[i] / squares[i]) if excess[i] < squares[i] else 0.0
    fill(masses, 0.0)
    down[0], top, bottom = 1.0, 0, 1
    for k in range(len(weights)):
        if weights[k]:
            left, right = bell(mean[0] + kept[0] * points[k, 0], spreads[k, 0], across)
            if n > 1:
                top, bottom = bell(mean[1] + kept[1] * points[k, 1], spreads[k, 1], down)
            for b in range(top, bottom):
                target = vector_at(address_of(masses) + 8 * (b * lattice.side + left), right - left)
                add_scaled(weights[k] * down[b], vector_at(address_of(across) + 8 * left, right - left), target)
    summarise(setup, estimate)
