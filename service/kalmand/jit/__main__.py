"""A process that helps `pieces.together`: it compiles the jobs on its standard input that no other has taken."""

import fcntl
import gc
import os
import pickle
import sys
import threading

from kalmand.jit.cache import writable_folder


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _compile(job: bytes, wait: bool) -> bool:
    pieces, folder = pickle.loads(job), writable_folder()
    assert folder
    claim = folder / f"{pieces[0].file.name}.lock"
    with claim.open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return False
        for piece in pieces:
            if piece.file.read() is None:
                piece()
        claim.unlink(missing_ok=True)
    return True


gc.disable()
jobs = pickle.load(sys.stdin.buffer)
threading.Thread(target=_end_with_parent, daemon=True).start()
for taken in [job for job in jobs if not _compile(job, wait=False)]:
    _compile(taken, wait=True)
os._exit(0)  # there is nothing to gain by freeing the compiler's millions of objects
