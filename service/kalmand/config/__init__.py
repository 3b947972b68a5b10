"""The configuration: every key, its type, its default and its meaning."""

from kalmand.config.profiles import FRAME_AXES, ProfileConfig, SensorConfig
from kalmand.config.service import ClusterConfig, DaemonConfig, Limits
from kalmand.config.whole import Config
from kalmand.estimation.options import ConfigError

__all__ = [
    "FRAME_AXES",
    "ClusterConfig",
    "Config",
    "ConfigError",
    "DaemonConfig",
    "Limits",
    "ProfileConfig",
    "SensorConfig",
]
