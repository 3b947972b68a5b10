"""Getting kernels ready while the event loop goes on answering."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from kalmand.jit.progress import announcing_compilation
from kalmand.serving.monitoring.logs import log
from kalmand.tracking.engine import Engine
from kalmand_protocols import Batch, encode

THREAD_NAME = "compiler"


async def in_background[T](work: Callable[[], T]) -> T:
    """Unlike `asyncio.to_thread`, the process can end without waiting for it."""
    outcome: Future[T] = Future()

    def run() -> None:
        outcome.set_running_or_notify_cancel()
        try:
            with announcing_compilation(log.warning):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name=THREAD_NAME, daemon=True).start()
    return await asyncio.wrap_future(outcome)


def warm_up(engine: Engine) -> None:
    """Load every kernel, and send a spare Engine a message, so that the first real one is not slow."""
    engine.warm()
    spare = Engine(engine.config)
    for name, plan in spare.plans.items():
        profile, width = spare.profile(name), plan.default_sensor.model.size
        frozen = np.frombuffer(np.ones(width + 1).tobytes())  # Numba looks up read-only arrays apart from others
        for t, z in ((frozen[:1], frozen[1:]), (np.full(1, 2.0), np.ones(width))):
            results = profile.new_results()
            profile.process(Batch(["spare"], t, z.reshape(1, width), plan.geodetic, "\0"), results)
            encode({**results.estimate, **results.gate})
