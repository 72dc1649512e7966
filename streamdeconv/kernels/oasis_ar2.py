"""What the AR(2) kernels share. With a rise pole of 0, all of it is AR(1).

The state (c_t, c_{t-1}) moves by A = [[g1, g2], [1, 0]]. The squared error from some frame on is
a quadratic z'Mz / 2 - b'z in the state z at that frame. These work on scalars and on `Lanes`.
"""

from typing import Any

from streamdeconv.kernels.jit import inline


@inline
def coefficients(decay: Any, rise: Any) -> tuple[Any, Any]:
    return decay + rise, -decay * rise


@inline
def penalty_share(g1: Any, g2: Any, frames_left: int) -> Any:
    """What one unit of calcium in a frame adds to the sum of the rates (eq. S9)."""
    return 1 - g1 * (frames_left > 0) - g2 * (frames_left > 1)


@inline
def earlier_vector(g1: Any, g2: Any, b0: Any, b1: Any) -> tuple[Any, Any]:
    """A'b: the same linear term, seen from one frame earlier."""
    return g1 * b0 + b1, g2 * b0


@inline
def earlier_matrix(g1: Any, g2: Any, m00: Any, m01: Any, m11: Any) -> tuple[Any, Any, Any]:
    """A'MA."""
    top = g1 * m00 + m01
    return g1 * (top + m01) + m11, g2 * top, g2 * g2 * m00
