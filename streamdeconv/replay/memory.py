"""From `--memory` to the sizes of chunks."""

import os
import re
from typing import NamedTuple

import psutil

from streamdeconv.errors import InputError

PROGRAM_BYTES = 400_000_000  # Python, the libraries, Numba's compiler and the writers' buffers
_LARGEST_DEFAULT = 4_000_000_000
_MOST_HELD = 1_000_000_000  # a larger job goes through the disk, so that it can resume
_LARGEST_SLAB = 64 << 20
# A solve holds at most about this many copies of its input, as floats.
_WORKING_COPIES = 24
# Larger chunks only leave the cache, and lose more to an interruption.
_MOST_SAMPLES = max(7_000_000, 1_000_000 * (os.cpu_count() or 1))
_LANES = 64


def parse_size(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d*)?|\.\d+) *([kmgt])(i?)b?", text.strip().lower())
    if match is None or float(match[1]) == 0:
        raise InputError(f"memory = {text!r:.60}: give a size with its unit, such as 500MB or 2GB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** ("kmgt".index(match[2]) + 1))


def size_text(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


class Budget(NamedTuple):
    """The bytes that data may take."""

    size: int

    @classmethod
    def within(cls, memory: str | None) -> "Budget":
        default = min(int(psutil.virtual_memory().total) // 4, _LARGEST_DEFAULT)
        limit = default if memory is None else parse_size(memory)
        return cls(max(limit - PROGRAM_BYTES, limit // 4))

    def holds(self, size: int) -> bool:
        """Whether input and results of this size may stay in memory."""
        return size <= min(self.size // 2, _MOST_HELD)

    def slab_rows(self, row_bytes: int) -> int:
        """How many frames to take at once."""
        return max(1, min(self.size // 16, _LARGEST_SLAB) // row_bytes)

    def chunk_width(self, frames: int, float_bytes: int, most: int) -> int:
        """How many pixels to solve at once."""
        samples = min(self.size // (_WORKING_COPIES * float_bytes), _MOST_SAMPLES)
        width = max(1, min(samples // frames, max(most, _LANES)))
        return width - width % _LANES or width


def chunk_bytes(samples: int, float_bytes: int) -> int:
    return samples * float_bytes * _WORKING_COPIES


def fits_in_cache(size: int) -> bool:
    """Whether the system is likely to keep a file of this size in memory."""
    return size <= int(psutil.virtual_memory().total) // 4


def workers_that_fit(size: int) -> int:
    """How many processes this computer has room for, each with a chunk of `size` bytes."""
    return max(1, int(psutil.virtual_memory().available) // (PROGRAM_BYTES + size))
