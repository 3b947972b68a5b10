"""`--config` and the filter flags, for every command that runs an Engine."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kalmand.config import Config

FILTER_FLAGS = ("filter", "model", "q", "sigma", "lag", "gate", "period")


def _gate(text: str) -> float | str:
    try:
        return text if text == "off" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a probability nor 'off'") from None


def add_filter_arguments(parser: argparse.ArgumentParser, *, omit: tuple[str, ...] = ()) -> None:
    parser.add_argument("--config", metavar="F", help="a TOML configuration")
    group = parser.add_argument_group("filter flags (the defaults of every profile)")
    flags: dict[str, dict[str, Any]] = {
        "filter": {"metavar": "NAME", "help": "auto (default), maneuver, kalman, alpha-beta, alpha-beta-gamma, ..."},
        "model": {"metavar": "NAME", "help": "constant-velocity (default), constant-acceleration, singer, ..."},
        "q": {"type": float, "help": "spectral density of the process noise"},
        "sigma": {"type": float, "metavar": "S", "help": "standard deviation of a measurement on each axis"},
        "lag": {"type": int, "metavar": "N", "help": "also smooth each state with its next N measurements"},
        "gate": {"type": _gate, "metavar": "PROBABILITY|off", "help": "the share of good measurements to let in"},
        "period": {"type": float, "metavar": "P", "help": "the value wraps round at P, as a heading does at 360"},
    }
    for name in FILTER_FLAGS:
        if name not in omit:
            group.add_argument(f"--{name}", **flags[name])


def given_flags(args: argparse.Namespace, names: tuple[str, ...] = FILTER_FLAGS) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def config_from_arguments(args: argparse.Namespace) -> Config:
    from kalmand.config import Config

    return (Config.load(args.config) if args.config else Config.of({})).changed(defaults=given_flags(args))
