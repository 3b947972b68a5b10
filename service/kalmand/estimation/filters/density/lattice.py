"""A density of one or two states, as masses on a lattice that follows it.

Point (a, b) lies at `origin + frame @ (a, b)`. One state has a second axis of one point, so the same code serves.
"""

import math

from kalmand.estimation.filters.density.cloud import weighted_moments
from kalmand.estimation.gaussian import covariance_of, extra_of, mean_of
from kalmand.estimation.interface import Setup
from kalmand.estimation.numerics.linalg import cholesky, fill, set_identity
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Address, Matrix, Vector, address_of, matrix, matrix_at, record_at, vector_at

REACH = 7.0
"""A lattice covers what is no less likely than this many standard deviations of a Gaussian."""
NEGLIGIBLE = math.exp(-0.5 * REACH**2)
_FRAME = 6
_LOG_FLOOR = 1e-30


class Lattice:
    side: int
    count: int
    substeps: int
    linear: bool
    kushner: bool
    points: Address
    """Scratch, like the next three: a row for each point."""
    spreads: Address
    values: Address
    logs: Address
    parents: Address
    pieces: int
    between: Address
    """For smoothing: an estimate for each of the pieces that a step is cut into."""


lattice_at = record_at(Lattice)


@view
def frame_of(setup: Setup, estimate: Vector) -> Matrix:
    """The frame, then the origin as a third column."""
    return matrix_at(address_of(extra_of(setup, estimate)), 2, 3)


@view
def masses_of(setup: Setup, estimate: Vector) -> Vector:
    return vector_at(address_of(extra_of(setup, estimate)) + 8 * _FRAME, lattice_at(setup.parameters).count)


@view
def points_of(setup: Setup) -> Matrix:
    lattice = lattice_at(setup.parameters)
    return matrix_at(lattice.points, lattice.count, setup.size)


@kernel
def lay_out(setup: Setup, frame: Matrix) -> None:
    """Write the states of the points to `points_of`."""
    points, side = points_of(setup), lattice_at(setup.parameters).side
    for k in range(len(points)):
        for i in range(setup.size):
            points[k, i] = frame[i, 2] + frame[i, 0] * (k % side) + frame[i, 1] * (k // side)


@kernel
def normalise(masses: Vector) -> float:
    """Returns the largest."""
    total, largest = 0.0, 0.0
    for k in range(len(masses)):
        total, largest = total + masses[k], max(largest, masses[k])
    for k in range(len(masses)):
        masses[k] /= total
    return largest / total


@kernel
def summarise(setup: Setup, estimate: Vector) -> None:
    normalise(masses_of(setup, estimate))
    lay_out(setup, frame_of(setup, estimate))
    x, P = mean_of(setup, estimate), covariance_of(setup, estimate)
    weighted_moments(masses_of(setup, estimate), points_of(setup), x, P)


@kernel
def whitening_axes(mean: Vector, P: Matrix, axes: Matrix) -> None:
    """A frame at the mean in which P is the identity."""
    L = matrix(len(P), len(P))
    cholesky(P, L)
    fill(axes, 0.0)
    axes[1, 1] = 1.0
    for i in range(len(P)):
        axes[i, 2] = mean[i]
        for j in range(i + 1):
            axes[i, j] = L[i, j]
        axes[i, i] = max(L[i, i], 1e-7 * math.sqrt(P[i, i]), 1e-14 * abs(mean[i]), 1e-100)


@kernel
def along(frame: Matrix, first: float, second: float) -> tuple[float, float]:
    """A displacement in the frame's own steps."""
    area = frame[0, 0] * frame[1, 1] - frame[0, 1] * frame[1, 0]
    return (frame[1, 1] * first - frame[0, 1] * second) / area, (frame[0, 0] * second - frame[1, 0] * first) / area


@kernel
def place(frame: Matrix, points: Matrix, k: int) -> tuple[float, float]:
    return along(frame, points[k, 0] - frame[0, 2], points[k, 1] - frame[1, 2] if points.shape[1] > 1 else 0.0)


@kernel
def extents(frame: Matrix, A: Matrix) -> tuple[float, float]:
    """The variances along the frame's axes of the covariance A Aᵀ."""
    first, second = 0.0, 0.0
    for j in range(A.shape[1]):
        a, b = along(frame, A[0, j], A[1, j] if len(A) > 1 else 0.0)
        first, second = first + a * a, second + b * b
    return first, second


@kernel
def cell_of(frame: Matrix, cell: Matrix) -> None:
    set_identity(cell)
    for i in range(len(cell)):
        for j in range(len(cell)):
            cell[i, j] = frame[i, j]


@kernel
def cover(setup: Setup, axes: Matrix, bounds: Matrix, frame: Matrix) -> None:
    """The frame of the lattice that runs from bounds[i, 0] to bounds[i, 1] along each of the axes."""
    side = lattice_at(setup.parameters).side
    if setup.size == 1:
        bounds[1, 0], bounds[1, 1] = 0.0, side - 1.0
    for i in range(2):
        frame[i, 2] = axes[i, 2] + axes[i, 0] * bounds[0, 0] + axes[i, 1] * bounds[1, 0]
        for j in range(2):
            frame[i, j] = axes[i, j] * (bounds[j, 1] - bounds[j, 0]) / (side - 1)


@kernel
def clear_bounds(bounds: Matrix) -> None:
    bounds[0, 0] = bounds[1, 0] = math.inf
    bounds[0, 1] = bounds[1, 1] = -math.inf


@kernel
def include(bounds: Matrix, axis: int, centre: float, reach: float) -> None:
    bounds[axis, 0], bounds[axis, 1] = min(bounds[axis, 0], centre - reach), max(bounds[axis, 1], centre + reach)


@kernel
def take_logs(masses: Vector, logs: Vector) -> None:
    for k in range(len(masses)):
        logs[k] = math.log(max(masses[k], _LOG_FLOOR))


@kernel
def interpolate(logs: Vector, side: int, a: float, b: float) -> float:
    """By parabolas through the logarithms, which is exact for a Gaussian. −∞ off the lattice."""
    rows = len(logs) // side
    if not (-0.5 <= a <= side - 0.5 and -0.5 <= b <= rows - 0.5):
        return -math.inf
    i, j = min(max(int(a + 0.5), 1), side - 2), max(min(max(int(b + 0.5), 1), rows - 2), 0)
    u, v, value, largest = a - i, b - j, 0.0, -math.inf
    across = (0.5 * u * (u - 1.0), 1.0 - u * u, 0.5 * u * (u + 1.0))
    down = (0.5 * v * (v - 1.0), 1.0 - v * v, 0.5 * v * (v + 1.0))
    for r in range(3):
        for c in range(3):
            near = logs[(j + r - 1 if rows > 1 else 0) * side + i + c - 1]
            value, largest = value + down[r] * across[c] * near, max(largest, near)
    return min(value, largest + 1.0)  # a parabola overshoots beside a cliff
