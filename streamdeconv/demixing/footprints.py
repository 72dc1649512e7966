"""Footprints refitted on the full pixels, and the test that tells a cell from background."""

import numpy as np
from scipy import ndimage
from scipy.signal import lfilter

from streamdeconv.demixing.pixels import Pixels
from streamdeconv.demixing.posterior import Posterior

_FAINT = 0.02  # of the peak: where a footprint ends if the noise does not end it first
_WIDEST = 0.25  # the share of a patch that a cell may cover at half its height
_LEAST_SHARE = 0.4  # of a mark's energy, which must lie within the cell


def refit(pixels: Pixels, q: Posterior, trains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each train's mean mark in units of the pixels' noise, and its standard error.

    Every pixel is regressed on the calcium that the trains imply. The baseline and the unexplained
    part of the latent movie are regressors too, so that background does not leak in.
    """
    seen, cells = pixels.seen, trains.shape[1]
    start = np.eye(len(seen), 1, -int(seen.argmax()))
    inputs = np.hstack([trains, q.latent.drift, start, q.jumps])
    traces = lfilter([1], [1, -q.chains.decay], inputs, axis=0)[seen]
    traces[:, -len(q.basis) :] -= q.data[seen]
    sizes = np.linalg.norm(traces, axis=0) + 1e-30
    solver = np.zeros((cells, len(seen)), np.float32)
    solver[:, seen] = np.linalg.pinv(traces / sizes, 1e-7)[:cells] / sizes[:cells, None]
    images = solver @ pixels.values.reshape(len(seen), -1)
    return images.reshape(cells, *pixels.noise.shape), np.linalg.norm(solver, axis=1)


def outline(image: np.ndarray, error: float, noise: np.ndarray) -> np.ndarray | None:
    """A mark as a non-negative, connected footprint in the movie's units; None if it is no cell."""
    alive = noise > 0
    weight = np.maximum(ndimage.gaussian_filter(alive.astype(float), 0.7), 1e-3)
    smooth = ndimage.gaussian_filter(image, 0.7) / weight
    low, middle = np.quantile(smooth[alive], [0.1, 0.35])
    rough = max((middle - low) / 0.9, 0.3 * error)  # the deviation, from the cell-free lower tail
    raw = image * noise
    height = ndimage.gaussian_filter(raw, 0.7) / weight
    peak = np.unravel_index(np.where(alive, smooth * height * (smooth > 0), 0).argmax(), raw.shape)
    floor = max(middle, 0.0)
    if smooth[peak] < floor + 6 * rough or (height > height[peak] / 2).mean() > _WIDEST:
        return None
    labels, _ = ndimage.label((smooth > floor + 2.4 * rough) & (height > _FAINT * height[peak]))
    inside = labels == labels[peak]
    energy = np.where(alive, image**2 - error**2, 0)
    if energy[inside].sum() < _LEAST_SHARE * energy.sum():
        return None
    if -smooth.min() > 0.6 * smooth[peak]:  # one side up and one side down is motion
        return None
    return np.where(inside, np.maximum(raw, 0), 0).astype(np.float32)


def likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The cosine of two images."""
    first, second = first.astype(float).ravel(), second.astype(float).ravel()
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / size) if size else 0.0


def shared_spikes(first: np.ndarray, second: np.ndarray, slack: int) -> float:
    """The share of the sparser train's spikes that lie within `slack` frames of the other's."""
    few, many = sorted((first, second), key=np.count_nonzero)
    return float(ndimage.maximum_filter1d(many, 2 * slack + 1)[few].mean())
