"""Changing the parameters of a model that is already compiled.

Every number that a parameter reaches is linear in it: an entry of a matrix, or a function's own parameter. So the
model is built once more for each parameter, and the differences say what to write where.
"""

import json
import re
from collections.abc import Mapping

import numpy as np

from kalmand.estimation.models import build_motion
from kalmand.estimation.options import unknown_name
from kalmand.estimation.parts import Floats, Motion, Problem, Request, bound
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Block, Vector, integers_at, matrix_at, record_at, vector_at

REACH = 10.0
"""A parameter stays within this many of its prior's standard deviations."""


class Dials:
    count: int
    places: Address
    values: Address
    slopes: Address
    """[place, parameter]"""


dials_at = record_at(Dials)


def check_unknown(problem: Problem, unknown: Mapping[str, float]) -> tuple[Floats, Floats]:
    """Their configured values and their standard deviations."""
    parameters = problem.model.get("parameters", {})
    if not parameters:
        raise problem.refuse("finds unknown entries of the model's parameters table, and this model has none")

    def written_in(*keys: str) -> set[str]:
        text = json.dumps([problem.model.get(key) for key in keys], ensure_ascii=False, default=list)
        return set(re.findall(r"(?<![\w.])[^\W\d]\w*", text)) & set(unknown)

    for name in sorted(set(unknown) - set(parameters)):
        raise unknown_name(f"{problem.where}.unknown", name, parameters)
    for name in sorted(written_in("Q", "G")):
        raise problem.refuse(f"cannot estimate {name}, which is part of the noise: use adaptive, or kalmand tune")
    if written_in("B") and written_in("u"):
        raise problem.refuse("cannot estimate parameters of both B and u, since only their product shows")
    return np.array([float(parameters[name]) for name in unknown]), np.array(list(unknown.values()), float)


def bind_dials(problem: Problem, motion: Motion, unknown: Mapping[str, float]) -> Block:
    """For `motion`, whose parameters must be the same memory each time that it is bound."""
    arrays, parameters, changes = _numbers(motion), problem.model["parameters"], []
    values = np.concatenate(arrays)
    for name, sigma in unknown.items():
        table = {**problem.model, "parameters": {**parameters, name: parameters[name] + sigma}}
        moved = build_motion(
            Request(problem.axes, table, problem.where, problem.q, problem.folder, inputs=problem.inputs)
        )
        changes.append(np.concatenate(_numbers(moved)) - values)
    slopes, model = np.transpose(changes), bound(motion.parameters)
    if motion.name == "linear" and isinstance(model, Block):  # the size of A chooses the steps of its exponential
        size = len(arrays[0])
        model.set(norm=np.linalg.norm(abs(values[:size]) + REACH * abs(slopes[:size]).sum(axis=1)))
    places, moves = np.concatenate([each.ctypes.data + 8 * np.arange(len(each)) for each in arrays]), slopes.any(axis=1)
    return Block(Dials, count=moves.sum(), places=places[moves], values=values[moves], slopes=slopes[moves])


def _numbers(motion: Motion) -> list[Floats]:
    """Flat views of what the kernels of the model and of its own sensor read."""
    model, sensor = bound(motion.parameters), bound(motion.sensor.parameters) if motion.sensor else None
    assert isinstance(model, Block)
    parts = [model.kept(key) for key in (("A", "drives", "B") if motion.name == "linear" else ("f", "G")) if model[key]]
    found = [part for part in (*parts, sensor) if part is not None]
    return [(part.kept("parameters") if isinstance(part, Block) else part).reshape(-1) for part in found]


@kernel
def turn(address: Address, offsets: Vector) -> None:
    """Move each parameter by so many standard deviations from its configured value. With none, move them back."""
    dials = dials_at(address)
    places, slopes = integers_at(dials.places, dials.count), matrix_at(dials.slopes, dials.count, len(offsets))
    for i in range(dials.count):
        value = vector_at(dials.values, dials.count)[i]
        for k in range(len(offsets)):
            value += slopes[i, k] * offsets[k]
        vector_at(places[i], 1)[0] = value
