"""`kalmand compile`: fill the disk cache, as when building an image."""

import argparse

from kalmand.cli.filter_flags import add_filter_arguments, config_from_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_filter_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from kalmand.jit.progress import announcing_compilation
    from kalmand.tracking.engine import Engine

    engine = Engine(config_from_arguments(args))
    with announcing_compilation():
        engine.warm()
    print(f"kernels are ready for {', '.join(engine.plans)}")
    return 0
