"""TIFF."""

from contextlib import ExitStack
from pathlib import Path

import tifffile

from streamdeconv.formats.options import ReadOptions
from streamdeconv.formats.stored import Stored


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Stored:
    return Stored(tifffile.imread(path))
