"""A watchkeeper's use of the page, in headless Chromium against a real daemon."""

import re

import numpy as np
import pytest
import tomli_w
from playwright.sync_api import expect

from kalmand_clients import Control, Publisher
from tests.clients.archive.test_archive import NOON, count, exporting
from tests.clients.console.page import MARKUP, listed, pixels, read
from tests.support import free_ports, run_command, wait_until
from tests.tracking.alerts.test_approaches import HEAD_ON, RULE, SHARP, straight

TOKEN = "0123456789+abcdef"


def with_alerts(serve, folder, *flags):
    (folder / "k.toml").write_text(tomli_w.dumps({"defaults": SHARP | {"alerts": RULE}}))
    return serve("--config", folder / "k.toml", *flags)


def send(daemon, batches):
    with Publisher(daemon.measurements, acknowledged=True) as publisher:
        for batch in batches:
            publisher.send_batch(batch)


def in_view(page, *ids):
    inside = "({ sx, sy }) => sx > 0 && sx < plan.camera.width && sy > 0 && sy < plan.camera.height"
    return read(page, f"plan.draw() ?? {list(ids)}.every((id) => store.byId.has(id) && ({inside})(store.byId.get(id)))")


def test_rows_stay_under_the_pointer_and_events_pause_and_filter(serve, open_console):
    daemon = serve("--filter", "kalman")
    page = open_console(daemon)
    with Publisher(daemon.measurements) as publisher, Control(daemon.control) as control:
        publisher.send(id=["m1", "m2", "m3"], t=0, z=np.zeros((3, 2)))
        events = page.locator("#events .id")
        expect(events).to_have_text(["m3", "m2", "m1"])
        events.nth(1).hover()
        publisher.send(id=["n1", "n2"], t=0, z=np.zeros((2, 2)))
        expect(page.locator("#pause")).to_have_text("Pause +2")
        page.mouse.down(), page.mouse.up()
        expect(page.locator("#detail-id")).to_have_text("m2")

        expect(listed(page)).to_have_count(5)
        listed(page).nth(2).hover()
        control.drop("m1"), publisher.send(id="a", t=0, z=[0, 0])
        expect(listed(page)).to_have_text(["m1", "m2", "m3", "n1", "n2", "a"])
        page.mouse.down(), page.mouse.up()
        expect(page.locator("#detail-id")).to_have_text("m3")

        expect(events).to_have_count(7)
        page.locator("#pause").click()
        expect(listed(page)).to_have_text(["a", "m2", "m3", "n1", "n2"])
        control.drop("n1")
        expect(page.locator("#pause")).to_have_text("Pause +1")
        expect(events).to_have_count(7)
        page.get_by_label("Filter events").fill("ENDED")
        expect(events).to_have_text(["n1", "m1"])

    page.set_viewport_size({"width": 1000, "height": 700})
    expect(page.get_by_label("Search tracks")).to_be_in_viewport()
    page.keyboard.press("Escape"), page.get_by_label("Filter events").fill("")
    for width in (844, 667):
        page.set_viewport_size({"width": width, "height": 375})
        expect(events.nth(3)).to_be_in_viewport(ratio=1)


