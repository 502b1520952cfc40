"""The paper's convex SDP, as printed."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from esmopt.formulations.base import Formulation
from esmopt.formulations.problem import Problem
from esmopt.formulations.weights import Weight
from esmopt.solution import Weights


class Program(NamedTuple):
    """A CVXPY objective and constraints, with the variables S̃ and G."""

    objective: Any
    constraints: list[Any]
    matrix: Any
    inverse: Any


class ConvexFormulation(Formulation, name="convex"):
    """The SDP in S̃ and G ⪰ S̃⁻¹, with one matrix inequality for each pair.

    It relaxes the compact problem: the pairs bind G⁻¹, which may be far below S̃. The solution's
    matrix is G⁻¹, and its `relaxation` keeps both. It takes the parameters of
    :class:`Formulation`, and:

    Parameters
    ----------
    c_inverse : float, Auto or None
        Weight on tr G.
    """

    structures: ClassVar[frozenset[str]] = frozenset({"conic"})
    default_multiples: ClassVar[Weights] = Weights(c1=1.0, c2=3.0, c3=1.0, c_inverse=0.1)
    uses_span: ClassVar[bool] = False

    c_inverse: Weight = None

    def program(self, problem: Problem) -> Program:
        """State the SDP in CVXPY."""
        import cvxpy as cp

        order, points = problem.dimension, problem.pairs.points
        positives, negatives = (points[rows] for rows in problem.pairs.classes)
        starts = np.repeat(positives, len(negatives), axis=0)
        ends = np.tile(negatives, (len(positives), 1))
        n_pairs = len(starts)

        matrix, inverse = (cp.Variable((order, order), symmetric=True) for _ in range(2))
        alphas, misses = cp.Variable((n_pairs, 1), bounds=[0, 1]), cp.Variable(n_pairs, nonneg=True)
        on_segments = ends + cp.multiply(alphas, starts - ends)
        # [[G, p], [pᵀ, 1 + β]] ⪰ 0 for all pairs at once, as one three-dimensional expression.
        stacked = cp.broadcast_to(inverse, (n_pairs, order, order))
        top = cp.concatenate([stacked, on_segments.reshape((n_pairs, order, 1), "C")], axis=2)
        bottom = cp.hstack([on_segments, 1 + misses[:, None]]).reshape((n_pairs, 1, order + 1), "C")
        identity = np.eye(order)
        constraints = [
            cp.concatenate([top, bottom], axis=1) >> 0,
            cp.bmat([[matrix, identity], [identity, inverse]]) >> 0,
        ]
        intrusions = cp.pos(1 - cp.sum(cp.multiply(points @ matrix, points), axis=1))
        objective = (
            problem.regulariser_expression(matrix)
            + problem.hinge_weights @ cp.hstack([misses, intrusions])
            + problem.weights.c_inverse * cp.trace(inverse)
        )
        return Program(objective, constraints, matrix, inverse)
