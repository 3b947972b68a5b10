import os
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.programs import need, running
from tests.support import KALMAND

expect.set_options(timeout=20_000)


def is_fault(entry):
    """Reading the plan's pixels earns a hint that is about the test."""
    return entry.type in ("error", "warning") and "willReadFrequently" not in entry.text


@pytest.fixture(scope="module")
def browser():
    program = need("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def start_console():
    """Gives the process, with its page's `url`."""
    with ExitStack() as stack:

        def start(daemon, *flags, token=""):
            words = ("console", "--results", daemon.results, "--control", daemon.control, "--http", "127.0.0.1:0")
            console = stack.enter_context(
                running(KALMAND, *words, *flags, env={**os.environ, "KALMAND_CONSOLE_TOKEN": token})
            )
            console.url = console.stdout.readline().removeprefix("Console: ").strip().partition("?")[0]
            return console

        yield start


@pytest.fixture
def open_console(browser, start_console):
    """Starts a console for a daemon and opens its page. Any error in the browser's log fails the test."""
    errors = []
    with ExitStack() as stack:

        def start(daemon, *flags, before=lambda page: None, token="", expected="\0"):
            url, page = (
                start_console(daemon, *flags, token=token).url,
                browser.new_page(viewport={"width": 1400, "height": 900}),
            )
            stack.callback(page.close)
            page.on(
                "console", lambda entry: is_fault(entry) and expected not in entry.text and errors.append(entry.text)
            )
            page.on("pageerror", lambda error: errors.append(str(error)))
            before(page)
            page.goto(f"{url}?token={token}" if token else url)
            expect(page.locator("#connection")).to_have_text("Live")
            return page

        yield start
    assert errors == []
