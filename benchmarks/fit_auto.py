"""`python -m benchmarks.fit_auto`: search for the fitted parameters of `auto`, on simulated craft alone.

The cost has three terms: the position error on noisy plots, over the best Kalman filter's;
the forecast error on feeds with speed and course, over that of dead reckoning; and the misfit of the covariance.
The search is CMA-ES from the present values, and prints the best so far as lines for `model.py`.
The cost is flat near its minimum, so `model.py` holds the geometric mean of two searches with different seeds.
"""

import argparse
from collections.abc import Callable

import numpy as np

from benchmarks.craft import KINDS, Floats, at, path
from kalmand import Batch, Engine
from kalmand.estimation.filters.auto.model import REST, Model

LEVELS = ("along_level", "across_level", "first_level")
BY_MODE = ("entering", "leaving", *LEVELS[:2], "along_memory", "across_memory")
SINGLE = (
    *("stopping", "turn_lead", "q_gain", "q_first_gain", "q_haste", "calm_gain", "echo", "first_level"),
    *("along_fade", "across_fade", "distrust", "jitter_weight", "stamp_error"),
)
_METRES_A_DEGREE = np.array([110_574.28, 111_319.49])
_SETTLING, _CHI2_95 = 20, 5.991
# Seconds between plots, and the range of their noise in metres.
_PLOTS = {
    "airliner": ((1, 2, 5), (15, 150)),
    "light aircraft": ((1, 1.5, 2, 3, 4), (10, 120)),
    "ship": ((1, 2.5, 5), (10, 100)),
    "freighter": ((1, 2, 4), (20, 120)),
    "car": ((1, 2, 5), (2, 10)),
}
# Seconds between reports; the noise of position, stamp and velocity; and how far ahead to forecast, in reports.
_FEEDS = {
    "airliner": (8, 8, 0.1, 0.4, (1, 3, 7)),
    "light aircraft": (8, 8, 0.1, 0.4, (1, 3, 7)),
    "ship": (6, 1.5, 0.5, 0.08, (2, 10, 30)),
    "car": (2, 1.0, 0.05, 0.15, (1, 3, 8)),
    "drone": (1, 0.1, 0.01, 0.06, (2, 5, 15)),
}


def _misfit(error: Floats, cov: Floats) -> float:
    """Grows as the share of errors inside the 95% region leaves 95%."""
    distance = np.sum(error * np.linalg.solve(cov, error[..., None])[..., 0], axis=-1)
    return float(np.log(np.quantile(distance, 0.94) / _CHI2_95) ** 2)


def _batch(t: Floats, z: Floats, geodetic: bool, **columns: Floats) -> Batch:
    """`z` is time × track × axis."""
    ids, flat = [str(track) for track in range(z.shape[1])] * len(t), z.reshape(-1, 2)
    position = dict(zip(("lat", "lon"), (flat[:, ::-1] / _METRES_A_DEGREE).T, strict=True)) if geodetic else {"z": flat}
    return Batch.of(id=ids, t=np.repeat(t, z.shape[1]), sensor=ids, **position, **columns)


def _positions(state: Floats, geodetic: bool) -> Floats:
    return (state[:, :2] * _METRES_A_DEGREE)[:, ::-1] if geodetic else state[:, :2]


def plots(
    rng: np.random.Generator, name: str, dt: float, tracks: int, rows: int = 500
) -> Callable[[], tuple[float, float]]:
    t, geodetic = dt * np.arange(rows), name == "car"
    truth = np.stack([at(t, path(rng, KINDS[name], t[-1])[0]) for _ in range(tracks)], axis=1)
    sigma = np.exp(rng.uniform(*np.log(_PLOTS[name][1]), tracks))
    z = truth + sigma[:, None] * rng.normal(size=truth.shape)

    def errors(engine: Engine, batch: Batch) -> tuple[Floats, Floats]:
        found = engine.process(batch).verdicts
        error = _positions(found.state, batch.geodetic).reshape(truth.shape) - truth
        return error[_SETTLING:], found.cov[:, :2, :2].reshape(*truth.shape, 2)[_SETTLING:]

    known, batch = _batch(t, z, False, sigma=np.tile(sigma, rows)), _batch(t, z, geodetic)
    fixed = (Engine(filter="kalman", q=q, gate="off") for q in 10 ** np.arange(-4, 3.6, 0.25))
    best = np.min([np.mean(errors(engine, known)[0] ** 2, axis=(0, 2)) for engine in fixed], axis=0)

    def score() -> tuple[float, float]:
        error, cov = errors(Engine(), batch)
        bounded = np.minimum(error**2, (6 * sigma[:, None]) ** 2)  # or one rejected fix would decide the search
        return float(np.mean(np.mean(bounded, axis=(0, 2)) / best)) ** 0.5, _misfit(error, cov)

    return score


