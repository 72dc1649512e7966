"""Live smooth, binned, block, spike and diff beside oasis-deconv's `oasisAR1_f32`.

Every time is that of `Stream.push` on uint16 frames at lag 5, with default window and iterations
and with baseline, noise and lam all learned. The peer is given its lam and has no baseline.
"""

from collections.abc import Callable

import numba
import numpy as np

from streamdeconv import Stream
from tools.benchmarks.population_batch import population_traces
from tools.benchmarks.timing import FS, TAU, cores, median_seconds, peer_job, show

FRAMES, BURN_IN = 40, 3  # BURN_IN passes over the frames fill every window
CASES = (
    ("smooth", 512, "at least 15"),
    ("binned", 128, "at least 0.333"),
    ("block", 128, ""),
    ("spike", 128, ""),
    ("diff", 512, ""),
)


def movie(side: int) -> np.ndarray:
    traces = population_traces(FRAMES, side * side)
    return (2000 + 30 * traces).astype(np.uint16).reshape(FRAMES, side, side)


def pushing(frames: np.ndarray, method: str, threads: int) -> Callable[[], None]:
    stream = Stream(frames.shape[1:], FS, method, lag=5, tau=TAU)

    def job() -> None:
        with cores(threads):
            for frame in frames:
                stream.push(frame)

    for _ in range(BURN_IN):
        job()
    return job


def main() -> None:
    peer, peer_samples = peer_job()
    movies, rows = {side: movie(side) for side in (128, 512)}, []
    for method, side, target in CASES:
        frames = movies[side]
        jobs = [pushing(frames, method, threads) for threads in (1, numba.get_num_threads())]
        theirs, *ours = median_seconds(peer, *jobs)
        theirs *= 1e9 / peer_samples
        one, every = (1e9 * each / frames.size for each in ours)
        case = f"{method}, {side} x {side}"
        rows.append(
            (case, 1e9 / (every * side**2), every, theirs, theirs / one, theirs / every, target)
        )
    columns = ["case", "frames a second", "ns a sample", "peer's ns a sample"]
    columns += ["times as fast, one core", "times as fast, all cores", "target"]
    show("Live population methods at lag 5", columns, rows)


if __name__ == "__main__":
    main()
