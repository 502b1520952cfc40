"""The state of one solve: its clock, history, callback and progress bar."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from esmopt._typing import Floats
from esmopt.formulations import Formulation, Problem
from esmopt.solution import Iteration, Status

Callback = Callable[[Iteration], bool | None]


@dataclass
class Run:
    """What a solver works on and reports to.

    Attributes
    ----------
    formulation : Formulation
    problem : Problem
    start : array or None
        The warm start's matrix, in the problem's coordinates.
    """

    formulation: Formulation
    problem: Problem
    start: Floats | None
    time_limit: float | None = None
    callback: Callback | None = None
    bar: Any = None
    history: list[Iteration] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.perf_counter() - self.began

    @property
    def seconds_left(self) -> float:
        """The time until the limit; infinite without one."""
        return math.inf if self.time_limit is None else self.time_limit - self.seconds

    def record(self, objective: float, **details: Any) -> Status | None:
        """Log an iteration. Return the reason to stop if the callback or the clock gives one."""
        self.history.append(Iteration(len(self.history) + 1, self.seconds, objective, **details))
        if self.bar is not None:
            self.bar.set_postfix(objective=f"{objective:.6g}", refresh=False)
            self.bar.update()
        if self.callback is not None and self.callback(self.history[-1]):
            return Status.STOPPED
        return Status.TIME_LIMIT if self.seconds_left <= 0 else None
