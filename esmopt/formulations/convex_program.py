"""The paper's convex SDP in CVXPY: the program as printed, and then its rescaling."""

from typing import Any

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations.problem import Problem
from esmopt.formulations.scaling import scaled_regulariser
from esmopt.formulations.step import Program
from esmopt.solution import Relaxation


def printed_program(problem: Problem, at: "Rescaled") -> Program:
    """State (11), from section 2.4. The paper's C₃ is `c_inverse` here, and its C₄ is `c3`."""
    import cvxpy as cp

    weights, rows = problem.weights, problem.pairs.points
    alphas = cp.Variable((at.n_pairs, 1), bounds=[0, 1])  # (5i)
    on_segments = at.ends + cp.multiply(alphas, at.starts - at.ends)  # (5e)
    intrusions = cp.Variable(len(rows))
    objective = (  # (11a), in which each slack is the loss of its excess
        at.regulariser()
        + problem.hinge_weights @ problem.loss.expression(cp.hstack([at.misses, intrusions]))
        + weights.c_inverse * at.trace_of_inverse()
    )
    constraints = [
        at.pair_blocks(on_segments) >> 0,  # (11b): [[G, x̃ᵢⱼ], [x̃ᵢⱼᵀ, 1 + βᵢⱼ]] ⪰ 0
        at.inverse_block() >> 0,  # (11e): [[S̃, I], [I, G]] ⪰ 0
        1 - at.forms(rows) <= intrusions,  # (11c), (11d)
    ]
    return Program(objective, constraints, at.matrix, at.inverse)


def multipliers_of(problem: Problem, near: Relaxation, solved: Program) -> Floats:
    """Return the multipliers of the pairs and the rows, from a solved program's dual values."""
    of_pairs, _, of_rows = (constraint.dual_value for constraint in solved.constraints)
    return np.maximum(np.append(of_pairs[:, -1, -1] / _reach(problem, near)[:, 0], of_rows), 0)


def _reach(problem: Problem, near: Relaxation) -> Floats:
    """Return the unit of each pair's β, as a column: the slack that a guess needs."""
    return np.maximum(problem.pairs.lowest(np.linalg.inv(near.inverse)).reshape(-1, 1), 1)


class Rescaled:
    """The terms of (11), in variables X and Γ that are the identity at a point `near` the optimum.

    S̃ = root · X · rootᵀ and G = frame · Γ · frameᵀ. Each matrix inequality is multiplied from both
    sides by an invertible matrix, which keeps its meaning and brings its entries near 1.
    """

    def __init__(self, problem: Problem, near: Relaxation) -> None:
        import cvxpy as cp

        self._problem, order = problem, problem.dimension
        # With an upper triangular root, F depends on X[1:, 1:] alone.
        self._root = np.linalg.cholesky(near.matrix[::-1, ::-1])[::-1, ::-1]
        self._frame = np.linalg.cholesky(near.inverse)
        points = np.linalg.solve(self._frame, problem.pairs.points.T).T
        positives, negatives = (points[rows] for rows in problem.pairs.classes)
        self.starts = np.repeat(positives, len(negatives), axis=0)
        self.ends = np.tile(negatives, (len(positives), 1))
        self.n_pairs = len(self.starts)

        self._x, self._gamma = (cp.Variable((order, order), symmetric=True) for _ in range(2))
        self.matrix = self._root @ self._x @ self._root.T
        self.inverse = self._frame @ self._gamma @ self._frame.T
        self._reach, self._beta = _reach(problem, near), cp.Variable(self.n_pairs)
        self.misses = cp.multiply(self._reach[:, 0], self._beta)

    def regulariser(self) -> Any:
        """Return size(S̃) + c3 ‖S̃‖² / 2."""
        return scaled_regulariser(self._problem, self._x, self._root)

    def forms(self, rows: Any) -> Any:
        """Return x̃ᵀS̃x̃ for each row."""
        import cvxpy as cp

        scaled = rows @ self._root
        return cp.sum(cp.multiply(scaled @ self._x, scaled), axis=1)

    def trace_of_inverse(self) -> Any:
        """Return tr G."""
        import cvxpy as cp

        return cp.sum(cp.multiply(self._frame.T @ self._frame, self._gamma))

    def pair_blocks(self, on_segments: Any) -> Any:
        """Return the matrices of (11b) for all pairs, as one three-dimensional expression."""
        import cvxpy as cp

        n_pairs, order = self.starts.shape
        stacked = cp.broadcast_to(self._gamma, (n_pairs, order, order))
        on_segments = cp.multiply(on_segments, self._reach**-0.5)
        top = cp.concatenate([stacked, on_segments.reshape((n_pairs, order, 1), "C")], axis=2)
        bottom = cp.hstack([on_segments, 1 / self._reach + self._beta[:, None]])
        return cp.concatenate([top, bottom.reshape((n_pairs, 1, order + 1), "C")], axis=1)

    def inverse_block(self) -> Any:
        """Return the matrix of (11e)."""
        import cvxpy as cp

        link = np.linalg.inv(self._frame.T @ self._root)
        return cp.bmat([[self._x, link], [link.T, self._gamma]])
