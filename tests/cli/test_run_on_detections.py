"""`kalmand run` on a detector's output."""

import re

import numpy as np
import pytest

from kalmand.cli.main import main
from kalmand_clients.recordings import ReadOptions, open_recording
from kalmand_protocols import KalmandError
from tests.support import run_table

FRAMES = 40


@pytest.fixture
def detections(tmp_path):
    """Two walkers, and a false box in each frame."""
    random, lines = np.random.default_rng(0), []
    for frame in range(1, FRAMES + 1):
        corners = random.normal([[3 * frame, 100], [900, 2 * frame], random.uniform(2000, 20_000, 2)], 1)
        lines += [f"{frame},-1,{left:.2f},{top:.2f},20,50,0.9,-1,-1,-1\n" for left, top in corners]
    (tmp_path / "det.txt").write_text("".join(lines))
    return tmp_path / "det.txt"


def test_clutter_is_not_used_and_confirmed_tracks_begin_at_their_first_detections(detections, capsys):
    whole = run_table("run", detections)
    assert re.search(r"2 tracks; 66.6% of 120 rows used \(40 in no confirmed track\)", capsys.readouterr().err)
    assert not whole["confirmed"][2::3].any() and (whole["existence"][-3:-1] > 0.9).all()
    table = run_table("run", detections, "--confirmed")
    assert table["t"].tolist() == np.arange(1, FRAMES + 1).repeat(2).tolist() and len(set(table["id"])) == 2
    assert not table["confirmed"][0] and np.allclose([table["x"][0], table["y"][0]], [13, 125], atol=4)
    assert np.allclose(table["size_x"], 20) and np.allclose(table["size_y"], 50)


def test_motchallenge_output_has_a_box_for_each_walker_and_frame(detections, tmp_path):
    assert main(["run", str(detections), "--frame-rate", "25", "--out", str(tmp_path / "out.txt")]) == 0
    boxes, given = (np.loadtxt(path, delimiter=",") for path in (tmp_path / "out.txt", detections))
    given = given[np.arange(len(given)) % 3 < 2]
    assert boxes[:, 0].tolist() == given[:, 0].tolist() and len(np.unique(boxes[:, 1].reshape(-1, 2), axis=0)) == 1
    assert np.allclose(boxes[:, 2:6], given[:, 2:6], atol=5) and (boxes[:, 7:] == -1).all()


def test_points_cannot_be_written_as_boxes_and_their_uncertainty_gets_a_notice(tmp_path, capsys):
    (path := tmp_path / "in.csv").write_text("t,x,y\n0,0,0\n1,1,1\n")
    assert main(["run", str(path), "--out", str(tmp_path / "out.txt")]) == 1
    told = capsys.readouterr().err
    assert "needs scans of boxes" in told and "leaves out error that lasts" in told
    run_table("run", path, "--sigma", 2)
    assert "error that lasts" not in capsys.readouterr().err


def scans_of(tmp_path, text, **options):
    (path := tmp_path / "in.csv").write_text(text)
    told = []
    with open_recording(path, ReadOptions(scans=True, notify=told.append, **options)) as recording:
        return [chunk.batch for chunk in recording], "\n".join(told)


def test_the_reader_passes_on_scores_boxes_and_classes(tmp_path):
    text = "frame,x,y,w,h,conf,category\n1,5,5,10,20,0.9,car\n1,50,5,,,,bus\n2,6,5,10,20,0.7,car\n"
    (first, _), _ = scans_of(tmp_path, text, accuracy=False)
    assert (first.score.tolist(), first.size.tolist(), first.sigma) == ([0.9, 0.5], [[10, 20], [0, 0]], None)
    assert first.attributes == {"class": ["car", "bus"]}


@pytest.mark.parametrize("header", ["scan,t", "t,position_time"])
def test_each_plot_keeps_its_own_time(tmp_path, header):
    scans, _ = scans_of(tmp_path, f"{header},x,y\n4,1.5,0,0\n4,3.5,90,0\n8,5.5,1,0\n8,7.5,91,0\n")
    assert [(scan.t.tolist(), scan.scan_time) for scan in scans] == [([1.5, 3.5], 3.5), ([5.5, 7.5], 7.5)]


def test_a_score_on_another_scale_is_left_out_or_refused(tmp_path):
    text = "t,x,y,score\n1,0,0,87\n2,1,0,45\n"
    scans, told = scans_of(tmp_path, text)
    assert scans[0].score is None and "score has 87, and a score must be from 0 to 1" in told
    with pytest.raises(KalmandError, match="score has 87"):
        scans_of(tmp_path, text, columns={"score": "score"})
