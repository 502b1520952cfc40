"""Starting matrices, built from the data and scaled to the weights."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.formulations.feasible import feasible

_Level = Callable[[float], float]

_MAX_ROWS = 60
"""The rows of each class on which a start is scaled."""

_REACH = 40.0
"""A scale's logarithm is searched this far either way, which is 17 orders of magnitude."""

_STRIDE = 1.6
"""The search's first stride."""

_FINEST = 0.05
"""Its last stride."""


def data_start(problem: Problem, thorough: bool = False) -> Floats:
    """Return the best of some ellipsoids along a linear border, from round to very flat.

    A `thorough` search also tries other orientations.
    """
    small, rows = problem.thinned(_MAX_ROWS), problem.pairs.points @ problem.whitening
    border = _border(rows, problem.pairs.n_positive)
    roundness = (1, 0.1, 0.01, 1e-3, 1e-4, 1e-5) if thorough else (0.3, 0.01, 1e-5)
    guesses = [_lens(border, share) for share in roundness]
    if thorough:
        axes = np.eye(problem.dimension)[:0:-1][:2]
        for angle in np.arange(6 if len(axes) > 1 else 0) * math.pi / 6:
            guesses.append(_lens(math.cos(angle) * axes[0] + math.sin(angle) * axes[1], 0.03))
    guesses = [feasible(problem, problem.unwhiten(guess)) for guess in guesses]
    return min(
        (feasible(problem, _rescale(small, guess)) for guess in guesses), key=small.objective
    )


def usable(problem: Problem, matrix: Floats) -> Floats:
    """Return a warm start that lies in the shape, and at which the size term is finite."""
    matrix = feasible(problem, matrix)
    if not problem.size.is_barrier:
        return matrix
    eigenvalues = np.linalg.eigvalsh(problem.whiten(matrix)[1:, 1:])
    if eigenvalues[0] > 1e-15 * eigenvalues[-1]:
        return matrix
    ball = problem.unwhiten(np.eye(len(matrix)))
    return feasible(problem, matrix + 1e-6 * (eigenvalues[-1] or 1.0) * ball)


def is_stranded(problem: Problem, matrix: Floats) -> bool:
    """Tell whether q is almost constant over the rows, like q ≡ 1, which has no loss.

    Every α is then as good as any other, so alternating steps cannot leave that point.
    """
    whitened = problem.whiten(matrix)
    return bool(whitened[1:, 1:].trace() <= 0.2 * whitened[0, 0])


def _lens(normal: Floats, roundness: float) -> Floats:
    """Return the form: squared distance to a hyperplane + `roundness` × that to a point on it."""
    n, length = len(normal) - 1, float(np.linalg.norm(normal[1:])) or 1.0
    offsets = np.column_stack([normal[0] * normal[1:] / length**2, np.eye(n)])
    return np.outer(normal, normal) / length**2 + roundness * offsets.T @ offsets / n


def _border(rows: Floats, n_positive: int) -> Floats:
    """Return a hyperplane between the classes, by logistic regression with balanced classes."""
    sizes = [n_positive, len(rows) - n_positive]
    signed, shares = rows * np.repeat([1, -1], sizes)[:, None], 1 / np.repeat(sizes, sizes)

    def loss(normal: Floats) -> tuple[float, Floats]:
        margins = signed @ normal
        value = shares @ np.logaddexp(0, -margins) + 1e-5 * normal @ normal
        return value, 2e-5 * normal - (shares * expit(-margins)) @ signed

    start = np.zeros(rows.shape[1])
    return minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 50}).x


def _rescale(problem: Problem, guess: Floats) -> Floats:
    """Return the matrix a · guess + b · E with a low objective, where E is the form q ≡ 1.

    The objective is convex in a and b. For each a, three values of b are tried: 0, the best for the
    hinges, and the one that −tr would choose.
    """
    weights, corner = problem.hinge_weights, np.zeros_like(guess)
    corner[0, 0] = 1.0
    on_segments, on_rows = problem.pairs.forms(guess, problem.pairs.closest(guess))
    forms = np.append(on_segments, on_rows)
    signs = np.repeat([1.0, -1.0], [on_segments.size, on_rows.size])
    order = np.argsort(-forms)
    passed = np.searchsorted(np.cumsum(weights[order]), weights[on_segments.size :].sum())
    turn = forms[order[min(passed, len(order) - 1)]]
    eigenvalues = np.maximum(np.linalg.eigvalsh(guess[1:, 1:]), 1e-100)
    size, norm, block = problem.size, problem.norm, problem.norm_block
    squared, top = float(np.vdot(guess[block], guess[block])), float(guess[0, 0])
    trace, signed_forms = float(guess[problem.size_block].trace()), signs * forms

    def merit(log_scale: float, level: _Level) -> float:
        b = level(a := math.exp(log_scale))
        if norm.schatten == 2:
            square = a * a * squared + b * (2 * a * top + b)
        else:
            square = norm.value((a * guess + b * corner)[block]) ** 2
        if not size.whole_matrix:
            of_size = size.value(a * eigenvalues)
        elif size.trace_slope:
            of_size = size.trace_slope * (a * trace + b)
        else:
            of_size = size.evaluate((a * guess + b * corner)[block])[0]
        losses = weights @ problem.loss.value(a * signed_forms + (b - 1) * signs)
        return of_size + problem.weights.c3 * square / 2 + float(losses)

    def best_along(level: _Level, first: float = 0.0) -> tuple[float, Floats]:
        value, log_scale = _least_on_line(partial(merit, level=level), first)
        return value, math.exp(log_scale) * guess + level(math.exp(log_scale)) * corner

    found = [best_along(lambda a: 0.0)]
    if not problem.centered:
        # This line is straight only while b > 0, so its search starts there.
        found.append(best_along(lambda a: max(1 - a * turn, 0.0), -math.log(2 * max(turn, 0.5))))
        found += [best_along(lambda a: a)] if size.whole_matrix else []
    return min(found, key=lambda each: each[0])[1]


def _least_on_line(function: Callable[[float], float], at: float) -> tuple[float, float]:
    """Return the minimum and the minimiser of a function that falls and then rises.

    The search walks downhill from a point, and then halves its stride around the lowest one.
    """
    lowest, stride = function(at), _STRIDE
    for way in (-stride, stride):
        start = at
        while abs(at + way) <= _REACH and (value := function(at + way)) < lowest:
            lowest, at = value, at + way
        if at != start:
            break
    while (stride := stride / 2) >= _FINEST:
        for trial in (at - stride, at + stride):
            if (value := function(trial)) < lowest:
                lowest, at = value, trial
                break
    return lowest, at
