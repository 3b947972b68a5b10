"""The tree, and what docs/architecture.md says of it."""

import re

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from kalmand.estimation import filters
from kalmand.estimation.filters import cautious
from tests.support import ROOT, cv_matrices, track, wander

PAGE = (ROOT / "docs" / "architecture.md").read_text()
SOURCES = [path for top in ("service", "clients", "protocols") for path in sorted((ROOT / top).glob("*/**/"))]


@pytest.mark.parametrize(
    "folder", [path for path in SOURCES if "__pycache__" not in path.parts], ids=lambda path: path.name
)
def test_a_folder_is_small_and_says_what_it_is_for(folder):
    files = [path for path in folder.iterdir() if path.is_file()]
    assert len(files) <= 12 or folder.name == "cli"
    if any(path.suffix == ".py" for path in files):
        assert (folder / "__init__.py").read_text().startswith('"""')


def test_the_files_that_the_page_names_exist():
    named = re.findall(r"`((?:daemon|serving|tracking|estimation|jit|cluster)/[\w/.]*)`", PAGE)
    assert named and [name for name in named if not (ROOT / "service" / "kalmand" / name).exists()] == []


def test_the_worked_example_adds_a_filter(tmp_path, monkeypatch):
    (tmp_path / "forgetful.py").write_text(re.search(r"```python\n(.*?)```", PAGE, re.S)[1])
    monkeypatch.setattr(cautious, "__path__", [*cautious.__path__, str(tmp_path)])
    monkeypatch.setitem(filters.FILTERS, *re.search(r'`"(\w+)": "([\w.:]+)"`', PAGE).groups())
    t, _, z = wander(0, 30, axes=1)
    ours = track(t, z, filter="forgetful", options={"factor": 1.2}, q=1.0, sigma=1.0, gate="off").verdicts
    peer = KalmanFilter(2, 1)
    (peer.F, peer.Q), peer.H, peer.x, peer.P = cv_matrices(1.0, 1.0), np.eye(1, 2), ours.state[0], ours.cov[0]
    for measured in z[1:]:
        peer.predict()
        peer.P *= 1.2
        peer.update(measured)
    np.testing.assert_allclose(ours.state[-1], peer.x, rtol=1e-8)
