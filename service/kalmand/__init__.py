"""Real-time estimation: noisy measurements in, trusted tracks out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kalmand_protocols import BadMessage, Batch, KalmandError, Status

if TYPE_CHECKING:
    from kalmand.analysis.frame_tracker import Tracker
    from kalmand.config import Config, ConfigError
    from kalmand.recorded.track import track
    from kalmand.tracking.engine import Engine
    from kalmand.tracking.results import Results, Verdicts

__all__ = [
    "BadMessage",
    "Batch",
    "Config",
    "ConfigError",
    "Engine",
    "KalmandError",
    "Results",
    "Status",
    "Tracker",
    "Verdicts",
    "track",
]

# Loaded on first use, so that commands which only talk to a daemon do not wait for Numba.
_HOMES = {
    "Config": "config",
    "ConfigError": "config",
    "Engine": "tracking.engine",
    "Results": "tracking.results",
    "Tracker": "analysis.frame_tracker",
    "Verdicts": "tracking.results",
    "track": "recorded.track",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kalmand' has no attribute {name!r}")
    return getattr(import_module(f"kalmand.{_HOMES[name]}"), name)
