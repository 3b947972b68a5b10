"""Gateways and two workers, as ordinary clients see them. The server takes small messages, so records are cut."""

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.cluster.partitioning import partition_of
from kalmand_clients import Control, Publisher, Subscriber
from kalmand_clients.control import Refused
from tests.cluster.rig import PATIENCE, TOPICS, Rig, Rows
from tests.support import DATA, needs_data, run_command, wait_until

SETTINGS = {"filter": "maneuver", "q": 0.05, "sigma": 10.0, "lag": 3}
PROFILES = {
    "brief": {"frame": "plane", "timeout": 2.0},
    "radar": {"frame": "plane"},
    "harbour": {"frame": "plane", "picture_interval": 0.1},
}
SENSORS = {"brief": {"profile": "brief"}, "radar": {"profile": "radar"}, "harbour": {"profile": "harbour"}}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    tables = {"defaults": SETTINGS, "profiles": PROFILES, "sensors": SENSORS, "limits": {"reply_bytes": 60_000}}
    with Rig(
        tmp_path_factory.mktemp("cluster"), extra={"max_payload": 16384}, cluster={"partitions": 5}, **tables
    ) as rig:
        rig.gateway, rig.other = rig.add_gateway(), rig.add_gateway()
        rig.partial = rig.add_gateway("--relay", "0-1")
        rig.add_worker(), rig.add_worker()
        rig.settle(rig.gateway), rig.settle(rig.other)
        yield rig


@pytest.fixture
def control(rig):
    with Control(rig.gateway.control, timeout=PATIENCE) as control:
        yield control


def through(rig, sensor, batches, profile):
    """In at one gateway, and out at the other."""
    topics = [f"{topic}{profile}/" for topic in TOPICS[:-1]] + TOPICS[-1:]
    with Subscriber(rig.other.results, topics, timeout=PATIENCE) as subscriber:
        with Publisher(rig.gateway.measurements, sensor, timeout=PATIENCE) as publisher:
            for batch in batches:
                publisher.send_batch(batch)
        return Rows().receive(subscriber, sum(map(len, batches)))


def alone(batches):
    engine, rows = Engine({"defaults": SETTINGS, "profiles": PROFILES, "sensors": SENSORS}), Rows()
    for batch in batches:
        rows.add_results(engine.process(batch))
    return engine, rows


@needs_data
def test_the_solent_gives_each_track_what_one_daemon_gives(rig, serve):
    daemon, received = serve("--config", rig.path), []
    for server in (daemon, rig.gateway):
        with Subscriber(server.results, [f"{topic}geo/" for topic in TOPICS[:-1]] + TOPICS[-1:]) as subscriber:
            run_command("replay", DATA / "solent_ais.csv", "--speed", "max", "--to", server.measurements)
            received.append(Rows().receive(subscriber, 18_623))
    assert received[1].verdicts == 18_623
    assert received[1].kinds() == {"estimate", "smoothed", "gate", "whiteness", "event"}
    assert received[1].differences(received[0]) == []
    assert all(worker.metric("kalmand_measurements_total", profile="geo") > 1000 for worker in rig.workers)


def test_requests_reach_across_partitions(rig, control):
    rng, ids = np.random.default_rng(1), [f"ship {n}" for n in range(300)]
    batches = [Batch.of(id=ids, t=float(t), z=rng.normal(5 * t, 10, (300, 3))) for t in range(6)]
    batches.append(Batch.of(id=["", "x" * 300, "ship 1"], t=7.0, z=[[1, 2, 3], [1, 2, 3], [np.nan, 2, 3]]))
    engine, expected = alone(batches)
    assert through(rig, "default", batches, "space").differences(expected) == []
    assert any("refused by limits.id_length" in worker.log for worker in rig.workers)

    def assert_same(found, wanted):
        assert sorted(found["id"]) == sorted(wanted["id"])
        rows = [found["id"].index(identity) for identity in wanted["id"]]
        np.testing.assert_array_equal(found["state"][rows], wanted["state"])

    assert control.request("snapshot", profile="space", limit=300)["cursor"]  # over limits.reply_bytes
    assert_same(control.snapshot("space")["profiles"]["space"], engine.snapshot()["space"])
    assert_same(control.predict(9.0, ids[:20])["profiles"]["space"], engine.predict(9.0, ids[:20])["space"])
    pages = [control.request("snapshot", profile="space", limit=70)]
    while pages[-1]["cursor"]:
        pages.append(control.request("snapshot", profile="space", limit=70, cursor=pages[-1]["cursor"]))
    assert [len(page["profiles"]["space"]["id"]) for page in pages] == [70, 70, 70, 70, 20]

    np.testing.assert_array_equal(control.history("ship 7")["state"], engine.history("ship 7")["state"])
    np.testing.assert_array_equal(control.refine("ship 7", 2.0)["state"], engine.refine("ship 7", 2.0)["state"])
    assert [control.drop("ship 7")["dropped"] for _ in range(2)] == [1, 0]
    status = control.status()
    assert status["profiles"]["space"]["tracks"] == 299
    assert status["profiles"]["space"]["sensors"] == ["default"]
    for op, arguments, text in (
        ("history", {"id": "ship 7"}, "no track"),
        ("refine", {"id": "ship 7", "t": 1.0}, "no track"),
        ("predict", {"id": "ship 7", "t": 1.0}, "no track"),
        ("snapshot", {"profile": "sea"}, "no profile"),
        ("snapshot", {"cursor": "space/3"}, "cursor"),
        ("drop", {}, "id"),
    ):
        with pytest.raises(Refused, match=text):
            control.request(op, **arguments)


