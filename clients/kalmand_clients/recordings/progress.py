"""A progress bar on standard error, which leaves no trace."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PATIENCE = 0.5


@contextmanager
def progress_bar(label: str, total: int, enabled: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the amount done. Quick work never shows a bar."""
    due = time.monotonic() + _PATIENCE
    update: Callable[[int], None] | None = None

    def start() -> Callable[[int], None]:
        from rich.console import Console
        from rich.progress import Progress

        bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True, redirect_stdout=False))
        task = bar.add_task(label, total=total)
        return lambda done: bar.update(task, completed=done)

    def advance(done: int) -> None:
        nonlocal update
        if enabled and time.monotonic() > due:
            update = update or start()
            update(done)

    with ExitStack() as stack:
        yield advance
