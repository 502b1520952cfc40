"""Choosing the multipliers of the convex SDP at a point, for :mod:`esmopt.bounds.convex`."""

import numpy as np

from esmopt._support.symmetric import factorize
from esmopt._typing import Floats
from esmopt.bounds.convex import PairTerms
from esmopt.bounds.enclosure import Enclosure
from esmopt.formulations import ConvexFormulation, Problem
from esmopt.geometry.pairs import HingeWeights
from esmopt.solvers.step_bound import Slopes, least_with, tangents_at


@np.errstate(all="ignore")
def bound_convex(problem: Problem, matrix: Floats, inner: Floats, width: float) -> float:
    """Return a bound from the hinges' slopes at S̃ = `matrix` and G⁻¹ = `inner`, or −∞."""
    weights = problem.weights
    chosen = tangents_at(problem, inner, HingeWeights(weights.c1, 0.0, 0.0), width)
    of_pairs = PairTerms(problem, inner, chosen)
    rows_alone = problem.changed(weights=weights._replace(c1=0.0))
    constant, linear = Slopes.at(rows_alone, matrix, width).plane(rows_alone)
    slope = problem.regulariser(matrix)[1] + linear.mid
    if not np.isfinite(slope.sum() + of_pairs.moment.radius.sum()):
        return -np.inf
    room, root = coupling(problem, slope, of_pairs.moment.mid)
    least = least_with(problem, linear - Enclosure.of(root) @ root.T, matrix, -np.inf)
    return float((of_pairs.value(room, root) + constant + least).lower)


def coupling(problem: Problem, slope: Floats, moment: Floats) -> tuple[Floats, Floats]:
    """Return P and Q, given the gradient in S̃ and the pairs' :attr:`PairTerms.moment`.

    QQᵀ is the multiplier of S̃ ⪰ G⁻¹, and PPᵀ is what is left for G.
    """
    root = factorize(slope)
    pulls, vectors = np.linalg.eigh(moment)
    room = vectors * np.sqrt(max(problem.weights.c_inverse, pulls[-1]) - pulls)
    left, _, right = np.linalg.svd(room.T @ root)
    return room @ left @ right, root


def smoothing_loss(problem: Problem, matrix: Floats, inner: Floats, width: float) -> float:
    """Return how much the bound loses because the hinges are smoothed over `width`."""
    form = problem.loss.hinge_form
    if form is None or form.is_squared:
        return 0.0
    on_rows, on_pairs = ConvexFormulation.terms(problem, matrix, inner, width)
    regulariser, slope = problem.regulariser(matrix)
    rows_slope = on_rows.gradient - slope
    # Every point's first coordinate is 1, so the corner of a gradient sums its multipliers.
    planes = np.vdot(on_pairs.gradient, inner) - (1 - form.margin) * on_pairs.gradient[0, 0]
    planes += np.vdot(rows_slope, matrix) - (1 + form.margin) * rows_slope[0, 0]
    return float(on_rows.value + on_pairs.value - regulariser - planes)
