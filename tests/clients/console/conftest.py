from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.programs import need, running
from tests.support import KALMAND

expect.set_options(timeout=20_000)


def is_fault(entry):
    """Reading the plan's pixels earns a hint that is about the test."""
    return entry.type in ("error", "warning") and "willReadFrequently" not in entry.text


@pytest.fixture
def open_console():
    """Starts a console for a daemon and opens its page. Any error in the browser's log fails the test."""
    program, errors = need("chromium", "chromium-browser", "google-chrome"), []
    with ExitStack() as stack:
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=program)

        def start(daemon, *flags, before=lambda page: None):
            words = ("console", "--results", daemon.results, "--control", daemon.control, "--http", "127.0.0.1:0")
            console = stack.enter_context(running(KALMAND, *words, *flags))
            page = browser.new_page(viewport={"width": 1400, "height": 900})
            stack.callback(page.close)
            page.on("console", lambda entry: is_fault(entry) and errors.append(entry.text))
            page.on("pageerror", lambda error: errors.append(str(error)))
            before(page)
            page.goto(console.stdout.readline().removeprefix("Console: ").strip())
            expect(page.locator("#connection")).to_have_text("Live")
            return page

        yield start
    assert errors == []
