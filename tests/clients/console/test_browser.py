"""The page in headless Chromium, against a real daemon."""

import io
import math
import re

import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

from kalmand_clients import Control, Publisher
from kalmand_clients.replay import replay
from kalmand_clients.simulator import Scenario, simulate
from tests.clients.console.page import MARKUP, listed, pixels, read
from tests.support import wait_until

AMBER, BLUE, RED = (245, 181, 68), (86, 200, 232), (244, 105, 95)


def test_tracks_list_and_charts(serve, open_console):
    daemon = serve("--filter", "maneuver", "--q", 1, "--sigma", 30, "--lag", 5)
    page = open_console(daemon)
    with Publisher(daemon.measurements) as publisher:
        replay(simulate(Scenario(targets=5, duration=200, outliers=0.03)), publisher, math.inf)
    expect(listed(page)).to_have_text(["T1", "T2", "T3", "T4", "T5"])
    expect(page.locator("#rejected")).to_have_text(re.compile(r"[1-9]\.\d\d%"))
    wait_until(
        lambda: read(page, "[...store.tracks.values()].every((track) => track.smoothed.length && track.t > 170)")
    )
    wait_until(lambda: pixels(page, "#plan-canvas", BLUE) > 30 and pixels(page, "#plan-canvas", RED) > 10)

    page.get_by_label("Sort by speed").click()
    speeds = [float(text) for text in page.locator("#rows .row > :nth-child(3)").all_text_contents()]
    assert speeds == sorted(speeds, reverse=True)
    page.get_by_label("Search tracks").fill("t3")
    expect(listed(page)).to_have_text(["T3"])
    listed(page).click()
    expect(page.locator("#detail-id")).to_have_text("T3")
    expect(page.locator("#track-events")).to_contain_text("reprocessed")
    expect(page.locator("#whiteness-key")).to_contain_text("95% band")
    for chart, colour in [
        ("#residual-chart", BLUE),
        ("#residual-chart", RED),
        ("#nis-chart", BLUE),
        ("#nis-chart", AMBER),
    ]:
        assert pixels(page, chart, colour) > 20

    x, y = read(page, "[store.byId.get('T1').sx, store.byId.get('T1').sy]")
    page.locator("#plan-canvas").click(position={"x": x, "y": y})
    expect(page.locator("#detail-id")).to_have_text("T1")
    page.keyboard.press("f")
    scale, centre = read(page, "plan.draw() ?? [plan.camera.scaleU, plan.camera.u]")
    page.mouse.wheel(0, -300)
    wait_until(lambda: read(page, "plan.camera.scaleU") > 1.5 * scale)
    page.get_by_role("button", name="Fit").click()
    wait_until(lambda: read(page, "[plan.camera.scaleU, plan.camera.u]") == pytest.approx([scale, centre]))


def test_a_late_joiner_markup_and_a_restart(serve, open_console):
    daemon = serve("--filter", "auto")
    with Publisher(daemon.measurements, MARKUP) as publisher, Control(daemon.control) as control:
        publisher.send(id=MARKUP, t=0, z=[1, 2])
        wait_until(lambda: control.status()["tracks"])
        page = open_console(daemon)
        expect(listed(page)).to_have_text([MARKUP])
        listed(page).click()
        expect(page.locator("#detail-id")).to_have_text(MARKUP)
        publisher.send(id=[MARKUP] * 30, t=list(range(1, 31)), z=[[1 + t, 2] for t in range(30)])
        expect(page.locator("#modes")).to_be_visible()
        control.drop(MARKUP)
        expect(page.locator("#events")).to_contain_text(MARKUP)
        expect(page.locator("#detail-state")).to_have_text("ended")
        assert page.locator("main img").count() == 0 and page.title() == "kalmand console"

        page.locator("#plan-canvas").hover()
        publisher.send(id="before", t=31, z=[1, 2])
        expect(listed(page)).to_have_text(["before"])
        daemon.kill()
        expect(page.locator("#connection")).to_have_text("Daemon away")
        daemon.start()
        publisher.send(id="after", t=0, z=[1, 2])
        expect(page.locator("#connection")).to_have_text("Live")
        expect(listed(page)).to_have_text(["after"])


def test_profiles_the_antimeridian_ellipses_and_tiles(serve, open_console):
    daemon, fetched = serve("--filter", "kalman"), []

    def serve_tile(route):
        fetched.append(route.request.url)
        route.fulfill(
            content_type="image/svg+xml", body='<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>'
        )

    tiles = ("--tiles", "http://127.0.0.1:9/{z}/{x}/{y}.png", "--tiles-credit", "© Somebody")
    page = open_console(daemon, *tiles, before=lambda page: page.route("http://127.0.0.1:9/**", serve_tile))
    with Publisher(daemon.measurements) as publisher:
        publisher.send(id=["west", "east"], t=0, lat=[10, 10], lon=[179.9, -179.9])
        expect(listed(page)).to_have_text(["east", "west"])
        wait_until(lambda: read(page, "store.byId.get('east').sx - store.byId.get('west').sx > 300") and fetched)
        zoom, column, _ = map(int, re.findall(r"/(\d+)", fetched[0])[1:])
        assert min(column, 2**zoom - column) < 5

        # One standard deviation is 1,000 m to the north-east and 200 m across; the 95% ellipse is 2.448 times that.
        publisher.send(id="vague", t=0, lat=10, lon=180, cov=[[520e3, 480e3], [480e3, 520e3]])
        wait_until(lambda: read(page, "store.byId.has('vague')"))
        x, y, scale = read(
            page, "plan.draw() ?? [store.byId.get('vague').sx, store.byId.get('vague').sy, plan.camera.scaleU]"
        )
        reach = 2448 * scale / math.cos(math.radians(10)) / math.sqrt(2)
        green = imread(io.BytesIO(page.locator("#plan-canvas").screenshot()))[:, :, 1]
        corners = [(round(x + reach), round(y + down)) for down in (-reach, reach)]
        assert [green[v - 2 : v + 3, u - 2 : u + 3].max() > 0.25 for u, v in corners] == [True, False]

        publisher.send(id=["gauge"] * 20, t=list(range(100, 120)), z=[[5.0]] * 20)
    page.get_by_role("button", name="line").click()
    expect(listed(page)).to_have_text(["gauge"])
    assert read(page, "[store.byId.get('gauge').u, store.byId.get('gauge').v]") == [119, 5]
