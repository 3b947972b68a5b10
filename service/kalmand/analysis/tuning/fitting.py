"""What both methods share: the problem, its answer, and the check that the data can give one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmand.analysis.tuning.residuals import Residuals, residuals_of
from kalmand.analysis.tuning.sample import Sample
from kalmand.analysis.tuning.unknowns import Subject, Unknown
from kalmand.estimation.parts import Floats
from kalmand_protocols import KalmandError

MOST_ROUNDS = 100
HIDDEN = 0.01
"""The information on a noise level's logarithm below which lowering it further changes nothing."""
_RESIDUALS_AN_UNKNOWN, _FEWEST_RESIDUALS = 10, 20
_CONFOUNDED = 1e-7
"""The least eigenvalue of the information, scaled to a unit diagonal."""

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Fit:
    values: Floats
    errors: Floats
    """Standard errors."""
    rounds: int
    converged: bool


@dataclass(frozen=True)
class Task:
    """Noise levels are fitted by their logarithms, which keeps them positive. A *point* is in those coordinates."""

    subject: Subject
    unknowns: list[Unknown]
    sample: Sample
    progress: Progress

    @property
    def is_noise(self) -> NDArray[np.bool_]:
        return np.array([unknown.power > 0 for unknown in self.unknowns])

    def point_of(self, values: Floats) -> Floats:
        return np.log(values, out=values.copy(), where=self.is_noise)

    def values_of(self, point: Floats) -> Floats:
        return np.exp(point, out=point.copy(), where=self.is_noise)

    def subject_at(self, point: Floats) -> Subject:
        return self.subject.at(self.unknowns, self.values_of(point))

    def residuals(self, point: Floats) -> Residuals:
        return residuals_of(self.subject_at(point), self.sample)

    def require_enough(self, count: int) -> None:
        needed = max(_RESIDUALS_AN_UNKNOWN * len(self.unknowns), _FEWEST_RESIDUALS)
        if count < needed:
            names = ", ".join(unknown.name for unknown in self.unknowns)
            raise KalmandError(
                f"too little data: {count} usable residuals, and fitting {names} needs at least {needed}. "
                "The first measurements of each track give none; record for longer"
            )

    def covariance(self, information: Floats) -> Floats:
        """The inverse, or an error that names the unknowns that the data do not separate."""
        names, scale = np.array([unknown.name for unknown in self.unknowns]), np.sqrt(np.diag(information))
        if not (scale > 0).all():
            idle = ", ".join(names[~(scale > 0)])
            raise KalmandError(f"these measurements do not depend on {idle}; hold that with --known")
        levels, directions = np.linalg.eigh(information / np.outer(scale, scale))
        if levels[0] < _CONFOUNDED:
            tied = " and ".join(names[np.abs(directions[:, 0]) > 0.05])
            raise KalmandError(
                f"{tied} cannot be told apart: a change in one is undone by a change in the rest. "
                "Hold one of them with --known, or add a sensor that separates them"
            )
        return (directions / levels) @ directions.T / np.outer(scale, scale)  # type: ignore[no-any-return]

    def answer(self, point: Floats, information: Floats, rounds: int, converged: bool) -> Fit:
        values, errors = self.values_of(point), np.sqrt(np.diag(self.covariance(information)))
        return Fit(values, np.where(self.is_noise, values * errors, errors), rounds, converged)
