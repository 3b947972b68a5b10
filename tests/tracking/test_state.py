"""Exporting all state and going on from it, and changing settings under live tracks."""

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.tracking.state import export_state, restore_state
from kalmand_protocols import decode, encode
from tests.tracking.scenes import assert_same_results, busy_scene, columns_of


def copy_of(engine, config=None):
    copy = Engine(config or engine.config)
    restore_state(copy, (decode(encode(record)) for record in export_state(engine)))
    return copy


@pytest.mark.parametrize("cut", [3, 260, 471, 800])
@pytest.mark.parametrize("settings", [{"filter": "maneuver", "sigma": 3}, {}], ids=["maneuver", "default"])
@pytest.mark.parametrize("geodetic", [False, True])
def test_a_restored_engine_goes_on_bit_for_bit(settings, geodetic, cut):
    scene, engine = busy_scene(cut, geodetic=geodetic), Engine(lag=5, whiteness={"window": 30}, **settings)
    engine.process(scene.take(slice(cut)))
    engine.drop("t0")  # so that slots differ after the restore
    engine.advance(400)
    name = engine.snapshot()["geo" if geodetic else "plane"]["id"][0]
    moment = engine.history(name)["t"][0]
    engine.refine(name, moment)

    def rest(each):
        gathered = [each.process(scene.take(slice(cut, cut + 5))), *each.advance(1)]
        refined = each.refine(name, moment)
        gathered += [each.process(scene.take(slice(cut + 5, None))), *each.advance(300), *each.flush()]
        return columns_of(gathered) | {"refined": refined}

    assert_same_results(rest(copy_of(engine)), rest(engine))


def test_association_is_restored():
    rng = np.random.default_rng(1)
    scans = [
        Batch.of(t=t, z=np.r_[[[10.0 * t, 0], [0, 900.0 + 5 * t]], rng.uniform(-5e3, 5e3, (3, 2))]) for t in range(20)
    ]
    engine = Engine(filter="kalman")
    for scan in scans[:2]:
        engine.process(scan)
    copy = copy_of(engine)
    expected = columns_of([engine.process(scan) for scan in scans[2:]])
    assert_same_results(columns_of([copy.process(scan) for scan in scans[2:]]), expected)
    assert "confirmed" in expected["event"]["kind"]


def test_new_settings_take_effect_and_keep_the_tracks():
    engine = Engine(filter="kalman", sigma=1)
    engine.process(Batch.of(id=["a"] * 9, t=np.arange(9), z=np.zeros(9)))
    engine.reconfigure(engine.config.changed(defaults={"sigma": 100}, profiles={"new": {"frame": "line", "lag": 2}}))
    assert engine.process(Batch.of(id="a", t=9, z=90)).gate["status"] == ["accepted"]
    assert len(engine.history("a")["t"]) == 10
