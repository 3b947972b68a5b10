"""The wire contract, with a client that uses none of kalmand's code."""

import asyncio
import time

import aiohttp
import msgpack
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from tests.daemon.wire import Wire, numbers


async def scrape(daemon):
    async with aiohttp.ClientSession() as session, session.get(f"http://{daemon.config.daemon.http}/metrics") as reply:
        families = text_string_to_metric_families(await reply.text())
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


def line_of(count, name="a", first=0):
    return {
        "id": [name] * count,
        "t": list(range(first, first + count)),
        "z": [[2.0 * k, k % 3 - 1] for k in range(first, first + count)],
    }


async def test_every_topic_has_its_columns(daemon):
    running = await daemon(defaults={"filter": "kalman", "lag": 2})
    async with Wire(running.config.daemon, "") as wire:
        await wire.send(line_of(30))
        seen = {}
        while len(seen) < 6:
            topic, message = await wire.receive()
            seen.setdefault(topic, message)
    columns = {
        "estimate/plane/": "id t state cov maneuver names",
        "smoothed/plane/": "id t state cov names",
        "gate/plane/": "id t status nis threshold",
        "whiteness/plane/": "id t samples autocorrelation p_value outside_fraction mean_nis white",
        "event/plane/": "id t kind",
        "stats/": "rate rates counts latency tracks",
    }
    for topic, names in columns.items():
        assert set(names.split()) <= seen[topic].keys()
        assert (seen[topic]["v"], seen[topic]["seq"], seen[topic]["epoch"]) == (1, 1, running.epoch)
    estimate = seen["estimate/plane/"]
    assert (estimate["names"], estimate["state"]["shape"], estimate["cov"]["shape"]) == (
        ["x", "y", "vx", "vy"],
        [30, 4],
        [30, 4, 4],
    )
    assert numbers(estimate["state"])[-4] == pytest.approx(58)
    assert seen["gate/plane/"]["status"] == ["started"] + ["accepted"] * 29
    assert seen["smoothed/plane/"]["state"]["shape"] == [28, 4]


async def test_every_form_of_measurement(daemon):
    running = await daemon()
    packed = {"dtype": "<f4", "shape": [1, 3], "data": bytes(12)}
    forms = [
        ("line", {"id": 7, "t": 0, "z": 1.5}),
        ("line", {"id": "7", "t": 1, "z": [2], "sigma": 3, "unknown": {"key": [1]}, "v": 1}),
        ("plane", {"id": "a", "t": 0, "z": [1, 2], "cov": [[2, 1], [1, 2]]}),
        ("plane", {"id": "a", "t": 1, "z": [1, 2], "sigma": [1, 2]}),
        ("space", {"id": ["a"], "t": [0], "z": packed}),
        ("geo", {"id": "a", "t": 0, "lat": 50.7, "lon": -1.1}),
        ("geo", {"id": "a", "t": 1, "lat": 50.7, "lon": -1.1, "alt": 10, "speed": 0, "course": 0}),
        ("geo", {"id": ["a"], "t": [2], "lat": [50.7], "lon": [-1.1], "alt": [None]}),
        ("plane", {"t": 2, "z": [[1, 2]]}),
    ]
    async with Wire(running.config.daemon, "gate/") as wire:
        seen = set()
        for profile, message in forms:
            await wire.send(message)
            topic, gate = await wire.receive()
            assert (topic, gate["status"]) == (f"gate/{profile}/", ["accepted" if profile in seen else "started"])
            seen.add(profile)


