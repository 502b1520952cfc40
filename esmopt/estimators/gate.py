"""The gate that rejects far points.

The separation rule alone cannot: a point far behind a class still has |r| = 1. Novelty needs a
hundred rows to set its limit, and ignores the columns' units. So two spheres enclose the training
rows, one in standardised columns and one in the columns' own units.
"""

from dataclasses import dataclass, replace

import numpy as np

from esmopt._typing import Floats, Mask
from esmopt.geometry.frame import Frame

_QUANTILE = 0.99

_CAP = 5.0
"""Before the margin, no sphere exceeds this many RMS radii, however heavy the tails."""

_FLOOR = (1.0, 4.0)
"""Nor is it smaller than this. The sphere in raw units only backs up the other."""


@dataclass(frozen=True, eq=False)
class OutlierGate:
    """Two spheres about `origin`, in the two rows of `scales`, with radii `limits`."""

    origin: Floats
    scales: Floats
    limits: Floats

    @classmethod
    def around(cls, X: Floats, weights: Floats, flags: Mask) -> "OutlierGate":
        """Scale both spheres so that the rows have an RMS radius of 1 in each.

        A two-valued column, marked in `flags`, is scaled as if both values were equally common.
        """
        frame = Frame.standard(X, weights)
        spans = np.where(flags, np.ptp(X, axis=0), 0)
        scales = np.maximum([frame.scale, np.ones(X.shape[1])], spans / 2)
        gate = cls(frame.origin, scales, np.full(2, np.inf))
        rms = np.sqrt(np.average(gate.radii(X) ** 2, axis=0, weights=weights))
        return replace(gate, scales=gate.scales * np.where(rms > 0, rms, 1.0)[:, None])

    def limited(self, held_out_radii: Floats, margin: float, rate: float | None) -> "OutlierGate":
        """Set the limits a `margin` beyond almost all held-out rows, and past all but a `rate`."""
        reach = np.quantile(held_out_radii, _QUANTILE, axis=0, method="higher")
        ordinary = np.quantile(held_out_radii, 1 - rate / 2, axis=0, method="lower") if rate else 0
        limits = np.maximum(margin * np.clip(reach, _FLOOR, _CAP), min(margin, 1) * ordinary)
        return replace(self, limits=limits)

    def radii(self, X: Floats) -> Floats:
        """Return each row's radius in the two spheres."""
        squares = np.square(X - self.origin)
        with np.errstate(over="ignore"):
            return np.sqrt(np.minimum(squares @ self.scales.T**-2.0, 1e300))

    def excludes(self, radii: Floats) -> Mask:
        """Tell which rows lie outside either sphere."""
        return np.asarray((radii > self.limits).any(axis=1))
