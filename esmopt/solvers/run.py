"""The state of one solve: its clock, history, callback and progress bar."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from esmopt._support.compiling import clock
from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.bounds.rows import SpanCharge
from esmopt.formulations import Formulation, Problem
from esmopt.solution import Iteration, Status
from esmopt.solvers.starts import data_start

Callback = Callable[[Iteration], bool | None]


@documented()
@dataclass
class Run:
    """What a solver works on and reports to.

    Attributes
    ----------
    formulation : Formulation
        What is being solved.
    problem : Problem
        That formulation, bound to the data.
    start : array or None
        The warm start's matrix, in the problem's coordinates.
    time_limit, callback, bar, history, began : various
        The state behind :meth:`record`.
    """

    formulation: Formulation
    problem: Problem
    start: Floats | None
    time_limit: float | None = None
    callback: Callback | None = None
    bar: Any = None
    history: list[Iteration] = field(default_factory=list)
    began: float = field(default_factory=clock)

    @property
    def seconds(self) -> float:
        """The time since the start, less any that went into compiling."""
        return clock() - self.began

    @property
    def seconds_left(self) -> float:
        """The time until the limit; infinite without one."""
        return math.inf if self.time_limit is None else self.time_limit - self.seconds

    @cached_property
    def data_start(self) -> Floats:
        """An ellipsoid along a border between the classes, scaled to the weights."""
        return data_start(self.problem)

    @cached_property
    def span_charge(self) -> SpanCharge:
        """Turns a bound on the problem into one that also covers the rotation into the rows' span.

        :meta private:
        """
        return SpanCharge(self.problem)

    def amend(self, **details: Any) -> None:
        """Change the last record, as when a bound is taken after the step that it belongs to.

        :meta private:
        """
        self.history[-1] = replace(self.history[-1], **details)

    def record(self, objective: float, *, work: int = 1, **details: Any) -> Status | None:
        """Log an iteration. Return the reason to stop if the callback or the clock gives one.

        Parameters
        ----------
        objective : float
            That of the best matrix so far.
        work : int
            How far the progress bar moves.
        **details : dict
            Further fields of :class:`~esmopt.Iteration`.

        Returns
        -------
        Status or None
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
