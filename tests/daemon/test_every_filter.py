import asyncio

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.estimation.filters import FILTERS
from kalmand_clients import AsyncPublisher, AsyncSubscriber
from tests.support import wander
from tests.tracking.scenes import assert_same_results, join_columns


@pytest.mark.parametrize("filter", FILTERS)
async def test_through_the_daemon_and_through_a_snapshot_and_restore(filter, daemon, tmp_path):
    t, truth, z = wander(1, 60, axes=1, sigma=2)
    z[25] += 1e4
    rows = np.r_[:40, 42, 40, 41, 43:60]
    batch = Batch.of(id=["a"] * 60, t=t[rows], z=z[rows])
    defaults = {"filter": filter, "q": 1.0, "sigma": 2.0}
    built = Engine(**defaults).plans["line"].filter
    defaults["lag"] = 3 if built.link or built.smooth else 0
    received = {"estimate": [], "gate": [], "smoothed": [], "whiteness": []}
    for part in (batch.take(slice(33)), batch.take(slice(33, None))):
        running = await daemon(defaults=defaults, daemon={"state_dir": str(tmp_path)})
        settings = running.config.daemon
        async with AsyncSubscriber(settings.results, [f"{kind}/" for kind in received]) as subscriber:
            async with AsyncPublisher(settings.measurements) as publisher:
                await publisher.send_batch(part)
            while (result := await subscriber.receive(30)).kind != "whiteness":
                received[result.kind].append(result.message)
            received["whiteness"].append(result.message)
        running.stopping.set()
        await asyncio.wait_for(running.task, 60)
    unbroken = Engine(**defaults).process(batch)
    assert_same_results(
        {kind: join_columns(parts) for kind, parts in received.items()},
        {kind: join_columns([getattr(unbroken, kind)]) for kind in received},
    )
    assert [unbroken.gate["status"][row] for row in (25, 41)] == ["rejected", "late"]
    assert abs(unbroken.estimate["state"][-1, 0] - truth[-1, 0]) < 8
