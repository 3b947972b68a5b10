"""The Kalman filter's residuals on a sample, and how white they are."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from kalmand.analysis.tuning.sample import Sample, run_plan
from kalmand.analysis.tuning.unknowns import Subject
from kalmand.estimation.adaptation.residual_probe import residual_probe
from kalmand.estimation.filters.kalman import relinearising
from kalmand.estimation.parts import Floats
from kalmand_protocols import Status

LAGS = 40


@dataclass(frozen=True)
class Whiteness:
    autocorrelation: Floats
    """At lags from 1, over all components and stretches."""
    band: Floats
    """Within which 95% of those lie for white residuals."""
    p_value: float
    """Of the Box–Pierce sum, each lag weighted by the pairs that it has."""
    mean_nis: float
    """A component; 1 is right."""

    @property
    def outside_fraction(self) -> float:
        return float(np.mean(np.abs(self.autocorrelation) > self.band)) if len(self.band) else 0.0


@dataclass(frozen=True)
class Residuals:
    """A row for each of the sample's, and a column for each component; NaN where there is nothing to count."""

    whitened: Floats
    sigma: Floats
    """Of each component, given the past and the components before it."""

    @property
    def count(self) -> int:
        return int(np.isfinite(self.whitened).sum())

    @property
    def log_likelihood(self) -> float:
        return -float(np.nansum(0.5 * self.whitened**2 + np.log(self.sigma * np.sqrt(2 * np.pi))))

    def covariance_at(self, sample: Sample, lag: int) -> tuple[Floats, Floats]:
        """The mean of w(k) w(k − lag)ᵀ within stretches, and the number of pairs behind each element."""
        rows = np.flatnonzero(sample.age >= lag)
        late, early = self.whitened[rows], self.whitened[rows - lag]
        pairs = np.isfinite(late).T.astype(float) @ np.isfinite(early)
        return np.nan_to_num(late).T @ np.nan_to_num(early) / np.maximum(pairs, 1), pairs

    def whiteness(self, sample: Sample) -> Whiteness:
        sums, pairs = np.array(
            [
                (np.trace(mean * n), np.trace(n))
                for mean, n in (self.covariance_at(sample, lag) for lag in range(LAGS + 1))
            ]
        ).T
        variance, has_pairs = sums[0] / max(pairs[0], 1), np.flatnonzero(pairs[1:]) + 1
        autocorrelation = sums[has_pairs] / pairs[has_pairs] / (variance or 1.0)
        p_value = chdtrc(len(has_pairs), np.sum(pairs[has_pairs] * autocorrelation**2))
        return Whiteness(autocorrelation, 1.96 / np.sqrt(pairs[has_pairs]), float(p_value), float(variance))


def residuals_of(subject: Subject, sample: Sample) -> Residuals:
    plan = subject.plan(gate="off")
    motion = plan.filter.motion
    width = max(plan.widest_sensor, 2 * motion.axes if sample.batch.velocity is not None else 0)
    probe = residual_probe(motion, width)
    if plan.filter.update is relinearising.update:
        probe = relinearising.relinearising(probe)
    _, _, verdicts = run_plan(replace(plan, filter=probe), sample.batch)
    whitened, sigma = verdicts.extra[:, :width], verdicts.extra[:, width:]
    broke_down = (verdicts.status != Status.ACCEPTED) & (sample.age > 0)
    counts = (sigma > 0) & (~sample.wild & ~broke_down & (sample.age >= subject.starting))[:, None]
    return Residuals(np.where(counts, whitened, np.nan), np.where(counts, sigma, np.nan))
