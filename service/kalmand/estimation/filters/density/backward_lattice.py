"""The grid filter's smoother: a backward pass, on a lattice that follows the smoothed density."""

import math

from kalmand.estimation.filters.density import fokker_planck
from kalmand.estimation.filters.density.cloud import row
from kalmand.estimation.filters.density.lattice import (
    NEGLIGIBLE,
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
    whitening_axes,
)
from kalmand.estimation.filters.density.parents import (
    Parents,
    carry_parents,
    later_of,
    link_moments,
    match,
    matrix_of,
    parents_at,
    pull_back,
)
from kalmand.estimation.gaussian import covariance_of, mean_of, moments
from kalmand.estimation.interface import Setup, Step, Window
from kalmand.estimation.numerics.linalg import add_symmetric_product, cholesky, copy, fill
from kalmand.estimation.smoothers.backward import keep_if_wanted, step_in
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, matrix, matrix_at, vector, vector_at

_PARENT_SPREAD = 0.45  # cells squared: the least at which neighbours blend smoothly
_FAINT = 1e-7  # of the largest smoothed mass


@kernel
def drop_under(share: float, masses: Vector) -> None:
    least = share * normalise(masses)
    for k in range(len(masses)):
        masses[k] = masses[k] if masses[k] > least else 0.0
    normalise(masses)


@kernel
def carry(setup: Setup, estimate: Vector, t: float, dt: float, boost: float) -> None:
    lattice, n = lattice_at(setup.parameters), setup.size
    parents, cell, B = parents_at(lattice.parents), matrix(n, n), matrix(n, n)
    parents.count = lattice.count
    lay_out(setup, frame_of(setup, estimate))
    copy(points_of(setup), matrix_at(parents.means, parents.count, n))
    copy(masses_of(setup, estimate), vector_at(parents.filtered, parents.count))
    drop_under(NEGLIGIBLE, vector_at(parents.filtered, parents.count))
    cell_of(frame_of(setup, estimate), cell)
    fill(B, 0.0)
    add_symmetric_product(_PARENT_SPREAD, cell, cell, B)
    carry_parents(setup, parents, mean_of(setup, estimate), covariance_of(setup, estimate), B, t, dt, boost)


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, _, t, dt, boost = step
    carry(setup, before, t, dt, boost)
    link_moments(parents_at(lattice_at(setup.parameters).parents), mean_of(setup, before), x_next, P_next, cross)


@kernel
def deposit(mass: float, a: float, b: float, side: int, masses: Vector) -> None:
    """On the points around (a, b), keeping its mean. Two states use every other point, which is far quicker."""
    stride = 2 if len(masses) > side else 1
    for corner in range(4 if abs(a) + abs(b) < 4 * side else 0):
        i, j = stride * (math.floor(a / stride) + corner % 2), stride * (math.floor(b / stride) + corner // 2)
        if 0 <= i < side and 0 <= j < len(masses) // side:
            masses[j * side + i] += mass * (1.0 - abs(a - i) / stride) * (1.0 - abs(b - j) / stride)


@kernel
def gather(setup: Setup, parents: Parents, x: Vector, P: Matrix) -> None:
    """Put the smoothed density on a new lattice, by the three-point Gauss–Hermite rule for each parent."""
    n, side, smoothed = setup.size, lattice_at(setup.parameters).side, vector_at(parents.smoothed, parents.count)
    axes, frame, bounds, L, node = matrix(2, 3), matrix(2, 3), matrix(2, 2), matrix(n, n), matrix(1, n)
    means, (masses, points) = matrix_at(parents.means, parents.count, n), later_of(parents)
    drop_under(_FAINT, smoothed)
    whitening_axes(x, P, axes)
    clear_bounds(bounds)
    for k in range(len(smoothed)):
        if smoothed[k]:
            cholesky(matrix_of(parents, parents.spreads, k), L)
            centre, variance = place(axes, means, k), extents(axes, L)
            for i in range(n):
                include(bounds, i, centre[i], 2.5 * math.sqrt(variance[i]) + 1e-3)
    cover(setup, axes, bounds, frame)
    fill(masses, 0.0)
    for k in range(len(smoothed)):
        if smoothed[k]:
            cholesky(matrix_of(parents, parents.spreads, k), L)
            for index in range(3**n):
                mass = smoothed[k]
                copy(row(means, k), node)
                for j in range(n):
                    sign = (index // 3 if j else index % 3) - 1
                    mass *= 1.0 / 6.0 if sign else 2.0 / 3.0
                    for i in range(n):
                        node[0, i] += sign * math.sqrt(3.0) * L[i, j]
                a, b = place(frame, node, 0)
                deposit(mass, a, b, side, masses)
    lay_out(setup, frame)
    copy(points_of(setup), points)
    normalise(masses)
    match(masses, points, x, P)


@kernel
def smooth(setup: Setup, window: Window, states: Vector, covariances: Matrix) -> None:
    lattice, n = lattice_at(setup.parameters), setup.size
    parents, x, P = parents_at(lattice.parents), vector(n), matrix(n, n)
    between, (masses, points) = matrix_at(lattice.between, lattice.pieces, setup.estimate_size), later_of(parents)
    last, _, _, _, _ = step_in(setup, window, window.count - 1)
    lay_out(setup, frame_of(setup, last))
    copy(points_of(setup), points)
    fill(masses, 0.0)
    for k in range(len(masses)):
        deposit(masses_of(setup, last)[k], float(k % lattice.side), float(k // lattice.side), lattice.side, masses)
    drop_under(_FAINT, masses)
    moments(setup, last, x, P)
    match(masses, points, x, P)
    keep_if_wanted(window.count - 1, x, P, states, covariances)
    for k in range(window.count - 2, -1, -1):
        before, _, t, dt, boost = step_in(setup, window, k)
        pieces, h = lattice.pieces if dt else 0, dt / lattice.pieces
        copy(before, row(between, 0))
        for piece in range(1, pieces):
            copy(row(between, piece - 1), row(between, piece))
            fokker_planck.step(setup, row(between, piece), t + (piece - 1) * h, h, boost)
        for piece in range(pieces - 1, -1, -1):
            carry(setup, row(between, piece), t + piece * h, h, boost)
            pull_back(parents, x, P)
            gather(setup, parents, x, P)
        keep_if_wanted(k, x, P, states, covariances)
