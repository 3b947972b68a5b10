"""Reading a state folder, whole or damaged."""

import shutil

import numpy as np
import pytest

from kalmand import Config, Engine, KalmandError
from kalmand.daemon.persistence.folder import Folder
from kalmand.daemon.persistence.recovery import recover
from kalmand.daemon.persistence.store import Store
from kalmand.serving.journal.inputs import apply_input, batch_input
from kalmand.serving.journal.records import title
from tests.support import wait_until
from tests.tracking.scenes import assert_same_results, busy_scene

CONFIG = Config.of({"defaults": {"filter": "maneuver", "sigma": 3.0}, "daemon": {"journal_bytes": 1024}})
SCENE = busy_scene(3, tracks=4, steps=60)


def write_state(path, config, inputs, snapshot_after=()):
    """Leaves the folder as a killed daemon would."""
    folder = Folder(path)
    state = recover(folder, config)
    store = Store(folder, state, config.daemon)
    for index, record in enumerate(inputs):
        apply_input(state.engine, record, config.folder)
        store.append(record)
        if index in snapshot_after:
            wanted = store.snapshots + 1
            wait_until(lambda wanted=wanted: store.maintain() or store.snapshots == wanted)
    store._disk.shutdown()
    folder.close()
    return state.engine


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Snapshots 2 and 3, after 80 and 160 rows, with their journals."""
    path = tmp_path_factory.mktemp("state")
    write_state(path, CONFIG, [batch_input(SCENE.take(slice(at, at + 20))) for at in range(0, 240, 20)], (3, 7))
    return path


@pytest.fixture
def state(original, tmp_path):
    return shutil.copytree(original, tmp_path / "state")


def recovered(path, config=CONFIG):
    folder = Folder(path)
    try:
        return recover(folder, config).engine
    finally:
        folder.close()


def assert_holds(engine, rows):
    unbroken = Engine(CONFIG)
    unbroken.process(SCENE.take(slice(rows)))
    assert_same_results(engine.snapshot(), unbroken.snapshot())


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0x10
    path.write_bytes(data)


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def test_only_two_generations_are_kept_and_downtime_ages_nothing(state):
    assert sorted(contents(state)) == [
        *(f"journal-0000000{n}.kal" for n in (2, 3)),
        "lock",
        *(f"snapshot-0000000{n}.kal" for n in (2, 3)),
    ]
    engine = recovered(state)
    assert_holds(engine, 240)
    assert not engine.advance(1.0)


@pytest.mark.parametrize("tail", [b"", bytes(5000)], ids=["cut", "zeros"])
def test_a_torn_tail_is_dropped_with_a_log_line(state, tail, caplog):
    journal = state / "journal-00000003.kal"
    journal.write_bytes(journal.read_bytes()[:-7] + tail)
    assert_holds(recovered(state), 220)
    assert "torn tail" in caplog.text
    write_state(state, CONFIG, [batch_input(SCENE.take(slice(220, 240)))])
    assert_holds(recovered(state), 240)


def test_a_damaged_snapshot_falls_back_to_the_one_before_and_is_kept(state, caplog):
    flip(state / "snapshot-00000003.kal", 3000)
    assert_holds(recovered(state), 240)
    assert "falling back to snapshot-00000002.kal" in caplog.text
    assert (state / "snapshot-00000003.kal.unused").exists()


def newer_format(state):
    path = state / "snapshot-00000003.kal"
    path.write_bytes(path.read_bytes().replace(title("snapshot"), title("snapshot", 9), 1))


@pytest.mark.parametrize(
    ("harm", "config", "message"),
    [
        (
            lambda state: [flip(path, 3000) for path in state.glob("snapshot*")],
            CONFIG,
            "snapshot-00000002.kal is damaged",
        ),
        (lambda state: flip(state / "journal-00000003.kal", 100), CONFIG, "damaged at byte 18; .* truncate it"),
        (lambda state: [path.unlink() for path in state.glob("snapshot*")], CONFIG, "no snapshot"),
        (
            lambda state: [(state / name).unlink() for name in ("snapshot-00000003.kal", "journal-00000002.kal")],
            CONFIG,
            "missing",
        ),
        (newer_format, CONFIG, "format 9, from a later release"),
        (
            lambda state: None,
            CONFIG.changed(limits={"memory": 10**8}, defaults={"history": 4000}),
            "limits.memory is 100 MB",
        ),
    ],
)
def test_state_that_cannot_be_used_stops_the_start_and_is_left_alone(state, harm, config, message):
    harm(state)
    before = contents(state)
    with pytest.raises(KalmandError, match=message):
        recovered(state, config)
    assert contents(state) == before


def test_the_journal_is_replayed_under_the_settings_it_was_written_with(state):
    changed = CONFIG.changed(defaults={"q": 50.0})
    live = write_state(state, changed, [batch_input(SCENE.take(slice(240, None)))])
    assert live.plans["plane"].settings.q == 50
    assert_same_results(recovered(state, CONFIG).snapshot(), live.snapshot())


@pytest.mark.parametrize("count", [150, pytest.param(5000, marks=pytest.mark.soak)])
def test_a_mutated_folder_gives_a_true_earlier_state_or_a_clear_refusal(original, tmp_path, count):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(count):
        state = shutil.copytree(original, tmp_path / "state")
        for path in rng.choice(sorted(state.glob("*.kal")), rng.integers(1, 3), replace=False):
            data = path.read_bytes()
            at, noise = rng.integers(len(data)), rng.bytes(rng.integers(1, 40))
            path.write_bytes(
                [data[:at], data[:at] + noise + data[at:], data[:at] + noise + data[at + len(noise) :]][rng.integers(3)]
            )
        try:
            engine = recovered(state)
        except KalmandError:
            outcomes.add("refused")
        else:
            outcomes.add(rows := engine.profiles["plane"].serial)
            assert_holds(engine, rows)
        shutil.rmtree(state)
    assert {"refused", 240, 220} <= outcomes
