"""The check behind "converged": a bound on what one exact S-step could gain from a result.

A descent also ends where its step lengths do not suit the matrix, so its own exit proves nothing.
But every variant has a convex S-step: hold each α, and any free centre, where they are. Any
multipliers bound that step's optimum. Good ones are usually at hand, as the solver's own or as the
slopes of its rounded hinges. Only where they fail is the step taken.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from esmopt._support.quasi_newton import lbfgs
from esmopt._typing import Floats
from esmopt.bounds.objective import objective_at_most
from esmopt.bounds.rows import SpanCharge
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal
from esmopt.formulations.scaling import centring, form_spread, root_near
from esmopt.formulations.step import SStep
from esmopt.solvers.interior.step import in_reach, small_step
from esmopt.solvers.run import Run
from esmopt.solvers.shaped_factor import factorisation
from esmopt.solvers.step_bound import Slopes, bound_step, has_step_bound

STATIONARY = 5e-3
"""The share of the objective that one exact S-step may gain from a converged result."""

_WIDTHS = (1e-4, 1e-2)
"""The roundings whose slopes serve as multipliers, where a solver names none."""

_WIDEST, _NARROWEST, _STEPS = 1e-1, 1e-4, 150
"""A step by descent narrows its rounding tenfold at a time, with this many iterations at each."""

_MAX_STORED = 2_000_000
"""The most pairs whose α the descent holds."""

_REGION = 4.0
"""Where no bound is derived, the check covers the matrices up to this multiple of the result."""

Rounded = tuple[Floats, float]
"""A matrix, and the width of the rounding that it is optimal for."""


class Audit(NamedTuple):
    """What one exact S-step from a result could gain, and what it was seen to gain at `matrix`.

    Both are shares of the objective. `bound` is the bound on the step's optimum.
    """

    possible: float
    shown: float
    matrix: Floats
    bound: float

    @property
    def passed(self) -> bool:
        """Whether the result is proven to be stationary."""
        return self.possible <= STATIONARY

    @property
    def complaint(self) -> str:
        """What a result that did not pass is known to lack."""
        if self.shown > STATIONARY:
            return f"One exact S-step lowers its objective by {self.shown:.1%}."
        return f"No bound shows that one exact S-step gains under {STATIONARY:.1%} from it."


def can_audit(run: Run) -> bool:
    """Tell whether a run minimises its problem's objective, with no further constraint."""
    return run.formulation.scores_matrix and not run.formulation.is_hard


def audit_step(
    problem: Problem,
    matrix: Floats,
    rounded: Sequence[Rounded] = (),
    multipliers: Floats | None = None,
    tolerance: float = STATIONARY,
) -> Audit:
    """Bound the gain of one exact S-step from `matrix`, by the cheapest means that settles it.

    `rounded` holds matrices nearby. The search ends once the gain is known to be above or below
    `tolerance`.
    """
    check = _Check(problem, matrix, tolerance)
    # A matrix that rounding has left without a factor only ends the search for a bound.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for bound in check.bounds(rounded or [(matrix, w) for w in _WIDTHS], multipliers):
            check.bound = max(check.bound, float(np.nan_to_num(bound, nan=-np.inf)))
            if check.bound >= check.target or check.lowest < check.target:
                break
    return check.result()