def test_a_selection_is_shown_and_an_alert_says_only_what_the_daemon_does(serve, open_console, tmp_path):
    daemon, batches = with_alerts(serve, tmp_path), straight(HEAD_ON | {"far": ([9e4, 0], [0, 0])}, 171)
    page = open_console(daemon)
    with Publisher(daemon.measurements) as publisher:
        publisher.send(id=["west", "east"], t=0, z=[[0, 0, 0], [5e4, 0, 0]])
    expect(listed(page)).to_have_text(["east", "west"])
    read(page, "plan.draw() ?? plan.setMode('free') ?? plan.camera.pan(5000, 0)")
    page.get_by_label("Search tracks").press_sequentially("wes")
    page.keyboard.press("Enter")
    wait_until(lambda: in_view(page, "west"))
    page.get_by_label("Search tracks").fill("")
    page.locator("#follow").click()
    listed(page).first.click()
    expect(page.locator("#detail-id")).to_have_text("east")
    expect(page.locator("#follow")).to_have_attribute("aria-pressed", "false")

    send(daemon, batches[:140])
    alert = page.locator("#alert-rows .choose")
    alert.click()
    wait_until(lambda: in_view(page, "a", "b") and read(page, "store.byId.get('a').sx - store.byId.get('b').sx > 200"))
    read(page, "plan.camera.pan(5000, 0)")
    assert in_view(page, "a", "b")
    expect(alert).to_contain_text(re.compile(r"30 m apart in (1 min|[3-5]\d s)"))
    send(daemon, [batch.take(slice(2, None)) for batch in batches[140:]])
    expect(alert).to_have_text("abstale: no recent report")
    expect(page.locator("#connection")).to_contain_text("No data for", timeout=60_000)


def test_what_is_unknown_is_not_zero_and_names_last(serve, open_console, tmp_path):
    daemon = serve("--filter", "kalman")
    tiles = "--tiles", "http://127.0.0.1:9/{z}/{x}/{y}.png"
    page = open_console(
        daemon,
        *tiles,
        before=lambda page: page.route("http://127.0.0.1:9/**", lambda route: route.fulfill(status=404)),
        expected="404",
    )
    (tmp_path / "plots.csv").write_text("id,t,lat,lon,alt,Callsign\n4ca1,0,51,0,3000,007\n")
    run_command("replay", tmp_path / "plots.csv", "--to", daemon.measurements)
    expect(page.locator("#rows .row > *")).to_have_text(["○", "007", "–", "–", "10.0", "–", "100%", "3,000"])
    listed(page).click()
    expect(page.locator("#detail-state")).to_have_text("○ new")
    expect(page.locator("#readout")).to_contain_text("Speed–Course–")
    expect(page.locator("#map-notice")).to_have_text("No map tiles come from 127.0.0.1:9.")
    written = "((all) => (plan.canvas.getContext('2d').fillText = (t) => all.push(t)) && plan.draw() || all)([])"
    assert "007 3,000 m" in read(page, written)
    with Control(daemon.control) as control:
        control.drop("4ca1")
    expect(page.locator("#detail .bar")).to_contain_text("007ended")
    page.keyboard.press("Escape")
    page.locator("#events li").first.click()
    expect(page.locator("#detail .bar")).to_contain_text("007ended")


def test_a_second_replay_begins_afresh_and_a_restart_changes_nothing(serve, open_console, tmp_path):
    daemon, ships = serve("--filter", "kalman", "--state-dir", tmp_path / "s"), HEAD_ON | {"c": ([0, 900], [1, 0])}
    page, batches = open_console(daemon), straight(ships | {"late": ([0, 5000], [0, 0])}, 100)
    send(daemon, [batch.take(slice(3)) for batch in batches[:90]] + batches[90:])
    expect(listed(page)).to_have_text(["a", "b", "c", "late"])
    expect(page.locator("#events")).to_contain_text("late")
    send(daemon, [batch.take(slice(3)) for batch in batches[:20]])
    expect(listed(page)).to_have_text(["a", "b", "c"])
    with Control(daemon.control) as control:
        control.drop("late"), control.drop("c")
    expect(page.locator("#events li").first).to_contain_text("cended")
    expect(page.locator("#events")).not_to_contain_text("late")
    wait_until(lambda: read(page, "store.byId.get('a').t") == 19)
    assert read(page, "Math.max(...store.byId.get('a').trail.filter((_, at) => at % 3 === 0))") == 19

    with Publisher(daemon.measurements, acknowledged=True) as publisher:
        publisher.send(id=list(range(9)), t=0, z=np.zeros((9, 3)))
    listed(page).first.click()
    expect(page.locator("#profiles button")).to_have_count(2)
    noting = "(node) => new MutationObserver(() => (self.said += node.textContent)).observe(node, { childList: true })"
    page.locator("#detail-state").evaluate(noting)
    daemon.kill()
    expect(page.locator("#connection")).to_have_text("Daemon away")
    daemon.start()
    expect(page.locator("#connection")).to_have_text("Live")
    wait_until(lambda: read(page, "store.selected?.t") == 19)
    assert read(page, "store.profile") == "plane" and "ended" not in page.evaluate("String(window.said)")


