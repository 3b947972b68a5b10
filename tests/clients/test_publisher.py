import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from kalmand.cli.main import main
from kalmand_clients import AsyncPublisher, Keys, Publisher, Unreachable, connection
from kalmand_clients.replay import Schedule
from kalmand_protocols import Batch, KalmandError


def test_the_first_message_arrives_stamped(sink):
    def send():
        with Publisher(sink.endpoint, "gps") as publisher:
            publisher.send(id="a", t=1.0, z=[2.0])
            publisher.send_batch(Batch.of(id=["a", "b"], t=2.0, z=[[3.0], [4.0]], sensor=["gps", "radar"]))

    with ThreadPoolExecutor() as pool:
        sent = pool.submit(send)
        messages = [sink.receive() for _ in range(3)]
        sent.result()
    assert [(topic, message["seq"]) for topic, message in messages] == [("gps", 1), ("gps", 2), ("radar", 1)]
    assert messages[0][1]["z"] == [2.0] and messages[0][1]["sent"] > 1e9
    assert len({message["sender"] for _, message in messages}) == 1


async def test_tasks_share_a_publisher_against_back_pressure(make_sink):
    sink = make_sink(rcvhwm=2, rcvbuf=4096)
    received = asyncio.get_running_loop().run_in_executor(None, lambda: [sink.receive()[1] for _ in range(3000)])
    async with AsyncPublisher(sink.endpoint, queue=2) as publisher:
        await asyncio.gather(*(publisher.send(id=n, t=0, z=[0], note="x" * 2000) for n in range(3000)))
    assert [(message["seq"], message["id"]) for message in await received] == [(n + 1, n) for n in range(3000)]


@pytest.mark.parametrize("count", [1000, 1007, 1014, 1021, 1028])
def test_nothing_is_lost_when_the_buffers_are_full_at_the_close(make_sink, monkeypatch, count):
    monkeypatch.setitem(connection._TCP_OPTIONS, zmq.SNDBUF, 4096)
    sink = make_sink(rcvhwm=1, rcvbuf=2048)

    def send():
        with Publisher(sink.endpoint, queue=count) as publisher:
            for n in range(count):
                publisher.send(id="a", t=n, z=[0], note="x" * 300)

    with ThreadPoolExecutor() as pool:
        sent = pool.submit(send)
        assert [sink.receive()[1]["t"] for _ in range(count)] == list(range(count))
        sent.result()


def test_an_absent_daemon_is_named(sink):
    sink.socket.close()
    with pytest.raises(Unreachable, match=sink.endpoint), Publisher(sink.endpoint, timeout=0.05) as publisher:
        publisher.send(id="a", t=0, z=[0])


def test_bad_endpoints_and_keys_are_named(tmp_path):
    with pytest.raises(KalmandError, match="HOST:PORT"):
        Publisher("http://nowhere")
    (tmp_path / "notes").write_text("public-key = 7")
    with pytest.raises(KalmandError, match="not a key file"):
        Keys.load(tmp_path / "notes", tmp_path / "notes")


@pytest.mark.parametrize(
    ("clock", "due"),
    [
        ([10, 11, 13, 14], [0, 0.5, 1.5, 2]),
        ([10, 11, 4e9, 13, 14, 15, 16], [0, 0.5, 1.5, 2, 2.5, 2.5, 3]),
        ([4e9, 11, 12, 13, 14, 15], [0, 0, 0, 0, 0.5, 1]),
        ([10, 11, 12, 13, 4e9], [0, 0.5, 1, 1.5, 1.5]),
        ([10, np.nan, 12, 2000], [0, 0, 1, 11]),
        ([10, 12, 14, 16, 0, 1, 2, 3, 4], [0, 1, 1, 1, 1, 1, 1, 1.5, 2]),
    ],
    ids=["plain", "wild", "wild first", "wild last", "long pause", "starts over"],
)
def test_pacing(clock, due):
    assert Schedule(speed=2, longest_pause=10).due(np.array(clock, float)).tolist() == due


@pytest.mark.parametrize("speed", ["max", "100000"])
def test_replay_sends_every_row_in_order(sink, tmp_path, speed):
    rows = [("ab"[n // 2500 % 2], f"{n % 9}", 4e9 if n == 77 else n, [n / 3]) for n in range(6000)]
    (path := tmp_path / "a.csv").write_text("sensor,id,t,x\n" + "".join(f"{s},{i},{t},{z[0]}\n" for s, i, t, z in rows))
    with ThreadPoolExecutor() as pool:
        received = pool.submit(sink.rows, len(rows))
        assert main(["replay", str(path), "--to", sink.endpoint, "--speed", speed]) == 0
        assert received.result() == rows
