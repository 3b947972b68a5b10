import re
import tomllib

import pytest

from kalmand import Config, Engine
from kalmand.estimation.filters import FILTERS
from kalmand.estimation.models import MOTIONS, SENSORS
from tests.support import ROOT


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("name", "registered"), [("filters", FILTERS), ("models", [*MOTIONS, *SENSORS])])
def test_everything_registered_has_a_row(name, registered):
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", page(name), re.M))
    assert [each for each in registered if f"`{each}`" not in first_cells] == []


def test_the_examples_run():
    tables = re.findall(r"```toml\n(.*?)```", page("filters") + page("models"), re.S)
    programs = re.findall(r"```python\n(.*?)```", page("analysis"), re.S)
    assert tables and programs
    for table in tables:
        Engine(Config.of(tomllib.loads(table), ROOT / "examples" / "models"))
    for program in programs:
        exec(program, {})
