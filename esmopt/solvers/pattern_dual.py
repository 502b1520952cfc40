"""Minimising the regulariser plus a linear term, where F has a linear pattern or a floor.

Without the constraint S̃ ⪰ 0, the entries s and t and the block F separate. F is then a function of
the eigenvalues of its restricted slope, so it has the pattern. That F is semidefinite, and what is
left of the constraint, s ≥ tᵀF⁻¹t, has a multiplier of rank one: Y = vvᵀ.
"""

from functools import partial

import numpy as np
from scipy.optimize import brentq

from esmopt._support.deadline import check_clock
from esmopt._typing import Floats
from esmopt.descent.quasi_newton import lbfgs
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal
from esmopt.solvers.duality import Least

_STEPS = 3
"""The most L-BFGS steps on v. Near an optimum its first guess is already good enough."""


def has_pattern_dual(problem: Problem) -> bool:
    """Tell whether the problem has such a shape, and a size term that treats F on its own."""
    separates = not problem.size.whole_matrix or problem.size.trace_slope is not None
    is_pattern = problem.shape is not None and problem.shape.offers("factor")
    return is_pattern and separates and not problem.centered


def least_in_pattern(problem: Problem, linear: Floats, near: Floats, enough: float) -> Least:
    """Estimate the minimum from below. The search ends once it is known to be `enough`, or not."""
    linear = linear.copy()
    linear[0, 0] += (problem.size.trace_slope or 0.0) * problem.size.whole_matrix
    at, start = partial(_least_at, problem, linear), _first_root(problem, linear, near)
    best, scale = at(start), float(np.linalg.norm(start))
    if best.value >= enough or not scale > 0:
        return best
    # Each step is scaled by the curvature of the terms in s and t.
    unit, first = scale**4 / problem.weights.c3, best

    def loss(point: Floats) -> tuple[float, Floats]:
        nonlocal best
        found = first if np.array_equal(point, start / scale) else at(scale * point)
        best = found if found.value > best.value else best
        return (first.value - found.value) / unit, 2 * scale**2 * found.matrix @ point / unit

    lbfgs(loss, start / scale, _STEPS, lambda _: best.value >= enough)
    return best


def _first_root(problem: Problem, linear: Floats, near: Floats) -> Floats:
    """Return the v that is optimal if F stays at that of `near`.

    With y = v₀², the centre is (c3·F + y)⁻¹ times the slope in t, and y makes S̃ singular.
    """
    c3, (f, vectors) = problem.weights.c3, np.linalg.eigh(near[1:, 1:])
    f, slopes = np.maximum(f, 0), linear[0, 1:] @ vectors

    def surplus(log: float) -> float:
        y = np.exp(log)
        return float((y - linear[0, 0]) / c3 - f @ (slopes / (c3 * f + y)) ** 2)

    top = np.log(2 * (abs(linear[0, 0]) + np.linalg.norm(slopes)) + 1e-100)
    if not surplus(top - 40) < 0 < surplus(top):
        return np.zeros(len(linear))
    y = np.exp(brentq(surplus, top - 40, top))
    return np.sqrt(y) * np.append(1.0, vectors @ (slopes / (c3 * f + y)))


def _least_at(problem: Problem, linear: Floats, root: Floats) -> Least:
    """Return the dual's value at Y = root · rootᵀ, with the multiplier of the shape."""
    check_clock()
    assert problem.shape is not None
    c3, shape, linear = problem.weights.c3, problem.shape, linear - np.outer(root, root)
    slopes, vectors = np.linalg.eigh(shape.restrict(linear[1:, 1:]))
    f = np.maximum(problem.size.nearest(-slopes / c3, 1 / c3), max(shape.floor, 1e-100))
    matrix = -linear / c3
    value = problem.constant - c3 * (matrix[0] @ matrix[0] - matrix[0, 0] ** 2 / 2)
    value += problem.size.value(f) + f @ (slopes + c3 * f / 2)
    matrix[1:, 1:] = block = (vectors * f) @ vectors.T
    multiplier = linear[1:, 1:] + (vectors * (problem.size.gradient(f) + c3 * f)) @ vectors.T
    return Least(float(value), matrix, f, vectors, Normal.near(block, multiplier))
