"""What a client does for a user who gets something wrong."""

import asyncio
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
import zmq.asyncio

from kalmand_clients import AsyncControl, Publisher, Subscriber
from kalmand_protocols import decode, encode


@pytest.fixture
def publisher(sink):
    publisher = Publisher(sink.endpoint)
    with ThreadPoolExecutor() as pool:
        joined = pool.submit(publisher.connect)
        while not joined.done():
            sink.socket.poll(10)  # a SUB greets its peers only while it is in use
    yield publisher
    publisher.close(wait=False)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"id": "a", "t": 0, "x": 1, "y": 2}, r"z=\[x, y\]"),
        ({"id": "a", "t": 0, "x": 1, "y": 2, "z": 3}, r"z=\[x, y\]"),
        ({"id": "a", "time": 0, "z": [1]}, "'time'; give it as t="),
        ({"id": "a", "t": 0, "Latitude": 1, "lon": 2}, "lat="),
        ({"id": "a", "z": [1]}, "no 't'"),
        ({"t": 0, "z": [1, 2]}, "no 'id'"),
        ({"id": ["a", "b"], "t": [0, 1, 2], "z": np.zeros((2, 2))}, "'t' has 3 rows and 'id' has 2"),
        ({"id": "a", "t": np.float32(1.7e9), "z": [1]}, "float32"),
        ({"id": "a", "t": 0, "z": [1], "sensor": "gps"}, r"Publisher\(sensor"),
    ],
)
def test_a_message_that_would_do_nothing_warns_at_the_call(publisher, keys, advice):
    with pytest.warns(UserWarning, match=advice) as caught:
        publisher.send(**keys)
    assert caught[0].filename == __file__


def test_good_messages_and_topics_do_not_warn(publisher):
    with warnings.catch_warnings(action="error"):
        publisher.send(id=7, t=0, z=[1, 2], note="mine", time="noon")
        publisher.send(id=["a", "b"], t=np.array(0.0), lat=[1, 2], lon=[3, 4], alt=5, sigma=[1, 2, 3])
        publisher.send(t=0, z=np.zeros((3, 2)))
        publisher.send(t=0, z=[], scan=True)
        publisher.send(id="a", t=0, velocity=[1, 2])
        Subscriber(topics=["", "est", "gate/geo/", "stats/"], endpoint=publisher._outlet.link.endpoint).close()


@pytest.mark.parametrize(("topic", "advice"), [("estimates/", "'estimate/'"), ("/Gate", "'gate/'"), ("gate/*", r"\*")])
def test_a_topic_that_nothing_has_warns(sink, topic, advice):
    with pytest.warns(UserWarning, match=advice):
        Subscriber(sink.endpoint, topic).close()


def test_a_batch_that_is_too_long_is_split(publisher, sink):
    t = np.arange(250_000.0)
    with ThreadPoolExecutor() as pool:
        sent = pool.submit(publisher.send, id=["a"] * len(t), t=t, z=t[:, np.newaxis], sigma=2.0, more={"k": t})
        messages = []
        while sum(len(message["id"]) for message in messages) < len(t):
            messages.append(decode(sink.socket.recv_multipart()[1]))
        sent.result()
    assert max(len(message["id"]) for message in messages) <= 100_000
    assert [message["seq"] for message in messages] == list(range(1, len(messages) + 1))
    for column in (lambda message: message["t"], lambda message: message["more"]["k"]):
        np.testing.assert_array_equal(np.concatenate(list(map(column, messages))), t)


def test_clients_that_are_dropped_without_close_hang_nothing_and_lose_nothing(serve):
    daemon = serve("--filter", "kalman")
    program = f"""
import gc
from kalmand_clients import Control, Publisher, Subscriber
for acknowledged in (False, True):
    cycle = [Publisher({daemon.measurements!r}, acknowledged=acknowledged), Subscriber({daemon.results!r})]
    cycle += [Control({daemon.control!r}), cycle]
    cycle[0].send(id="a", t=acknowledged, z=[0])
    del cycle
    gc.collect()
left_open = Publisher({daemon.measurements!r}, acknowledged=True)
left_open.send(id="a", t=2, z=[0])
"""
    done = subprocess.run([sys.executable, "-c", program], timeout=60, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert daemon.metric("kalmand_measurements_total") == 3


async def test_a_reload_is_waited_for_beyond_the_timeout():
    with zmq.asyncio.Context() as context, context.socket(zmq.REP) as daemon:
        daemon.bind("tcp://127.0.0.1:*")
        async with AsyncControl(daemon.last_endpoint.decode(), timeout=1.0) as control:
            reloading = asyncio.create_task(control.reload())
            await daemon.recv()
            assert not (await asyncio.wait([reloading], timeout=2.5))[0]
            await daemon.send(encode({"ok": True, "changed": ["defaults.filter"]}))
            assert (await reloading)["changed"] == ["defaults.filter"]
