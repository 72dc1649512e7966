"""Demixing against scikit-learn's NMF: `python -m tools.benchmarks.demix [--field]`.

The patch has the paper's size. `--field` adds a 500 x 500 field, which takes minutes and 3 GB.
"""

import sys
import time
import tracemalloc

import numpy as np
from sklearn.decomposition import NMF

from streamdeconv.demixing import demix
from tests.demixing.simulation import score, simulate
from tools.benchmarks.timing import show

CELLS_A_PATCH = 25
COLUMNS = ["job", "wall s", "CPU s", "wall / NMF", "peak GB", "cells", "spike F", "footprint r"]


def place_cells(side, seed=0):
    """2250 frames at 7.5 Hz of place cells, anywhere, on a background as strong as a spike."""
    count = CELLS_A_PATCH * (side // 100) ** 2
    places = np.random.default_rng(seed).uniform(5, side - 5, (count, 2))
    settings = {"radius": 4, "seconds": 300, "circular": True, "width": 0.5, "background": 1.0}
    return simulate(seed, places=places, size=(side, side), **settings)


def measured(job):
    """The result, and wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = job()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def peak_bytes(job):
    """In a run of its own, since tracing slows it."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    warm = simulate(seconds=20)
    demix(warm.movie, warm.fs)
    truth = place_cells(100)
    matrix = truth.movie.reshape(len(truth.movie), -1) - truth.movie.min()
    _, peer, cpu = measured(lambda: NMF(30, max_iter=200, tol=0, random_state=0).fit(matrix))
    del matrix
    rows = [["NMF, 30 components, 200 iterations", peer, cpu, 1.0, "", "", "", ""]]

    def run(name, truth, patches, **options):
        def job():
            return demix(truth.movie, truth.fs, truth.stimulus, "vonmises", **options)

        cells, wall, cpu = measured(job)
        peak = (peak_bytes(job) + truth.movie.nbytes) / 1e9 if patches == 1 else ""
        found = score(truth, cells)
        quality = [
            f"{found.cells} of {len(truth.footprints)}",
            f"{found.spike_f:.3f}",
            f"{found.correlation:.3f}",
        ]
        rows.append([name, wall, cpu, wall / peer / patches, peak, *quality])

    run("100 x 100, latent size 40, 30 cells", truth, 1, max_cells=30, latent_size=40, patch=100)
    if "--field" in sys.argv:
        run("500 x 500 (against 25 x NMF), 40 cells a patch", place_cells(500), 25, max_cells=40)
    show("Demixing 2250 frames", COLUMNS, rows)


if __name__ == "__main__":
    main()
