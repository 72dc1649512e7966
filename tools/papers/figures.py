"""The look and the place of the reproductions' figures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

FOLDER = Path(__file__).parents[2] / "docs" / "figures"


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure((3.9 * columns, 3.1 * rows), dpi=85, layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Figure, name: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    path = FOLDER / f"{name}.png"
    figure.savefig(path)
    with Image.open(path) as image:  # a palette makes the file a third of the size
        small = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)
