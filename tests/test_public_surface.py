"""What programs may rely on. A line of surface.txt is never removed or changed; new ones are added.

`python -m tests.test_public_surface` adds them.
"""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

from pydantic import BaseModel

from kalmand import Batch, Config, Engine
from kalmand.cli.main import COMMANDS, build_parser
from kalmand.estimation.filters import FILTERS
from kalmand.estimation.models import MOTIONS, SENSORS
from kalmand.estimation.options import Options
from kalmand.serving.transport.control import OPS
from kalmand_protocols import EVENT_NAMES, STATUS_NAMES
from kalmand_protocols.vocabulary import RESULT_KINDS
from tests.support import ROOT

PINNED = Path(__file__).with_name("surface.txt")
MODULES = [
    *("kalmand", "kalmand.estimation.classical", "kalmand_protocols"),
    *(f"kalmand.analysis.{name}" for name in ("comparing", "orbit", "smoothing", "tuning")),
    *(f"kalmand_clients{name}" for name in ("", ".recordings", ".simulator")),
]
# These have no underscore because the service's own modules use them.
INTERNAL = {
    "Engine": {"holder", "profile", "route", "routes"},
    "Results": {"__init__", "add", "has", "outboxes", "plan", "sensor_names"},
    "Verdicts": {"__init__", "codes", "scalars", "extra"},
    "Subscriber": {"silence"},
    "AsyncSubscriber": {"silence"},
}


def arguments(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self":
            position = "" if parameter.kind == parameter.KEYWORD_ONLY else f"{place}: "
            yield f"{name}({position}{parameter.name}{'' if parameter.default is parameter.empty else '='})"


def members(name, kind):
    yield name
    own = {key for base in kind.__mro__ if base.__module__.startswith("kalmand") for key in vars(base)}
    own |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for key in own - INTERNAL.get(kind.__name__, set()):
        if (not key.startswith(("_", "model_"))) or key == "__init__":
            value = getattr(kind, key, None)
            yield from (
                arguments(f"{name}.{key}", value)
                if inspect.isfunction(value) or inspect.ismethod(value)
                else [f"{name}.{key}"]
            )


def python_names():
    for module in map(import_module, MODULES):
        for key in module.__all__:
            name, value = f"python {module.__name__}.{key}", getattr(module, key)
            yield from (
                members(name, value)
                if inspect.isclass(value)
                else arguments(name, value)
                if inspect.isfunction(value)
                else [name]
            )


def config_keys(kind=Config, prefix=""):
    for name, field in kind.model_fields.items():
        yield prefix + name
        for inner in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if inspect.isclass(inner) and issubclass(inner, BaseModel) and name != "profiles":
                yield from config_keys(inner, f"{prefix}{name}.")


def option_keys():
    """Of each filter, model and sensor, by the module that builds it."""
    for package, registry in (("filters", FILTERS), ("models", MOTIONS), ("models", SENSORS)):
        for name, builder in registry.items():
            yield f"{package[:-1]} {name}"
            module = import_module(f"kalmand.estimation.{package}.{builder.partition(':')[0]}")
            for kind in vars(module).values():
                if inspect.isclass(kind) and issubclass(kind, Options):
                    yield from (f"{package[:-1]} {name} {key}" for key in kind.model_fields)


def metric_names():
    sources = "".join(path.read_text() for path in (ROOT / "service").rglob("*.py"))
    return re.findall(r'(?:counter|gauge)\(\s*"(\w+)"', sources) + re.findall(
        r'MetricFamily\(\s*"kalmand_(\w+)"', sources
    )


def surface():
    lines = {*python_names(), *option_keys(), *(f"config {key}" for key in config_keys())}
    for command in COMMANDS:
        parser = build_parser(command)._subparsers._group_actions[0].choices[command]
        lines |= {f"command {command} {flag}" for action in parser._actions for flag in action.option_strings}
    results = (engine := Engine()).process(Batch.of(id="a", t=0, z=[0, 0]))
    lines |= {f"topic {kind} {column}" for kind in RESULT_KINDS for column in getattr(results, kind)}
    lines |= {f"topic picture {column}" for column in engine.picture()["plane"].keys() - results.estimate.keys()}
    for kind, names in (("status", STATUS_NAMES), ("event", EVENT_NAMES), ("op", OPS), ("metric", metric_names())):
        lines |= {f"{kind} {name}" for name in names}
    return lines


def test_the_public_surface_is_the_pinned_one():
    pinned, current = set(PINNED.read_text().splitlines()), surface()
    assert not pinned - current, "programs rely on these"
    assert not current - pinned, "new public names: pin them"


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted(surface() | set(PINNED.read_text().splitlines()))) + "\n")
