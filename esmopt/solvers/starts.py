"""Starting matrices, built from the data and scaled to the weights."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit

from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.formulations.feasible import feasible

_Level = Callable[[float], float]

_MAX_ROWS = 60
_REACH = 32.0
"""Scales are searched between e⁻³² and e³², which is 14 orders of magnitude either way."""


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
    linear, c3, signed_forms = problem.size.trace_slope, problem.weights.c3, signs * forms
    squared, trace = float(np.vdot(guess, guess)), float(guess[problem.size_block].trace())

    def merit(log_scale: float, level: _Level) -> float:
        a = math.exp(log_scale)
        b = level(a)
        if linear is not None and problem.norm.schatten == 2 and not problem.centered:
            square = a * a * squared + b * (2 * a * guess[0, 0] + b)
            total = linear * (a * trace + b * problem.size.whole_matrix) + c3 * square / 2
        elif problem.size.whole_matrix:
            total = problem.regulariser(a * guess + b * corner)[0]
        else:
            norm = problem.norm.value((a * guess + b * corner)[problem.norm_block])
            total = problem.size.value(a * eigenvalues) + c3 * norm**2 / 2
        total += float(weights @ problem.loss.value(a * signed_forms + (b - 1) * signs))
        return math.asinh(1e12 * total / problem.unit)

    def best_along(level: _Level) -> tuple[float, Floats]:
        middle = min(np.linspace(-_REACH, _REACH, 11), key=lambda at: merit(at, level))
        bounds = (middle - _REACH / 5, middle + _REACH / 5)
        best = minimize_scalar(merit, bounds=bounds, args=(level,), options={"xatol": 0.03})
        return best.fun, math.exp(best.x) * guess + level(math.exp(best.x)) * corner

    levels: list[_Level] = [lambda a: 0.0]
    if not problem.centered:
        levels.append(lambda a: max(1 - a * turn, 0.0))
        levels += [lambda a: a] if problem.size.whole_matrix else []
    return min(map(best_along, levels), key=lambda found: found[0])[1]
