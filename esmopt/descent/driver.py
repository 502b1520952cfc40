"""The one loop around L-BFGS, which keeps the best point, and the tests on a gap that end it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from esmopt._support.deadline import check_clock
from esmopt._typing import Floats
from esmopt.descent.quasi_newton import Method
from esmopt.geometry.pairs import Loss
from esmopt.solution import Status

Objective = Callable[[Floats, float], tuple[Any, Loss]]
"""Takes a point and a smoothing width. Returns what the point stands for, usually a matrix, and
the objective there with its gradient in the point. The first is None if the objective is only an
estimate, as it is in single precision."""


class Driver:
    """Runs of L-BFGS on one problem, and the best result of all of them.

    `report` is called after each step with the lowest objective so far. It returns a status if the
    descent must stop, as :meth:`Run.record` does.

    Attributes
    ----------
    best, lowest : Any, float
        The best result, and its exact objective.
    latest : Loss
        The last evaluation.
    steps_left : int
        The steps that all further runs may take together.
    interruption : Status or None
        The reason to stop that `report` gave.
    """

    def __init__(self, report: Callable[[float], Status | None], max_steps: int) -> None:
        self._report, self.steps_left = report, max_steps
        self.best: Any = None
        self.lowest = self._estimate = math.inf
        self.interruption: Status | None = None

    @property
    def limit(self) -> Status | None:
        """Why no further step may be taken, or None."""
        return self.interruption or (Status.ITERATION_LIMIT if self.steps_left <= 0 else None)

    @property
    def least_seen(self) -> float:
        """The lowest objective so far, counting the estimates."""
        return min(self.lowest, self._estimate)

    def offer(self, result: Any, value: float) -> None:
        """Keep a result if it is the best so far."""
        if result is None:
            self._estimate = min(self._estimate, value)
        elif value < self.lowest:
            self.best, self.lowest = result, value

    def count_step(self) -> Status | None:
        """Report a step. Return the reason to stop, if there is one."""
        self.steps_left -= 1
        self.interruption = self._report(self.least_seen)
        return self.interruption

    def descend(
        self,
        method: Method,
        objective: Objective,
        start: Floats,
        width: float,
        unit: float,
        max_steps: int | None = None,
        until: Callable[[Floats], bool] = lambda point: False,
    ) -> Floats:
        """Run `method` on the objective at one smoothing width, and return the last point.

        The method sees the objective divided by `unit`. The run ends at a limit, when the method
        finds no step, or when `until` returns True for the point after a step.
        """

        def evaluate(point: Floats) -> tuple[float, Floats]:
            result, self.latest = objective(point, width)
            self.offer(result, self.latest.value)
            return self.latest.smoothed / unit, self.latest.gradient / unit

        def must_stop(point: Floats) -> bool:
            self.count_step()
            return bool(self.limit) or until(point)

        return method(
            evaluate, start, min(max_steps or self.steps_left, self.steps_left), must_stop
        )


def unreported(objective: float) -> None:
    """Report a step to nobody, in a descent that has no history. It still reads the clock."""
    check_clock()


class Stall(NamedTuple):
    """A search has stalled if `patience` rounds leave at least the fraction `left` of its gap."""

    patience: int
    left: float

    def holds_for(self, gaps: Sequence[float]) -> bool:
        """Tell whether a search with these gaps, one for each round, has stalled."""
        return len(gaps) > self.patience and not gaps[-1] < self.left * gaps[-1 - self.patience]


def gap_to_close(allowed: float, charge: float) -> float:
    """Return the gap to aim at, if a bound must then be lowered by `charge`.

    If the charge takes nearly all of the `allowed` gap, no search can close it. The search then
    ends where it would with no charge, and the result is reported as inaccurate.
    """
    return allowed - charge if charge < 0.9 * allowed else allowed
