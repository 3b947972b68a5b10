import re
import tomllib

import pytest

from kalmand import Config, Engine
from kalmand.cli.main import COMMANDS
from kalmand.estimation.filters import FILTERS
from tests.support import ROOT
from tests.test_public_surface import config_keys, metric_names

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_command_key_filter_and_metric_is_mentioned():
    wanted = [f"kalmand {command}" for command in COMMANDS] + [f"`{name}`" for name in FILTERS] + metric_names()
    wanted += [key.rpartition(".")[2] for key in config_keys()]
    assert [word for word in wanted if word not in MANUAL] == []


def test_the_index_has_every_page():
    index = (ROOT / "docs" / "README.md").read_text()
    assert [page.name for page in PAGES if page.name != "README.md" and f"({page.name})" not in index] == []


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_that_need_no_daemon_run(page, capsys):
    (example,) = (text for text in blocks(page, "python") if "print(" in text and "Tracker" not in text)
    exec(example, {})
    assert "accepted" in capsys.readouterr().out


def test_the_video_example_prints_what_it_says(capsys):
    (example,) = (text for text in blocks("docs/python.md", "python") if "Tracker" in text)
    exec(example, {})
    assert example.endswith(f"# {capsys.readouterr().out}")


def test_the_example_configuration_is_valid():
    (text,) = blocks("docs/configuration.md", "toml")
    assert "north-radar" in Engine(Config.of(tomllib.loads(text))).plans["aircraft"].sensors
