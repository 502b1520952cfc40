"""The paper's outer loop: an S-step at fixed α, then the closed-form α-step."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ClassVar, NamedTuple

import numpy as np

from esmopt._typing import Floats
from esmopt.checks import check_count, check_number
from esmopt.solution import Status
from esmopt.solvers.base import Outcome, Solver
from esmopt.solvers.run import Run


class Step(NamedTuple):
    """An S-step's matrix, a lower bound on its optimum, and whether it met its tolerance."""

    matrix: Floats
    bound: float | None = None
    inner_iterations: int | None = None
    settled: bool = True


Stepper = Callable[[Floats, Floats | None], Step]
"""Takes α and the best matrix so far, if there is one."""


class AlternatingSolver(Solver):
    """Block Gauss-Seidel from α = 1/2, around the S-step that a subclass supplies."""

    needs: ClassVar[str] = "alternating"

    max_iter: int = 20
    check_every: int = 1
    tol: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("check_every", self.check_every)
        check_number("tol", self.tol)

    def stepper(self, run: Run) -> AbstractContextManager[Stepper]:
        """Open the S-step for this run."""
        raise NotImplementedError

    def minimize(self, run: Run) -> Outcome:
        with self.stepper(run) as take_step:
            return self._alternate(run, take_step)

    def _alternate(self, run: Run, take_step: Stepper) -> Outcome:
        problem, best = run.problem, run.start
        # A warm start need not be feasible for the hard model, so it only supplies α there.
        trusted = "hard" not in run.formulation.extras
        checked = math.inf
        for count in range(self.max_iter):
            alphas = (
                np.full(problem.pairs.shape, 0.5) if best is None else problem.pairs.closest(best)
            )
            step = take_step(alphas, best)
            value = problem.step_objective(step.matrix, alphas)
            held = (
                problem.step_objective(best, alphas) if best is not None and trusted else math.inf
            )
            # An inexact step that is worse than the matrix in hand is not taken.
            best = step.matrix if best is None or value <= held else best
            value, trusted = min(value, held), True
            if stop := run.record(
                problem.objective(best),
                step_objective=value,
                step_bound=step.bound,
                inner_iterations=step.inner_iterations,
            ):
                return Outcome(best, stop)
            if count % self.check_every == 0:
                if step.settled and abs(checked - value) <= self.tol * abs(value):
                    return Outcome(best, Status.CONVERGED)
                checked = value
        assert best is not None
        return Outcome(best, Status.ITERATION_LIMIT)
