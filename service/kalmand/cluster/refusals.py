"""Verdicts for measurements that no Engine will see."""

import numpy as np

from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Results, new_verdicts
from kalmand_protocols import Batch, Message, Status


def refused_verdicts(plan: Plan, batch: Batch) -> Message:
    """The columns of `gate/`."""
    results, z = Results(plan, []), np.full((len(batch), plan.axes), np.nan)
    results.verdicts = rows = new_verdicts(plan, batch.id or [""] * len(batch), batch.t, batch.sensor, z, 0)
    rows.status[:], rows.scalars[:], rows.residual[:] = Status.REFUSED, np.nan, np.nan
    return results.gate
