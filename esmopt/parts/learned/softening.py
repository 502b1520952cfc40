"""Robust scaling, so that no column's unit and no extreme value dominates a distance."""

from dataclasses import dataclass

import numpy as np

from esmopt._support.rows import glimpse
from esmopt._typing import Floats, Mask
from esmopt.data.frame import Frame

_KNEE = 3.0
"""Beyond this many standard deviations, a value grows only as its logarithm."""

QUANTILE_ROWS = 5000
"""The number of rows from which a column's quantiles are estimated."""

_SLACK = 2.0
"""A heavy tail may raise its column's scale by this factor, because its rows are ordinary."""

FLIP = 1.2
"""The scaled distance between the two values of a binary column, which is called a flag."""


@dataclass(frozen=True, eq=False)
class Softening:
    """The map x ↦ 3 · asinh((x − origin) / scale / 3): linear near the mean, logarithmic far out.

    A binary column is scaled by the distance between its two values. Scaling by its standard
    deviation would put a rare value far out.
    """

    origin: Floats
    scale: Floats

    @classmethod
    def fit(cls, X: Floats, weights: Floats) -> "Softening":
        """Find the columns' means and scales.

        If extreme values would dominate a column's scale, they are clipped to its fences for this.
        """
        frame, (low, high) = Frame.standard(X, weights), _fences(X)
        wild = np.flatnonzero((X.min(axis=0) < low) | (X.max(axis=0) > high))
        tamed = Frame.standard(np.clip(X[:, wild], low[wild], high[wild]), weights)
        origin, scale = frame.origin.copy(), frame.scale.copy()
        raised = scale[wild] > _SLACK * tamed.scale
        origin[wild[raised]], scale[wild[raised]] = tamed.origin[raised], tamed.scale[raised]
        return cls(origin, np.where(find_flags(X), np.ptp(X, axis=0) / FLIP, scale))

    def transform(self, X: Floats) -> Floats:
        """Soften rows."""
        with np.errstate(over="ignore"):
            rows = np.clip((X - self.origin) / (_KNEE * self.scale), -1e150, 1e150)
        return _KNEE * np.arcsinh(rows, out=rows)


def find_flags(X: Floats) -> Mask:
    """Tell which columns have exactly two values, in more than two rows."""
    low, high = X.min(axis=0), X.max(axis=0)
    return np.asarray(((low == X) | (high == X)).all(axis=0) & (low < high) & (len(X) > 2))


def _fences(X: Floats) -> tuple[Floats, Floats]:
    """Return the range of each column's middle 80%, widened by its own length on both sides.

    A column that is mostly one value, such as a rare count, has no fences.
    """
    low, high = np.quantile(glimpse(X, QUANTILE_ROWS), [0.1, 0.9], axis=0)
    reach = np.where(high > low, high - low, np.inf)
    return low - reach, high + reach
