"""Estimators on arrays, for the methods that are not live filters."""

from kalmand.estimation.classical.continuous import (
    ContinuousModel,
    SmoothedPath,
    kalman_bucy,
    steady_kalman_bucy,
)
from kalmand.estimation.classical.continuous_moments import continuous_moments
from kalmand.estimation.classical.discretisation import Discrete, discretise
from kalmand.estimation.classical.higher_moments import ScalarModel
from kalmand.estimation.classical.least_squares import RecursiveLeastSquares, least_squares, unbiased_gain
from kalmand.estimation.classical.reduced_order import reduced_order, steady_gain
from kalmand.estimation.classical.stochastic import simulate_sde
from kalmand.estimation.smoothers.chain import Chain, Estimates, Forward, kalman
from kalmand.estimation.smoothers.interval import (
    backward_filter,
    bryson_frazier,
    fixed_point,
    rts,
    smoothed_input,
    two_filter,
)

__all__ = [
    "Chain",
    "ContinuousModel",
    "Discrete",
    "Estimates",
    "Forward",
    "RecursiveLeastSquares",
    "ScalarModel",
    "SmoothedPath",
    "backward_filter",
    "bryson_frazier",
    "continuous_moments",
    "discretise",
    "fixed_point",
    "kalman",
    "kalman_bucy",
    "least_squares",
    "reduced_order",
    "rts",
    "simulate_sde",
    "smoothed_input",
    "steady_gain",
    "steady_kalman_bucy",
    "two_filter",
    "unbiased_gain",
]
