"""A recording with hours between fixes would otherwise start a new track at every row."""

from typing import TYPE_CHECKING

import numpy as np

from kalmand_clients.notices import notify
from kalmand_protocols import Batch

if TYPE_CHECKING:
    from kalmand.config import Config

_LEAST_STEPS, _SLOW_SHARE, _STEPS_A_TIMEOUT = 3, 0.5, 20


def with_fitting_timeout(config: "Config", sample: Batch) -> "Config":
    """Raises the default timeout, and says so, if the user set none and the usual step comes near it."""
    if "timeout" in config.defaults.model_fields_set:
        return config
    tracks = np.unique(np.array(sample.id, object), return_inverse=True)[1] if sample.id else np.zeros(len(sample))
    order = np.lexsort((sample.t, tracks))
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(sample.t[order])[np.diff(tracks[order]) == 0]
    steps = steps[(steps > 0) & (steps < 1e15)]
    if len(steps) < _LEAST_STEPS or (usual := float(np.median(steps))) < _SLOW_SHARE * config.defaults.timeout:
        return config
    notify(f"a fix comes about every {usual:g} s, so timeout = {_STEPS_A_TIMEOUT * usual:g} (a daemon needs that set)")
    return config.changed(defaults={"timeout": _STEPS_A_TIMEOUT * usual})
