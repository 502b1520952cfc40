"""Solving the paper's convex SDP without its matrix inequality for each pair.

With W = G⁻¹, those inequalities are the compact model's hinges on W. Write W = LLᵀ and S̃ = W +
PPᵀ, and the problem has no constraint. Its dual gives a lower bound.
"""

import math
from typing import Any, cast

import numpy as np

from esmopt._support.quasi_newton import lbfgs
from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.bounds.convex import value_at_most
from esmopt.bounds.regulariser import least_regulariser
from esmopt.formulations import ConvexFormulation
from esmopt.solution import Relaxation, Status
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.convex_bound import bound_convex, smoothing_loss

GAP = 1e-4
"""The relative gap at which the solver has converged."""

_ROUND = 40
"""The L-BFGS steps in the first round. After each round, the bound is computed and the variables
are rescaled."""

_PATIENCE = 8
"""The solver stops if this many rounds reduce the gap by under 1%."""


def solve_convex(run: Run, width: float, max_iter: int) -> Outcome:
    """Minimise in rounds until the gap is closed. `width` is the first smoothing width."""
    search, gaps = _Search(run), []
    while True:
        allowed = min(_ROUND + len(run.history) // 8, max_iter - len(run.history))
        rounding = search.take_round(width, allowed)
        gaps.append(search.lowest - search.bound)
        stop = search.interruption
        if gaps[-1] <= GAP * abs(search.lowest):
            stop = Status.CONVERGED
        elif len(run.history) >= max_iter:
            stop = stop or Status.ITERATION_LIMIT
        elif len(gaps) > _PATIENCE and gaps[-1] > 0.99 * gaps[-1 - _PATIENCE]:
            stop = stop or Status.INACCURATE
        if stop:
            return search.outcome(stop)
        # A narrower rounding is harder to descend, so it waits until the rounding is what is left.
        width /= 4 if rounding > gaps[-1] / 3 else 1


class _Search:
    """The factors L and P that a descent has reached, its best point, and the best bound."""

    def __init__(self, run: Run) -> None:
        self.run, self.problem = run, run.problem
        self.interruption: Status | None = None
        self.lowest, self.bound = math.inf, least_regulariser(self.problem)
        formulation = cast(ConvexFormulation, run.formulation)
        guess = formulation.first_guess(self.problem)
        inner = np.linalg.inv(guess.inverse)
        outer = guess.matrix - inner
        # A warm start gives G⁻¹, which must be definite.
        inner = inner if run.start is None else run.start + 1e-6 * inner
        self._factors = self._best = np.array([factorize(inner), factorize(outer)])

    def take_round(self, width: float, max_iter: int) -> float:
        """Run L-BFGS and compute the bound. Return the part of the gap that smoothing causes."""
        problem, (inner, outer) = self.problem, self._factors @ self._factors.mT
        # In these coordinates W and S̃ are the identity, so all steps are alike in effect.
        roots = np.array([factorize(m, 1e-14 * m.trace()) for m in (inner, inner + outer)])
        unit = problem.pull(inner + outer) / problem.dimension
        # A column of P that has vanished would have no gradient, and could never come back.
        extra = np.linalg.solve(roots[1], self._factors[1])
        start = np.array(
            [np.linalg.solve(roots[0], self._factors[0]), factorize(extra @ extra.T, 1e-8)]
        )

        def evaluate(variables: Floats) -> tuple[float, Floats]:
            smoothed, slopes = self._evaluate(roots @ variables, width)
            return smoothed / unit, roots.mT @ slopes / unit

        before = len(self.run.history)
        self._factors = roots @ lbfgs(evaluate, start, max_iter, self._record, memory=20)[0]
        inner, outer = self._factors @ self._factors.mT
        self.bound = max(self.bound, bound_convex(problem, inner + outer, inner, width))
        if len(self.run.history) == before:
            self._record()
        self.run.amend(lower_bound=self.bound)
        return smoothing_loss(problem, inner + outer, inner, width)

    def outcome(self, stop: Status) -> Outcome:
        """Return the best point."""
        inner, outer = self._best @ self._best.mT
        root = np.linalg.inv(self._best[0])
        gap = (self.lowest - self.bound) / max(abs(self.lowest), 1e-300)
        advice = (
            f"The gap to its lower bound stays at {gap:.1e}. Use standardize=True, and weights "
            "nearer their defaults."
        )
        relaxation = Relaxation.of(inner + outer, root.T @ root)
        upper = value_at_most(self.problem, *self._best)
        proof: dict[str, Any] = {"lower_bound": self.bound, "upper_bound": upper, "gap": GAP}
        return Outcome(inner, stop, self.lowest, relaxation, advice=advice, **proof)

    def _evaluate(self, factors: Floats, width: float) -> tuple[float, Floats]:
        """Return the smoothed objective and its gradient in L and P, and keep the best point."""
        inner, outer = factors @ factors.mT
        root = np.linalg.inv(factors[0])
        on_matrix, on_inner = ConvexFormulation.terms(self.problem, inner + outer, inner, width)
        price = self.problem.weights.c_inverse
        on_inverse = price * float(np.vdot(root, root))
        if (value := on_matrix.value + on_inner.value + on_inverse) < self.lowest:
            self._best, self.lowest = factors, value
        slopes = (
            2 * np.array([on_matrix.gradient + on_inner.gradient, on_matrix.gradient]) @ factors
        )
        slopes[0] -= 2 * price * root.T @ (root @ root.T)
        return on_matrix.smoothed + on_inner.smoothed + on_inverse, slopes

    def _record(self) -> bool:
        self.interruption = self.run.record(self.lowest, lower_bound=self.bound)
        return self.interruption is not None
