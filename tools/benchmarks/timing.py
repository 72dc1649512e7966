"""What every benchmark shares: fair timing, the peer's speed and a plain table."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numba
import numpy as np
import psutil
from rich import box
from rich.console import Console
from rich.table import Table
from scipy.signal import lfilter

FS = 30.0
TAU = 0.65
DECAY = float(np.exp(-1 / (TAU * FS)))
NOISE = 0.3
LAM = 1.0

psutil.cpu_times_percent()  # each call reports on the time since the one before


def median_seconds(*jobs: Callable[[], object], rounds: int = 7) -> list[float]:
    """Time the jobs in turns, after one warm-up each, so that a slow spell hits them alike."""
    seconds = np.empty((rounds + 1, len(jobs)))
    for turn in range(rounds + 1):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            seconds[turn, index] = time.perf_counter() - start
    return list(np.median(seconds[1:], axis=0))


def simulated_traces(frames: int, traces: int, seed: int = 0) -> np.ndarray:
    """Unit spikes at 0.5 Hz under AR(1) decay and Gaussian noise; float32, time first."""
    rng = np.random.default_rng(seed)
    spikes = rng.random((frames, traces), np.float32) < 0.5 / FS
    calcium = lfilter(np.float32([1]), np.float32([1, -DECAY]), spikes.astype(np.float32), axis=0)
    return np.ascontiguousarray(calcium + NOISE * rng.standard_normal(spikes.shape, np.float32))


def peer_job() -> tuple[Callable[[], object], int]:
    """oasis-deconv's `oasisAR1_f32` on 200 traces of 3000 frames, and that count of samples."""
    from oasis.oasis_methods import oasisAR1_f32

    traces = np.ascontiguousarray(simulated_traces(3000, 200).T)
    return lambda: [oasisAR1_f32(trace, DECAY, LAM) for trace in traces], traces.size


@contextmanager
def cores(count: int) -> Iterator[None]:
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    try:
        yield
    finally:
        numba.set_num_threads(before)


def show(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as Markdown, ready for the docs."""
    table = Table(*columns, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row))
    console = Console(width=160, markup=False)
    console.print(title)
    console.print(table)
    if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) >= 1:
        console.print(f"The host of this virtual machine took {stolen:.0f}% of the processor.\n")
