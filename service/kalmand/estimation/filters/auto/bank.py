"""How `auto` keeps an estimate: a bank of four interacting filters for x and y, and another for z.

A bank has n = 1 or 2 axes, and 3n states in the order position, velocity, acceleration. Its modes are the lanes of
every number. Height has its own bank because its noise and its motion have little to do with those in the plane.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.adaptation.track_noise import TrackNoise
from kalmand.estimation.filters.auto.ladder import Ladder
from kalmand.jit.decorators import inline, view
from kalmand.jit.lanes import LANE_BYTES, LANES, LaneArray, Lanes, lanes_at, total
from kalmand.jit.memory import Address, Matrix, Vector, address_of, dtype_of, record_at

Pair = Annotated[NDArray[np.float64], "2f8"]
YOUNG = 8.0
"""Positions, during which the scales are mostly a guess."""
_HEADING_DOUBT = 3.0


class Rules:
    """What `auto` was told."""

    log_q: float
    """NaN when q is to be found."""
    in_metres: bool
    """True for a geodetic profile, where the model's prior and the default noise mean something."""
    speed_variance: float


class Bank:
    """The head of a bank. The probabilities, means and packed covariances of its modes follow it."""

    ladder: Ladder
    noise: TrackNoise
    positions: float
    """How many different ones were used."""
    unaimed: float
    """1 until a second position gives a velocity. The modes hold none, so that no prior has to suit the scale."""
    waited: float
    """The time since a position was used."""
    last_position: Pair
    misses: float
    """Rejections in a row."""
    miss_rate: float
    wild_rate: float
    """Of rejections that came to nothing."""
    growing_misses: float
    """In a row, each further out in the direction of the one before."""
    last_miss: Pair
    last_whitened: Pair
    correlation: float
    """Of each residual with the one before, lately."""
    last_velocity: Pair
    swerve: Pair
    """The change of velocity over the last few response times."""
    usual_log_variance: float
    """Of the velocity."""


rules_at, bank_at = record_at(Rules), record_at(Bank)
HEAD_BYTES = dtype_of(Bank).itemsize
PLANE_BYTES = HEAD_BYTES + LANE_BYTES * (1 + 6 + 21)
PLANE_SIZE = PLANE_BYTES // 8


def layout_of(axes: int) -> dict[str, tuple[int, ...]]:
    layout: dict[str, tuple[int, ...]] = {}
    for name, n in {1: [("line", 1)], 2: [("plane", 2)], 3: [("plane", 2), ("height", 1)]}[axes]:
        layout[f"{name}_scales"] = (HEAD_BYTES // 8,)
        layout[f"{name}_probabilities"] = (LANES,)
        layout[f"{name}_means"] = (3 * n, LANES)
        layout[f"{name}_covariances"] = (3 * n * (3 * n + 1) // 2, LANES)
    return layout


@inline
def bank_count(axes: int) -> int:
    return 2 if axes == 3 else 1


@inline
def bank_axes(axes: int, index: int) -> int:
    return 2 if axes > 1 and index == 0 else 1


@inline
def bank_of(estimate: Vector, index: int) -> Bank:
    return bank_at(address_of(estimate) + index * PLANE_BYTES)


@inline
def state_index(axes: int, index: int, n: int, i: int) -> int:
    """Where a bank's i-th state stands among all states."""
    return (i >> (n - 1)) * axes + 2 * index + (i & (n - 1))


@inline
def packed(i: int, j: int) -> int:
    return (i * (i + 1) >> 1) + j if j <= i else (j * (j + 1) >> 1) + i


@inline
def modes_address(bank: Bank) -> Address:
    return address_of(bank) + HEAD_BYTES


@view
def modes_of(bank: Bank, n: int) -> tuple[LaneArray, LaneArray, LaneArray]:
    """The probability (an array of one), the mean and the packed covariance."""
    at, size = modes_address(bank), 3 * n
    return (
        lanes_at(at, 1),
        lanes_at(at + LANE_BYTES, size),
        lanes_at(at + LANE_BYTES * (1 + size), size * (size + 1) >> 1),
    )


@inline
def blended(weight: Lanes, value: Lanes) -> float:
    """The weighted mean. Summing differences keeps it exact where the modes agree, however large the value."""
    rough = total(weight * value)
    return rough + total(weight * (value - rough))


@inline
def combine(bank: Bank, n: int, axes: int, index: int, x: Vector, P: Matrix) -> None:
    """The mean and covariance over the modes, into the bank's places among all states."""
    probability, mean, covariance = modes_of(bank, n)
    weight = probability[0]
    for i in range(3 * n):
        a = state_index(axes, index, n, i)
        x[a] = blended(weight, mean[i])
        apart = mean[i] - x[a]
        for j in range(i + 1):
            b = state_index(axes, index, n, j)
            P[a, b] = P[b, a] = total(weight * (covariance[packed(i, j)] + apart * (mean[j] - x[b])))


@inline
def heading(bank: Bank) -> tuple[float, float, float]:
    """For two axes: the velocity, and its square plus a multiple of its variance, by which to divide."""
    probability, mean, covariance = modes_of(bank, 2)
    weight = probability[0]
    vx, vy = total(weight * mean[2]), total(weight * mean[3])
    dx, dy = mean[2] - vx, mean[3] - vy
    variance = total(weight * (covariance[packed(2, 2)] + covariance[packed(3, 3)] + dx * dx + dy * dy))
    return vx, vy, vx * vx + vy * vy + _HEADING_DOUBT * variance + 1e-300


@inline
def scale_covariance(bank: Bank, n: int, factor: Lanes) -> None:
    covariance = modes_of(bank, n)[2]
    for k in range(len(covariance)):
        covariance[k] *= factor
