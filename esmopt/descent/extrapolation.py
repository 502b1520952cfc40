"""Reduced-rank extrapolation: the affine combination of recent iterates with the least residual."""

from collections import deque

import numpy as np

from esmopt._typing import Floats

_RIDGE = 1e-7
"""Keeps the coefficients finite when residuals are parallel, as happens in single precision."""


class Extrapolation:
    """The last few iterates and their residuals.

    Near a solution the residual is linear in the iterate. A combination of iterates then has the
    same combination of their residuals.
    """

    def __init__(self, memory: int = 10) -> None:
        self._kept: deque[tuple[Floats, Floats]] = deque(maxlen=memory)
        self._gram: Floats = np.zeros((0, 0))
        self._weights: Floats = np.zeros(0)

    def add(self, point: Floats, residual: Floats) -> float:
        """Add an iterate. Return the least squared residual of any affine combination."""
        first = int(len(self._kept) == self._kept.maxlen)
        self._kept.append((point, residual))
        self._gram = np.pad(self._gram[first:, first:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = [np.vdot(other, residual) for _, other in self._kept]
        ridged = self._gram + np.diag(_RIDGE * self._gram.diagonal() + 1e-300)
        self._weights = np.linalg.solve(ridged, np.ones(len(ridged)))
        self._weights /= self._weights.sum()
        return float(self._weights @ ridged @ self._weights)

    def mix(self) -> Floats:
        """Return the combination with the least residual, in double precision."""
        points = np.array([point for point, _ in self._kept], dtype=np.float64)
        return self._weights @ points
