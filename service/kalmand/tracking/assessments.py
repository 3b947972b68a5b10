"""The columns of the `whiteness` topic, from the rows that the kernels write."""

from typing import Any

import numpy as np

from kalmand.estimation.diagnostics import advice, whiteness
from kalmand.tracking.plan import Plan
from kalmand_protocols.columns import Floats

_PLAIN_FILTERS = ("kalman", "maneuver", "information", "ekf", "ukf", "iterated-ekf")
"""Those whose gain follows from q and sigma alone."""


def whiteness_columns(plan: Plan, tests: Floats) -> dict[str, Any]:
    is_mistuned = tests[:, whiteness.MISTUNED] > 0
    texts = iter(advice_for(plan, tests[is_mistuned]))
    return {
        "samples": tests[:, whiteness.SAMPLES].astype(np.int64),
        "autocorrelation": tests[:, whiteness.AUTOCORRELATION :],
        "p_value": tests[:, whiteness.P_VALUE],
        "outside_fraction": tests[:, whiteness.OUTSIDE_FRACTION],
        "mean_nis": tests[:, whiteness.MEAN_NIS],
        "white": tests[:, whiteness.P_VALUE] >= plan.settings.whiteness.level,
        "mistuned": is_mistuned,
        "advice": [next(texts) if flag else "" for flag in is_mistuned.tolist()],
    }


def advice_for(plan: Plan, tests: Floats) -> list[str]:
    """For tests that found the filter mistuned."""
    nis = tests[:, whiteness.MEAN_NIS] / tests[:, whiteness.AXES]
    pairs = list(zip(nis.tolist(), tests[:, whiteness.AUTOCORRELATION].tolist(), strict=True))
    if plan.filter.estimates_noise:
        is_given = any(sensor.noise_given for sensor in (plan.default_sensor, *plan.sensors.values()))
        return [advice.adapting_filter_advice(*pair, is_given) for pair in pairs]
    order, step, variance = (
        advice.ORDERS.get(plan.filter.motion.name, 0),
        *tests.T[[whiteness.STEP, whiteness.VARIANCE]],
    )
    is_plain = order > 0 and plan.settings.filter in _PLAIN_FILTERS and plan.filter.motion.q > 0
    known = np.flatnonzero(is_plain & (step > 0) & (variance > 0) & (nis > 0))
    estimated = {}
    if len(known):
        correlations = np.insert(tests[known, whiteness.AUTOCORRELATION :], 0, 1.0, axis=1)
        samples = tests[known, whiteness.SAMPLES] * tests[known, whiteness.AXES]
        index = plan.filter.motion.q * step[known] ** (2 * order - 1) / variance[known]
        texts = advice.fixed_filter_advice(
            nis[known, np.newaxis] * correlations, samples, index, order, plan.settings.gate != "off"
        )
        estimated = dict(zip(known.tolist(), texts, strict=True))
    return [estimated.get(row) or advice.general_advice(*pair) for row, pair in enumerate(pairs)]
