"""An upper bound on the exact objective of a matrix: the other end of a proven gap."""

import numpy as np

from esmopt._support.symmetric import decompose
from esmopt._typing import Floats, HingeForm
from esmopt.bounds.enclosure import Enclosure, eigenvalues
from esmopt.bounds.hinges import WEIGHT_ROUNDINGS, lowest_form
from esmopt.bounds.regulariser import constant, size_values
from esmopt.bounds.rows import exact_rows
from esmopt.formulations import Problem
from esmopt.geometry.pairs import HingeWeights


@np.errstate(all="ignore")
def objective_at_most(problem: Problem, matrix: Floats) -> float:
    """Bound the objective of a semidefinite matrix from above."""
    hinges = hinges_at_most(problem, Enclosure.of(matrix), problem.weights.hinges)
    return float((regulariser_at_most(problem, Enclosure.of(matrix)) + hinges).upper)


def regulariser_at_most(problem: Problem, matrix: Enclosure) -> Enclosure:
    """Return an enclosure whose upper end is at least size(S̃) + c3 ‖S̃‖² / 2."""
    block, seen = matrix[problem.size_block], matrix[problem.norm_block]
    if (slope := problem.size.trace_slope) is not None:
        size = block[np.diag_indices(len(block.mid))].sum() * slope
    else:
        f = eigenvalues(block, decompose(block.mid)[1])
        # A convex function is highest at an end of an interval.
        ends = size_values(problem, np.maximum([f.lower, f.upper], 1e-150)).upper
        size = Enclosure.of(ends.max(axis=0)).sum()
    if problem.norm.schatten == 2:
        square = seen.dot(seen)
    elif problem.norm.schatten == 1:
        square = (trace := seen[np.diag_indices(len(seen.mid))].sum()) * trace
    else:
        square = Enclosure.of(eigenvalues(seen).upper.max() ** 2, 1)
    return size + square * (problem.weights.c3 / 2) + constant(problem)


def hinges_at_most(problem: Problem, matrix: Enclosure, weights: HingeWeights) -> Enclosure:
    """Return an enclosure whose upper end is at least the sum of the losses."""
    rows, form = exact_rows(problem), problem.loss.hinge_form
    assert form is not None
    mapped = rows @ matrix
    forms = (mapped * rows).sum()
    total = _charged(form, weights.inside * problem.pairs.point_weights, 1 - forms)
    highest, lowest = forms.upper, forms.lower
    for block in problem.pairs.blocks(weights):
        (first, second, sign, counts, alphas), crosses = block, block.products(mapped, rows)
        ends, k = (highest, crosses.upper) if sign > 0 else (lowest, crosses.lower)
        a, b = ends[first, None], ends[second]
        if alphas is None:
            on_segments = lowest_form(a, b, k)
        else:
            alpha, beta = Enclosure.of(alphas), 1 - Enclosure.of(alphas)
            on_segments = alpha * beta * (2 * k) + alpha * alpha * a + beta * beta * b
        total += _charged(form, counts, on_segments - 1 if sign > 0 else 1 - on_segments).sum()
    return total


def _charged(form: HingeForm, weights: Floats, excess: Enclosure) -> Enclosure:
    losses = np.maximum((excess + form.margin).upper, 0) ** (1 + form.is_squared)
    return Enclosure.of((weights * losses).sum(axis=-1), weights.shape[-1] + WEIGHT_ROUNDINGS + 2)
