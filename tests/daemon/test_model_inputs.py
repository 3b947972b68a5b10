import asyncio

from numpy.testing import assert_allclose

from kalmand_clients import AsyncPublisher, AsyncSubscriber
from tests.tracking.test_inputs import LINEAR, SIGMA, reference, slew


async def test_a_gyro_drives_a_track_across_a_restart(daemon, tmp_path):
    t, _, z, u = slew(7)
    profile, states = {"model": LINEAR, "filter": "kalman", "gate": "off", "sigma": SIGMA}, []
    for rows in (range(10), range(10, 20)):
        running = await daemon(
            profiles={"own": profile}, sensors={"s": {"profile": "own"}}, daemon={"state_dir": str(tmp_path)}
        )
        settings = running.config.daemon
        async with AsyncSubscriber(settings.results, ["estimate/"]) as subscriber:
            async with AsyncPublisher(settings.measurements, sensor="s") as publisher:
                await publisher.send(id="a", t=0.5, z=[0.0], u=[1.0, 2.0])
                for k in rows:
                    await publisher.send(id="a", t=t[k], z=[z[k]], u=[u[k]])
            while len(states) < rows.stop:
                states += list((await subscriber.receive(30)).message["state"])
        assert running.ingest.bad_messages["shape"] == 1
        running.stopping.set()
        await asyncio.wait_for(running.task, 60)
    assert_allclose(states, reference(z, u)[0][:20], atol=1e-9)
