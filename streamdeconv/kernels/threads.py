"""When and how work is spread over cores. `numba.set_num_threads` sets the limit."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba

from streamdeconv.kernels.jit import inline

# Work is counted in pixel-frames of plain live OASIS, each well under a nanosecond. Below
# these amounts, waking another thread costs more than it saves.
LIVE_WORK_PER_THREAD = 32_768
BATCH_WORK_PER_THREAD = 1_000_000

# Numba's workqueue layer aborts if two threads enter it at once.
_pool_lock = threading.Lock()
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True  # GNU OpenMP aborts if a forked child uses the parent's pool


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_note_fork)


def _threads_for(shares: int) -> int:
    return 1 if shares < 2 or _forked else min(shares, int(numba.get_num_threads()))


def run_threaded(threaded_kernel: Callable[..., None], work: int, *arguments: Any) -> None:
    """Call a live kernel, whose first argument is the number of threads to use."""
    threads = _threads_for(work // LIVE_WORK_PER_THREAD)
    if threads == 1:
        threaded_kernel(1, *arguments)
    else:
        with _pool_lock:
            threaded_kernel(threads, *arguments)


@inline
def share(count: int, part: int, parts: int) -> tuple[int, int]:
    """The range of `count` items that falls to one of `parts` threads."""
    return count * numba.int64(part) // parts, count * (numba.int64(part) + 1) // parts


def for_blocks(job: Callable[[int, int], object], count: int, work: int, align: int = 1) -> None:
    """Run `job(start, stop)` over `count` pixels, in blocks that start at multiples of `align`.

    There are several blocks a thread, since pixels differ in cost. `job` must release the GIL.
    """
    threads = _threads_for(min(work // BATCH_WORK_PER_THREAD, -(-count // align)))
    if threads == 1:
        job(0, count)
        return
    size = -(-count // (4 * threads * align)) * align
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda start: job(start, min(start + size, count)), range(0, count, size)))