class _Check:
    """The S-step from a matrix: the best `bound` on its optimum, and the `lowest` value seen."""

    def __init__(self, problem: Problem, matrix: Floats, tolerance: float) -> None:
        self.tolerance, self.is_provable = tolerance, has_step_bound(problem)
        self.objective = self.lowest = self._upper = problem.objective(matrix)
        self.bound, self._best = -math.inf, matrix
        if self.is_provable:
            self._upper = objective_at_most(problem, matrix)
        self._scale = problem.scale(matrix, self.objective)
        self.target = self._upper - tolerance * self._scale
        self._charge, self._centring = SpanCharge(problem), None
        if problem.centered and self.is_provable:
            # Measured from a fixed centre, the rows have a step in F alone.
            self._centring = centring(problem, matrix)
            points = problem.pairs.points @ self._centring
            problem = problem.changed(pairs=replace(problem.pairs, points=points))
        self.problem = problem
        self.matrix = self._moved(matrix)

    def bounds(self, rounded: Sequence[Rounded], multipliers: Floats | None) -> Iterator[float]:
        """Yield bounds on the step, the cheapest first."""
        problem, matrix = self.problem, self.matrix
        if multipliers is not None and self.is_provable and not problem.weights.cohesion:
            slopes = Slopes.of_multipliers(SStep.after(problem, matrix), multipliers)
            yield float(self._charge(bound_step(problem, slopes, matrix, self.target)))
        for near, width in rounded:
            yield self._bound_from(problem, self._moved(near), width)
        if in_reach(problem):
            stated, allowed = SStep.after(problem, matrix), self.tolerance * self._scale
            step = small_step(stated, matrix, self.tolerance / 20, allowed)
            self._offer(step.matrix, step.value)
            # At the end of a very long segment, α itself can be too coarse to hold the step.
            coarseness = max(stated.objective(matrix) - self.objective, 0.0)
            yield float(self._charge(step.bound)) - coarseness
        if problem.shape is None or problem.shape.offers("factor"):
            yield from self._by_descent()

    def result(self) -> Audit:
        """Return the audit."""
        possible, shown = self._upper - self.bound, self.objective - self.lowest
        return Audit(possible / self._scale, shown / self._scale, self._best, self.bound)

    def _by_descent(self) -> Iterator[float]:
        """Take the step by L-BFGS, to its limit of accuracy, and yield a bound at each rounding."""
        step, near = self.problem, self.matrix
        if step.pairs.max_pairs is None and math.prod(step.pairs.shape) <= _MAX_STORED:
            step = step.changed(pairs=replace(step.pairs, alphas=step.pairs.closest(near)))
        factors, unit = factorisation(step), abs(self.objective) + step.pull(near)
        # Near the constant form, the widths go on down to how much the form varies over the rows.
        narrowest = _NARROWEST * form_spread(step, near)
        for width in np.geomspace(_WIDEST, narrowest, round(np.log10(_WIDEST / narrowest)) + 1):
            factors = factors.around(near, width)

            def evaluate(at: Floats, width: float = width) -> tuple[float, Floats]:
                matrix, loss = factors.evaluate(at, width)  # noqa: B023  # it is called at once
                self._offer(matrix, loss.value)
                return loss.smoothed / unit, loss.gradient / unit

            start = factors.warm_start(near)
            near = factors.matrix(lbfgs(evaluate, start, _STEPS, lambda: False, memory=40)[0])
            yield self._bound_from(step, near, width)

    def _bound_from(self, step: Problem, near: Floats, width: float) -> float:
        if not np.isfinite(near).all():
            return -math.inf
        if not self.is_provable:
            return _first_order_bound(step, near, width)
        slopes = Slopes.at(step, near, width, self.matrix)
        return float(self._charge(bound_step(step, slopes, near, self.target)))

    def _moved(self, matrix: Floats) -> Floats:
        return matrix if self._centring is None else np.pad(matrix[1:, 1:], (1, 0))

    def _offer(self, matrix: Floats, value: float) -> None:
        if value < self.lowest:
            change = self._centring
            self._best, self.lowest = (
                matrix if change is None else change @ matrix @ change.T,
                value,
            )


def _first_order_bound(problem: Problem, near: Floats, width: float) -> float:
    """Return the least value of the objective's tangent at `near`, over a region around it.

    This is Frank and Wolfe's gap. It takes only `evaluate`, so it serves for any part and any
    subclass, but it tests stationarity and proves no more.
    """
    value, smoothed, gradient = problem.evaluate(near, width)
    value -= abs(smoothed - value)
    if not np.isfinite(gradient).all():
        return -math.inf
    if problem.shape:
        offset, linear = Normal.of_slope(near, gradient).plane(problem)
        value, gradient = value + offset + float(np.vdot(linear, near)), gradient + linear
    root = root_near(problem, near, 1e-2)
    if problem.centered:
        root = centring(problem, near) @ root[:, 1:]
    slopes = np.linalg.eigvalsh(root.T @ gradient @ root)
    tangent = value - float(np.vdot(gradient, near))
    return tangent + _REGION * float(np.minimum(slopes, 0).sum())
