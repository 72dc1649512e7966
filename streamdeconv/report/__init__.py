"""Reports: one HTML page that needs nothing but itself. Importing this loads no extra."""

from streamdeconv.report.figures import COLOURS, GREY, draw_image, draw_map, new_figure, picture
from streamdeconv.report.page import Block, Facts, Picture, Section, Table, check_page, write_page

__all__ = [
    "COLOURS",
    "GREY",
    "Block",
    "Facts",
    "Picture",
    "Section",
    "Table",
    "check_page",
    "draw_image",
    "draw_map",
    "new_figure",
    "picture",
    "write_page",
]
