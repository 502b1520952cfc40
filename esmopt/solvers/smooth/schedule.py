"""When a descent on a convex problem should pause to compute a lower bound, and at which point."""

from collections import deque

from esmopt._typing import Floats
from esmopt.descent.extrapolation import Extrapolation
from esmopt.geometry.pairs import Loss
from esmopt.solvers.factored import Variables

_WINDOW = 4
"""A bound costs about five steps, so there are at least this many steps between two bounds."""

_SLOW, _STALLED = 0.2, 0.01
"""A bound is due when the last steps lower the objective by less than a fraction of the gap that is
aimed at. The first fraction applies if the gap has no forecast, and the second always."""

_CAUTION = 1.5
"""The first estimate of the gap over its forecast. Each bound corrects it."""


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
