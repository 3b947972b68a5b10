"""The picture, and an operator's acts, through a real daemon."""

import numpy as np
import pytest
import tomli_w

from kalmand.serving.pictures import PAGE_ROWS
from kalmand_clients import AsyncControl, AsyncPublisher, AsyncSubscriber, Control, Publisher, Refused
from tests.support import wait_until
from tests.tracking.alerts.test_approaches import HEAD_ON, RULE, SHARP, straight


async def next_picture(subscriber):
    pages = []
    while not (pages and pages[-1]["last"]):
        page = await subscriber.receive(30)
        pages += [page] if page["page"] == len(pages) else []
    return pages


async def test_pictures_come_in_pages_at_one_time_and_only_for_a_subscriber(daemon):
    started, count = await daemon(defaults=SHARP | {"picture_interval": 0.05}), PAGE_ROWS + 10
    settings, ids = started.config.daemon, [f"{n}" for n in range(count)]
    async with AsyncSubscriber(settings.results, "") as everything:
        async with AsyncPublisher(settings.measurements, acknowledged=True) as publisher:
            for t in (1000, 1001):
                await publisher.send(id=ids, t=t, z=np.full((count, 2), 5.0 * t))
            await publisher.send(id="0", t=1500, z=[7500, 7500])
            await publisher.send(id="1", t=1003, z=[5015, 5015])
        while (result := await everything.receive(30)).kind != "stats":
            assert result.kind != "picture"
    async with AsyncSubscriber(settings.results, "picture/") as pictures, AsyncControl(settings.control) as control:
        first, pages = await next_picture(pictures), await next_picture(pictures)
        assert [each for page in pages for each in page["id"]] == ids and len(pages) == 2
        (t,) = {t for page in pages for t in page["t"]}
        assert 1003 <= first[0]["t"][0] < t < 1063 and {page.topic for page in first + pages} == {"picture/plane/"}
        assert pages[0]["age"][:3] == pytest.approx([t - 1500, t - 1003, t - 1001])
        assert pages[1]["state"][:, 0] == pytest.approx(5 * t, abs=0.1)
        snapshot = (await control.request("snapshot", limit=1))["profiles"]["plane"]
        assert pages[1].message.keys() - snapshot.keys() == {"v", "seq", "epoch", "age", "page", "last"}
        asked = (await control.request("picture", profile="plane"))["profiles"]["plane"]
        assert asked["id"] == ids and t <= asked["t"][0] < t + 60
        assert asked["state"][2:, 0] == pytest.approx(5 * asked["t"][2:], abs=0.1)
        assert (await control.request("picture", profile="line"))["profiles"] == {}
        for profile in (None, "nowhere", ["plane"]):
            with pytest.raises(Refused, match="needs a 'profile'"):
                await control.request("picture", profile=profile)
        started.engine.flush()
        while (await next_picture(pictures))[0]["id"]:
            pass


def test_acts_outlive_a_crash(serve, tmp_path):
    (tmp_path / "k.toml").write_text(tomli_w.dumps({"defaults": SHARP | {"alerts": RULE}}))
    daemon, batches = serve("--config", tmp_path / "k.toml", "--state-dir", tmp_path / "s"), straight(HEAD_ON, 150)
    with Control(daemon.control) as control, Publisher(daemon.measurements, acknowledged=True) as publisher:
        publisher.send(id="twice", t=140, z=[5000, 0], attributes={"class": "tug"})
        for batch in batches:
            publisher.send_batch(batch)
        wait_until(lambda: control.status()["received"] == 301)
        assert control.annotate("a", {"name": "ADA"})["attributes"] == {"name": "ADA"}
        assert control.merge("twice", "a")["forwarded"] and control.acknowledge("b", "approach", "a")["ok"]
        with pytest.raises(Refused, match="kind = 'near': should be 'approach' or 'zone'"):
            control.acknowledge("b", "near", "a")
        daemon.kill()
        daemon.start()
        publisher.send(id="twice", t=150, z=[250, 30], attributes={"name": "OTHER"})
        wait_until(lambda: control.status()["received"] == 302)
        tracks = control.snapshot()["profiles"]["plane"]
        assert (tracks["id"], tracks["t"][1]) == (["b", "a"], 150)
        assert tracks["attributes"][1] == {"name": "ADA", "class": "tug"}
        assert [alert["acknowledged"] for alert in control.status()["active_alerts"]] == [True]
