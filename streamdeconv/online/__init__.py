"""Live deconvolution: `Stream` numbers the frames, a `Run` solves them, a `Tracker` learns."""

from streamdeconv.online.run import Estimate
from streamdeconv.online.stream import Stream

__all__ = ["Estimate", "Stream"]
