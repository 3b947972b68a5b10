"""The filters, by the names that `--filter` takes. A module is imported, and compiled, only when it is used."""

from pkgutil import resolve_name

from kalmand.estimation.models.motion.kinematic import KINEMATIC
from kalmand.estimation.models.sensors.radar import RANGE, lacks
from kalmand.estimation.options import unknown_name
from kalmand.estimation.parts import Filter, Problem

FILTERS = {
    "auto": "auto.build:build",
    "adaptive": "adapting.adaptive:build",
    "imm": "adapting.imm:build",
    "mmae": "adapting.imm:build",
    "alpha-beta": "kalman.alpha_beta:build",
    "alpha-beta-gamma": "kalman.alpha_beta:build",
    "kalman": "kalman.standard:build",
    "maneuver": "kalman.standard:build",
    "information": "kalman.information:build",
    "general-kalman": "kalman.coloured_noise:build",
    "fading": "cautious.fading:build",
    "finite-memory": "cautious.finite_memory:build",
    "schmidt-epsilon": "cautious.schmidt_epsilon:build",
    "robustified": "cautious.robustified:build",
    "robust": "cautious.robust:build",
    "h-infinity": "cautious.h_infinity:build",
    "linearized": "kalman.linearized:build",
    "ekf": "kalman.standard:build",
    "iterated-ekf": "kalman.iterated:build",
    "least-squares": "kalman.iterated:build_least_squares",
    "conditional-mode": "moments.conditional_mode:build",
    "ukf": "moments.unscented:build",
    "second-order": "moments.second_order:build",
    "statistically-linearized": "moments.quadrature:build",
    "assumed-density": "moments.quadrature:build",
    "particle": "density.particle:build",
    "grid": "density.grid:build",
}
_SEEK_THE_STATE = ("iterated-ekf", "least-squares", "conditional-mode", "particle")


def build_filter(problem: Problem) -> Filter:
    if problem.filter not in FILTERS:
        raise unknown_name(problem.where.removesuffix("options") + "filter", problem.filter, FILTERS)
    built: Filter = resolve_name(f"{__name__}.{FILTERS[problem.filter]}")(problem)
    sites = {sensor.site for sensor in problem.sensors[1:]}
    triangulates = problem.motion.name in KINEMATIC and len(sites) > 1 and {RANGE} in map(lacks, problem.sensors)
    if (problem.motion.earth_centred or triangulates) and problem.filter not in _SEEK_THE_STATE:
        built = resolve_name(f"{__name__}.kalman.relinearising:relinearising")(built)
    return built
