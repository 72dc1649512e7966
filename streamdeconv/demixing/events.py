"""From the posterior's events to 0/1 spikes."""

import numpy as np
from scipy import ndimage

_RISE_SECONDS = 0.15
_SMALLEST_SPIKE = 0.35  # of the cell's mean mark
_ECHO_SIZE = 0.85  # followers that are usually smaller than this share of an event are its rise
_FEWEST_ECHOES = 8
MOST_DROPPED = 3  # frames; a longer gap is a pause


def rise_frames(fs: float) -> int:
    """Events this close may be one spike that was seen twice."""
    return int(np.ceil(_RISE_SECONDS * fs))


def after_pauses(seen: np.ndarray) -> np.ndarray:
    """The frames of each pause, and the one after it, whose calcium may be of any age."""
    unseen = np.concatenate([np.ones(MOST_DROPPED + 1, bool), ~seen])  # the start is one too
    paused = ndimage.binary_opening(unseen, np.ones(MOST_DROPPED + 1))
    return np.asarray(paused[MOST_DROPPED:-1] | paused[MOST_DROPPED + 1 :])


def spikes_of(sizes: np.ndarray, slack: int) -> np.ndarray:
    """The events of (frames, cells) `sizes`, less those that only continue a spike's rise.

    The model's calcium jumps within a frame. Under a slower indicator an event is soon followed by
    further ones, which independent spikes are not. Then each run of events counts for as many
    spikes as its sum holds single spikes: its first event, and the largest of the others.
    """
    spikes = sizes > _SMALLEST_SPIKE
    runs = [_runs(train, slack) for train in sizes.T]
    if not _has_echoes(sizes, runs, slack):
        return np.asarray(spikes)
    for train, column, own in zip(sizes.T, spikes.T, runs, strict=True):
        sums = [train[run].sum() for run in own]
        single = max(np.quantile(sums, 0.35), 1.0) if own else 1.0
        for run, total in zip(own, sums, strict=True):
            followers = run[column[run]][1:]
            surplus = np.argsort(-train[followers])[max(round(total / single) - 1, 0) :]
            column[followers[surplus]] = False
    return np.asarray(spikes)


def _has_echoes(sizes: np.ndarray, runs: list[list[np.ndarray]], slack: int) -> bool:
    """Whether followers are smaller than the events they follow, or far too many for chance."""
    pairs = [sizes[run[:2], k] for k, own in enumerate(runs) for run in own if len(run) > 1]
    if len(pairs) < _FEWEST_ECHOES:
        return False
    counts = [np.count_nonzero(sizes[lag:] * sizes[:-lag]) for lag in range(1, 3 * slack + 1)]
    crowded = sum(counts[:slack]) > 1.4 * sum(counts[-slack:])
    return bool(crowded or np.median([second / first for first, second in pairs]) < _ECHO_SIZE)


def _runs(train: np.ndarray, slack: int) -> list[np.ndarray]:
    frames = np.flatnonzero(train)
    return np.split(frames, np.flatnonzero(np.diff(frames) > slack) + 1) if len(frames) else []


def shared_spikes(first: np.ndarray, second: np.ndarray, slack: int) -> float:
    """The share of the sparser train's spikes that lie within `slack` frames of the other's."""
    few, many = sorted((first, second), key=np.count_nonzero)
    return float(ndimage.maximum_filter1d(many, 2 * slack + 1)[few].mean())