def feed(
    rng: np.random.Generator, name: str, tracks: int, rows: int = 200, every: int = 5
) -> Callable[[], tuple[float, float]]:
    dt, sigma, jitter, velocity_sigma, horizons = _FEEDS[name]
    t, paths = 2.0 + dt * np.arange(rows), [path(rng, KINDS[name], dt * rows + 2) for _ in range(tracks)]
    z = np.stack([at(t + rng.normal(0, jitter, rows), position) for position, _ in paths], axis=1)
    z += 0.5 * sigma * rng.normal(size=z.shape) + 0.2 * sigma * np.cumsum(rng.normal(size=z.shape), axis=0)
    ages = rng.uniform(-0.7, 1.0, tracks) + rng.uniform(0, 0.1 * dt, (rows, tracks))
    v = np.stack([at(t - age, velocity) for age, (_, velocity) in zip(ages.T, paths, strict=True)], axis=1)
    v += velocity_sigma * rng.normal(size=v.shape)
    whole, ends = _batch(t, z, True, velocity=v.reshape(-1, 2)), range(every, rows - max(horizons), every)
    pieces = [whole.take(slice((end - every) * tracks, end * tracks)) for end in ends]
    last = np.array(ends) - 1
    moving = np.linalg.norm(v[last], axis=2) > 1.0

    def score() -> tuple[float, float]:
        engine, found, ratios, misfits = Engine(), [], [], []
        for row, piece in zip(last, pieces, strict=True):
            engine.process(piece)
            found.append([engine.predict(t[row + ahead])["geo"] for ahead in horizons])
        for ahead, forecasts in zip(horizons, zip(*found, strict=True), strict=True):
            error = (np.array([_positions(each["state"], True) for each in forecasts]) - z[last + ahead])[moving]
            reckoned = (z[last] + ahead * dt * v[last] - z[last + ahead])[moving]
            ratios.append(np.linalg.norm(error, axis=1).mean() / np.linalg.norm(reckoned, axis=1).mean())
            misfits.append(_misfit(error, np.array([each["gate_cov"][:, :2, :2] for each in forecasts])[moving]))
        return float(np.mean(np.square(ratios))) ** 0.5, float(np.mean(misfits))

    return score


def places() -> list[tuple[str, int | None]]:
    """The mode of rest has odds and a rate, but no noise or memory."""
    by_mode = [(name, mode) for name in BY_MODE for mode in range(6) if mode != REST or name in BY_MODE[:2]]
    return [*by_mode, *((name, None) for name in SINGLE)]


def read() -> Floats:
    values = [getattr(Model, name) if mode is None else getattr(Model, name)[mode] for name, mode in places()]
    return np.array(
        [0.5 * value if name in LEVELS else np.log(value) for (name, _), value in zip(places(), values, strict=True)]
    )


def write(point: Floats) -> None:
    for (name, mode), coordinate in zip(places(), point, strict=True):
        value, old = float(2.0 * coordinate if name in LEVELS else np.exp(coordinate)), getattr(Model, name)
        setattr(Model, name, value if mode is None else (*old[:mode], value, *old[mode + 1 :]))


def main() -> None:
    import cma

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    rng, first = np.random.default_rng(args.seed), read()
    scenes = [
        plots(rng, name, dt, 4 if name == "car" else 6, 1200 if name == "freighter" else 500)
        for name, (rates, _) in _PLOTS.items()
        for dt in rates
    ]
    feeds = [feed(rng, name, 12) for name in _FEEDS]

    def cost(point: Floats, verbose: bool = False) -> float:
        write(point)
        on_plots, on_feeds = (np.array([score() for score in group]) for group in (scenes, feeds))
        if verbose:
            print("# plots", on_plots.T.round(2).tolist(), "feeds", on_feeds.T.round(2).tolist())
        errors = np.log(on_plots[:, 0]).mean() + 0.3 * np.log(on_feeds[:, 0]).mean()
        misfit = 0.02 * (on_plots[:, 1].mean() + on_feeds[:, 1].mean())
        return float(errors + misfit + 2e-4 * np.sum((point - first) ** 2))  # what the data do not need stays put

    print("# cost", cost(first, True))
    search = cma.CMAEvolutionStrategy(first, 0.3, {"seed": args.seed, "verbose": -9, "maxfevals": args.evaluations})
    while not search.stop():
        points = search.ask()
        search.tell(points, [cost(point) for point in points])
        if search.countiter % 10 == 0 or search.stop():
            print("# cost", cost(search.result.xfavorite, True))
            for name in (*BY_MODE, *SINGLE):
                value = np.vectorize(lambda number: float(f"{number:.2g}"))(getattr(Model, name)).tolist()
                print(f"{name} = {tuple(value) if isinstance(value, list) else value}", flush=True)


if __name__ == "__main__":
    main()
