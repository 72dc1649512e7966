"""Simulations, real traces and the paper's problems written out, with none of our solvers."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.signal import lfilter

from tests.data import real_file

FS, TAU = 30.0, 0.7


def rate_taps(tau=TAU, tau_rise=None, fs=FS):
    return np.poly([np.exp(-1 / (each * fs)) for each in (tau, tau_rise) if each])


def rate_matrix(frames, tau=TAU, tau_rise=None, fs=FS):
    """M of eq. 13."""
    taps = rate_taps(tau, tau_rise, fs)
    return sparse.diags(taps, -np.arange(len(taps)), (frames, frames), format="csr")


def simulate(frames, hz=0.5, noise=0.2, seed=0, tau=TAU, tau_rise=None):
    """Spikes, calcium and the noisy trace. `hz` may have a value for each frame."""
    rng = np.random.default_rng(seed)
    spikes = rng.poisson(np.asarray(hz) / FS, frames).astype(float)
    calcium = lfilter([1], rate_taps(tau, tau_rise), spikes)
    return spikes, calcium, calcium + noise * rng.standard_normal(frames)


def blobs(centres, side=12, width=2.0):
    y, x = np.mgrid[:side, :side]
    return np.array([np.exp(-((y - i) ** 2 + (x - j) ** 2) / (2 * width**2)) for i, j in centres])


def simulate_patch(footprints, frames, noise, hz=1.0, taus=None):
    """Spikes (frames, cells) and the movie."""
    taus = taus or [TAU] * len(footprints)
    cells = [simulate(frames, hz, seed=seed, tau=tau) for seed, tau in enumerate(taus)]
    spikes, calcium, _ = np.transpose(cells, (1, 2, 0))
    clean = np.tensordot(calcium, footprints, 1)
    return spikes, clean + noise * np.random.default_rng(99).standard_normal(clean.shape)


def real_traces(frames=400):
    """Stretches with events in them, from three cells imaged at 30 Hz."""
    traces = loadmat(real_file("twophoton_traces_30hz.mat"))["dF_traces"][:, 1 : frames + 1]
    chosen = traces[np.argsort(traces.std(axis=1))[-3:]].T.astype(float)
    return chosen / chosen.max(axis=0)


def minimiser(objective, constraints, variable, gap=1e-10):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=gap, tol_gap_rel=gap)
    assert problem.status == "optimal"
    return variable.value


def numerical_gradient(function, at, step=1e-6):
    """Central differences. For a vector function, the Jacobian's transpose."""
    steps = step * np.eye(len(at))
    return np.array([(function(at + each) - function(at - each)) / (2 * step) for each in steps])


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]
