"""The console's frame time at 10,000 live tracks: the interval between frames while the plan is panned.

That is what a user sees. It includes rasterising, taking in updates and refreshing the list.
"""

import shutil
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack

from playwright.sync_api import Browser, expect, sync_playwright

from benchmarks.harness import TIME, Figure, report
from tests.programs import running
from tests.support import DaemonProcess

_ROUNDS = 4
_VIEWS = {"all in view": 1, "zoomed in, with trails": 6}
_PAN = """async (zoom) => {
    const { plan } = await import("./main.js");
    const nextFrame = () => new Promise(requestAnimationFrame);
    plan.setMode("fit");
    await nextFrame();
    plan.setMode("free");
    plan.camera.zoom(zoom);
    const intervals = [];
    for (let frame = 0, last = await nextFrame(); frame < 240; frame++) {
        plan.camera.pan(frame % 40 < 20 ? 2 : -2, 0);
        plan.invalidate();
        const now = await nextFrame();
        intervals.push(now - last);
        last = now;
    }
    return intervals;
}"""


def _intervals(browser: Browser, address: str) -> dict[str, list[float]]:
    with browser.new_page(viewport={"width": 1600, "height": 900}) as page:
        page.goto(address)
        expect(page.locator("#track-count")).to_have_text("10,000", timeout=120_000)
        page.wait_for_timeout(5000)  # the trails grow
        return {view: page.evaluate(_PAN, zoom) for view, zoom in _VIEWS.items()}


def figures() -> Iterator[Figure]:
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        print("console: skipped, since Chromium is not installed", file=sys.stderr)
        return
    kalmand = (sys.executable, "-P", "-m", "kalmand")
    with ExitStack() as stack:
        daemon = DaemonProcess(stack.enter_context(tempfile.TemporaryDirectory()), "--sigma", 30, "--lag", 5)
        stack.callback(daemon.kill)
        daemon.start()
        words = ("console", "--results", daemon.results, "--control", daemon.control, "--http", "127.0.0.1:0")
        console = stack.enter_context(running(*kalmand, *words))
        address = console.stdout.readline().removeprefix("Console: ").strip()
        scene = ("--targets", 10_000, "--origin", "50.7,-1.2", "--duration", 600, "--to", daemon.measurements)
        stack.enter_context(running(*kalmand, "simulate", *scene))
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=program)
        _intervals(browser, address)  # the filters settle
        rounds = [_intervals(browser, address) for _ in range(_ROUNDS)]
    for view in _VIEWS:
        intervals = [each for seen in rounds for each in seen[view]]
        detail = f"95th percentile {statistics.quantiles(intervals, n=20)[-1]:.0f} ms; the display's own is 16.7 ms"
        yield Figure(f"console: a frame, {view}", statistics.mean(intervals), "ms", noise=TIME, detail=detail)


if __name__ == "__main__":
    report(figures())
