"""What esmopt adds around the paper's algorithm: a restart, momentum, and keeping the best."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar

from esmopt._support.checks import check_count, check_number
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import project_semidefinite
from esmopt._typing import Floats
from esmopt.errors import InputError
from esmopt.formulations import CompactFormulation, Formulation, Problem
from esmopt.formulations.step import SStep
from esmopt.solution import Status
from esmopt.solvers.alternating.algorithm import Step, block_gauss_seidel
from esmopt.solvers.alternating.own_step import checked_step
from esmopt.solvers.base import Solver
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.starts import data_start, is_stranded

_PLAIN_STEPS = 4
"""The number of S-steps before momentum is used. Most runs have nearly converged by then."""


Stepper = Callable[[SStep, Floats | None], Step]
"""Solves an S-step. Its second argument is the current matrix, or None."""


@documented()
class AlternatingSolver(Solver):
    """Base class of the solvers that follow the paper's Algorithm 1. A subclass solves the S-step.

    The subclass defines :meth:`solve_step`. This class adds the α-step (14), the stopping test,
    momentum, one restart and the convergence check.

    Parameters
    ----------
    max_iter : int
        The maximum number of S-steps. With 1, the solver solves the convex problem at α = 1/2.
    check_every : int
        The number of S-steps between two stopping tests: r in the paper's Algorithm 1.
    tol : float
        Stop when the S-step's value has changed by less than this fraction since the last test: ε
        in the paper's Algorithm 1.
    literal : bool
        Run the algorithm exactly as the paper states it. Otherwise the solver adds momentum, and
        restarts once from an ellipsoid built from the data, if that has a lower objective or if q
        has become almost constant.
    """

    needs: ClassVar[str] = "alternating"

    max_iter: int = 50
    check_every: int = 1
    tol: float = 1e-4
    literal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("check_every", self.check_every)
        check_number("tol", self.tol)

    def solve_step(self, step: SStep, start: Floats | None) -> Floats | Step:
        """Minimise ``step.objective`` over the semidefinite matrices: the paper's (13).

        Parameters
        ----------
        step : SStep
            The convex problem at fixed α.
        start : array or None
            The current matrix, in the coordinates of ``step.problem``. It is None in the first
            step, unless there is a warm start.

        Returns
        -------
        array or Step
            The matrix, or a :class:`Step` that also has a lower bound and multipliers.
        """
        if type(self).stepper is AlternatingSolver.stepper:
            raise InputError(f"{type(self).__name__} must define solve_step(step, start).")
        run = Run(CompactFormulation(), step.problem, start, self.time_limit)
        with self.stepper(run) as take_step:
            return take_step(step, start)

    def stepper(self, run: Run) -> AbstractContextManager[Stepper]:
        """Return a context manager that yields the function which solves this run's S-steps.

        A solver whose steps share a state or read the clock overrides this.

        :meta private:
        """
        return nullcontext(self._own_step)

    def refusal(self, formulation: Formulation) -> str | None:
        if formulation.is_hard and self._has_own_step:
            return "solve_step() minimises the losses, so it cannot take hard=True"
        return super().refusal(formulation)

    @property
    def _has_own_step(self) -> bool:
        """Whether a subclass defines the step. It may wrap a built-in solver's through super()."""
        names = {"solve_step", "stepper"}
        owner = next(kind for kind in type(self).__mro__ if names & vars(kind).keys())
        return "stepper" not in vars(owner)

    def _own_step(self, stated: SStep, start: Floats | None) -> Step:
        found = self.solve_step(stated, None if start is None else start.copy())
        return checked_step(stated, found, f"{type(self).__name__}.solve_step")

    @property
    def _is_short_on_purpose(self) -> bool:
        return self.literal  # the paper's algorithm takes a fixed number of steps

    def minimize(self, run: Run) -> Outcome:
        with nullcontext(self._own_step) if self._has_own_step else self.stepper(run) as take_step:
            return self._alternate(run, take_step)

    def _alternate(self, run: Run, take_step: Stepper) -> Outcome:
        problem, is_hard = run.problem, run.formulation.is_hard
        is_literal = self.literal or is_hard
        # A warm start need not be feasible for the hard model, so it only supplies α there.
        steps = _Steps(take_step, None if is_hard else run.start, run.start, not is_literal)
        descent = best = self._descent(problem, steps, run.start)
        spare, has_restarted = None, False
        for count in range(self.max_iter):
            step = descent.advance()
            best = descent if descent.objective < best.objective else best
            if stop := run.record(
                best.objective,
                step_objective=step.value,
                step_bound=step.bound,
                inner_iterations=step.inner_iterations,
                restart=has_restarted and steps.count == 1,
            ):
                return best.outcome(stop)
            if count + 1 < self.max_iter and not (is_literal or has_restarted):
                spare = data_start(problem, thorough=True) if spare is None else spare
                is_stuck = step.is_last and is_stranded(problem, step.matrix)
                if has_restarted := is_stuck or problem.objective(spare) < descent.objective:
                    steps = _Steps(take_step, spare, spare, True)
                    descent = self._descent(problem, steps, spare)
                    continue
            if step.is_last:
                break
        return best.outcome()

    def _descent(self, problem: Problem, steps: "_Steps", start: Floats | None) -> "_Descent":
        first = SStep.after(problem, start)
        return _Descent(problem, block_gauss_seidel(steps, first, self.check_every, self.tol))


