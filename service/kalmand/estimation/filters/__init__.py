"""The filters, by the names that `--filter` takes. A module is imported, and compiled, only when it is used."""

from pkgutil import resolve_name

from kalmand.estimation.options import unknown_name
from kalmand.estimation.parts import Filter, Problem

FILTERS = {
    "alpha-beta": "alpha_beta:build",
    "alpha-beta-gamma": "alpha_beta:build",
    "kalman": "kalman:build",
    "maneuver": "kalman:build",
    "ekf": "kalman:build",
}


def build_filter(problem: Problem) -> Filter:
    if problem.filter not in FILTERS:
        raise unknown_name(problem.where.removesuffix("options") + "filter", problem.filter, FILTERS)
    built: Filter = resolve_name(f"{__name__}.{FILTERS[problem.filter]}")(problem)
    return built
