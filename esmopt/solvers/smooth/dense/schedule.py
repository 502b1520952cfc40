"""When a descent on a convex problem should pause to compute a lower bound, and at which point."""

from collections import deque

import numpy as np

from esmopt._typing import Floats
from esmopt.geometry.pairs import Loss
from esmopt.solvers.factored import Variables

_WINDOW = 4
"""A bound costs about five steps, so there are at least this many steps between two bounds."""

_SLOW = 0.2
"""If the gap has no forecast, a bound is due when the last steps lower the objective by less than
this fraction of the gap that is aimed at."""

_STALLED = 0.01
"""At this fraction, a bound is due whatever the forecast."""

_CAUTION = 1.5
"""The first estimate of the gap over its forecast. Each bound corrects it."""


_RIDGE = 1e-7
"""Keeps the coefficients finite when residuals are parallel, as happens in single precision."""


class BoundSchedule:
    """Follows one run of L-BFGS, and forecasts whether a bound would show the gap `aim`."""

    def __init__(self, variables: Variables, aim: float) -> None:
        self._variables, self._aim, self._caution = variables, aim, _CAUTION
        self._values: deque[float] = deque(maxlen=_WINDOW + 1)
        self._recent, self._forecast = Extrapolation(), 0.0

    def due_point(self, point: Floats, loss: Loss) -> Floats | None:
        """Note a step. Return the point at which to compute a bound now, or None."""
        values, residual = self._values, self._variables.residual(point, loss.gradient)
        values.append(loss.smoothed)
        self._forecast = 0.0 if residual is None else self._recent.add(point, residual)
        allowed = self._aim * abs(loss.value)
        is_near = 0 < self._caution * self._forecast <= allowed
        slow = _STALLED if self._forecast and not smoothing_error(loss) else _SLOW
        if len(values) <= _WINDOW or not (is_near or values[0] - values[-1] <= slow * allowed):
            return None
        values.clear()
        # The gap swings a hundredfold from step to step, and a mix evens that out.
        return self._recent.mix() if self._forecast else point

    def learn(self, gap: float) -> None:
        """Correct the forecasts by the gap that a bound has shown."""
        if self._forecast:
            self._caution = min(gap / self._forecast, _CAUTION * self._caution)


def smoothing_error(loss: Loss) -> float:
    """Return how far smoothing moves the objective, or 0 if only rounding does."""
    error = abs(loss.smoothed - loss.value)
    return error if error > 1e-12 * abs(loss.value) else 0.0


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