async def test_single_messages_that_arrive_together_keep_their_order_and_their_own_noise(daemon):
    running = await daemon()
    messages = [
        {"id": f"t{k % 7}", "t": k // 7, "z": [k % 5, 0.5]} | ({"sigma": 9} if k % 3 else {}) for k in range(700)
    ]
    async with Wire(running.config.daemon, "gate/") as wire:
        for k, message in enumerate(messages):
            await wire.send(message, f"sensor{k % 2}")
        gates = [(await wire.receive())[1]]
        while sum(len(gate["id"]) for gate in gates) < 700:
            gates.append((await wire.receive())[1])
        await wire.send(
            {key: [m.get(key, float("-inf")) for m in messages] for key in ("t", "z", "sigma")}
            | {"id": [m["id"] + "'" for m in messages]}
        )
        whole = (await wire.receive())[1]
    assert len(gates) < 700
    assert [gate["seq"] for gate in gates] == list(range(1, len(gates) + 1))
    assert b"".join(gate["nis"]["data"] for gate in gates) == whole["nis"]["data"]


async def test_only_subscribed_topics_are_encoded(daemon):
    running = await daemon()
    async with Wire(running.config.daemon, "gate/plane/") as first:
        await first.send(line_of(1))
        await first.receive()
        async with Wire(running.config.daemon, "est") as second:
            await first.send(line_of(1, first=1))
            assert (await second.receive())[1]["seq"] == 1
        assert (await first.receive())[1]["seq"] == 2


async def test_control(daemon):
    running = await daemon(defaults={"filter": "kalman", "lag": 2})
    async with Wire(running.config.daemon, "gate/", "event/", "smoothed/") as wire:
        await wire.send(line_of(20))
        await wire.send(line_of(1, "5"))
        await wire.verdicts(21)
        status = await wire.ask({"op": "status", "request": 9})
        assert (status["ok"], status["request"], status["tracks"], status["received"]) == (True, 9, 2, 21)
        assert (await wire.ask({"op": "snapshot"}))["profiles"]["plane"]["id"] == ["a", "5"]
        assert numbers((await wire.ask({"op": "history", "id": "a"}))["t"]) == list(range(5, 20))
        predicted = (await wire.ask({"op": "predict", "id": "a", "t": 30}))["profiles"]["plane"]
        assert numbers(predicted["state"])[0] == pytest.approx(60)
        assert numbers(predicted["gate"])[0] == pytest.approx(3 * (numbers(predicted["cov"])[0] + 1) ** 0.5)
        assert numbers((await wire.ask({"op": "refine", "id": "a", "t": 10}))["state"])[0] == pytest.approx(20)
        assert await wire.ask({"op": "drop", "id": 5}) == {"ok": True, "dropped": 1}
        assert (await wire.receive("smoothed/"))[1]["id"] == ["5"]
        assert (await wire.receive("event/"))[1]["kind"] == ["ended"]
        refusals = {
            "unknown op": {"op": "explode"},
            "no track has the id": {"op": "history", "id": "5"},
            "t: this key is required": {"op": "predict"},
            "no profile 'x'": {"op": "snapshot", "profile": "x"},
            "no configuration file": {"op": "reload", "path": "/etc/passwd"},
            "not valid msgpack": b"\xc1",
        }
        for words, request in refusals.items():
            reply = await wire.ask(request)
            assert reply["ok"] is False and words in reply["error"]


async def test_a_large_snapshot_comes_in_pages_under_the_limit(daemon):
    running = await daemon(limits={"reply_bytes": 20_000})
    async with Wire(running.config.daemon, "gate/") as wire:
        ids = [f"{number:0100}" for number in range(400)]
        await wire.send({"id": ids[:200], "t": 0, "z": [[0, 0]] * 200})
        await wire.send({"id": ids[200:], "t": 0, "z": [[0, 0, 0]] * 200})
        await wire.verdicts(400)
        seen, reply = [], {"cursor": None}
        while not seen or reply["cursor"]:
            reply = await wire.ask({"op": "snapshot", "cursor": reply["cursor"]})
            assert len(msgpack.packb(reply)) <= 20_000
            seen += [name for columns in reply["profiles"].values() for name in columns["id"]]
            await wire.ask({"op": "drop", "id": seen[-1]})
    assert seen == ids


async def test_bad_input_is_counted_by_reason_and_harms_nothing(daemon, caplog):
    running = await daemon(limits={"message_bytes": 4000, "batch_rows": 50, "nesting": 4, "id_length": 10})
    good = {"id": "a", "t": 5, "z": [10.0, 0.0]}
    bad = {
        "msgpack": b"\x92\x01",
        "not_a_map": [1, 2],
        "version": good | {"v": 2},
        "missing_key": {"id": "a", "z": [1, 2]},
        "shape": good | {"z": [1, 2, 3, 4]},
        "type": {"id": ["a"], "t": "noon", "z": [[1, 2]]},
        "packed_array": {"id": ["a"], "t": [1], "z": {"dtype": "<f8", "shape": [2**30, 2], "data": b""}},
        "message_bytes": good | {"padding": bytes(5000)},
        "batch_rows": line_of(51),
        "nesting": good | {"extra": [[[[[1]]]]]},
    }
    rows = {
        "not_finite": good | {"z": [float("nan"), 0]},
        "bad_covariance": good | {"sigma": 0},
        "id_length": good | {"id": "x" * 11},
    }
    async with Wire(running.config.daemon, "gate/") as wire:
        await wire.send(line_of(5))
        for _ in range(20):
            await wire.sender.send_multipart([b"one frame"])
            await wire.sender.send_multipart([b"\xff", msgpack.packb(good)])
            for message in (bad | rows).values():
                await wire.send(message, "evil\nname")
        await wire.send(good)
        assert (await wire.verdicts(66))[5:] == ["invalid", "invalid", "refused"] * 20 + ["accepted"]
    metrics = await scrape(running)
    assert {
        key[1]: count for key, count in metrics.items() if key[0] == "kalmand_bad_messages_total" and count
    } == dict.fromkeys([*bad, *rows, "frames", "topic"], 20)
    assert len(caplog.records) <= 15
    assert all(f"limits.{name}" in caplog.text for name in ("message_bytes", "batch_rows", "nesting"))


async def test_metrics(daemon):
    running = await daemon()
    async with Wire(running.config.daemon, "gate/") as wire:
        for seq in (1, 2, 6, 1, 2):
            await wire.send({"id": "secret", "t": time.time(), "z": [0], "seq": seq, "sent": time.time() - 2})
        for number in range(100):
            await wire.send({"id": "b", "t": number, "z": [0, number % 2]}, f"made-up-{number}")
        await wire.verdicts(105)
    metrics = await scrape(running)
    assert metrics["kalmand_measurements_total", "line", "accepted"] == 4
    assert metrics["kalmand_tracks", "plane"] == 1
    assert metrics["kalmand_lost_messages_total",] == 3
    assert metrics["kalmand_whiteness_tests_total", "plane", "non_white"] > 0
    assert [
        metrics["kalmand_latency_seconds_count", stage] for stage in ("decode", "estimate", "publish", "total")
    ] == [105] * 4
    assert (
        metrics["kalmand_latency_seconds_bucket", "1.5", "end_to_end"],
        metrics["kalmand_latency_seconds_count", "end_to_end"],
    ) == (0, 5)
    assert all(key[0].startswith("kalmand_") and "secret" not in key for key in metrics)
    assert len({label for key in metrics for label in key if label.startswith("made-up")}) == 16


async def test_a_backlog_older_than_the_delay_limit_is_shed(daemon):
    running = await daemon(limits={"delay": 30})
    async with Wire(running.config.daemon, "gate/") as wire:
        for age in (100, 0):
            await wire.send({"id": "a", "t": 0, "z": [0], "sent": time.time() - age})
        assert await wire.verdicts(2) == ["refused", "started"]


async def test_silent_tracks_coast_and_end(daemon):
    running = await daemon(defaults={"filter": "kalman", "timeout": 1.5, "coast_after": 0.2})
    async with Wire(running.config.daemon, "event/") as wire:
        await wire.send(line_of(1))
        kinds = []
        while "ended" not in kinds:
            kinds += (await wire.receive())[1]["kind"]
    assert kinds in (["started", "coasting", "ended"], ["started", "ended"])  # a busy machine may skip a tick


async def test_the_daemon_connects_to_a_sensor_that_binds(daemon):
    with zmq.asyncio.Context() as context, context.socket(zmq.XPUB) as sensor:
        sensor.linger = 0
        port = sensor.bind_to_random_port("tcp://127.0.0.1")
        running = await daemon(daemon={"connect": [f"tcp://127.0.0.1:{port}"]})
        async with Wire(running.config.daemon, "gate/") as wire:
            await asyncio.wait_for(sensor.recv(), 30)
            await sensor.send_multipart([b"radar", msgpack.packb(line_of(2))])
            assert await wire.verdicts(2) == ["started", "accepted"]
