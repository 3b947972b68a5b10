"""Zeroed memory in huge pages. Random access to small ones would wait for an address translation every time."""

import math
import mmap
from contextlib import suppress

HUGE_PAGE = 2 * 2**20


def map_pages(size: int) -> mmap.mmap:
    """At least `size` bytes, private to this process. A page takes no memory until it is touched."""
    memory = mmap.mmap(-1, math.ceil(size / HUGE_PAGE) * HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory
