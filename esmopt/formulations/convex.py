"""The paper's convex SDP (11): the formulation, its objective and a starting point."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from esmopt._support.deadline import check_clock, within
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import divide_out, factorize, is_definite, is_surely_semidefinite
from esmopt._typing import Floats
from esmopt.descent.driver import Driver, unreported
from esmopt.descent.quasi_newton import lbfgs
from esmopt.errors import IncompatibleError
from esmopt.formulations.base import Formulation
from esmopt.formulations.convex_program import Rescaled, printed_program
from esmopt.formulations.problem import Problem
from esmopt.formulations.step import Program
from esmopt.formulations.weights import Weight
from esmopt.geometry.pairs import HingeWeights, Loss
from esmopt.registry import redefined
from esmopt.solution import Relaxation, Weights

_GUESS_ROWS = 100
"""The rows of each class that the first guess uses. It only needs the right order of magnitude."""

_WIDTHS = np.logspace(-1, -6, 6)
"""The smoothing widths in the descent that completes a matrix."""

_STAGE_STEPS = 300
"""The most steps at each width."""


@documented()
class ConvexFormulation(Formulation, name="convex"):
    """The paper's semidefinite program (11), a convex relaxation of the compact problem.

    It has a second matrix G ⪰ S̃⁻¹, and one matrix inequality for each pair of rows. Those
    inequalities ask the segments to meet the ellipsoid of G⁻¹, which can be much larger than that
    of S̃. ``solution.matrix`` is therefore G⁻¹, and ``solution.relaxation`` holds both S̃ and G.

    Parameters
    ----------
    c_inverse : float, Auto or None
        The weight on tr G, which is C₃ in the paper's (11). The paper's C₄ is `c3`.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    section 2.4, (11).
    """

    structures: ClassVar[frozenset[str]] = frozenset({"conic"})
    default_multiples: ClassVar[Weights] = Weights(c1=1.0, c2=3.0, c3=1.0, c_inverse=0.1)
    uses_span: ClassVar[bool] = False
    weighs_span: ClassVar[bool] = False

    c_inverse: Weight = None

    @property
    def is_relaxation(self) -> bool:
        """Whether this is the paper's SDP, which it is unless a subclass overrides its terms.

        :meta private:
        """
        return not redefined(self, ConvexFormulation) - {"bind", "adjust", "first_guess", "solve"}

    is_stock = is_relaxation  # its released name

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shape and self.is_relaxation:
            raise IncompatibleError(
                f"ConvexFormulation cannot take the shape {self.shape!r}: its ellipsoid comes "
                "from G⁻¹, and a constraint on G⁻¹ is not convex in G. Use MidpointFormulation, "
                "or CompactFormulation with SmoothSolver."
            )

    def program(self, problem: Problem, near: Relaxation | None = None) -> Program:
        """Return the SDP as a CVXPY program.

        Parameters
        ----------
        near : Relaxation or None
            A guess at the optimum. The variables are scaled to be the identity there, which helps
            the conic solver's accuracy and does not change the optimum. None uses the best of some
            balls.

        Returns
        -------
        Program
        """
        return printed_program(problem, Rescaled(problem, near or self.first_guess(problem)))

    def value(self, problem: Problem, at: Relaxation) -> float:
        """Return the objective at S̃ ⪰ G⁻¹, with the best positions and slacks.

        :meta private:
        """
        terms = self.terms(problem, at.matrix, np.linalg.inv(at.inverse))
        return float(sum(t.value for t in terms) + problem.weights.c_inverse * at.inverse.trace())

    @staticmethod
    def terms(
        problem: Problem, matrix: Floats, inner: Floats, width: float = 0.0
    ) -> tuple[Loss, Loss]:
        """Return the terms that depend on S̃, and the pairs' losses at `inner` = G⁻¹.

        The hinges are smoothed over `width`.

        :meta private:
        """
        pairs, (c1, c2, *_) = problem.pairs, problem.weights
        on_rows = pairs.loss(matrix, HingeWeights(0.0, c2, 0.0), width, problem.penalty)
        on_pairs = pairs.loss(inner, HingeWeights(c1, 0.0, 0.0), width, problem.penalty)
        return problem.rounded_regulariser(matrix, 0.0).plus(on_rows), on_pairs

    def _objective(self, problem: Problem, matrix: Floats) -> float:
        if not self.is_relaxation:
            return super()._objective(problem, matrix)
        if not is_definite(matrix):
            return np.inf
        return self.value(problem, self.completed(problem, matrix))

    def completed(self, problem: Problem, inner: Floats) -> Relaxation:
        """Return the best S̃ = G⁻¹ + PPᵀ for a given G⁻¹, by descent on P.

        :meta private:
        """
        alone = replace(problem, weights=problem.weights._replace(c1=0.0))
        matrix: Floats = inner + self.first_guess(problem).matrix

        def evaluate(root: Floats, at: Floats, width: float) -> tuple[Floats, Loss]:
            loss = alone.evaluate(outer := inner + root @ at @ at.T @ root.T, width)
            return outer, loss._replace(gradient=2 * root.T @ loss.gradient @ root @ at)

        driver = Driver(unreported, _STAGE_STEPS * len(_WIDTHS))
        driver.offer(matrix, alone.objective(matrix))
        for width in _WIDTHS:
            root, unit = factorize(matrix, 1e-14 * matrix.trace()), problem.pull(matrix)
            start = factorize(divide_out(root, matrix - inner), 1e-8)
            end = driver.descend(lbfgs, partial(evaluate, root), start, width, unit, _STAGE_STEPS)
            matrix = inner + (extra := root @ end) @ extra.T
        return Relaxation.of(driver.best, np.linalg.inv(inner))

    def first_guess(self, problem: Problem) -> Relaxation:
        """Return a feasible point of about the right size: the best pair of balls on a grid.

        :meta private:
        """
        identity, problem = np.eye(problem.dimension), problem.thinned(_GUESS_ROWS)
        shapes = identity, problem.unwhiten(identity)
        if not is_surely_semidefinite(shapes[1] - 1e-12 * np.diag(shapes[1].diagonal())):
            # Far from the origin, a ball around the rows is singular in floating point.
            shapes = identity, np.diag(1 / (np.mean(problem.pairs.points**2, axis=0) + 1e-100))

        def candidate(outer: Floats, inner: Floats) -> Relaxation:
            return Relaxation.of(outer + inner, np.linalg.inv(inner))

        balls = [scale * shape for shape in shapes for scale in np.logspace(-16, 14, 31)]
        outer = inner = shapes[1]

        def value(outer: Floats, inner: Floats) -> float:
            check_clock()
            return self.value(problem, candidate(outer, inner))

        # A caller's deadline ends the search, and the best pair so far is returned.
        with within(np.inf):
            for _ in range(2):
                outer = min(balls, key=lambda ball: value(ball, 1e-3 * inner))
                inner = min(balls, key=lambda ball: value(outer, ball))
        return candidate(outer, inner)
