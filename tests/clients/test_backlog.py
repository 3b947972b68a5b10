"""A feed goes on reading and dating its input while the daemon is away."""

import math
import os
import signal
import socket
import threading
import time

import numpy as np
import pytest

from kalmand_clients import Subscriber
from kalmand_clients.feeds import backlog
from kalmand_clients.feeds.backlog import Backlog, patience_of
from kalmand_protocols import KalmandError
from tests.clients.sentences import sbs
from tests.programs import running
from tests.support import KALMAND, wait_until


def test_lines_are_dated_on_arrival_and_the_oldest_are_dropped_while_the_daemon_is_away(serve):
    daemon, padding = serve("--filter", "kalman", wait=False), b"#" * 4000 + b"\n"
    daemon.kill()
    with socket.create_server(("127.0.0.1", 0)) as server:
        source = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with (
            running(KALMAND, "feed", "sbs", source, "--receipt-time", "--to", daemon.measurements) as feed,
            server.accept()[0] as connection,
        ):
            connection.settimeout(30)
            connection.sendall(f"{sbs(0)}\n".encode())
            wait_until(lambda: "Waiting for it" in feed.stderr.readline())
            sent = time.time()
            # More than the sockets can hold follows the report that is to be kept, so it has been read by the end.
            connection.sendall(f"{sbs(1)}\n".encode() + 5000 * padding + f"{sbs(2)}\n".encode() + 6000 * padding)
            read = time.time()
            wait_until(lambda: "the oldest input is dropped" in feed.stderr.readline())
            feed.send_signal(signal.SIGSTOP)  # until the subscriber is there
            with Subscriber(daemon.start().results, topics="gate/") as results:
                feed.send_signal(signal.SIGCONT)
                first, kept = (results.receive(30)["t"][0] for _ in range(2))
            feed.terminate()
            assert feed.wait(30) == 0 and "sent 2 reports; dropped " in feed.stderr.read()
    assert first < sent < kept < read


@pytest.mark.parametrize(("patience", "expected"), [(0.0, [0, *range(90, 100)]), (math.inf, list(range(100)))])
def test_a_live_source_loses_its_oldest_and_a_file_loses_nothing(monkeypatch, patience, expected):
    monkeypatch.setattr(backlog, "MOST_BYTES", 10 * 101)
    dropped, has_begun, has_ended = [], threading.Event(), threading.Event()

    def source():
        yield bytes([0])
        has_begun.wait(30)
        yield from (bytes([number]) for number in range(1, 100))
        has_ended.set()

    arrivals = iter(Backlog(source(), patience, dropped.append))
    first = next(arrivals)
    has_begun.set()
    assert patience or has_ended.wait(30)
    times, data = zip(first, *arrivals, strict=True)
    assert list(b"".join(data)) == expected and sum(dropped) == 100 - len(expected)
    assert (np.diff(times) >= 0).all()


def test_an_error_of_the_source_comes_after_what_it_gave():
    def source():
        yield ["a"]
        raise KalmandError("unplugged")

    arrivals = iter(Backlog(source(), 0.0, print))
    assert next(arrivals)[1] == ["a"]
    with pytest.raises(KalmandError, match="unplugged"):
        next(arrivals)


def test_how_long_each_kind_of_source_may_be_held_up(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    assert [patience_of(str(each)) for each in (__file__, pipe, os.devnull, "tcp://:1")] == [math.inf, 60, 0, 0]
