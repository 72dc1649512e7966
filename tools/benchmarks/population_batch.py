"""Batch smooth, binned and block beside SciPy and Clarabel, and their cost as traces grow.

Every time is that of a whole call to `deconvolve`, on all cores. A peer needs tau, lam and a
baseline to be given, so each is compared both with those given and with everything automatic.
"""

import tracemalloc
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.signal import lfilter

from streamdeconv import deconvolve
from tools.benchmarks.timing import DECAY, FS, TAU, median_seconds, show
from tools.papers.stern_simulations import stepwise_rates

GIVEN = {"tau": TAU, "baseline": 0.0}
SMOOTH_LAM, BINNED_LAM = 500.0, 20.0


def population_traces(frames: int, traces: int, poles: tuple[float, ...] = (DECAY,)) -> np.ndarray:
    """Stepwise rates, scaled so that calcium has an SD of 3, under unit noise; float32."""
    rng = np.random.default_rng(0)
    pool = stepwise_rates(64, rng).ravel(order="F")
    starts = rng.integers(len(pool), size=traces)
    rates = pool.take(np.arange(frames)[:, None] + starts, mode="wrap")
    calcium = lfilter([1], np.poly(poles), rates, axis=0)
    noisy = 3 * calcium / calcium.std() + rng.standard_normal(calcium.shape)
    return np.ascontiguousarray(noisy, np.float32)


def penalty_matrix(frames: int) -> sparse.csr_array:
    taps = [DECAY, -1 - DECAY, 1.0]
    return sparse.diags_array(taps, offsets=[0, 1, 2], shape=(frames - 2, frames)).tocsr()


def scipy_smooth(y: np.ndarray) -> np.ndarray:
    """One factor for all traces; it returns the calcium alone."""
    penalty = penalty_matrix(len(y))
    normal = sparse.eye_array(len(y)) + SMOOTH_LAM * penalty.T @ penalty
    band = np.array([np.pad(normal.diagonal(k), (k, 0)) for k in (2, 1, 0)])
    return cho_solve_banded((cholesky_banded(band), False), y, check_finite=False)


def clarabel_seconds(y: np.ndarray) -> float:
    """The solver's own time for one trace at a gap of 1e-3, without that of CVXPY."""
    c = cp.Variable(len(y))
    objective = cp.sum_squares(y - c) + BINNED_LAM * cp.norm1(penalty_matrix(len(y)) @ c)
    problem = cp.Problem(cp.Minimize(objective))
    problem.solve(cp.CLARABEL, tol_gap_rel=1e-3, tol_gap_abs=0.0, tol_feas=1e-3)
    return problem.solver_stats.solve_time


def smooth_rows() -> list[tuple]:
    y = population_traces(3000, 2000)
    columns = np.asfortranarray(y, float)  # the peer's best layout, made outside its time
    run = partial(deconvolve, y, FS, "smooth")
    cases = {
        "smooth, 3000 x 2000, all given": partial(run, lam=SMOOTH_LAM, **GIVEN),
        "smooth, automatic baseline": partial(run, lam=SMOOTH_LAM, tau=TAU),
        "smooth, automatic lam": partial(run, **GIVEN),
        "smooth, all automatic": run,
    }
    peer, *ours = median_seconds(partial(scipy_smooth, columns), *cases.values(), rounds=5)
    return [
        (name, 1e9 * each / y.size, "SciPy banded Cholesky", 1e9 * peer / y.size, peer / each)
        for name, each in zip(cases, ours, strict=True)
    ]


def binned_rows() -> list[tuple]:
    y = population_traces(3000, 256)
    run = partial(deconvolve, fs=FS, method="binned")
    loose = partial(run, lam=BINNED_LAM, tolerance=1e-3, **GIVEN)
    cases = {
        "binned, 3000 x 256, all given, gap 1e-3": partial(loose, y),
        "binned, one trace, all given, gap 1e-3": partial(loose, y[:, 0]),
        "binned, 3000 x 256, all given, default gap": partial(run, y, lam=BINNED_LAM, **GIVEN),
        "binned, 3000 x 256, all automatic": partial(run, y),
    }
    peer = 1e9 * float(np.median([clarabel_seconds(trace) for trace in y.T[:9]])) / len(y)
    seconds = median_seconds(*cases.values(), rounds=5)
    each = [1e9 * s / job.args[0].size for s, job in zip(seconds, cases.values(), strict=True)]
    return [(n, s, "Clarabel, gap 1e-3", peer, peer / s) for n, s in zip(cases, each, strict=True)]


def zebrafish_slice() -> tuple:
    fs, tau, rise = 1.81, 0.8 / np.log(2), 0.25
    y = population_traces(3050, 3402, tuple(np.exp(-1 / (fs * np.array([tau, rise])))))
    job = partial(deconvolve, y, fs, "block", tau=tau, tau_rise=rise)
    converged = int(job().params["converged"].sum())
    return "block, 3402 x 3050, automatic lam", *median_seconds(job, rounds=1), converged, 570


def peak_bytes(job: partial) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth_rows() -> list[tuple]:
    rows = []
    for method in ("smooth", "binned", "block", "spike", "diff", "lucy"):
        pixels = 512 if method == "smooth" else 64
        traces = [population_traces(frames, pixels) for frames in (3000, 30_000)]
        jobs = [partial(deconvolve, y, FS, method, **GIVEN) for y in traces]
        short, long = median_seconds(*jobs, rounds=3)
        rows.append((method, pixels, long / short, peak_bytes(jobs[1]) / peak_bytes(jobs[0])))
    return rows


def main() -> None:
    columns = ["case", "ns a sample", "peer", "its ns a sample", "times as fast"]
    show("Beside the peers", columns, smooth_rows() + binned_rows())
    columns = ["case", "seconds", "converged", "Farouj et al. 2020: seconds on four workers"]
    show("A simulated slice of a zebrafish brain", columns, [zebrafish_slice()])
    columns = ["method", "pixels", "time", "peak memory"]
    show("30,000 frames over 3000, with automatic lam or smoothing", columns, growth_rows())


if __name__ == "__main__":
    main()
