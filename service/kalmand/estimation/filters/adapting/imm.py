"""`imm` and `mmae`: a bank of Kalman filters, one for each motion model, weighed by their likelihoods.

In `imm` the model in force is a Markov chain, and the filters are mixed before each step. In `mmae` it is constant
but unknown: the filters run apart, and a floor under their probabilities lets the bank follow a jump.
"""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from kalmand.estimation.adaptation.first_speed import guessed_speed
from kalmand.estimation.filters.adapting import imm_steps
from kalmand.estimation.models import build_motion
from kalmand.estimation.options import NonNegative, Options, Probability
from kalmand.estimation.parts import Filter, Floats, Motion, Problem, Request
from kalmand.jit.memory import Block

MOST_MODELS = 32
_HIGH_Q = 100.0


class BankOptions(Options):
    models: Annotated[list[str | dict[str, Any]], Field(min_length=2, max_length=MOST_MODELS)] | None = None
    """Model tables, each with an optional `label`. One without a `name` changes the profile's model. The first is
    the quiet one: the others count as maneuvers. By default the profile's model, with its q and 100 times that."""
    initial: list[NonNegative] | None = None
    """The probabilities at first; equal by default."""


class ImmOptions(BankOptions):
    stay: Probability = 0.95
    """That a model is still in force at the next measurement."""
    transition: list[list[NonNegative]] | None = None
    """Replaces `stay`: the probability of going from the row's model to the column's."""


class MmaeOptions(BankOptions):
    floor: Annotated[float, Field(ge=0, lt=1)] = 0.001
    reseed: bool = True
    """A filter at the floor takes the bank's estimate, so that it has not diverged when its turn comes."""


def build(problem: Problem) -> Filter:
    options = problem.options(ImmOptions) if problem.filter == "imm" else problem.options(MmaeOptions)
    labels, motions = _models(problem, options)
    count, shared = len(motions), _shared_states(problem, motions)
    floor, reseed, transition = 0.0, False, np.eye(count)
    if isinstance(options, MmaeOptions):
        floor, reseed = options.floor, options.reseed
        if floor * count >= 1:
            raise problem.refuse(f"has {count} models, so its floor must be under {1 / count:.3g}, not {floor}")
    else:
        transition = _transition(problem, options, count)
    initial = _distribution(problem, "initial", options.initial or [1 / count] * count, count)
    layout: dict[str, tuple[int, ...]] = {"probabilities": (count,)}
    for mode, motion in enumerate(motions):
        layout.update({f"state_{mode}": (motion.size,), f"covariance_{mode}": (motion.size, motion.size)})
    first = motions[0]
    tables = [each for each in options.models or () if isinstance(each, dict)]
    rules = {"floor": floor, "reseed": reseed, "guessed_speed": guessed_speed(problem, first, *tables)}
    return Filter(
        replace(
            first,
            names=first.names[:shared],
            prior_mean=first.prior_mean[:shared],
            prior_cov=first.prior_cov[:shared, :shared],
            inputs=problem.motion.inputs,
        ),
        layout,
        imm_steps.start,
        imm_steps.predict,
        imm_steps.update,
        imm_steps.moments,
        imm_steps.link,
        parameters=lambda: _bind(motions, initial=initial, transition=transition, **rules),
        describe=imm_steps.describe,
        columns={"mode_probability": (count,)},
        labels={"modes": labels},
        takes_boost=False,
        signals_maneuvers=True,
    )


def _models(problem: Problem, options: BankOptions) -> tuple[list[str], list[Motion]]:
    default: list[str | dict[str, Any]] = [{"label": "quiet"}, {"label": "maneuver", "q": _HIGH_Q * problem.q}]
    labels, motions = [], []
    for index, given in enumerate(options.models or default):
        table: dict[str, Any] = {"name": given} if isinstance(given, str) else dict(given)
        label = table.pop("label", None)
        if "name" not in table:
            if isinstance(table.get("parameters"), dict):
                table["parameters"] = {**problem.model.get("parameters", {}), **table["parameters"]}
            table = {**problem.model, **table}
        where = f"{problem.where}.models.{index}"
        motions.append(
            build_motion(Request(problem.axes, table, where, problem.q, problem.folder, inputs=problem.inputs))
        )
        if len(motions[-1].inputs) not in (0, count := len(problem.motion.inputs)):
            raise problem.refuse(f"needs models that take no input, or {count} as the profile's model does")
        labels.append(f"{index}: {motions[-1].name}" if label is None else str(label))
    return labels, motions


def _shared_states(problem: Problem, motions: list[Motion]) -> int:
    """How many leading states all the models have. Those are measured, published and smoothed."""
    shared = 0
    while all(shared < each.size and each.names[shared] == motions[0].names[shared] for each in motions):
        shared += 1
    own = problem.motion
    sees_all = not own.axes or own.sensor is not None or any(sensor.linear for sensor in problem.sensors)
    needed = own.size if sees_all else 2 * own.axes
    if shared < needed or any(each.axes != own.axes for each in motions):
        raise problem.refuse(f"needs models whose states all begin {' '.join(own.names[:needed])}")
    return shared


def _distribution(problem: Problem, key: str, values: list[float], count: int) -> Floats:
    if len(values) != count or abs(sum(values) - 1) > 1e-6:
        raise problem.refuse(f"needs {count} probabilities that add up to 1 in {key}, not {values}")
    return np.array([value / sum(values) for value in values])


def _transition(problem: Problem, options: ImmOptions, count: int) -> Floats:
    if options.transition is None:
        return np.where(np.eye(count), options.stay, (1 - options.stay) / (count - 1))
    if len(options.transition) != count:
        raise problem.refuse(f"has {count} models, so transition needs {count} rows")
    return np.array([_distribution(problem, "each row of transition", row, count) for row in options.transition])


def _bind(motions: list[Motion], **fields: Any) -> Block:
    count, widest = len(motions), max(motion.size for motion in motions)
    places = np.full((count, count, widest), -1)
    for target, source in np.ndindex(count, count):
        names = motions[source].names
        found = [names.index(name) if name in names else -1 for name in motions[target].names]
        places[target, source, : len(found)] = found
    block, offset = None, count + sum(motion.size * (motion.size + 1) for motion in motions)
    for motion in reversed(motions):
        offset -= motion.size * (motion.size + 1)
        block = Block(
            imm_steps.Mode,
            dynamics=motion.bind(),
            size=motion.size,
            offset=offset,
            prior_mean=np.asarray(motion.prior_mean, np.float64),
            prior_cov=np.asarray(motion.prior_cov, np.float64),
            following=block,
        )
    return Block(imm_steps.Modes, count=count, widest=widest, first=block, places=places, **fields)
