"""The filters, by the names that `--filter` takes. A module is imported, and compiled, only when it is used."""

from pkgutil import resolve_name

from kalmand.estimation.options import unknown_name
from kalmand.estimation.parts import Filter, Problem

FILTERS = {
    "auto": "auto:build",
    "adaptive": "adaptive:build",
    "imm": "imm:build",
    "mmae": "imm:build",
    "alpha-beta": "alpha_beta:build",
    "alpha-beta-gamma": "alpha_beta:build",
    "kalman": "kalman:build",
    "maneuver": "kalman:build",
    "information": "information:build",
    "general-kalman": "general_kalman:build",
    "fading": "fading:build",
    "finite-memory": "finite_memory:build",
    "schmidt-epsilon": "schmidt_epsilon:build",
    "robustified": "robustified:build",
    "robust": "robust:build",
    "h-infinity": "h_infinity:build",
    "linearized": "linearized:build",
    "ekf": "kalman:build",
    "iterated-ekf": "iterated:build",
    "least-squares": "iterated:build_least_squares",
    "conditional-mode": "conditional_mode:build",
    "ukf": "unscented:build",
    "second-order": "second_order:build",
    "statistically-linearized": "quadrature:build",
    "assumed-density": "quadrature:build",
    "particle": "particle:build",
    "grid": "grid:build",
}


def build_filter(problem: Problem) -> Filter:
    if problem.filter not in FILTERS:
        raise unknown_name(problem.where.removesuffix("options") + "filter", problem.filter, FILTERS)
    built: Filter = resolve_name(f"{__name__}.{FILTERS[problem.filter]}")(problem)
    return built
