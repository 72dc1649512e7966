"""Cells, spikes and tuning curves from a raw movie, by marked point processes."""

from streamdeconv.demixing.cells import Cells
from streamdeconv.demixing.correlation import correlation_image
from streamdeconv.demixing.driver import demix
from streamdeconv.demixing.tuning import Tuning

__all__ = ["Cells", "Tuning", "correlation_image", "demix"]
