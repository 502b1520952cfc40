"""The gate that rejects far points.

The separation rule alone cannot: a point far behind a class still has |r| = 1, and an RBF map
sends every far point to the same place. So two spheres enclose the training rows, one in
standardised columns and one in the columns' own units.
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
    def around(cls, X: Floats, weights: Floats) -> "OutlierGate":
        """Scale both spheres so that the rows have an RMS radius of 1 in each."""
        frame = Frame.standard(X, weights)
        gate = cls(frame.origin, np.stack([frame.scale, np.ones(X.shape[1])]), np.full(2, np.inf))
        rms = np.sqrt(np.average(gate.radii(X) ** 2, axis=0, weights=weights))
        return replace(gate, scales=gate.scales * np.where(rms > 0, rms, 1.0)[:, None])

    def limited(self, held_out_radii: Floats, margin: float) -> "OutlierGate":
        """Set the limits a `margin` beyond almost all held-out rows."""
        reach = np.quantile(held_out_radii, _QUANTILE, axis=0, method="higher")
        return replace(self, limits=margin * np.clip(reach, _FLOOR, _CAP))

    def radii(self, X: Floats) -> Floats:
        """Return each row's radius in the two spheres."""
        squares = np.square(X - self.origin)
        with np.errstate(over="ignore"):
            return np.sqrt(np.minimum(squares @ self.scales.T**-2.0, 1e300))

    def excludes(self, radii: Floats) -> Mask:
        """Tell which rows lie outside either sphere."""
        return np.asarray((radii > self.limits).any(axis=1))
