"""`SmoothSolver` on a nonconvex problem: L-BFGS at decreasing smoothing widths, and its ending."""

import math
from collections import deque
from functools import partial

import numpy as np

from esmopt._support.quasi_newton import lbfgs
from esmopt._typing import Floats
from esmopt.formulations.scaling import form_spread
from esmopt.solution import Status
from esmopt.solvers.audit import STATIONARY, audit_step
from esmopt.solvers.factor import Factorisation
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.centres import moved_centres

_SETTLED = 1e-4
"""A result has settled if a fresh L-BFGS run lowers its objective by less than this fraction."""

_CREEPING = 200
"""It has also settled if this many iterations lower it by less than that."""

_WORTH_A_RUN = STATIONARY / 5
"""If another matrix is lower by this fraction, L-BFGS has stalled, and continues from there."""

AS_MARGIN = 0.05
"""If the last width is above this, the smoothed result is kept: the smoothing acts as a margin."""


class Descent:
    """L-BFGS runs on one problem, and the best matrix that any of them has found."""

    def __init__(
        self, factors: Factorisation, run: Run, widths: tuple[float, ...], tol: float
    ) -> None:
        self.factors, self.problem, self.run = factors, run.problem, run
        self.widths, self.tol = widths, tol
        self.interruption: Status | None = None
        self._left, self._widest = 0, math.inf
        self._ends: deque[tuple[Floats, float]] = deque(maxlen=len(widths))
        self.best, self.lowest = np.full((run.problem.dimension,) * 2, np.nan), math.inf

    def descend(self, variables: Floats, max_iter: int) -> Status:
        """Run L-BFGS at each width from a start, and then fresh runs from the best matrix."""
        self._left, factors = max_iter, self.factors
        if not self._stages(factors, variables, self.widths, self.problem.unit):
            return self._at_limit()
        if factors.is_thin:
            return Status.CONVERGED
        self._offer(self.run.data_start, factors.problem.objective(self.run.data_start))
        try:
            return self._settle()
        except np.linalg.LinAlgError:
            # Rounding has left the best matrix without a factor to go on from.
            return Status.INACCURATE

    def go_on_until_stationary(self) -> tuple[Status, str]:
        """Run the convergence check, and continue from any better matrix that it finds.

        Return the status, and a message if the status is ``INACCURATE``.
        """
        seen = self.factors.problem
        may_go_on = min(self.widths) <= AS_MARGIN and not self.factors.is_thin
        while not self.interruption:
            if not (may_go_on and self._finds_lower_nearby()):
                audit, before = audit_step(seen, self.best, self._ends), self.lowest
                if audit.passed:
                    return Status.CONVERGED, ""
                if may_go_on and audit.shown > _WORTH_A_RUN:
                    self._offer(audit.matrix, seen.objective(audit.matrix))
                if self.lowest == before:
                    stop = Status.INACCURATE if self._left > 0 else Status.ITERATION_LIMIT
                    return stop, audit.complaint
            self._left -= 1
            if self._left < 0 or self._record() or self._settle() is not Status.CONVERGED:
                break
        return Status.ITERATION_LIMIT, ""

    def _finds_lower_nearby(self) -> bool:
        """Tell whether a move of the centre or a warm restart lowers the objective.

        An S-step cannot make either move. A restart begins with wide smoothing again, and so may
        leave a shallow basin. Usually its first stage ends where that of the last run did. The
        later stages would then repeat too, and are skipped.
        """
        factors, unit = self.factors, self.problem.unit
        enough = self.lowest - _WORTH_A_RUN * abs(self.lowest)
        for matrix in moved_centres(factors.problem, self.best):
            self._offer(matrix, factors.problem.objective(matrix))
        if self.lowest >= enough and self._left > 0:
            ends, widest, start = self._ends.copy(), self._widest, factors.warm_start(self.best)
            self._stages(factors, start, self.widths[:1], unit)
            reached = self._ends[0][0]
            if not abs(self._widest - widest) <= _SETTLED * abs(self.lowest):
                self._stages(factors, factors.warm_start(reached), self.widths[1:], unit)
            self._ends = ends
        return self.lowest < enough

    def _settle(self) -> Status:
        """Make fresh runs from the best matrix until one does not improve it.

        L-BFGS also stops when its scaling or the smoothing width does not suit the current matrix,
        so its own stopping test proves nothing.
        """
        while math.isfinite(before := self.lowest):
            moved, scale = (
                self.factors.around(self.best),
                abs(before) + self.problem.pull(self.best),
            )
            spread = form_spread(self.problem, self.best)
            narrowed = tuple(spread * width for width in self.widths)
            ended = self._stages(moved, moved.warm_start(self.best), narrowed, scale)
            if self._is_near(before) and ended:
                return Status.CONVERGED
            if self._left <= 0 or self.interruption:
                break
        return self._at_limit()

    def _at_limit(self) -> Status:
        """Return the status at the iteration limit.

        A run that has almost stopped improving, as happens along a kink, counts as converged for
        now. The convergence check then decides.
        """
        history = self.run.history
        is_flat = len(history) > _CREEPING and self._is_near(history[-_CREEPING].objective)
        return Status.CONVERGED if is_flat and not self.interruption else Status.ITERATION_LIMIT

    def _is_near(self, earlier: float) -> bool:
        return earlier - self.lowest <= max(_SETTLED, self.tol) * abs(self.lowest)

    def _stages(
        self, factors: Factorisation, variables: Floats, widths: tuple[float, ...], unit: float
    ) -> bool:
        """Run L-BFGS at each width in turn. Tell whether the last run met its tolerance."""

        def evaluate(width: float, at: Floats) -> tuple[float, Floats]:
            matrix, loss = factors.evaluate(at, width)
            self._offer(matrix, loss.value)
            return loss.smoothed / unit, loss.gradient / unit

        n_steps = allowance = 0
        memory = 10 if factors is self.factors else 40
        for stage, width in enumerate(widths):
            allowance = math.ceil(self._left / (len(widths) - stage))
            if allowance <= 0 or self.interruption:
                return False
            variables, n_steps = lbfgs(
                partial(evaluate, width),
                variables,
                allowance,
                self._record,
                memory=memory,
                tol=self.tol,
            )
            self._left -= n_steps
            if factors is self.factors and width == self.widths[0]:
                self._widest = factors.evaluate(variables, width)[1].smoothed
            self._ends.appendleft((factors.matrix(variables), width))
        if not self.run.history:
            self._record()
        return n_steps < allowance and not self.interruption

    def _offer(self, matrix: Floats, value: float) -> None:
        if value < self.lowest:
            self.best, self.lowest = matrix, value

    def _record(self) -> Status | None:
        self.interruption = self.run.record(self.lowest)
        return self.interruption
