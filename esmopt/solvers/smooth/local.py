"""`SmoothSolver` on a nonconvex problem: L-BFGS at decreasing smoothing widths, and its ending."""

import math
from collections import deque
from functools import partial

import numpy as np

from esmopt._typing import Floats
from esmopt.descent.driver import Driver
from esmopt.descent.quasi_newton import lbfgs
from esmopt.formulations.scaling import form_spread
from esmopt.solution import Status
from esmopt.solvers.audit import STATIONARY, audit_step
from esmopt.solvers.factored import Variables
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

_MEMORY, _MEMORY_TO_SETTLE = 10, 40
"""The steps that L-BFGS remembers: in a run from a start, and in the harder ones after that."""


class LocalSearch:
    """The search for a local optimum. Its `driver` has the best matrix so far.

    Attributes
    ----------
    refines : bool
        False if the user asked for an approximation, by a low rank or by wide smoothing.
    """

    def __init__(
        self, variables: Variables, run: Run, widths: tuple[float, ...], tol: float
    ) -> None:
        self.variables, self.run, self.widths, self.tol = variables, run, widths, tol
        self.refines = variables.reach_optimum and min(widths) <= AS_MARGIN
        self.driver, self._widest = Driver(run.record, 0), math.inf
        self.driver.best = np.full((run.problem.dimension,) * 2, np.nan)
        self._ends: deque[tuple[Floats, float]] = deque(maxlen=len(widths))

    def descend(self, start: Floats, max_iter: int) -> Status:
        """Run L-BFGS at each width from a start, and then fresh runs from the best matrix."""
        self.driver.steps_left = max_iter
        if not self._stages(self.variables, start, self.widths, self.run.problem.unit):
            return self._at_limit()
        if not self.variables.reach_optimum:
            return Status.CONVERGED
        self._offer(self.run.data_start)
        try:
            return self._settle()
        except np.linalg.LinAlgError:
            # Rounding has left the best matrix without a factor to go on from.
            return Status.INACCURATE

    def go_on_until_stationary(self) -> tuple[Status, str]:
        """Run the convergence check, and continue from any better matrix that it finds.

        Return the status, and a message if the status is ``INACCURATE``.
        """
        driver = self.driver
        while not driver.interruption:
            if not (self.refines and self._finds_lower_nearby()):
                if driver.interruption:
                    break
                problem, seconds = self.variables.problem, self.run.seconds_left
                audit = audit_step(problem, driver.best, self._ends, seconds=seconds)
                if audit.passed:
                    return Status.CONVERGED, ""
                if self.run.seconds_left <= 0:
                    return Status.TIME_LIMIT, ""
                before = driver.lowest
                if self.refines and audit.shown > _WORTH_A_RUN:
                    self._offer(audit.matrix)
                if driver.lowest == before:
                    return driver.limit or Status.INACCURATE, audit.complaint
            if driver.limit or driver.count_step() or self._settle() is not Status.CONVERGED:
                break
        return Status.ITERATION_LIMIT, ""

    def _finds_lower_nearby(self) -> bool:
        """Tell whether a move of the centre or a warm restart lowers the objective.

        An S-step cannot make either move. A restart begins with wide smoothing again, and so may
        leave a shallow basin. Usually its first stage ends where that of the last run did. The
        later stages would then repeat too, and are skipped.
        """
        variables, driver, unit = self.variables, self.driver, self.run.problem.unit
        enough = driver.lowest - _WORTH_A_RUN * abs(driver.lowest)
        for matrix in moved_centres(variables.problem, driver.best):
            self._offer(matrix)
        if driver.lowest >= enough and not driver.limit:
            ends, widest = self._ends.copy(), self._widest
            self._stages(variables, variables.warm_start(driver.best), self.widths[:1], unit)
            if not abs(self._widest - widest) <= _SETTLED * abs(driver.lowest):
                reached = variables.warm_start(self._ends[0][0])
                self._stages(variables, reached, self.widths[1:], unit)
            self._ends = ends
        return driver.lowest < enough

    def _settle(self) -> Status:
        """Make fresh runs from the best matrix until one does not improve it.

        L-BFGS also stops when its scaling or the smoothing width does not suit the current matrix,
        so its own stopping test proves nothing.
        """
        problem, driver = self.run.problem, self.driver
        while math.isfinite(before := driver.lowest):
            moved, unit = (
                self.variables.around(driver.best),
                abs(before) + problem.pull(driver.best),
            )
            spread = form_spread(problem, driver.best)
            narrowed = tuple(spread * width for width in self.widths)
            ended = self._stages(moved, moved.warm_start(driver.best), narrowed, unit)
            if self._is_near(before) and ended:
                return Status.CONVERGED
            if driver.limit:
                break
        return self._at_limit()

    def _at_limit(self) -> Status:
        """Return the status at a limit.

        A run that has almost stopped improving, as happens along a kink, counts as converged for
        now. The convergence check then decides.
        """
        history = self.run.history
        is_flat = len(history) > _CREEPING and self._is_near(history[-_CREEPING].objective)
        return self.driver.interruption or (Status.CONVERGED if is_flat else Status.ITERATION_LIMIT)

    def _is_near(self, earlier: float) -> bool:
        lowest = self.driver.lowest
        return earlier - lowest <= max(_SETTLED, self.tol) * abs(lowest)

    def _stages(
        self, variables: Variables, point: Floats, widths: tuple[float, ...], unit: float
    ) -> bool:
        """Run L-BFGS at each width in turn. Tell whether the last run met its tolerance."""
        driver, is_rescaled, has_ended = self.driver, variables is not self.variables, False
        method = partial(lbfgs, memory=_MEMORY_TO_SETTLE if is_rescaled else _MEMORY, tol=self.tol)
        for stage, width in enumerate(widths):
            if driver.limit:
                return False
            before = driver.steps_left
            allowance = math.ceil(before / (len(widths) - stage))
            point = driver.descend(method, variables.evaluate, point, width, unit, allowance)
            has_ended = before - driver.steps_left < allowance
            if not is_rescaled and width == self.widths[0]:
                self._widest = variables.evaluate(point, width)[1].smoothed
            self._ends.appendleft((variables.matrix(point), width))
        if not self.run.history:
            driver.count_step()
        return has_ended and not driver.interruption

    def _offer(self, matrix: Floats) -> None:
        self.driver.offer(matrix, self.variables.problem.objective(matrix))
