import numpy as np
import pytest

from kalmand import BadMessage, Tracker


def test_targets_keep_their_numbers_in_any_order_and_clutter_has_none():
    random, tracker, seen = np.random.default_rng(0), Tracker(sigma=1), []
    assert tracker.update([]).tolist() == []
    for frame in range(30):
        if frame == 15:
            assert tracker.update([], score=[], size=[]).tolist() == []
            continue
        truth = [[3.0 * frame, 0], [500, 2.0 * frame], random.uniform(1000, 9000, 2)]
        order = random.permutation(3)
        ids = tracker.update(random.normal(truth, 1)[order], score=[0.9] * 3, size=[[8, 20]] * 3, classes=[0, 0, 0])
        seen.append(ids[np.argsort(order)])
    assert ids.dtype == np.int64 and seen[0].tolist() == [-1, -1, -1]
    ((first, second, clutter),) = np.unique(seen[8:], axis=0)
    assert first != second and min(first, second) > 0 and clutter == -1
    assert tracker.results.estimate["t"].tolist() == [30, 30]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"detections": [[0, 0, 10, 10]]}, "give their centres"),
        ({"detections": [[0, 0], [1]]}, "1 to 3 coordinates in each row"),
        ({"detections": [[0, 0, 0]]}, "3 coordinates, after 2"),
        ({"detections": [[0, 0]], "score": [0.5, 0.5]}, "'score' has the shape"),
        ({"detections": [[0, 0]], "size": [[-1, 2]]}, "not negative"),
        ({"detections": [[0, 0]], "t": np.nan}, "finite time"),
    ],
)
def test_a_bad_frame_is_refused_and_does_not_count(arguments, cause):
    tracker = Tracker()
    tracker.update([[0, 0]])
    with pytest.raises(BadMessage, match=cause):
        tracker.update(**arguments)
    tracker.update([[0, 0]])
    assert tracker.results.gate["t"].tolist() == [1]
