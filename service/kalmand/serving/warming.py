"""Getting kernels ready while the event loop goes on answering."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from kalmand.jit.pieces import Piece, can_compile_aside, not_cached, together
from kalmand.jit.progress import announcing_compilation
from kalmand.serving.monitoring.logs import log
from kalmand.tracking import inspection
from kalmand.tracking.alerts import monitor
from kalmand.tracking.association import scans
from kalmand.tracking.engine import Engine
from kalmand.tracking.kernel import queries, refiltering, sightings
from kalmand.tracking.profile import bind_kernels
from kalmand.tracking.storage import id_cache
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
    _rehearse(engine)


def warm_up_for_ids(engine: Engine) -> None:
    """Like `warm_up`, without the kernels that only scans, `refine` and reloads need."""
    together(lambda: _ask_for_first_kernels(engine))
    for name in engine.plans:
        engine.profile(name)
    _rehearse(engine)


def deferrable_kernels(engine: Engine) -> list[Piece]:
    """Those that `warm_up_for_ids` leaves out and the cache lacks, if other processes can compile them."""
    if not can_compile_aside():
        return []
    first = not_cached(lambda: _ask_for_first_kernels(engine))
    return [piece for piece in not_cached(lambda: _ask_for_later_kernels(engine)) if piece not in first]


def _ask_for_first_kernels(engine: Engine) -> None:
    for plan in engine.plans.values():
        bind_kernels(plan)
    if engine.alert_rules:
        monitor.ask_for_kernels()
    queries.judge_silence()
    queries.read_estimates()
    sightings.locate_rows()
    id_cache.find_slots()
    id_cache.store_slots()


def _ask_for_later_kernels(engine: Engine) -> None:
    scans.ask_for_kernels()
    for plan in engine.plans.values():
        inspection.refinement_kernels(plan)
    queries.read_pin()
    refiltering.rebuild_tracks()


def _rehearse(engine: Engine) -> None:
    spare = Engine(engine.config)
    for name, plan in spare.plans.items():
        profile, width = spare.profile(name), plan.default_sensor.model.size
        frozen = np.frombuffer(np.ones(width + 1).tobytes())  # Numba looks up read-only arrays apart from others
        for t, z in ((frozen[:1], frozen[1:]), (np.full(1, 2.0), np.ones(width))):
            results = profile.new_results()
            profile.process(Batch(["spare"], t, z.reshape(1, width), plan.geodetic, "\0"), results)
            encode({**results.estimate, **results.gate})
