"""A large field as overlapping patches: cutting it up, sharing out the work, joining the seams."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from streamdeconv.demixing.footprints import likeness, shared_spikes
from streamdeconv.demixing.patch import Cell, Findings, Job, demix_patch
from streamdeconv.errors import InputError
from streamdeconv.model.validation import real_array

Window = tuple[slice, slice]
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
        for known, sources in joined:
            common = _common(sources[0], place)
            if common is None or place == sources[0]:
                continue
            alike = likeness(known.footprint[sources[0]][common[0]], cell.footprint[common[1]])
            if alike > 0.6 and shared_spikes(known.spikes, cell.spikes, slack) > 1.4 - alike:
                new = np.ones(shape, bool)
                for source in sources:
                    new[source] = False
                known.footprint[place] += cell.footprint * new[place]
                sources.append(place)
                break
        else:
            if sighting.depth >= overlap / 4:  # else a sliver of what another patch saw better
                footprint = np.zeros(shape, np.float32)
                footprint[place] = cell.footprint
                joined.append((replace(cell, footprint=footprint), [place]))
    return [cell for cell, _ in joined]


def _common(first: Window, second: Window) -> tuple[Window, Window] | None:
    """The pixels that two patches share, as a window into each."""
    spans = [
        (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    ]
    if any(start >= stop for start, stop in spans):
        return None

    def within(place: Window) -> Window:
        rows, columns = (
            slice(start - axis.start, stop - axis.start)
            for (start, stop), axis in zip(spans, place, strict=True)
        )
        return rows, columns

    return within(first), within(second)


def _depth(footprint: np.ndarray, place: Window, shape: tuple[int, int]) -> float:
    weights, depth = (footprint / footprint.max()) ** 2, np.inf
    for axis, (span, length) in enumerate(zip(place, shape, strict=True)):
        centre = np.average(np.arange(span.start, span.stop) + 0.5, weights=weights.sum(1 - axis))
        if span.start > 0:
            depth = min(depth, centre - span.start)
        if span.stop < length:
            depth = min(depth, span.stop - centre)
    return float(depth)
