"""How `make bench` judges a figure. Nothing is timed here."""

import ast
import math
import re

import pytest

from benchmarks.filters import stated_costs
from benchmarks.harness import RATIO, Figure, report, stated_figures
from kalmand.estimation.filters import FILTERS
from tests.support import ROOT

COST, SPEED = "a scan of 10,000 targets over one of 1,000", "maneuver against a bare FilterPy Kalman loop"


@pytest.mark.parametrize(
    ("name", "factor", "holds"),
    [
        (COST, 0.1, True),
        (COST, 0.99 * RATIO, True),
        (COST, 1.01 * RATIO, False),
        (COST, math.nan, False),
        (SPEED, 10, True),
        (SPEED, 1.01 / RATIO, True),
        (SPEED, 0.99 / RATIO, False),
    ],
)
def test_only_a_figure_worse_than_the_manual_by_its_noise_fails(name, factor, holds, capsys):
    figure = Figure(name, factor * stated_figures()[name], more_is_better=name == SPEED)
    assert report([figure, Figure("another", 1.0)]) is holds
    judged, other = capsys.readouterr().out.splitlines()
    assert ("WORSE" not in judged) is holds and "not in the manual" in other


def texts_in(path):
    """A pattern for each string. A field of an f-string matches anything, so one with little else is left out."""
    for node in ast.walk(ast.parse(path.read_text())):
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        plain = [part.value if isinstance(part, ast.Constant) else None for part in parts]
        if sum(len(text) for text in plain if isinstance(text, str)) >= 15:
            yield "".join(".+" if text is None else re.escape(text) for text in plain)


def test_each_row_of_the_manual_names_a_figure():
    """A figure that was renamed in only one place could never fail."""
    patterns = [each for path in (ROOT / "benchmarks").glob("*.py") for each in texts_in(path)]
    assert [name for name in stated_figures() if not any(re.fullmatch(each, name) for each in patterns)] == []


def test_the_manual_states_the_cost_of_every_filter():
    assert stated_costs().keys() == FILTERS.keys()
