"""What changed between two configurations, and whether a running daemon can follow."""

from collections.abc import Iterator
from typing import Any

from kalmand.config import Config, ConfigError

# These are fixed when the sockets and the state folder are opened.
_AT_START = (
    "measurements",
    "connect",
    "results",
    "control",
    "http",
    "receive_queue",
    "publish_queue",
    "publish_bytes",
    "state_dir",
    "key",
)
_NEED_RESTART = {*(f"daemon.{key}" for key in _AT_START), "limits.message_bytes"}


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def changed_keys(old: Config, new: Config) -> list[str]:
    before, after = (dict(_flattened(config.model_dump())) | config.zones_by_key() for config in (old, new))
    written = {key for config in (old, new) for key, _ in _flattened(config.tables())}
    return sorted(key for key in written if before.get(key) != after.get(key))


def check_reloadable(changed: list[str]) -> None:
    if fixed := [key for key in changed if key in _NEED_RESTART]:
        raise ConfigError(f"{', '.join(fixed)} can change only with a restart")
