"""`python -m tests.docs.regenerate [NAME ...]` writes the walk-throughs' outputs and pictures anew."""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.docs.walkthroughs import PAGES, pictures_of, reader_in
from tests.programs import need


def regenerate(page, browser):
    tab = browser.new_page(viewport={"width": 1280, "height": 760})

    def open_console(url):  # before any data, so that it draws whole trails
        tab.goto(url)
        tab.locator("#connection", has_text="Live").wait_for()

    with tempfile.TemporaryDirectory() as folder, reader_in(Path(folder), open_console) as reader:
        page.write_text(reader.follow(page))
        for picture in pictures_of(page):
            if reader.console_url:
                tab.locator("#rows .row").first.wait_for()
                tab.wait_for_timeout(1500)  # the panels are filled once a second
                tab.keyboard.press("f")
                tab.wait_for_timeout(1000)
                tab.screenshot(path=picture)
            else:
                shutil.copy(reader.folder / picture.name, picture)
    tab.close()


if __name__ == "__main__":
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need("chromium", "chromium-browser", "google-chrome"))
        for page in PAGES:
            if not sys.argv[1:] or page.stem.removeprefix("walk-") in sys.argv[1:]:
                regenerate(page, browser)