def test_signing_in(serve, start_console, browser):
    daemon, http = serve("--filter", "kalman"), ("--http", f"127.0.0.1:{free_ports(1)[0]}")
    first, other = start_console(daemon, *http, token=TOKEN), start_console(daemon, token=TOKEN[::-1])
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(first.url)
        expect(page.get_by_role("alert")).to_contain_text("needs its token")
        for typed, shown in (("wrong", "not this console's token"), (TOKEN, "Live")):
            page.get_by_label("Token").fill(typed)
            page.keyboard.press("Enter")
            expect(page.locator("body")).to_contain_text(shown)
        for url in (f"{other.url}?token={TOKEN[::-1]}", first.url):
            page.goto(url)
            expect(page.locator("#connection")).to_have_text("Live")
        first.terminate(), first.wait(30)
        start_console(daemon, *http, token=TOKEN + "new")
        expect(page.get_by_role("alert").first).to_contain_text("token has changed")


def test_a_hand_on_the_tracks_and_their_past(serve, open_console, tmp_path):
    daemon, folder = with_alerts(serve, tmp_path), tmp_path / "archive"
    batches = straight(HEAD_ON | {"c": ([0, 3000], [5, 0]), "d": ([0, 4000], [5, 0])}, 140)
    for batch in batches:
        batch.t += NOON
    with exporting(daemon, folder) as export:
        assert "archiving" in export.stderr.readline()
        send(daemon, batches)
        wait_until(lambda: count(folder) == 4 * 140 and count(folder, "alerts"))
    page = open_console(daemon, "--archive", folder, "--allow-control", token=TOKEN)
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_label("Acknowledge").click()
    expect(page.locator("#alert-rows")).to_contain_text("acknowledged")
    listed(page).nth(2).click()
    page.locator("#whole-past").click()
    assert read(page, "store.past.length") == 3 * 140 and pixels(page, "#plan-canvas", (145, 148, 151)) > 100

    page.get_by_label("Its value").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(page.locator("#detail-id")).to_have_text(MARKUP)
    for typed, said in (("nobody", "no track has that name"), ("c", "into itself"), ("d", "Merged")):
        page.get_by_label("Merge into").fill(typed)
        page.keyboard.press("Enter")
        expect(page.locator("#act-result")).to_contain_text(said)
    expect(page.locator("#attributes")).to_have_text("Idd")
    page.get_by_role("button", name="Drop").click()
    page.mouse.move(700, 400)
    expect(listed(page)).to_have_text(["a", "b"])

    page.get_by_label("Date and time").fill("2016-01-12T12:00:40")
    expect(page.locator("#connection")).to_have_text("Playback 12:00:40")
    expect(listed(page)).to_have_text(["a", "b", "c", "d"])
    expect(page.locator("#alerts")).to_be_hidden(), expect(page.locator("#acts")).to_be_hidden()
    assert read(page, "[store.byId.get('b').x, store.byId.get('b').trail.length]") == [pytest.approx(-800), 3 * 41]
    page.get_by_label("Speed of playback").select_option("60")
    page.get_by_role("button", name="Play").click()
    expect(page.locator("#alert-rows")).to_contain_text("30 m apart in 1 min 1 s")
    page.get_by_role("button", name="Live").click()
    expect(listed(page)).to_have_text(["a", "b"])
    assert page.locator("main img").count() == 0