class _Descent:
    """One run of the paper's algorithm, and the objective of its last matrix."""

    def __init__(self, problem: Problem, steps: Iterator[Step]) -> None:
        self.problem, self._steps, self.objective = problem, steps, math.inf

    def advance(self) -> Step:
        """Take an α-step and an S-step."""
        self._last = next(self._steps)
        self.objective = self.problem.objective(self._last.matrix)
        return self._last

    def outcome(self, stop: Status | None = None) -> Outcome:
        """Return the last matrix, with the reason for stopping."""
        step, own = self._last, Status.ITERATION_LIMIT
        if step.is_last:
            own = Status.CONVERGED if step.settled else Status.INACCURATE
        advice = step.advice if own is Status.INACCURATE else ""
        return Outcome(step.matrix, stop or own, advice=advice, multipliers=step.multipliers)


class _Steps:
    """Solves S-steps, with optional momentum, and never returns a worse matrix than it holds.

    `held` is the matrix to beat in the first step. `guess` only helps to solve that step, and may
    be infeasible.
    """

    def __init__(
        self, take_step: Stepper, held: Floats | None, guess: Floats | None, has_momentum: bool
    ) -> None:
        self._take_step, self._has_momentum = take_step, has_momentum
        self._held, self._guess, self._previous = held, guess, guess
        self.count = self._streak = 0

    def __call__(self, stated: SStep) -> Step:
        step = self._ahead(stated.problem) or self._plain(stated)
        self._previous, self._held, self._guess = self._guess, step.matrix, step.matrix
        self.count += 1
        return step

    def _plain(self, stated: SStep) -> Step:
        step = self._solved(stated)
        kept = math.inf if self._held is None else stated.objective(self._held)
        if self._held is not None and kept < step.value:
            return step._replace(matrix=self._held, value=kept)
        return step

    def _ahead(self, problem: Problem) -> Step | None:
        """Try a momentum step: take α at an extrapolation of the last two matrices.

        Return None unless that lowers the objective. When c1 is large, plain steps move α and S̃
        very little at a time.
        """
        if not self._has_momentum or self.count < _PLAIN_STEPS:
            return None
        assert self._held is not None and self._previous is not None
        self._streak += 1
        ahead = self._held + min(0.8 + 0.1 * self._streak, 1.5) * (self._held - self._previous)
        nearest = problem.unwhiten(project_semidefinite(problem.whiten(ahead)))
        if (step := self._solved(SStep.after(problem, nearest))).value < problem.objective(
            self._held
        ):
            return step
        self._streak = 0
        return None

    def _solved(self, stated: SStep) -> Step:
        step = self._take_step(stated, self._guess)
        return step._replace(value=stated.objective(step.matrix))
