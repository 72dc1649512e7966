"""Deconvolution of whole recordings."""

from streamdeconv.batch.driver import deconvolve
from streamdeconv.batch.result import Result

__all__ = ["Result", "deconvolve"]
