"""From a camera's frame to what is solved: a conditioned image, or the traces of ROIs."""

from streamdeconv.conditioning.conditioner import Conditioner, conditioned
from streamdeconv.conditioning.geometry import Geometry
from streamdeconv.conditioning.rois import RoiTraces

__all__ = ["Conditioner", "Geometry", "RoiTraces", "conditioned"]
