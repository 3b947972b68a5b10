"""States as the flat columns that `run`, `smooth` and the bridges give."""

from collections.abc import Sequence

import numpy as np

from kalmand_protocols.columns import Floats


def state_column_names(names: Sequence[str]) -> list[str]:
    return [*names, *(f"sigma_{name}" for name in names)]


def state_columns(names: Sequence[str], state: Floats, cov: Floats, geodetic: bool) -> dict[str, Floats]:
    """A column for each state, and then one for each state's standard deviation."""
    sigma = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).clip(0))
    if geodetic:  # the covariance has east first, and the state latitude
        sigma[:, :2] = sigma[:, 1::-1].copy()
    return dict(zip(state_column_names(names), [*state.T, *sigma.T], strict=True))
