"""From a patch of raw pixels to the latent movie: the paper's G and W, found before the rest."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from streamdeconv.demixing.chains import Latent

_BLUR = 0.8  # pixels
_BIN_SECONDS = 0.3
_DRIFT_SECONDS = 60.0
_CHUNK = 256  # frames


@dataclass(frozen=True)
class Pixels:
    """A patch with each pixel's mean removed, in units of that pixel's noise."""

    values: np.ndarray  # (frames, height, width) float32; zero where nothing is known
    noise: np.ndarray  # (height, width) in the movie's units; zero for dead pixels
    seen: np.ndarray  # (frames,) false where most of the frame is missing


def standardise(movie: np.ndarray) -> Pixels:
    frames = len(movie)
    start = np.zeros(movie.shape[1:])  # one real value a pixel, so that float32 keeps the rest
    for first in range(0, frames, _CHUNK):
        unset = start == 0
        if unset.any():
            chunk = movie[first : first + _CHUNK][:, unset].astype(float)
            start[unset] = np.nan_to_num(np.fmin.reduce(np.where(np.isinf(chunk), np.nan, chunk)))
    values = np.empty(movie.shape, np.float32)
    np.subtract(movie, start, out=values, casting="unsafe")
    missing = ~np.isfinite(values)
    values[missing] = 0
    counts = frames - missing.sum(0)
    values -= (values.sum(0, dtype=float) / np.maximum(counts, 1)).astype(np.float32)
    values[missing] = 0
    squares, pairs = np.zeros(start.shape), np.zeros(start.shape)
    for first in range(0, frames - 1, _CHUNK):
        part = slice(first, first + _CHUNK + 1)
        steps, both = np.diff(values[part], axis=0), ~(missing[part][1:] | missing[part][:-1])
        squares += np.einsum("thw,thw->hw", steps * both, steps, dtype=float)
        pairs += both.sum(0)
    noise = np.sqrt(squares / np.maximum(2 * pairs, 1))
    alive = noise > 0
    if alive.any():  # a pixel that hardly ever changes must not outweigh the others
        floor = max(0.3 * np.median(noise[alive]), 0.03 * np.quantile(noise[alive], 0.99))
        noise[alive] = np.maximum(noise[alive], floor)
    values *= np.divide(1, noise, out=np.zeros_like(noise), where=alive).astype(np.float32)
    missing &= alive
    seen = 2 * missing.sum((1, 2)) < alive.sum()
    for t in np.flatnonzero(seen & missing.any((1, 2))):
        before, after = max(t - 1, 0), min(t + 1, frames - 1)
        gaps = missing[t] & ~missing[before] & ~missing[after]
        values[t][gaps] = (values[before][gaps] + values[after][gaps]) / 2
    values[~seen] = 0
    return Pixels(values, noise, seen)


def reduce(
    pixels: Pixels, fs: float, most: int, exactly: bool, rng: np.random.Generator
) -> Latent | None:
    """Project on the leading principal images: `most` of them, or those that stand above noise.

    They come from a blurred and binned copy, in which a cell that rarely fires still stands out.
    """
    frames, height, width = pixels.values.shape
    size = int(np.clip(round(_BIN_SECONDS * fs), 1, max(frames // 200, 1)))
    binned = pixels.values[: frames // size * size].reshape(-1, size, height, width).sum(1)
    binned = gaussian_filter(binned, (0, _BLUR, _BLUR), truncate=3).reshape(len(binned), -1)
    most = min(most, int(pixels.seen.sum()) // 5, int((pixels.noise > 0).sum()))
    if most < 1:
        return None
    singular, images = _leading_images(binned, most, rng)
    if not exactly:
        above = singular**2 > 1.05 * size * _noise_edge(len(binned), height, width)
        if not above.any():
            return None
        images = images[: above.sum() + 1]
    values = (pixels.values.reshape(frames, -1) @ images.T).astype(float)
    values += 0.02 * rng.standard_normal(values.shape)  # without noise there is no likelihood
    values[~pixels.seen] = 0
    terms = 1 + min(int(frames / fs / _DRIFT_SECONDS), int(pixels.seen.sum()) // 100, 5)
    drift = np.cos(np.outer(np.linspace(0, np.pi, frames), np.arange(terms)))
    return Latent(values, pixels.seen.astype(float), drift)


def _leading_images(
    matrix: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and right vectors by randomised subspace iteration, linear in the rows."""
    span = matrix @ rng.standard_normal((matrix.shape[1], count + 10), np.float32)
    for _ in range(3):
        span = matrix @ (np.linalg.qr(span)[0].T @ matrix).T
    _, singular, images = np.linalg.svd(np.linalg.qr(span)[0].T @ matrix, full_matrices=False)
    return singular[:count], images[:count]


def _noise_edge(rows: int, height: int, width: int) -> float:
    """The largest squared singular value of blurred unit noise: the Marchenko-Pastur edge."""
    gains = [np.exp(-((_BLUR * np.pi * np.arange(n) / n) ** 2)) for n in (height, width)]
    spectrum, points = np.outer(*gains).ravel(), np.linspace(0.01, 0.99, 50)[:, None]
    return float((rows / points[:, 0] + (spectrum / (1 - spectrum * points)).sum(1)).min())
