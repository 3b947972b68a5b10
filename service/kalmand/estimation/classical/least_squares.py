"""A constant x from z = H x + v, all at once or row by row."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.chain import Estimates

_ROUNDING = 1e-13


def least_squares(H: ArrayLike, z: ArrayLike, R: ArrayLike = 1.0) -> Estimates:
    """Weighted by R⁻¹, where R is one variance, one for each row, or a covariance matrix."""
    fit = RecursiveLeastSquares(np.atleast_2d(H).shape[1])
    fit.add(H, z, R)
    return fit.estimate()


def unbiased_gain(H: ArrayLike, R: ArrayLike = 1.0) -> Floats:
    """The G with G H = I for which G z has the least variance."""
    design = np.atleast_2d(np.asarray(H, float))
    whitening = _whitened(np.eye(len(design)), R)
    return np.asarray(least_squares(design, np.zeros(len(design)), R).cov @ (whitening @ design).T @ whitening)


class RecursiveLeastSquares:
    """Keeps a triangular root of the information, so it needs no prior and equals the batch fit at every step."""

    def __init__(self, size: int, forgetting: float = 1.0) -> None:
        """Each `add` multiplies the weight of all before it by `forgetting`."""
        if not 0 < forgetting <= 1:
            raise ValueError(f"forgetting = {forgetting}: should be above 0 and at most 1")
        self._root, self._kept = np.zeros((size, size + 1)), np.sqrt(forgetting)

    def add(self, H: ArrayLike, z: ArrayLike, R: ArrayLike = 1.0) -> None:
        """One row of H and its number, or several."""
        rows = _whitened(np.column_stack([np.atleast_2d(H), np.atleast_1d(z)]).astype(float), R)
        if rows.shape[1] != self._root.shape[1] or not np.isfinite(rows).all():
            raise ValueError(f"H should have {len(self._root)} columns, and H, z and R should be finite")
        self._root[:] = np.linalg.qr(np.vstack([self._kept * self._root, rows]), mode="r")[: len(self._root)]

    @property
    def determined(self) -> bool:
        root = self._root[:, :-1]
        return bool((abs(np.diag(root)) > _ROUNDING * np.linalg.norm(root, axis=0)).all())

    def estimate(self) -> Estimates:
        if not self.determined:
            raise ValueError("the measurements do not determine every element of x")
        inverse = solve_triangular(self._root[:, :-1], np.eye(len(self._root)))
        return Estimates(inverse @ self._root[:, -1], inverse @ inverse.T)


def _whitened(rows: Floats, R: ArrayLike) -> Floats:
    noise = np.asarray(R, float)
    if noise.ndim == 2:
        return np.asarray(solve_triangular(np.linalg.cholesky(noise), rows, lower=True))
    if not (noise > 0).all():
        raise ValueError("the variances in R should be above 0")
    return np.asarray(rows / np.sqrt(noise).reshape(-1, 1))
