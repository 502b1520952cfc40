"""Detecting a kink in a convex function: a point where the gradient jumps, and L-BFGS stalls."""

from collections.abc import Callable

import numpy as np

from esmopt._typing import Floats

_PIECES = 64
"""The line is cut into this many pieces."""

_SUSPECTS = 4
"""The number of pieces on which the slope rises most, which are searched for a corner."""

_HALVINGS = 24
"""Each of those is bisected this many times."""

_JUMP = 1e-3
"""A piece has a kink if this fraction of its rise in slope is left after all bisections. In a
smooth function, about 2⁻²⁴ of it is left."""


def has_corner(gradient: Callable[[Floats], Floats], start: Floats, end: Floats) -> bool:
    """Tell whether the slope along the line between two points jumps somewhere."""

    def slope(share: float) -> float:
        return float(np.vdot(gradient(start + share * (end - start)), end - start))

    shares = np.linspace(0, 1, _PIECES + 1)
    slopes = np.array([slope(share) for share in shares])
    for piece in np.argsort(-np.diff(slopes))[:_SUSPECTS]:
        (left, right), (low, high) = shares[piece : piece + 2], slopes[piece : piece + 2]
        least = _JUMP * (high - low) + 1e-9 * np.abs(slopes).max()
        for _ in range(_HALVINGS):
            if (between := slope(middle := (left + right) / 2)) - low > high - between:
                right, high = middle, between
            else:
                left, low = middle, between
        if high - low > least:
            return True
    return False
