"""`Stream`: frames in, one final estimate for each out, a fixed number of frames later."""

import logging
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamdeconv.errors import InputError
from streamdeconv.methods.guards import warn_of_dim_baseline
from streamdeconv.model.kinetics import DEFAULT_TAU, resolve_kinetics
from streamdeconv.model.options import BATCH_ONLY, Options, rate_unit
from streamdeconv.model.validation import checked_fs, real_array
from streamdeconv.online.run import Estimate, Run
from streamdeconv.online.tracker import Tracker

log = logging.getLogger(__name__)


def longest_gap(fs: float) -> int:
    """The most missing frames in a row that are bridged; a longer gap begins a new run."""
    return min(max(round(10 * fs), 100), 2000)


class Stream:
    """Deconvolve frames of one `shape`, arriving at `fs` Hz, as they come.

    The estimate of frame t comes out of the push of frame t + `lag`, and uses nothing later.
    `options` are listed in docs/options.md. A stream belongs to one thread at a time.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        fs: float,
        method: str = "oasis",
        lag: int = 3,
        **options: Any,
    ) -> None:
        self.shape = _checked_shape(shape)
        self.fs = checked_fs(fs)
        self._options = Options.parse({**options, "method": method, "lag": lag})
        self._options.check_mode(live=True)
        self._kinetics = resolve_kinetics(self._options, self.fs, DEFAULT_TAU)
        if self._options.tau is None and self._options.indicator is None:
            log.warning("neither tau nor indicator is given: using tau = %g s", DEFAULT_TAU)
        self._next_seq = 0
        self._started: bool
        self._begin_run()

    def push(self, frame: ArrayLike, seq: int | None = None) -> list[Estimate]:
        """Take the next frame, and return the estimates that it makes final.

        A skipped `seq` is a missing frame, which gets an estimate too. After a long gap, or if
        `seq` starts again, the stream flushes and begins anew.
        """
        return list(self._push(frame, seq))

    def flush(self) -> list[Estimate]:
        """Return the estimates still waiting. A later push begins a new run."""
        estimates = list(self._run.drain())
        self._check_baseline()
        self._ended = self._started
        return estimates

    @property
    def params(self) -> dict[str, Any]:
        """The options in force, with each pixel's `baseline` and `noise` as learned so far."""
        baseline, noise, gain = self._tracker.levels().reshape(3, *self.shape)
        return {**self._settings(), "baseline": baseline, "noise": noise * gain}

    def _settings(self) -> dict[str, Any]:
        options, kinetics = self._options, self._kinetics
        source = "tau" if options.tau else "indicator" if options.indicator else "default"
        return {
            **options.model_dump(exclude_none=True, exclude=set(BATCH_ONLY)),
            "fs": self.fs,
            "unit": rate_unit(options),
            "tau": kinetics.tau,
            "tau_source": source,
            "delay_frames": self._run.delay,
            "exponent": kinetics.exponent,
            "state_bytes": self._tracker.nbytes + self._run.solver.nbytes,
            **self._run.solver.params,
        }

    def _push(self, frame: ArrayLike, seq: int | None) -> Iterator[Estimate]:
        pixels = self._checked_frame(frame)
        seq = self._next_seq if seq is None else _checked_seq(seq)
        if self._ended or (self._started and not 0 <= seq - self._next_seq <= longest_gap(self.fs)):
            yield from self.flush()
            self._begin_run()
        for gap in range(self._next_seq if self._started else seq, seq):
            if estimate := self._run.push(None, gap):
                yield estimate
        self._started, self._next_seq = True, seq + 1
        if self._options.dark:
            pixels = pixels - np.float32(self._options.dark)
        if estimate := self._run.push(pixels, seq):
            if estimate.settled:
                self._check_baseline()
            yield estimate

    def _begin_run(self) -> None:
        self._tracker = Tracker(math.prod(self.shape), self.fs, self._options, self._kinetics)
        self._run = Run(self.shape, self.fs, self._options, self._kinetics, self._tracker)
        self._started = self._ended = False
        self._baseline_checked = not self._options.dff

    def _check_baseline(self) -> None:
        if self._started and not self._baseline_checked:
            self._baseline_checked = True
            baseline, noise, _ = self._tracker.levels()
            warn_of_dim_baseline(baseline, noise)

    def _checked_frame(self, frame: ArrayLike) -> NDArray[Any]:
        pixels = real_array(frame, "the frame")
        if pixels.shape != self.shape and not pixels.size == 1 == math.prod(self.shape):
            raise InputError(f"the frame has shape {pixels.shape}, but the stream {self.shape}")
        return pixels


def _checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))
        if all(size > 0 for size in sizes):
            return sizes
    except (TypeError, ValueError):
        pass
    raise InputError(f"shape = {shape!r:.60}: it should be one frame's sizes, such as (512, 512)")


def _checked_seq(seq: Any) -> int:
    try:
        return operator.index(seq)
    except TypeError:
        raise InputError(f"seq = {seq!r:.60}: it should be a whole number") from None