def test_scans_stay_whole(rig, control):
    places = np.random.default_rng(2).uniform(0, 1e6, (1200, 2))  # more than one NATS message
    scans = [Batch.of(sensor="radar", t=float(t), z=places + 3 * t) for t in range(7)]
    scans.insert(3, Batch.of(sensor="radar", t=2.5, z=np.empty((0, 2)), scan=True))
    engine, expected = alone(scans)
    assert through(rig, "radar", scans, "radar").differences(expected) == []
    made = next(columns["id"][4] for columns in engine.snapshot().values() if columns["id"])
    np.testing.assert_array_equal(control.history(made)["state"], engine.history(made)["state"])
    assert control.drop(made)["dropped"] == 1


def test_a_gateway_can_leave_partitions_results_to_others(rig):
    ids = [f"part {number}" for number in range(50)]
    ours = [identity for identity in ids if partition_of(identity, 5) in (0, 1)]
    elsewhere = next(identity for identity in ids if identity not in ours)
    rig.settle(rig.partial)
    with Subscriber(rig.partial.results, ["gate/plane/", "stats/"]) as subscriber:
        assert through(rig, "default", [Batch.of(id=ids, t=0.0, z=np.zeros((50, 2)))], "plane").verdicts == 50
        assert Rows().receive(subscriber, len(ours)).verdicts == len(ours)
    with Control(rig.partial.control, timeout=PATIENCE) as control:
        assert sorted(control.snapshot("plane")["profiles"]["plane"]["id"]) == sorted(ids)
        assert control.drop(elsewhere)["dropped"] == 1
        wait_until(lambda: control.status()["profiles"]["plane"]["tracks"] == 49, PATIENCE)


def test_time_passes_without_measurements(rig):
    with Subscriber(rig.gateway.results, ["event/brief/"]) as subscriber:
        with Publisher(rig.gateway.measurements, "brief") as publisher:
            publisher.send(id="a", t=0.0, z=[1.0, 2.0])
        while "ended" not in subscriber.receive(PATIENCE)["kind"]:
            pass


def test_a_reload_reaches_every_partition_unless_it_does_not_fit(rig, control):
    ids = [f"n{number}" for number in range(40)]

    def variances(t):
        through(rig, "default", [Batch.of(id=[f"{t}{each}" for each in ids], t=t, z=np.zeros((40, 1)))], "line")
        found = control.predict(t, [f"{t}{each}" for each in ids])["profiles"]["line"]
        return set(found["cov"][:, 0, 0].round(6))

    try:
        assert variances(1.0) == {100.0}
        rig.write(one_partition=True)
        with pytest.raises(Refused, match="one_partition"):
            control.reload()
        rig.write(sigma=3.0, history=40)
        assert control.reload()["changed"] == ["defaults.history", "defaults.sigma"]
        assert control.history("1.0n0")["t"].tolist() == [1.0]
        assert variances(2.0) == {9.0}
        with Control(rig.other.control, timeout=PATIENCE) as other:
            assert "other settings" in other.status()["alerts"][0]
    finally:
        rig.write()
        control.reload()
    wait_until(lambda: not control.status()["alerts"], PATIENCE)


def test_metrics_show_ownership_and_lag(rig):
    owners = rig.settle(rig.gateway)
    for partition, name in enumerate(owners):
        assert rig.gateway.metric("kalmand_partition_owner", partition=str(partition), worker=name) == 1
        for worker in rig.workers:
            assert worker.metric("kalmand_partition_owned", partition=str(partition)) == (worker.name == name)
    assert rig.gateway.get("/metrics")[1].count("kalmand_partition_lag_seconds{") == 5


def test_the_picture_and_an_operators_acts_span_the_partitions(rig, control):
    ids = [f"boat{n}" for n in range(12)]
    homes = {name: partition_of(name, 5) for name in ids}
    near, far = (next(n for n in ids[1:] if (homes[n] == homes[ids[0]]) == is_same) for is_same in (True, False))
    batches = [Batch.of(sensor="harbour", id=ids, t=t, z=np.full((12, 2), 5.0 * t)) for t in range(5)]
    through(rig, "harbour", batches, "harbour")
    control.annotate(near, {"class": "tug"}), control.annotate(far, {"name": "ADA"})
    assert [control.merge(name, ids[0])["forwarded"] for name in (near, far)] == [True, False]
    with pytest.raises(Refused, match=f"no track has the id '{far}'"):
        control.merge(ids[0], far)
    with Subscriber(rig.other.results, "picture/harbour/", timeout=PATIENCE) as pictures:
        picture = pictures.receive(PATIENCE)
        assert sorted(picture["id"]) == sorted({*ids} - {near, far}) and picture["last"]
        assert picture["attributes"][picture["id"].index(ids[0])] == {"class": "tug", "name": "ADA"}
        (t,) = set(picture["t"])
        assert picture["age"] == pytest.approx(t - 4) and picture["state"][:, 0] == pytest.approx(5 * t, rel=0.01)
        asked = control.request("picture", profile="harbour")["profiles"]["harbour"]
        assert asked["id"] == picture["id"] and asked["state"][:, 0] == pytest.approx(5 * asked["t"], rel=0.01)
        for name in picture["id"]:
            control.drop(name)
        wait_until(lambda: pictures.receive(PATIENCE)["id"] == [], PATIENCE)
