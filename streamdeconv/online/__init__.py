"""Live deconvolution. `pipeline` is the place to start reading; `Stream` is its public face."""

from streamdeconv.online.run import Estimate
from streamdeconv.online.stream import Stream

__all__ = ["Estimate", "Stream"]
