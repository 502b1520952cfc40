"""Huber smoothing: the hinge max(0, e), with a parabola in place of its kink."""

from typing import Any

import numpy as np

from esmopt._support.compiling import compiled


@compiled
def smoothed_hinge(excess: Any, width: float) -> tuple[Any, Any]:
    """Return the hinge, smoothed where the excess is within width / 2 of 0, and its slope."""
    shifted = excess + 0.5 * width
    slope = np.minimum(np.maximum(shifted * (1 / max(width, 1e-100)), 0.0), 1.0)
    return slope * (shifted - 0.5 * width * slope), slope


smoothed_hinges = getattr(smoothed_hinge, "py_func", smoothed_hinge)
"""The same function uncompiled, for arrays, which may hold infinities."""


@np.errstate(invalid="ignore")  # the unused value is NaN at an excess of −∞
def hinge_slopes(excess: Any, width: float, is_squared: bool) -> Any:
    """Return the slope of the squared hinge, or of the smoothed hinge, at each of an array."""
    return 2 * np.maximum(excess, 0) if is_squared else smoothed_hinges(excess, width)[1]
