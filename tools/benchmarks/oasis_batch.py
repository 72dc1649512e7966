"""Batch OASIS beside oasis-deconv, in nanoseconds a sample, outputs included."""

import numba
import numpy as np

from streamdeconv import deconvolve
from tools.benchmarks.timing import (
    DECAY,
    FS,
    LAM,
    TAU,
    cores,
    median_seconds,
    peer_job,
    show,
    simulated_traces,
)

TAU_RISE = 0.05


def main() -> None:
    from oasis.functions import deconvolve as peer_deconvolve
    from oasis.oasis_methods import oasisAR2

    movie = simulated_traces(3000, 2000)
    few = np.ascontiguousarray(movie[:, :10].T, float)
    rise = np.exp(-1 / (TAU_RISE * FS))
    peers = {
        "oasisAR1_f32": peer_job(),
        "oasisAR2": (
            lambda: [oasisAR2(y, DECAY + rise, -DECAY * rise, LAM) for y in few],
            few.size,
        ),
        "deconvolve": (lambda: [peer_deconvolve(y) for y in few], few.size),
        "deconvolve, AR(2)": (
            lambda: [peer_deconvolve(y, tau_r=None, framerate=FS) for y in few],
            few.size,
        ),
    }
    given = {"tau": TAU, "lam": LAM, "baseline": 0}
    cases = [
        ("AR(1), parameters given", 2000, given, "oasisAR1_f32", "5x"),
        ("AR(1), parameters given", 1, given, "oasisAR1_f32", ""),
        ("AR(1), s_min", 512, {**given, "s_min": 0.5}, "oasisAR1_f32", ""),
        ("AR(1), automatic", 2000, {}, "deconvolve", "10x"),
        ("AR(1), automatic", 1, {}, "deconvolve", ""),
        ("AR(2), parameters given", 512, {**given, "tau_rise": TAU_RISE}, "oasisAR2", ""),
        ("AR(2), exact", 64, {**given, "tau_rise": TAU_RISE, "exact": True}, "oasisAR2", ""),
        ("AR(2), automatic", 128, {"order": 2}, "deconvolve, AR(2)", "10x"),
    ]
    rows = []
    for name, pixels, options, peer, target in cases:
        y = np.ascontiguousarray(movie[:, :pixels])

        def ours(threads: int, y: np.ndarray = y, options: dict = options) -> None:
            with cores(threads):
                deconvolve(y, FS, **options)

        job, samples = peers[peer]
        every, one, theirs = median_seconds(
            lambda: ours(numba.get_num_threads()), lambda: ours(1), job, rounds=5
        )
        every, one, theirs = 1e9 * every / y.size, 1e9 * one / y.size, 1e9 * theirs / samples
        rows.append((name, pixels, every, one, peer, f"{theirs:.0f}", theirs / every, target))
    show(
        "Batch OASIS on float32 traces of 3000 frames, ns a sample",
        ("case", "traces", "all cores", "one core", "peer", "peer's ns", "speed-up", "target"),
        rows,
    )


if __name__ == "__main__":
    main()
