"""Independent results to compare with: FilterPy for filtering and smoothing, SciPy for discretising."""

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import expm


def van_loan(A, dt, q, axes):
    """F and Q when white noise of density q drives the last state of ẋ = A x, on each axis."""
    n = len(A)
    noise = np.zeros((n, n))
    noise[-1, -1] = q
    block = expm(np.block([[-A, noise], [np.zeros((n, n)), A.T]]) * dt)
    F = block[n:, n:].T
    return np.kron(F, np.eye(axes)), np.kron(F @ block[:n, n:], np.eye(axes))


CONSTANT_VELOCITY, CONSTANT_ACCELERATION = np.eye(2, k=1), np.eye(3, k=1)


class Reference:
    """FilterPy's Kalman filter over one track, started as kalmand documents. `q` and `R` may vary by step."""

    def __init__(self, t, z, q, R, A=CONSTANT_VELOCITY, skip=()):
        n, axes = z.shape
        size = len(A) * axes
        q, R = np.broadcast_to(q, n), np.broadcast_to(R * np.eye(axes) if np.ndim(R) == 0 else R, (n, axes, axes))
        self.filter = kf = KalmanFilter(size, axes)
        kf.x, kf.H = np.r_[z[0], np.zeros(size - axes)], np.eye(axes, size)
        kf.P = np.diag(np.repeat([1.0, 300.0**2, 30.0**2][: len(A)], axes))
        kf.P[:axes, :axes] = R[0]
        steps = [(kf.x.copy(), kf.P.copy(), np.eye(size), np.zeros((size, size)), np.full(axes, np.nan))]
        for k in range(1, n):
            F, Q = van_loan(A, t[k] - t[k - 1], q[k], axes)
            kf.predict(F=F, Q=Q)
            whitened = np.linalg.solve(np.linalg.cholesky(kf.P[:axes, :axes] + R[k]), z[k] - kf.x[:axes])
            if k not in skip:
                kf.update(z[k], R=R[k])
            steps.append((kf.x.copy(), kf.P.copy(), F, Q, whitened))
        self.x, self.P, self.F, self.Q, self.whitened = map(np.array, zip(*steps, strict=True))

    def smoothed(self, k, last):
        """The RTS mean and covariance at k, from the data up to `last`."""
        span = slice(k, min(last, len(self.x) - 1) + 1)
        x, P, *_ = self.filter.rts_smoother(self.x[span], self.P[span], self.F[span], self.Q[span])
        return x[0], P[0]


def assert_close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
