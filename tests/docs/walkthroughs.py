"""Follows a walk-through of the manual as a reader would, but in a scratch folder and on free loopback ports.

In a page, each line of an `sh` block starts a program that keeps running. A `console` block has commands that end,
each with its output. A `python` block is run, and the `text` block after it is what it prints.
"""

import io
import math
import os
import re
import shlex
import subprocess
import time
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from pathlib import Path

from kalmand.cli.main import build_parser
from kalmand_clients import Control
from tests.programs import running
from tests.support import KALMAND, ROOT, DaemonProcess, wait_until

PAGES = [ROOT / "docs" / f"walk-{name}.md" for name in ("gps", "receiver", "radar", "detector")]
OWN_DATA = "\n## With your own"
"""From this heading on, a page needs the reader's equipment."""
_BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.S)
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.(\d+))?)")


class Reader:
    def __init__(self, folder, stack, on_console):
        self.folder, self.console_url = folder, None
        self._stack, self._on_console = stack, on_console
        self._endpoints, self._variables, self._printed = {}, {}, ""

    def follow(self, page):
        """The page's text, with the outputs that came this time."""
        text, heading, rest = page.read_text().partition(OWN_DATA)
        return _BLOCK.sub(lambda block: f"```{block[1]}\n{self._do(*block.groups())}```", text) + heading + rest

    def _do(self, language, body):
        if language == "console":
            return "".join(f"$ {command}\n{self._run(command)}" for command in re.findall(r"^\$ (.*)", body, re.M))
        if language == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(body.replace("Control()", f"Control({self._endpoints.get('control')!r})"), self._variables)
            self._printed = printed.getvalue()
        if language == "sh":
            for line in re.findall(r"^kalmand .*", body, re.M):
                self._start(shlex.split(line, comments=True)[1:])
        if language == "toml":
            assert body in [path.read_text() for path in (ROOT / "examples" / "walkthroughs").glob("*.toml")]
        return self._printed if language == "text" else body

    def _start(self, words):
        if words[0] == "serve":
            daemon = DaemonProcess(self.folder, *words[1:])
            self._stack.callback(daemon.kill)
            daemon.start()
            self._endpoints = {"to": daemon.measurements, "results": daemon.results, "control": daemon.control}
            return
        assert words[0] == "console"
        console = self._stack.enter_context(running(KALMAND, *words, *self._flags(words), "--http=127.0.0.1:0"))
        self.console_url = console.stdout.readline().removeprefix("Console: ").strip()
        self._on_console(self.console_url)

    def _flags(self, words):
        known = vars(build_parser(words[0]).parse_args(words))
        return [f"--{flag}={endpoint}" for flag, endpoint in self._endpoints.items() if flag in known]

    def _run(self, command):
        begun = int(time.time())
        if self._endpoints:  # while a daemon runs, every command sends it measurements that end at the present
            command += f" --to={self._endpoints['to']}"
        path = f"{Path(KALMAND).parent}{os.pathsep}{os.environ['PATH']}"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, shell=True, env={**os.environ, "PATH": path}, timeout=240, **pipes)
        assert done.returncode == 0, done.stdout
        if self._endpoints:
            wait_until(lambda: self._last_report() >= begun, 240, "the daemon to catch up")
        return "".join(line for line in done.stdout.splitlines(keepends=True) if "compil" not in line)

    def _last_report(self):
        """The time of the track with an id of its own that is furthest behind."""
        with Control(self._endpoints["control"], timeout=240) as control:
            tracks = control.snapshot()["profiles"].get("geo", {"id": [], "t": []})
        return min((t for id, t in zip(tracks["id"], tracks["t"], strict=True) if id.isdigit()), default=0)


@contextmanager
def reader_in(folder, on_console=lambda url: None):
    (folder / "examples").symlink_to(ROOT / "examples")
    with chdir(folder), ExitStack() as stack:
        yield Reader(folder, stack, on_console)


def pictures_of(page):
    return [page.parent / path for path in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text())]


def agree(shown, printed):
    """Whether two lines have the same words, and numbers within a fifth or 3 in the last decimal.

    Five decimals are degrees, which must be within 0.0002. The numbers in tracks' names, as in `T7`, may differ.
    """
    words = [re.sub(r"\bT\d+\b", "T", _NUMBER.sub(" # ", line)).split() for line in (shown, printed)]
    return words[0] == words[1] and all(
        _close(float(one.replace(",", "")), float(other.replace(",", "")), len(decimals))
        for (one, decimals), (other, _) in zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=True)
    )


def _close(one, other, decimals):
    if decimals >= 5:
        return abs(one - other) <= 2e-4
    return math.isclose(one, other, rel_tol=0.2, abs_tol=3.01 * 10**-decimals if decimals else 0)
