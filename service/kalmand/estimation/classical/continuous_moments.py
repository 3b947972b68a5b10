"""Second-order and assumed-density filters for a measurement that is a function of time.

They approximate the expectations in Kushner's equations for the mean and covariance. With e = x − x̂ and ν = z − E h:

    dx̂ = E f + Cov(x, h) R⁻¹ ν
    dP = Cov(x, f) + Cov(f, x) + E[G Q Gᵀ] − Cov(x, h) R⁻¹ Cov(h, x) + E[e eᵀ (h − E h)ᵀ] R⁻¹ ν
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmand.estimation.classical.continuous import Field, Signal
from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.chain import Estimates

Form = Literal["gaussian", "truncated", "assumed-density"]
_STEP = 0.01  # standard deviations
_POINTS_BY_STATES = {1: 20, 2: 10, 3: 5}


class _Fit(NamedTuple):
    """Of a function g of x̂ + L ξ, for standard normal ξ."""

    mean: Floats
    slope: Floats
    """E[g ξᵀ]"""
    curvature: Floats
    """E[(g − E g) ξ ξᵀ]"""
    square: Floats
    """E[g gᵀ]"""


def continuous_moments(
    z: Signal,
    times: ArrayLike,
    *,
    f: Field,
    h: Field,
    Q: ArrayLike,
    R: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    G: Field | None = None,
    form: Form = "gaussian",
    modified: bool = False,
) -> Estimates:
    """For dx = f dt + G dβ and z = h + v, where Q and R are densities. `modified` drops the term that ν drives in P.

    The equations are Itô's, so they take Euler's steps from each of `times` to the next. Keep those short. z(t) is the
    signal's mean over the step that begins at t.
    """
    if form not in ("gaussian", "truncated", "assumed-density"):
        raise ValueError(f"form should be gaussian, truncated or assumed-density, not {form!r}")
    mesh, x, P = np.asarray(times, float), np.atleast_1d(np.asarray(x0, float)), np.atleast_2d(np.asarray(P0, float))
    if mesh.ndim != 1 or not (np.diff(mesh) > 0).all():
        raise ValueError("times should be numbers that rise")
    n, density, weight, path = len(x), np.atleast_2d(Q), np.linalg.inv(np.atleast_2d(R)), [(x, P)]
    for t, dt in zip(mesh.tolist(), np.diff(mesh).tolist(), strict=False):
        try:
            L = np.linalg.cholesky(P)
        except np.linalg.LinAlgError:
            raise ArithmeticError(f"P is not positive at t = {t:g}; try shorter steps, or modified=True") from None
        motion, sensor, noise = _fit(f, x, L, t, form), _fit(h, x, L, t, form), density
        if G is not None:
            square = _fit(G, x, L, t, form).square.reshape(n, len(density), n, len(density))
            noise = np.einsum("iajb,ab->ij", square, density)
        cross, pull = L @ sensor.slope.T, weight @ (np.atleast_1d(z(t)) - sensor.mean)
        half = motion.slope @ L.T + (noise - cross @ weight @ cross.T) / 2
        if not modified:
            half += L @ np.tensordot(pull, sensor.curvature, 1) @ L.T / 2
        x, P = x + dt * (motion.mean + cross @ pull), P + dt * (half + half.T)
        path.append((x, P))
    return Estimates(*map(np.array, zip(*path, strict=True)))


def _fit(function: Field, x: Floats, L: Floats, t: float, form: Form) -> _Fit:
    def g(points: Floats) -> Floats:
        return np.array([np.ravel(function(x + L @ point, t)) for point in points], float)

    return _by_quadrature(g, len(x)) if form == "assumed-density" else _by_series(g, len(x), form == "truncated")


def _by_quadrature(g: Callable[[Floats], Floats], n: int) -> _Fit:
    points, weights = _rule(n)
    values = g(points)
    weighted, mean = values.T * weights, weights @ values
    curvature = np.einsum("kp,pi,pj->kij", weighted - np.outer(mean, weights), points, points)
    return _Fit(mean, weighted @ points, curvature, weighted @ values)


@cache
def _rule(n: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_POINTS_BY_STATES.get(n, 3))
    places = np.array(list(itertools.product(range(len(nodes)), repeat=n)))
    return nodes[places], (weights / weights.sum())[places].prod(axis=1)


def _by_series(g: Callable[[Floats], Floats], n: int, truncated: bool) -> _Fit:
    """`truncated` takes the fourth moments as 0, and not as a Gaussian's."""
    axes, centre = _STEP * np.eye(n), g(np.zeros((1, n)))[0]
    slope = (g(axes) - g(-axes)).T / (2 * _STEP)
    sums, differences = ((axes[:, np.newaxis] + sign * axes).reshape(-1, n) for sign in (1, -1))
    second = (g(sums) + g(-sums) - g(differences) - g(-differences)).T.reshape(-1, n, n) / (4 * _STEP**2)
    bias = np.trace(second, axis1=1, axis2=2) / 2
    square = np.outer(centre + bias, centre + bias) + slope @ slope.T
    if truncated:
        return _Fit(centre + bias, slope, -np.multiply.outer(bias, np.eye(n)), square - np.outer(bias, bias))
    return _Fit(centre + bias, slope, second, square + np.einsum("aij,bij->ab", second, second) / 2)
