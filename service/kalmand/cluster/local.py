"""NATS servers and workers as child processes on loopback, for trying a cluster on one machine."""

import ctypes
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

from kalmand_protocols import KalmandError

_PR_SET_PDEATHSIG = 1
_GRACE_SECONDS = 30
_RELEASES = "https://github.com/nats-io/nats-server/releases"


def free_ports(count: int) -> list[int]:
    """From below the range of outgoing connections, one of which could take a server's port while it is down."""
    candidates = random.SystemRandom().sample(range(20_000, 32_000), 1000)
    return list(islice(filter(is_free, candidates), count))


def is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def spawn(words: Sequence[str], output: IO[Any] | None = None) -> subprocess.Popen[bytes]:
    """In a group of its own, so that Ctrl-C reaches only us and we choose the order. On Linux it ends if we die."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    return subprocess.Popen(
        words,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        start_new_session=True,
        preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
    )


def end(processes: Iterable[subprocess.Popen[bytes]]) -> None:
    processes = list(processes)
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)  # it may have been paused, to try a failover
    for process in processes:
        try:
            process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class Servers:
    """`count` JetStream servers that keep their data and logs in `folder`. `extra` is added to each one's settings."""

    def __init__(
        self, folder: Path, count: int, extra: dict[str, Any] | None = None, program: str | None = None
    ) -> None:
        search = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
        if (program := program or shutil.which("nats-server", path=search)) is None:
            raise KalmandError(f"there is no nats-server program on the PATH; its makers publish it at {_RELEASES}")
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self._program, self._folder, self._extra = program, folder.absolute(), extra or {}
        ports = free_ports(2 * count)
        self._ports, self._route_ports = ports[:count], ports[count:]
        self.urls = [f"nats://127.0.0.1:{port}" for port in self._ports]

    def start(self, *numbers: int) -> None:
        """All of them, if none is named."""
        for number in numbers or range(len(self.urls)):
            home = self._folder / f"nats-{number}"
            home.mkdir(parents=True, exist_ok=True)
            settings: dict[str, Any] = {
                "server_name": home.name,
                "listen": f"127.0.0.1:{self._ports[number]}",
                "jetstream": {"store_dir": str(home)},
            }
            if len(self.urls) > 1:
                routes = [f"nats://127.0.0.1:{port}" for port in self._route_ports]
                listen = f"127.0.0.1:{self._route_ports[number]}"
                settings["cluster"] = {"name": "local", "listen": listen, "routes": routes}
            (home / "nats.conf").write_text(json.dumps(settings | self._extra, indent=2, ensure_ascii=False), "utf-8")
            with self.log_path(number).open("a") as log:
                self.processes[number] = spawn([self._program, "--config", str(home / "nats.conf")], log)

    def log_path(self, number: int) -> Path:
        return self._folder / f"nats-{number}" / "nats.log"

    def stop(self) -> None:
        end(self.processes.values())
