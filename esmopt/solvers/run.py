"""The state of one solve: its clock, history, callback and progress bar."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from esmopt._support.compiling import clock
from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.bounds.kernel import correction_for
from esmopt.bounds.rows import BoundCorrection
from esmopt.formulations import Formulation, Problem
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.solution import Iteration, Status
from esmopt.solvers.starts import data_start

Callback = Callable[[Iteration], bool | None]


@documented()
@dataclass
class Run:
    """The state of one solve, which :meth:`Solver.minimize` receives.

    Attributes
    ----------
    formulation : Formulation
        The formulation that is being solved.
    problem : Problem
        That formulation, bound to the data.
    start : array or None
        The warm start as a matrix S̃ in the problem's coordinates, or None.
    time_limit, callback, bar, history, began : various
        The state that :meth:`record` uses. A solver need not read these.
    given : Ellipsoid or None
        The warm start, in place of `start`, for a solver that forms no dense matrix.
    """

    formulation: Formulation
    problem: Problem
    start: Floats | None
    time_limit: float | None = None
    callback: Callback | None = None
    bar: Any = None
    history: list[Iteration] = field(default_factory=list)
    began: float = field(default_factory=clock)
    given: Ellipsoid | None = None

    @property
    def seconds(self) -> float:
        """The seconds since the solve began, without the time spent compiling."""
        return clock() - self.began

    @property
    def seconds_left(self) -> float:
        """The seconds until the time limit, or infinity if there is none."""
        return math.inf if self.time_limit is None else self.time_limit - self.seconds

    @cached_property
    def data_start(self) -> Floats:
        """A good starting matrix: an ellipsoid along a linear border between the classes."""
        return data_start(self.problem)

    @cached_property
    def _bound_correction(self) -> BoundCorrection:
        """A function that turns a bound in the problem's coordinates into one for the user's."""
        return correction_for(self.problem)

    @property
    def span_charge(self) -> BoundCorrection:
        """The same as `_bound_correction`, under its released name.

        :meta private:
        """
        return self._bound_correction

    def amend(self, **details: Any) -> None:
        """Change fields of the last history entry, such as a bound that was computed later.

        :meta private:
        """
        self.history[-1] = replace(self.history[-1], **details)

    def record(self, objective: float, *, work: int = 1, **details: Any) -> Status | None:
        """Add an iteration to the history, and call the callback.

        Parameters
        ----------
        objective : float
            The objective of the best matrix so far.
        work : int
            The number of steps by which the progress bar advances.
        **details : dict
            Further fields of :class:`~esmopt.Iteration`.

        Returns
        -------
        Status or None
            ``STOPPED`` or ``TIME_LIMIT`` if the solver must stop now, and otherwise None.
        """
        self.history.append(Iteration(len(self.history) + 1, self.seconds, objective, **details))
        if self.bar is not None:
            shown = {"objective": objective, "lower_bound": self.history[-1].lower_bound}
            texts = {name: f"{value:.6g}" for name, value in shown.items() if value is not None}
            self.bar.set_postfix(texts, refresh=False)
            self.bar.update(work)
        if self.callback is not None and self.callback(self.history[-1]):
            return Status.STOPPED
        return Status.TIME_LIMIT if self.seconds_left <= 0 else None
