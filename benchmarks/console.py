"""The console's frame time at 10,000 live tracks: the interval between frames while the plan is panned.

That is what a user sees. It includes rasterising, taking in updates and refreshing the list.
"""

import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack

from playwright.sync_api import expect, sync_playwright

from benchmarks.harness import Figure, report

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


def figures() -> Iterator[Figure]:
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        print("console: skipped, since Chromium is not installed", file=sys.stderr)
        return
    flags = ["--targets", "10000", "--speed", "1", "--free-ports", "--duration", "300"]
    with ExitStack() as stack:
        words = [sys.executable, "-m", "kalmand", "demo", *flags]
        demo = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE, text=True))
        stack.callback(demo.communicate)
        stack.callback(demo.terminate)
        assert demo.stdout is not None
        address = demo.stdout.readline().removeprefix("Console: ").strip()
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=program)
        page = browser.new_page(viewport={"width": 1600, "height": 900})
        page.goto(address)
        expect(page.locator("#track-count")).to_have_text("10,000", timeout=120_000)
        page.wait_for_timeout(20_000)  # the demo's head start passes, and the trails grow
        for view, zoom in (("all in view", 1), ("zoomed in, with trails", 6)):
            intervals = page.evaluate(_PAN, zoom)
            detail = f"95th percentile {statistics.quantiles(intervals, n=20)[-1]:.0f} ms; 16.7 ms is the display's own"
            yield Figure(f"console: mean frame, 10,000 tracks, {view}", statistics.mean(intervals), "ms", detail=detail)


if __name__ == "__main__":
    report(figures())
