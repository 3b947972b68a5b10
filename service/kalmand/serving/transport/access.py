"""Who may connect: CurveZMQ keys, and the rule about binding beyond loopback."""

import ipaddress
import os
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from kalmand.config import Config, ConfigError
from kalmand.serving.monitoring.logs import Complaints, log
from kalmand.serving.transport.connections import Connections, descriptor_of

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"


@dataclass(frozen=True)
class Keys:
    secret: bytes
    writers: frozenset[bytes]
    readers: frozenset[bytes]


def _read_key(path: Path, key: str) -> tuple[bytes, bytes | None]:
    try:
        os.stat(path)
        public, secret = load_certificate(path)
        if all(len(part) == 40 and z85.decode(part) for part in (public, secret or public)):
            return public, secret
    except OSError as error:
        raise ConfigError(f"{key}: {path}: {error.strerror or 'cannot be read'}") from None
    except ValueError, KeyError, IndexError, struct.error:
        pass
    raise ConfigError(f"{key}: {path} is not a key file; `kalmand keygen` makes one")


def _key_files(config: Config, key: str) -> list[Path]:
    """Each entry is a `.key` file, or a folder of them."""
    paths = [config.folder / name for name in getattr(config.daemon, key)]
    return [file for path in paths for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]


def _allowed(config: Config, key: str) -> frozenset[bytes]:
    return frozenset(_read_key(file, f"daemon.{key}")[0] for file in _key_files(config, key))


def keys_that_remain(keys: Keys, config: Config) -> Keys:
    """The allow-lists as they are now. A file that is gone or spoiled allows nobody, and holds up no other change."""
    found: dict[str, set[bytes]] = {"clients": set(), "read_only_clients": set()}
    for key, allowed in found.items():
        for file in _key_files(config, key):
            try:
                allowed.add(_read_key(file, f"daemon.{key}")[0])
            except ConfigError as error:
                log.warning("%s; going on without that key", error)
    writers, readers = map(frozenset, found.values())
    return replace(keys, writers=writers - readers, readers=readers)


def load_keys(config: Config) -> Keys | None:
    """None for a daemon without keys, which is checked to stay on loopback."""
    settings = config.daemon
    has_clients = bool(settings.clients or settings.read_only_clients)
    if settings.key is None:
        if has_clients:
            raise ConfigError("daemon.clients: an allow-list needs the daemon's own daemon.key")
        for key in ("measurements", "results", "control"):
            if not settings.insecure and not is_local(getattr(settings, key)):
                raise ConfigError(
                    f"daemon.{key} = {getattr(settings, key)!r}: anyone on the network could send, read and drop "
                    "tracks; set daemon.key and daemon.clients, or pass --insecure"
                )
        return None
    secret = _read_key(config.folder / settings.key, "daemon.key")[1]
    if secret is None:
        raise ConfigError(f"daemon.key = {settings.key!r}: should be the .key_secret file")
    if not has_clients:
        raise ConfigError("daemon.key: also list the clients' keys, in daemon.clients or daemon.read_only_clients")
    readers = _allowed(config, "read_only_clients")
    return Keys(secret, _allowed(config, "clients") - readers, readers)


def is_local(endpoint: str) -> bool:
    transport, _, address = endpoint.partition("://")
    if transport in ("ipc", "inproc"):
        return True
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in ("localhost", "lo", "lo0")


class Authenticator:
    """Answers ZeroMQ's question whether a key may connect. A socket's ZAP domain is its name."""

    def __init__(self, context: zmq.Context[Any], keys: Keys, complaints: Complaints) -> None:
        self.keys = keys
        self.refusals = 0
        self._complaints = complaints
        self.socket = context.socket(zmq.REP)
        self.socket.bind(_ZAP_ENDPOINT)

    def may_write(self, user: str) -> bool:
        return user.encode() in self.keys.writers

    def knows(self, user: str) -> bool:
        return self.may_write(user) or user.encode() in self.keys.readers

    def answer(self) -> bool:
        while int(self.socket.get(zmq.EVENTS)) & zmq.POLLIN:
            version, request, domain, address, _, mechanism, *credentials = self.socket.recv_multipart()
            user = z85.encode(credentials[0]).decode() if mechanism == b"CURVE" else ""
            admitted = self.may_write(user) if domain == b"measurements" else self.knows(user)
            if not admitted:
                self.refusals += 1
                self._complaints.add("key", f"refused the key {user!r} from {address.decode()} on {domain.decode()}")
            self.socket.send_multipart([version, request, b"200" if admitted else b"400", b"", user.encode(), b""])
        return False


class Revoker:
    """Cuts off a socket's connections whose keys have lost their rights. ZeroMQ asks only when they open."""

    def __init__(self, authenticator: Authenticator, connections: Connections, must_write: bool) -> None:
        self._is_allowed = authenticator.may_write if must_write else authenticator.knows
        self._connections = connections
        self._cut: set[tuple[int, str]] = set()

    def admits(self, frame: zmq.Frame) -> bool:
        """Only a frame shows whose a connection is, so one that has sent none is cut off at its first."""
        try:
            user, descriptor = str(frame.get("User-Id")), descriptor_of(frame)
        except zmq.ZMQError:  # ZeroMQ's own, for a subscriber that has gone
            return True
        users = self._connections.users
        if not self._is_allowed(user):
            self._cut_off(descriptor, user)
            return False
        if users.get(descriptor) != user:
            self._connections.update()
            if descriptor in users:
                users[descriptor] = user
        return True

    def review(self) -> None:
        self._connections.update()
        self._cut = {(descriptor, user) for descriptor, user in self._cut if not self._is_allowed(user)}
        for descriptor, user in list(self._connections.users.items()):
            if user is not None and not self._is_allowed(user):
                self._cut_off(descriptor, user)

    def _cut_off(self, descriptor: int, user: str) -> None:
        if (descriptor, user) not in self._cut:  # its last frames may outlast it, and the descriptor be another's
            self._cut.add((descriptor, user))
            log.warning("cut off the key %r at %s: it is no longer allowed", user, self._connections.peer(descriptor))
            self._connections.cut(descriptor)
