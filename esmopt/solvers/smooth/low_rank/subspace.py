"""Minimising over the span of a thin factor's columns, which makes its bound far tighter.

The objective is flat at the optimum, so its error is of second order in the factor's. The bound
loses a term of first order, which is the part of the gradient that lies in the factor's own span.
That part vanishes at the minimum over the factors L(I + E/2), for symmetric E of the rank's order.
Those few variables take a Gauss-Newton scaling, and their steps need no product with the rows.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from esmopt._support.symmetric import to_matrix, to_vector, triangle
from esmopt._typing import Floats
from esmopt.data.pair_sets import PartnerLists
from esmopt.descent.driver import Driver, unreported
from esmopt.descent.quasi_newton import backtracking_lbfgs
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss
from esmopt.solvers.smooth.low_rank.factor import ALPHA_SMOOTHING, ThinFactor, of_trace
from esmopt.solvers.step_bound import slopes_at, tangents_at

_MOST_RANK = ((1000, 2000), (48, 64))
"""Numbers of rows, and for each the rank r past which the curvature of the r(r + 1)/2 variables
costs more than the steps that it saves."""

_STEPS = 6

_PARTNERS = 16
"""The curvature is estimated on this many partners of each row."""

_PER_VARIABLE = 4
"""Of those with a loss, it uses at most this many pairs for each variable."""

_DAMPING = 0.003
"""The share of its diagonal that is added to the estimate, which a sample leaves singular."""

_METHOD = partial(backtracking_lbfgs, length=1.0, noise=1e-6)


def is_affordable(rank: int, n_rows: int) -> bool:
    """Tell whether :func:`least_in_span` pays at this size."""
    return bool(rank <= np.interp(n_rows, *_MOST_RANK))


def least_in_span(variables: ThinFactor, factor: Floats, width: float) -> tuple[Floats, Loss]:
    """Return a factor of the same span with a lower objective, and that objective."""
    problem, rows = variables.problem, variables.rows
    images, gram, identity = rows.times(factor), rows.gram(factor), np.eye(factor.shape[1])

    def at(change: Floats) -> Loss:
        settings = problem.weights.hinges, width, problem.penalty, None, ALPHA_SMOOTHING * width
        value, smoothed, slope = problem.pairs.image_loss(
            images @ change.astype(rows.dtype), *settings
        )
        base, price = of_trace(problem, float(np.vdot(change, gram @ change)))
        slope = images.T.astype(float) @ slope + 2 * price * gram @ change
        return Loss(value + base, smoothed + base, slope)

    first = at(identity)
    # In the eigenvectors of the gradient, the curvature that comes from E² is diagonal.
    slopes, turn = np.linalg.eigh((first.gradient + first.gradient.T) / 4)
    curvature = _of_losses(problem, images @ turn, width, rows.dtype)
    curvature += problem.weights.c3 * np.outer(*[to_vector(turn.T @ gram @ turn)] * 2)
    ends = triangle(len(turn))
    added = (
        np.abs(slopes[ends[0]]) + np.abs(slopes[ends[1]])
    ) / 4 + _DAMPING * curvature.diagonal()
    root = np.linalg.cholesky((curvature + np.diag(added + 1e-300)) / problem.unit)

    def change_at(point: Floats) -> Floats:
        step = solve_triangular(root, point, trans=1, lower=True, check_finite=False)
        return identity + turn @ to_matrix(step) @ turn.T / 2

    def evaluate(point: Floats, width: float) -> tuple[None, Loss]:
        loss = at(change_at(point)) if point.any() else first
        slope = turn.T @ (loss.gradient + loss.gradient.T) @ turn / 4
        return None, loss._replace(
            gradient=solve_triangular(root, to_vector(slope), lower=True, check_finite=False)
        )

    driver = Driver(unreported, _STEPS)
    end = driver.descend(_METHOD, evaluate, np.zeros(len(root)), width, problem.unit)
    return factor @ change_at(end).astype(rows.dtype), driver.latest


def _of_losses(problem: Problem, images: Floats, width: float, precision: np.dtype) -> Floats:
    """Estimate the losses' curvature in E: Σ weight · loss″ · vvᵀ, where v is ppᵀ as a vector."""
    pairs, form, rank = problem.pairs, problem.loss.hinge_form, images.shape[1]
    assert form is not None
    listed = PartnerLists(_PARTNERS * len(images), pairs.class_sizes)
    sample = problem.changed(pairs=replace(pairs, points=images, pair_set=listed))

    def bends(slopes: Floats) -> Floats:
        return 2.0 * (slopes > 0) if form.is_squared else ((slopes > 0) & (slopes < 1)) / width

    on_rows = slopes_at(problem, 1 - np.einsum("ij,ij->i", images, images), width)
    numbers = np.arange(len(images))
    terms: list[tuple[Any, ...]] = [
        (
            numbers,
            numbers,
            np.ones(len(images)),
            problem.weights.c2 * pairs.point_weights * bends(on_rows),
        )
    ]
    for block, alphas, _, slopes in tangents_at(
        sample, np.eye(rank), problem.weights.hinges, width
    ):
        ends = np.broadcast_arrays(numbers[block.first, None], numbers[block.second], alphas)
        terms.append((*(part.ravel() for part in ends), (block.weights * bends(slopes)).ravel()))
    first, second, alphas, weights = map(np.concatenate, zip(*terms, strict=True))
    # A systematic sample in proportion to the weights keeps every heavy term.
    count, totals = _PER_VARIABLE * rank * (rank + 1) // 2 + 500, np.cumsum(weights)
    marks = (np.arange(count) + 0.5) * totals[-1] / count
    kept, times = np.unique(np.searchsorted(totals, marks), return_counts=True)
    points = (
        alphas[kept, None] * images[first[kept]] + (1 - alphas[kept, None]) * images[second[kept]]
    )
    rows, columns, factors = triangle(rank)
    by_axis = (points.T * times**0.25).astype(precision, order="C")
    vectors = by_axis[rows] * by_axis[columns]
    return vectors @ vectors.T * np.outer(totals[-1] / count * factors, factors)
