"""Live deconvolution of calcium imaging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamdeconv.errors import InputError, InputWarning

if TYPE_CHECKING:
    from streamdeconv.batch import Result, deconvolve
    from streamdeconv.batch.patch import deconvolve_patch
    from streamdeconv.demixing import Cells, demix
    from streamdeconv.formats import read
    from streamdeconv.online import Estimate, Stream

__version__ = "0.1.0"
__all__ = [
    "Cells",
    "Estimate",
    "InputError",
    "InputWarning",
    "Result",
    "Stream",
    "deconvolve",
    "deconvolve_patch",
    "demix",
    "read",
]

# Imported on first use, so that the client and `--help` never load Numba.
_HOMES = {
    "Cells": "demixing",
    "Estimate": "online",
    "Result": "batch",
    "Stream": "online",
    "deconvolve": "batch",
    "deconvolve_patch": "batch.patch",
    "demix": "demixing",
    "read": "formats",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
