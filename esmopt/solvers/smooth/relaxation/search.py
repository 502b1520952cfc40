"""Solving the paper's convex SDP without its matrix inequality for each pair.

With W = G⁻¹, those inequalities are the compact model's hinges on W. Write W = LLᵀ and S̃ = W +
PPᵀ, and the problem has no constraint. Its dual gives a lower bound.
"""

from functools import partial
from typing import Any, cast

import numpy as np

from esmopt._support.deadline import within
from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.bounds.convex import value_at_most
from esmopt.bounds.regulariser import least_regulariser
from esmopt.descent.driver import Driver, Stall, gap_to_close
from esmopt.descent.quasi_newton import lbfgs
from esmopt.errors import TooLargeError
from esmopt.formulations import ConvexFormulation, Problem
from esmopt.geometry.pairs import Loss
from esmopt.solution import Relaxation, Status
from esmopt.solution.records import Tangency
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.algorithm import ROUGH_STEPS, Algorithm
from esmopt.solvers.smooth.relaxation.bound import bound_convex, smoothing_loss
from esmopt.solvers.step_bound import tangency_at

GAP = 1e-4
"""The relative gap at which the solver has converged."""

_ROUND = 40
"""The L-BFGS steps in the first round. After each round, the bound is computed and the variables
are rescaled."""

_STALL = Stall(patience=8, left=0.99)
"""The solver stops when its rounds have stalled."""


class Relaxed(Algorithm):
    """The algorithm for the paper's convex SDP, which it never samples."""

    def max_pairs(self, problem: Problem, times_within: int = 1) -> None:
        if limit := super().max_pairs(problem):
            raise TooLargeError(
                f"The convex SDP's bound needs all {problem.pairs.n_across:,} pairs, "
                f"and max_pairs is {limit:,}. Pass max_pairs=None, or use fewer rows."
            )

    def descend(self, run: Run, problem: Problem, rng: np.random.Generator) -> Outcome:
        return _in_rounds(run, self.settings.smoothing[0], self.settings.max_iter)

    def descend_roughly(self, run: Run, problem: Problem) -> Outcome:
        max_iter = min(self.settings.max_iter, 3 * ROUGH_STEPS)
        return _in_rounds(run, self.settings.smoothing[0], max_iter, is_rough=True)


class RelaxationFactors:
    """The map from two matrices to L and P, scaled around given `factors`.

    In these coordinates G⁻¹ and S̃ are the identity there, so all steps are alike in effect.

    Attributes
    ----------
    start : array of shape (2, dimension, dimension)
        The point of the given factors.
    unit : float
        A typical change in the objective.
    """

    def __init__(self, problem: Problem, factors: Floats) -> None:
        inner, outer = factors @ factors.mT
        self.problem, self.unit = problem, problem.pull(inner + outer) / problem.dimension
        self._roots = np.array([factorize(m, 1e-14 * m.trace()) for m in (inner, inner + outer)])
        of_inner, of_outer = np.linalg.solve(self._roots, factors)
        # A column of P that has vanished would have no gradient, and could never come back.
        self.start = np.array([of_inner, factorize(of_outer @ of_outer.T, 1e-8)])

    def factors(self, point: Floats) -> Floats:
        """Return L and P."""
        return self._roots @ point

    def evaluate(self, point: Floats, width: float) -> tuple[Floats, Loss]:
        """Return L and P, and the SDP's objective with its gradient in the point."""
        inner, outer = (factors := self.factors(point)) @ factors.mT
        root, price = np.linalg.inv(factors[0]), self.problem.weights.c_inverse
        on_matrix, on_inner = ConvexFormulation.terms(self.problem, inner + outer, inner, width)
        (value, smoothed, on_both), on_inverse = (
            on_matrix.plus(on_inner),
            price * float(np.vdot(root, root)),
        )
        slopes = 2 * np.array([on_both, on_matrix.gradient]) @ factors
        slopes[0] -= 2 * price * root.T @ (root @ root.T)
        return factors, Loss(value + on_inverse, smoothed + on_inverse, self._roots.mT @ slopes)


def _in_rounds(run: Run, width: float, max_iter: int, is_rough: bool = False) -> Outcome:
    """Minimise in rounds until the gap is closed. `width` is the first smoothing width.

    A rough solve ends after one round, with no bound.
    """
    problem, factors = run.problem, _first_factors(run, is_rough)
    bound = least_regulariser(problem)
    driver = Driver(lambda objective: run.record(objective, lower_bound=bound), max_iter)
    method, gaps = partial(lbfgs, memory=20), []
    inside = bound  # the bound for the rows as they are in the problem
    tangency = None
    while True:
        variables, taken = RelaxationFactors(problem, factors), len(run.history)
        steps = _ROUND + taken // 8
        end = driver.descend(
            method, variables.evaluate, variables.start, width, variables.unit, steps
        )
        inner, outer = (factors := variables.factors(end)) @ factors.mT
        if is_rough:
            stop = driver.interruption or Status.ITERATION_LIMIT
            return Outcome(inner, stop, driver.lowest)
        if not driver.interruption:
            with within(run.seconds_left):
                if (found := bound_convex(problem, inner + outer, inner, width)) > inside:
                    inside, tangency = found, tangency_at(problem, width, inner, inner + outer)
                bound = max(bound, float(run._bound_correction(inside)))
        if len(run.history) == taken:
            driver.count_step()
        run.amend(lower_bound=bound)
        gaps.append(driver.lowest - inside)
        if gaps[-1] <= gap_to_close(GAP * abs(driver.lowest), inside - bound):
            return _outcome(run, driver, bound, tangency, Status.CONVERGED)
        if driver.limit or _STALL.holds_for(gaps):
            return _outcome(run, driver, bound, tangency, driver.limit or Status.INACCURATE)
        # A narrower rounding is harder to descend, so it waits until the rounding is what is left.
        width /= 4 if smoothing_loss(problem, inner + outer, inner, width) > gaps[-1] / 3 else 1


def _first_factors(run: Run, is_rough: bool) -> Floats:
    if is_rough and run.start is not None:
        return np.array([factorize(run.start, 1e-9 * run.start.trace())] * 2)
    with within(run.seconds_left):
        guess = cast(ConvexFormulation, run.formulation).first_guess(run.problem)
    inner = np.linalg.inv(guess.inverse)
    # A warm start gives G⁻¹, which must be definite.
    start = inner if run.start is None else run.start + 1e-6 * inner
    return np.array([factorize(start), factorize(guess.matrix - inner)])


def _outcome(
    run: Run, driver: Driver, bound: float, tangency: Tangency | None, stop: Status
) -> Outcome:
    """Return the driver's best point."""
    best = driver.best
    (inner, outer), root = best @ best.mT, np.linalg.inv(best[0])
    relaxation, upper = (
        Relaxation.of(inner + outer, root.T @ root),
        value_at_most(run.problem, *best),
    )
    proof: dict[str, Any] = {"lower_bound": bound, "upper_bound": upper, "gap": GAP}
    gap = (driver.lowest - bound) / max(abs(driver.lowest), 1e-300)
    advice = f"The gap to its lower bound stays at {gap:.1e}. On few rows, use DirectSolver."
    return Outcome(
        inner, stop, driver.lowest, relaxation, advice=advice, tangency=tangency, **proof
    )
