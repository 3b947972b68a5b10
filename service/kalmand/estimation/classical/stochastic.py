"""Sample paths of dx = f(x, t) dt + G(x, t) dβ."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kalmand.estimation.parts import Floats


def simulate_sde(
    f: Callable[[Floats, float], ArrayLike],
    G: Callable[[Floats, float], ArrayLike],
    x0: ArrayLike,
    times: ArrayLike,
    *,
    sense: Literal["ito", "stratonovich"] = "ito",
    paths: int = 1,
    substeps: int = 1,
    seed: int | np.random.Generator | None = None,
) -> Floats:
    """Returns times × paths × states, by Euler–Maruyama for Itô's sense and by Heun for Stratonovich's.

    f and G are given all paths at once, as paths × states. G returns paths × states × noises, or the shape of x when
    each state has a noise of its own. β is standard Brownian motion.
    """
    mesh, rng = np.asarray(times, float), np.random.default_rng(seed)
    if sense not in ("ito", "stratonovich"):
        raise ValueError(f"sense = {sense!r}: should be 'ito' or 'stratonovich'")
    if mesh.ndim != 1 or not (np.diff(mesh) > 0).all() or min(paths, substeps, mesh.size) < 1:
        raise ValueError("times should rise, and paths and substeps should be 1 or more")
    x = np.array(np.broadcast_to(x0, (paths, np.atleast_1d(x0).shape[-1])), float)
    first = np.asarray(G(x, mesh[0]))
    noises, found = first.shape[2] if first.ndim == 3 else x.shape[1], [x]

    def change(at: Floats, t: float, dt: float, kick: Floats) -> Floats:
        spread = np.asarray(G(at, t))
        shaken = (spread @ kick[:, :, np.newaxis])[:, :, 0] if spread.ndim == 3 else spread * kick
        return np.asarray(np.multiply(f(at, t), dt) + shaken)

    for begin, dt in zip(mesh, np.diff(mesh) / substeps, strict=False):
        for t in begin + dt * np.arange(substeps):
            kick = rng.normal(0, np.sqrt(dt), (paths, noises))
            step = change(x, t, dt, kick)
            x = x + (step if sense == "ito" else (step + change(x + step, t + dt, dt, kick)) / 2)
        found.append(x)
    return np.array(found)
