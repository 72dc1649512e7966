"""The real recordings, which are kept beside the checkout and never in it."""

import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("STREAMDECONV_SHARED", Path(__file__).parents[2] / "shared"))


def real_file(name):
    path = SHARED / "data" / "files" / name
    if not path.exists():
        pytest.skip(f"the real recording {name} is not in {path.parent}")
    return path
