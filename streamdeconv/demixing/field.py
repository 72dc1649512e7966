"""A large field as overlapping patches: cutting it up, sharing out the work, joining the seams."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from streamdeconv.demixing.events import shared_spikes
from streamdeconv.demixing.footprints import likeness
from streamdeconv.demixing.patch import Cell, Findings, Job, demix_patch
from streamdeconv.demixing.pixels import Pixels, affordable, principal_images, standardise
from streamdeconv.errors import InputError
from streamdeconv.model.validation import real_array

Window = tuple[slice, slice]
LARGEST_PATCH = 100
_SMALLEST_PATCH = 12
_RADII_A_PATCH = 10
_PAPER_LATENT_SIZE = 40
LOCAL_WORKERS = min(os.cpu_count() or 1, 8)


def checked_movie(movie: Any) -> Any:
    """The movie itself if it can be read in parts, else an array."""
    if not isinstance(getattr(movie, "dtype", None), np.dtype):
        movie = real_array(movie, "the movie")
    if len(movie.shape) != 3 or 0 in movie.shape:
        raise InputError(
            f"the movie has shape {tuple(movie.shape)}; demixing needs (frames, height, width)"
        )
    return movie


def read_patch(movie: Any, place: Window) -> np.ndarray:
    return real_array(movie[(slice(0, movie.shape[0]), *place)], "the movie")


def choose_patch(movie: Any, job: Job) -> int:
    """The paper's patch, unless the middle of the field holds more signals than one can demix.

    Marks know nothing of place, so a cell is easier to find among fewer others. A crowded patch
    shrinks until its frames suffice for its signals, or it is only a few cells wide.
    """
    frames, side = movie.shape[0], LARGEST_PATCH
    crowded = max(_PAPER_LATENT_SIZE, min(2 * job.max_cells, frames // 20))
    pixels = standardise(read_patch(movie, _middle(movie.shape[1:], side)))
    rng = np.random.default_rng(job.seed)
    while True:
        images, power = principal_images(pixels, job.fs, crowded + 10, rng)
        if len(power) <= crowded:
            return side
        images = images[: len(power)].reshape(-1, *pixels.noise.shape)
        # For Gaussian blobs, this is half the inverse square of their radius.
        roughness = np.median(sum((np.diff(images, axis=a) ** 2).sum((1, 2)) for a in (1, 2))) / 2
        smallest = max(_RADII_A_PATCH / np.sqrt(2 * roughness), _SMALLEST_PATCH)
        smaller = round(max(0.7 * min(side, max(pixels.noise.shape)), smallest))
        if smaller >= side:
            return side
        side, crowded = smaller, min(affordable(frames), max(job.max_cells, 10))
        place = _middle(pixels.noise.shape, side)
        pixels = Pixels(pixels.values[:, *place], pixels.noise[place], pixels.seen)


def _middle(shape: tuple[int, ...], side: int) -> Window:
    rows, columns = (slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in shape)
    return rows, columns


def windows(shape: tuple[int, int], patch: int, overlap: int) -> list[Window]:
    """The fewest patches of at most `patch` pixels a side, all of one size."""
    axes = []
    for length in shape:
        count = max(-(-(length - overlap) // (patch - overlap)), 1)
        size = -(-(length + (count - 1) * overlap) // count)
        starts = np.linspace(0, length - size, count).round().astype(int).tolist()
        axes.append([slice(start, start + size) for start in starts])
    return list(product(axes[0], axes[1]))


def run_patches(
    movie: Any,
    places: list[Window],
    job: Job,
    executor: Executor,
    in_flight: int,
    progress: Callable[[int, int], object],
) -> list[Findings]:
    """Only this thread reads the movie, and only as fast as patches are finished."""
    running: dict[Future[Findings], int] = {}
    found: dict[int, Findings] = {}

    def collect() -> None:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            found[running.pop(future)] = future.result()
            progress(len(found), len(places))

    progress(0, len(places))
    try:
        for index, place in enumerate(places):
            if len(running) >= in_flight:
                collect()
            running[executor.submit(demix_patch, read_patch(movie, place), job)] = index
        while running:
            collect()
    finally:
        for future in running:
            future.cancel()
    return [found[index] for index in range(len(places))]


@dataclass
class _Sighting:
    cell: Cell
    place: Window
    depth: float  # from the cell's centre to the nearest cut edge of its patch


def join(
    shape: tuple[int, int], places: list[Window], found: list[Findings], overlap: int, slack: int
) -> list[Cell]:
    """Each cell once, with a footprint over the whole field.

    The patch that sees a cell best gives its spikes; others add the pixels which that patch lacks.
    """
    sightings = [
        _Sighting(cell, place, _depth(cell.footprint, place, shape))
        for place, findings in zip(places, found, strict=True)
        for cell in findings.cells
    ]
    joined: list[tuple[Cell, list[Window]]] = []
    for sighting in sorted(sightings, key=lambda each: -each.depth):
        cell, place = sighting.cell, sighting.place
        matches = [_match(sighting, known, sources[0], slack) for known, sources in joined]
        if max(matches, default=0) > 0:
            known, sources = joined[int(np.argmax(matches))]
            new = np.ones(shape, bool)
            for source in sources:
                new[source] = False
            known.footprint[place] += cell.footprint * new[place]
            sources.append(place)
        elif sighting.depth >= overlap / 3:  # else a sliver of what another patch saw better
            footprint = np.zeros(shape, np.float32)
            footprint[place] = cell.footprint
            joined.append((replace(cell, footprint=footprint), [place]))
    return [cell for cell, _ in joined]


def _match(sighting: _Sighting, known: Cell, source: Window, slack: int) -> float:
    """Above zero if two patches saw one cell: one shape, or a like one with the same spikes."""
    apart = (
        a.stop <= b.start or b.stop <= a.start for a, b in zip(source, sighting.place, strict=True)
    )
    if source == sighting.place or any(apart):
        return 0.0
    alike = likeness(known.footprint[sighting.place], sighting.cell.footprint)
    if alike < 0.5:
        return 0.0
    return alike + 0.4 * shared_spikes(known.spikes, sighting.cell.spikes, slack) - 0.85


def _depth(footprint: np.ndarray, place: Window, shape: tuple[int, int]) -> float:
    weights, depth = (footprint / footprint.max()) ** 2, np.inf
    for axis, (span, length) in enumerate(zip(place, shape, strict=True)):
        centre = np.average(np.arange(span.start, span.stop) + 0.5, weights=weights.sum(1 - axis))
        if span.start > 0:
            depth = min(depth, centre - span.start)
        if span.stop < length:
            depth = min(depth, span.stop - centre)
    return float(depth)
