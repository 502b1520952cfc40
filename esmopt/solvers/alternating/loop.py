"""The paper's outer loop: an S-step at fixed α, then the closed-form α-step."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ClassVar, NamedTuple

import numpy as np

from esmopt._support.checks import check_count, check_number
from esmopt._support.symmetric import project_semidefinite
from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.solution import Status
from esmopt.solvers.base import Solver
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.starts import data_start, is_stranded

_PLAIN_STEPS = 4
"""The steps before momentum sets in. Most descents are nearly done by then."""


class Step(NamedTuple):
    """An S-step's matrix, a lower bound on its optimum, and whether it met its tolerance.

    If it did not and more steps cannot help, `advice` says what to change.
    """

    matrix: Floats
    bound: float | None = None
    inner_iterations: int | None = None
    settled: bool = True
    advice: str = ""
    multipliers: Floats | None = None


Stepper = Callable[[Floats, Floats | None], Step]
"""Takes α and the matrix in hand, if there is one."""


class AlternatingSolver(Solver):
    """Block Gauss-Seidel from α = 1/2, around the S-step that a subclass supplies."""

    needs: ClassVar[str] = "alternating"

    max_iter: int = 50
    check_every: int = 1
    tol: float = 1e-4
    literal: bool = False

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
        problem, is_hard = run.problem, "hard" in run.formulation.extras
        is_literal = self.literal or is_hard
        # A warm start need not be feasible for the hard model, so it only supplies α there.
        descent = best = _Descent(problem, take_step, run.start, not is_hard, not is_literal)
        spare, has_restarted = None, False
        for count in range(self.max_iter):
            step, value = descent.step()
            if count % self.check_every == 0:
                descent.test(step, value, self.tol)
            best = descent if descent.objective < best.objective else best
            if stop := run.record(
                best.objective,
                step_objective=value,
                step_bound=step.bound,
                inner_iterations=step.inner_iterations,
                restart=has_restarted and descent.n_steps == 1,
            ):
                return best.outcome(stop)
            if count + 1 < self.max_iter and not (is_literal or has_restarted):
                spare = data_start(problem, thorough=True) if spare is None else spare
                has_restarted = problem.objective(spare) < descent.objective or (
                    descent.has_ended and is_stranded(problem, descent.outcome().matrix)
                )
                if has_restarted:
                    descent = _Descent(problem, take_step, spare, True, True)
            if descent.has_ended:
                break
        return best.outcome()


class _Descent:
    """The steps from one start."""

    def __init__(
        self,
        problem: Problem,
        take_step: Stepper,
        start: Floats | None,
        is_feasible: bool,
        has_momentum: bool,
    ) -> None:
        self.problem, self.take_step, self.has_momentum = problem, take_step, has_momentum
        self.objective, self.n_steps = math.inf, 0
        self._matrix = self._previous = start
        self._is_feasible, self._streak, self._tested = is_feasible, 0, math.inf
        self._stop, self._advice = Status.ITERATION_LIMIT, ""
        self._multipliers: Floats | None = None

    @property
    def has_ended(self) -> bool:
        """Whether the stopping test has been met."""
        return self._stop is not Status.ITERATION_LIMIT

    def outcome(self, stop: Status | None = None) -> Outcome:
        """Return the matrix in hand."""
        assert self._matrix is not None
        return Outcome(
            self._matrix, stop or self._stop, advice=self._advice, multipliers=self._multipliers
        )

    def step(self) -> tuple[Step, float]:
        """Take an α-step and an S-step. Return the latter, and its value."""
        step, value = self._step_ahead() or self._plain_step()
        self._previous, self._matrix, self._is_feasible = self._matrix, step.matrix, True
        self._multipliers = step.multipliers
        self.objective, self.n_steps = self.problem.objective(step.matrix), self.n_steps + 1
        return step, value

    def test(self, step: Step, value: float, tol: float) -> None:
        """Apply the paper's stopping test."""
        if abs(self._tested - value) <= tol * abs(value):
            if step.settled:
                self._stop = Status.CONVERGED
            elif step.advice:
                self._stop, self._advice = Status.INACCURATE, step.advice
        self._tested = value

    def _plain_step(self) -> tuple[Step, float]:
        problem, held = self.problem, self._matrix
        alphas = np.full(problem.pairs.shape, 0.5) if held is None else problem.pairs.closest(held)
        step = self.take_step(alphas, held)
        value = problem.step_objective(step.matrix, alphas)
        if held is None or not self._is_feasible:
            return step, value
        # An inexact step that is worse than the matrix in hand is not taken.
        kept = problem.step_objective(held, alphas)
        return (step._replace(matrix=held), kept) if kept < value else (step, value)

    def _step_ahead(self) -> tuple[Step, float] | None:
        """Take α from where the matrices are heading, and keep the step if it is lower.

        When c1 is large, α and S̃ hold each other back, and plain steps creep.
        """
        if not self.has_momentum or self.n_steps < _PLAIN_STEPS:
            return None
        assert self._matrix is not None and self._previous is not None
        problem, self._streak = self.problem, self._streak + 1
        ahead = self._matrix + min(0.8 + 0.1 * self._streak, 1.5) * (self._matrix - self._previous)
        nearest = problem.unwhiten(project_semidefinite(problem.whiten(ahead)))
        alphas = problem.pairs.closest(nearest)
        step = self.take_step(alphas, self._matrix)
        if (value := problem.step_objective(step.matrix, alphas)) < self.objective:
            return step, value
        self._streak = 0
        return None
