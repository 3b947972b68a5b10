"""The Kalman filter. With a nonlinear model or sensor it linearises at its estimate, which makes it the EKF."""

from kalmand.estimation.filters.adapting import parameters
from kalmand.estimation.filters.cautious.fading import GuardOptions, guarded_filter
from kalmand.estimation.filters.kalman import constant_gain, coupled_axes
from kalmand.estimation.filters.kalman.separable import separable_filter
from kalmand.estimation.gaussian import gaussian_filter
from kalmand.estimation.parts import Filter, Problem


def build(problem: Problem) -> Filter:
    if "unknown" in problem.values:
        return parameters.build(problem)
    if "gain" in problem.values:
        return constant_gain.build(problem)
    if problem.values:
        return guarded_filter(problem, problem.options(GuardOptions))
    if problem.motion.name == "constant-velocity" and all(sensor.measure is None for sensor in problem.sensors):
        return separable_filter(problem.motion)
    if problem.motion.name == "constant-velocity":
        return gaussian_filter(problem.motion, predict=coupled_axes.predict, update=coupled_axes.update)
    return gaussian_filter(problem.motion)
