"""Options for what is done to a frame before it is solved."""

from streamdeconv.model.validation import Finite, Settings


class Conditioning(Settings):
    dark: Finite | None = None
    """The camera's dark offset, subtracted from every frame. It matters with `dff`."""
