"""Frames as kernels read them, and the arrays that they fill."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdeconv.kernels.tiles import aligned_empty
from streamdeconv.kernels.tracking import ABSENT, PIXEL_TYPES

_CODES: dict[np.dtype[Any], int] = {np.dtype(each): code for code, each in enumerate(PIXEL_TYPES)}
_NO_BYTES = np.frombuffer(b"", np.uint8)
NOT_WANTED = np.empty(0, np.float32)


def raw_pixels(frame: NDArray[Any] | None) -> tuple[NDArray[np.uint8], int]:
    """A frame's bytes and type code. Common frames are not copied; all share one signature."""
    if frame is None:
        return _NO_BYTES, ABSENT
    if frame.dtype not in _CODES:
        frame = frame.astype(
            np.result_type(frame.dtype, np.float32) if frame.itemsize < 8 else float
        )
    raw = np.ascontiguousarray(frame).reshape(-1).view(np.uint8)
    raw.flags.writeable = False
    return raw, _CODES[frame.dtype]


class OutputPool:
    """Hands out arrays for the caller to keep, and takes back those that the caller let go.

    The first write to fresh memory faults every page, which costs more than the solve.
    """

    _KEPT = 8

    def __init__(self, pixels: int) -> None:
        self._pixels = pixels
        self._arrays: list[NDArray[np.float32]] = []
        self._idle_references = sys.getrefcount((probe := aligned_empty(1)).base)
        del probe

    def take(self) -> NDArray[np.float32]:
        # Every view of an array, however derived, refers to the one that owns the memory.
        for array in self._arrays:
            if sys.getrefcount(array.base) == self._idle_references:
                return array[:]
        array = aligned_empty(self._pixels)
        self._arrays = [array, *self._arrays[: self._KEPT - 1]]
        return array[:]
