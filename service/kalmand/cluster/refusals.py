"""The verdicts for measurements that no Engine sees: those that a gateway sheds, or a worker sets aside."""

import numpy as np

from kalmand.tracking.plan import Plan
from kalmand_protocols import Batch, Message


def refused_verdicts(plan: Plan, batch: Batch) -> Message:
    """The columns of `gate/`."""
    rows, widths = len(batch), {"nis": (), "threshold": (), "residual": (plan.widest_sensor,), "z": (plan.axes,)}
    blanks = {name: np.full((rows, *width), np.nan) for name, width in widths.items()}
    return {"id": batch.id or [""] * rows, "t": batch.t, "status": ["refused"] * rows, **blanks, "sensor": batch.sensor}
