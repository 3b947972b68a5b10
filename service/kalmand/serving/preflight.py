"""What must hold for a configuration to start. `check-config`, a start and a reload all ask here."""

import os
import re
from collections.abc import Iterable

import zmq

from kalmand.config import Config, ConfigError
from kalmand.serving.memory import check_limit
from kalmand.serving.monitoring.http import parse_address
from kalmand.serving.transport.access import load_keys
from kalmand.tracking.plan import Plan

_TCP = re.compile(r"tcp://(?:[^;\s]+;)?(\*|\[[\w:.%]+\]|[A-Za-z0-9][\w.-]*):(\*|[0-9]{1,5})", re.ASCII)
_SOCKETS = ("measurements", "results", "control")


def check_startable(config: Config, plans: Iterable[Plan]) -> None:
    """Raises `ConfigError`. Whether an address is free, or is this machine's, shows only at the start."""
    settings = config.daemon
    places = {key: _place_of(f"daemon.{key}", getattr(settings, key), binds=True) for key in _SOCKETS}
    places["http"] = _tcp_place(*parse_address(settings.http))
    taken: dict[str, str] = {}
    for key, place in places.items():
        if place and taken.setdefault(place, key) != key:
            raise ConfigError(f"daemon.{key} = {getattr(settings, key)!r}: daemon.{taken[place]} has that address")
    for endpoint in settings.connect:
        _place_of("daemon.connect", endpoint, binds=False)
    if settings.state_dir is not None:
        _check_folder(config, settings.state_dir)
    load_keys(config)
    check_limit(config.limits, plans)


def _place_of(key: str, endpoint: str, binds: bool) -> str | None:
    """The same text for any two endpoints that name one address; None for a port that the system chooses."""
    transport, _, path = endpoint.partition("://")
    if transport in ("ipc", "inproc") and path and "\0" not in path:
        if transport == "ipc" and len(os.fsencode(path)) > zmq.IPC_PATH_MAX_LEN:
            raise ConfigError(f"{key} = {endpoint!r}: the path may have {zmq.IPC_PATH_MAX_LEN} bytes at most")
        folder = os.path.dirname(path) or "."
        if transport == "ipc" and binds and not path.startswith("@") and not os.path.isdir(folder):
            raise ConfigError(f"{key} = {endpoint!r}: there is no folder {folder}")
        return None if path == "*" else endpoint
    if transport in ("pgm", "tipc", "vmci", "ws") and zmq.has(transport) and path:
        return endpoint
    if found := _TCP.fullmatch(endpoint):
        host, port = found[1], int(found[2].replace("*", "0"))
        if port < 2**16 and (binds or (port and host != "*")):
            return _tcp_place(host.strip("[]"), port)
    raise ConfigError(f"{key} = {endpoint!r}: write it as tcp://HOST:PORT or ipc://PATH")


def _tcp_place(host: str, port: int) -> str | None:
    return f"{'127.0.0.1' if host == 'localhost' else host}:{port}" if port else None


def _check_folder(config: Config, given: str) -> None:
    path = config.folder / given
    try:
        existing = next(each for each in (path, *path.parents) if each.is_symlink() or each.exists())
        if "\0" in given:
            raise ValueError("a path cannot hold a NUL")
    except (OSError, ValueError) as error:
        raise ConfigError(f"daemon.state_dir = {given[:80]!r}: {getattr(error, 'strerror', error)}") from None
    if not existing.is_dir():
        raise ConfigError(f"daemon.state_dir = {given!r}: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ConfigError(f"daemon.state_dir = {given!r}: {existing} cannot be written to")
