"""Putting columns on one scale, so that no unit and no wild cell dominates a distance."""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats, Mask
from esmopt.geometry.frame import Frame

_KNEE = 3.0

FLIP = 1.2
"""The distance between the two values of a flag, in standard deviations of another column."""


@dataclass(frozen=True, eq=False)
class Softening:
    """x ↦ 3 · asinh((x − origin) / scale / 3): linear near the mean, and logarithmic far out.

    A flag, which is a column with two values, is scaled by their distance. By its standard
    deviation, a rare value would lie far out.
    """

    origin: Floats
    scale: Floats

    @classmethod
    def fit(cls, X: Floats, weights: Floats) -> "Softening":
        """Find the columns' means and scales."""
        frame = Frame.standard(X, weights)
        return cls(frame.origin, np.where(find_flags(X), np.ptp(X, axis=0) / FLIP, frame.scale))

    def transform(self, X: Floats) -> Floats:
        """Soften rows."""
        with np.errstate(over="ignore"):
            rows = np.clip((X - self.origin) / (_KNEE * self.scale), -1e150, 1e150)
        return _KNEE * np.arcsinh(rows, out=rows)


def find_flags(X: Floats) -> Mask:
    """Tell which columns have exactly two values, in more than two rows."""
    low, high = X.min(axis=0), X.max(axis=0)
    return np.asarray(((low == X) | (high == X)).all(axis=0) & (low < high) & (len(X) > 2))
