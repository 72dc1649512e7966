"""`demix`: from the user's arguments to the cells."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from streamdeconv.demixing import field
from streamdeconv.demixing.cells import Cells
from streamdeconv.demixing.events import rise_frames
from streamdeconv.demixing.patch import Job
from streamdeconv.demixing.stimulus import kernel_name, prepare
from streamdeconv.errors import InputError, warn
from streamdeconv.model.validation import NUMBER, Count, Positive, Settings, checked_fs

_FEWEST_FRAMES = 20


class _Options(Settings):
    kernel: str
    max_cells: Count
    seed: Annotated[int, Field(ge=0), NUMBER]
    period: Positive | None
    latent_size: Count | None
    patch: Annotated[int, Field(ge=8), NUMBER] | None
    overlap: Annotated[int, Field(ge=0), NUMBER] | None
    workers: Count | None


def demix(
    movie: Any,
    fs: float,
    stimulus: Any = None,
    kernel: str = "gaussian",
    max_cells: int = 20,
    *,
    seed: int = 0,
    stimulus_times: Any = None,
    period: float | None = None,
    latent_size: int | None = None,
    patch: int | None = None,
    overlap: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Cells:
    """Find cells, their spikes and their tuning curves (Shibue and Komaki 2020).

    Args:
        movie: (frames, height, width) of any real dtype: an array, or anything with `shape`,
            `dtype` and slicing, which is read a patch at a time. NaN is missing data.
        fs: Frames a second.
        stimulus: One value a frame, or one for each of `stimulus_times`. NaN is unknown.
        kernel: The tuning curves' shape: "gaussian", or "vonmises" for a stimulus that wraps round.
        max_cells: The most cells in one patch. How many there are is found.
        seed: The same seed gives the same result.
        stimulus_times: The stimulus's own timestamps, in seconds from the first frame.
        period: One turn of a von Mises stimulus; by default 2 pi.
        latent_size: Dimensions of the hidden state; by default those that stand above the noise,
            up to twice `max_cells`.
        patch: The longest side of a patch, in pixels; by default 100, or less in a crowded field.
        overlap: Pixels that neighbouring patches share; by default 20, or a third of a small
            patch. It should be a cell's diameter or more.
        executor: Runs the patches, such as a Dask client's `get_executor()`; by default, threads.
        workers: The most patches in memory at once; by default one a core, up to 8.
        progress: Called with the number of patches done and their total.
    """
    fs, movie = checked_fs(fs), field.checked_movie(movie)
    options = _Options.parse(
        {
            "kernel": kernel,
            "max_cells": max_cells,
            "seed": seed,
            "period": period,
            "latent_size": latent_size,
            "patch": patch,
            "overlap": overlap,
            "workers": workers,
        }
    )
    kernel = kernel_name(options.kernel)
    frames, height, width = movie.shape
    if frames < _FEWEST_FRAMES:
        raise InputError(
            f"the movie has {frames} frames of {height} x {width}; demixing needs at least "
            f"{_FEWEST_FRAMES}, with time as the first axis"
        )
    covariate = prepare(stimulus, stimulus_times, frames, fs, kernel, options.period)
    scaled = np.full(frames, np.nan) if covariate is None else covariate.scaled
    job = Job(
        fs, scaled, kernel == "vonmises", options.max_cells, options.latent_size, options.seed
    )
    patch, overlap = options.patch, options.overlap
    if patch is None:
        patch = max(field.choose_patch(movie, job), 2 * (overlap or 0))
    if overlap is None:
        overlap = max(min(patch // 3, 20), patch // 5)
    if overlap > patch // 2:
        raise InputError(f"overlap = {overlap} should be at most half of patch = {patch}")
    places = field.windows((height, width), patch, overlap)
    workers = options.workers or field.LOCAL_WORKERS
    with ThreadPoolExecutor(workers) if executor is None else nullcontext(executor) as pool:
        found = field.run_patches(movie, places, job, pool, workers, progress or (lambda *_: None))
    if full := sum(findings.full for findings in found):
        warn(
            f"{full} of {len(found)} patches may hold more cells than max_cells = "
            f"{options.max_cells}; raise it, or choose a smaller patch"
        )
    cells = field.join((height, width), places, found, overlap, rise_frames(fs))
    cells.sort(key=lambda cell: int(cell.footprint.argmax()))
    noise = np.zeros((height, width))
    for place, findings in zip(places, found, strict=True):
        noise[place] = findings.noise
    if not noise.any():
        warn("no pixel of the movie ever changes, so there are no cells to find")
    fields = np.array([cell.field for cell in cells]).reshape(-1, 2)
    peaks = np.array([cell.peak_hz for cell in cells])
    return Cells(
        footprints=np.array([cell.footprint for cell in cells], "f4").reshape(-1, height, width),
        spikes=np.array([cell.spikes for cell in cells], np.int8).reshape(-1, frames).T.copy(),
        tuning=None if covariate is None else covariate.tuning(fields, peaks),
        stimulus=None if covariate is None else covariate.values,
        fs=fs,
        params={
            **options.model_dump(exclude={"workers"}),
            "kernel": kernel,
            "patch": patch,
            "overlap": overlap,
            "tau": np.array([cell.tau for cell in cells]),
            "noise": noise,
            "latent_sizes": [findings.latent_size for findings in found],
            "bounds": [np.array(findings.bounds) for findings in found],
        },
    )
