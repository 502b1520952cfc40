"""The S-step: the convex problem in S̃ that is left when every α is fixed. It is the paper's (13).

    minimise  size(S̃) + c1 Σ βᵢⱼ + c2 Σ νᵢ + c3 ‖S̃‖² / 2                  (13a)
    with      x̃ᵢⱼᵀ S̃ x̃ᵢⱼ − 1 ≤ βᵢⱼ,   where x̃ᵢⱼ = αᵢⱼ x̃ᵢ + (1 − αᵢⱼ) x̃ⱼ      (13b)
              1 − x̃ᵢᵀ S̃ x̃ᵢ ≤ νᵢ                                          (12d), (12e)
              β ≥ 0,  ν ≥ 0,  S̃ ⪰ 0

The left side of each inequality is its *excess*, and the best slack is the hinge of that.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Mask
from esmopt.formulations.cohesion import Cohesion, form_expression

if TYPE_CHECKING:
    from esmopt.formulations.problem import Problem

HARD_MARGIN = 1e-6
"""With ``hard=True``, each constraint must hold with this much room, which makes it strict."""


class Program(NamedTuple):
    """A convex formulation as a CVXPY program. A formulation's ``program`` method returns it.

    Attributes
    ----------
    objective : Expression
        The expression to minimise.
    constraints : list of Constraint
        The constraints.
    matrix : Expression
        The expression for S̃.
    inverse : Expression or None
        The expression for G in the paper's SDP (11). If it is given, the solution's ellipsoid is
        that of G⁻¹.
    """

    objective: Any
    constraints: list[Any]
    matrix: Any
    inverse: Any = None


@documented(
    problem="Problem: The problem, bound to its data.",
    multipliers="array: A Lagrange multiplier for each entry of :meth:`excess`.",
    kept="array of bool: Which entries of :meth:`excess` to return.",
)
@dataclass(frozen=True, eq=False)
class SStep:
    """An S-step: the convex problem in S̃ that is left when every α is fixed, the paper's (13).

    It minimises ``problem.regulariser(S) + problem.hinge_weights @ loss(excess(S))``, plus any
    cohesion, over the semidefinite matrices. Its constraints are ordered as the pairs in row-major
    order, and then the rows.

    Attributes
    ----------
    problem : Problem
        The problem, with its parts, weights and rows.
    alphas : array of shape (positive rows, negative rows)
        The position α on each segment.
    """

    problem: "Problem"
    alphas: Floats

    @classmethod
    def after(cls, problem: "Problem", matrix: Floats | None) -> "SStep":
        """Return the step at the best α for a matrix: the paper's (14). With none, α is 1/2."""
        pairs = problem.pairs
        return cls(problem, np.full(pairs.shape, 0.5) if matrix is None else pairs.closest(matrix))

    def excess(self, matrix: Floats) -> Floats:
        """Return the excess of each hinge.

        Returns
        -------
        array
        """
        on_segments, on_rows = self.problem.pairs.forms(matrix, self.alphas)
        return np.append(on_segments - 1, 1 - on_rows)

    def violation(self, matrix: Floats) -> Floats:
        """Return each excess plus the loss's margin. The loss is positive where this is.

        Returns
        -------
        array
        """
        return self.excess(matrix) - self.problem.loss.corner

    def objective(self, matrix: Floats) -> float:
        """Return (13a) with the best slacks.

        Returns
        -------
        float
        """
        problem = self.problem
        hinges = problem.hinge_weights @ problem.loss.value(self.excess(matrix))
        return problem.regulariser(matrix)[0] + float(hinges) + problem.cohesion(matrix)

    def plane(self, multipliers: Floats) -> tuple[float, Floats]:
        """Return the c and C for which multipliers · excess is c + ⟨C, S̃⟩.

        They are the terms of the Lagrangian (15a): c = Σ μ − Σ λ and C = Σ λ ppᵀ − Σ μ x̃x̃ᵀ.

        Returns
        -------
        constant : float
        linear : array of shape (dimension, dimension)
        """
        on_segments, on_rows = np.split(multipliers, [self.alphas.size])
        linear = self.problem.pairs.moment(
            self.alphas, on_segments.reshape(self.alphas.shape), -on_rows
        )
        return float(on_rows.sum() - on_segments.sum()), linear

    def probes(self, kept: Mask) -> tuple[Floats, Floats]:
        """Return the point of each `kept` constraint, and its sign: 1 for a pair, −1 for a row.

        Returns
        -------
        points : array of shape (kept, dimension)
        signs : array of shape (kept,)
        """
        return self.problem.pairs.probes(self.alphas, kept)

    def program(self, is_hard: bool = False, root: Floats | None = None) -> Program:
        """State (13) in CVXPY, with every pair, in a variable X with S̃ = root · X · rootᵀ.

        :meta private:
        """
        import cvxpy as cp

        problem, is_plain = self.problem, root is None
        root = np.eye(problem.dimension) if root is None else root
        variable = cp.Variable((problem.dimension,) * 2, PSD=True)
        matrix = variable if is_plain else cp.psd_wrap(root @ variable @ root.T)
        is_used = np.append(problem.pairs.is_across, np.ones(len(problem.pairs.points), bool))
        probes, signs = self.probes(is_used)
        excess = excess_expression(variable, probes @ root, signs)
        cohesion = Cohesion(problem.pairs, problem.weights.cohesion)
        objective, constraints = cohesion.terms(problem.loss, variable, root)
        objective += problem.regulariser_expression(matrix)
        constraints += shape_constraints(problem, matrix)
        if is_hard:
            constraints.insert(0, excess <= problem.loss.corner - HARD_MARGIN)
        else:
            objective += problem.hinge_weights[is_used] @ problem.loss.expression(excess)
        return Program(objective, constraints, matrix)


def shape_constraints(problem: "Problem", matrix: Any) -> list[Any]:
    """Return the CVXPY constraints that keep S̃ in the problem's shape."""
    return [] if problem.shape is None else problem.shape.constraints(matrix[1:, 1:])


def excess_expression(matrix: Any, probes: Floats, signs: Floats) -> Any:
    """Return signs · (pᵀ · matrix · p − 1) for each of the points p, as a CVXPY expression."""
    return form_expression(matrix, signs[:, None] * probes, probes) - signs
