"""`kalmand check-config`: find what `serve` would refuse, without starting."""

import argparse

from kalmand_protocols import KalmandError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help="a TOML configuration")
    parser.add_argument("--config", metavar="F", help="the same as FILE")


def run(args: argparse.Namespace) -> int:
    from kalmand.config import Config, ConfigError
    from kalmand.serving.preflight import check_startable
    from kalmand.tracking.alerts.rules import plan_with_alerts
    from kalmand.tracking.storage.rows import row_dtype

    path = args.file or args.config
    if not path:
        raise KalmandError("name the configuration file to check")
    config = Config.load(path)
    try:
        plans, unusable, _ = plan_with_alerts(config)
        check_startable(config, plans.values())
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    for name, plan in plans.items():
        settings, sensors = plan.settings, f", sensors {', '.join(map(repr, plan.sensors))}" if plan.sensors else ""
        print(
            f"{name}: {settings.filter}, states {' '.join(plan.names)}, lag {settings.lag}, gate {settings.gate}, "
            f"{row_dtype(plan).itemsize / 1024:.1f} KB a track{sensors}"
        )
    for name, reason in unusable.items():
        print(f"{name}: not available: {reason}")
    print("the configuration is valid")
    return 0
