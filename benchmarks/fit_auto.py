"""`python -m benchmarks.fit_auto`: search for the fitted numbers of `auto`, on simulated worlds alone.

The cost is minus the log likelihood of each measurement as the filter predicted it, and of the true position as it was
published, plus the logarithm of the position's error. The search is simultaneous perturbation with Adam's steps, from
the present values. It prints lines for `model.py`.
"""

import argparse
from dataclasses import dataclass

import numpy as np

from benchmarks import worlds
from benchmarks.craft import KINDS, Floats
from kalmand import Batch, Engine
from kalmand.estimation.filters.auto.model import FITTED, Model

_SETTLING, _PARTS, _PROBE, _FREEDOM = 20, 16, 0.1, 10.0
_CRAFT_WEIGHT, _TRUTH_WEIGHT, _ERROR_WEIGHT = 3.0, 1.0, 2.0
"""A craft's path counts as this many worlds; the other two are beside a weight of 1 for the measurements."""


@dataclass
class Group:
    """Worlds whose batches have the same columns, so that they go through the Engine as one."""

    members: list[worlds.World]
    weights: Floats

    def __post_init__(self) -> None:
        batches = [world.batch(str(number)) for number, world in enumerate(self.members)]
        columns = {name: getattr(batches[0], name) is not None for name in ("t", "z", "sigma", "velocity")}
        joined = {name: np.concatenate([getattr(each, name) for each in batches]) for name in columns if columns[name]}
        ids = [name for each in batches for name in each.id or ()]
        self.batch = Batch(id=ids, sensor=ids, geodetic=batches[0].geodetic, **joined)
        self.rows = np.array([len(world.t) for world in self.members])
        self.truth = np.concatenate([world.truth for world in self.members])
        self.owner = np.repeat(np.arange(len(batches)), self.rows)
        self.is_scored = np.concatenate([np.arange(rows) >= _SETTLING for rows in self.rows])

    def costs(self, engine: Engine) -> Floats:
        results, axes = engine.process(self.batch), self.truth.shape[1]
        error = self.members[0].position(results.verdicts.state) - self.truth
        cov = results.verdicts.cov[:, :axes, :axes]
        distance = np.sum(error * np.linalg.solve(cov, error[..., None])[..., 0], axis=1)
        surprise = 0.5 * (np.linalg.slogdet(cov)[1] + (_FREEDOM + axes) * np.log1p(distance / _FREEDOM)) / axes
        squares, surprises = (
            np.bincount(self.owner, self.is_scored * values) / (self.rows - _SETTLING)
            for values in (np.sum(error**2, axis=1), surprise)
        )
        storage = engine.profile(results.profile).storage
        slots = [storage.slots[str(number)] for number in range(len(self.rows))]
        predicted = storage.rows()["estimates"]["first"]["bank"]["log_likelihood"][slots, 0] / (axes * self.rows)
        return self.weights * (_TRUTH_WEIGHT * surprises + 0.5 * _ERROR_WEIGHT * np.log(squares) - predicted)


def draw_part(rng: np.random.Generator) -> list[Group]:
    drawn = [(worlds.draw(rng), 1.0) for _ in range(100)]
    drawn += [(worlds.plotted_craft(rng, kind), _CRAFT_WEIGHT) for kind in KINDS for _ in range(2)]
    drawn += [(worlds.reporting_craft(rng, kind), 1.0) for kind in KINDS]
    alike: dict[object, list[tuple[worlds.World, float]]] = {}
    for world, weight in drawn:
        shape = world.is_geodetic, world.is_stated, world.z.shape[1], world.velocity is None
        alike.setdefault(shape, []).append((world, weight))
    return [Group([each[0] for each in same], np.array([each[1] for each in same])) for same in alike.values()]


def read() -> Floats:
    return np.log(np.concatenate([np.atleast_1d(getattr(Model, name)) for name in FITTED]))


def write(point: Floats) -> None:
    values = iter(np.exp(point).tolist())
    for name in FITTED:
        setattr(Model, name, (next(values), next(values)) if np.ndim(getattr(Model, name)) else next(values))


def costs(point: Floats, part: list[Group]) -> Floats:
    write(point)
    settings = {"limits": {"sensors": 200}, "defaults": {"timeout": 1e12, "sensor_health": {"enabled": False}}}
    return np.concatenate([group.costs(Engine(settings)) for group in part])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    rng, first = np.random.default_rng(args.seed), read()
    parts, point, momentum, square, path = [draw_part(rng) for _ in range(_PARTS)], first, 0 * first, 0.0, []
    for step in range(1, args.steps + 1):
        part, probe = parts[step % _PARTS], _PROBE * rng.choice([-1.0, 1.0], len(point))
        # One verdict that tips over changes a world's cost at a stroke, which says little of the slope.
        slope = probe * np.clip(costs(point + probe, part) - costs(point - probe, part), -0.3, 0.3).mean()
        momentum, square = 0.9 * momentum + 0.1 * slope, 0.98 * square + 0.02 * np.mean(slope**2)
        point = point - 0.05 * (1 - 0.7 * step / args.steps) * momentum / np.sqrt(square / (1 - 0.98**step))
        path.append(point := point + 1e-3 * (first - point))  # what the data do not need stays put
    best = np.mean(path[len(path) // 2 :], axis=0)
    print("# the cost changes by", np.mean([np.mean(costs(best, part) - costs(first, part)) for part in parts]))
    write(best)
    for name in FITTED:
        value = np.vectorize(lambda number: float(f"{number:.2g}"))(getattr(Model, name)).tolist()
        print(f"{name} = {tuple(value) if isinstance(value, list) else value}")


if __name__ == "__main__":
    main()
