"""A convex quadratic that lies below the regulariser, wherever the optimum can be.

Log det and box size flatten out as F grows, so their curvature counts only under a *ceiling*: a
number that no eigenvalue of F exceeds in any matrix as good as the best one known.
"""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats
from esmopt.bounds.regulariser import constant, least_cost, least_regulariser
from esmopt.formulations import Problem

_ROUNDING = 1e-12
"""Covers the relative error of a closed formula of a few thousand operations."""


@dataclass(frozen=True, eq=False)
class Paraboloid:
    """The quadratic value + ⟨gradient, Δ⟩ + Σ curvatureᵢⱼ Δᵢⱼ² / 2, where Δ = S̃ − centre.

    Its matrices are in the coordinates `rotation`ᵀ · S̃ · `rotation`, in which the size term's
    block of the centre is diagonal. `magnitude` is the sum of the absolute values of the terms in
    `value`, for the bound on rounding errors.
    """

    rotation: Floats
    centre: Floats
    value: float
    gradient: Floats
    curvature: Floats
    magnitude: float

    def at(self, matrix: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient at a matrix."""
        move = matrix - self.centre
        slope = self.gradient + self.curvature * move
        return self.value + float(np.vdot(self.gradient + slope, move)) / 2, slope


def paraboloid_below(problem: Problem, matrix: Floats, ceiling: float) -> Paraboloid:
    """Return a quadratic that touches the regulariser at `matrix`, and is below it elsewhere.

    That holds for all matrices with F ⪯ ceiling · I. A user's size term is replaced by its tangent,
    which is weaker and needs only convexity.
    """
    block, c3, rotation = problem.size_block, problem.weights.c3, np.eye(problem.dimension)
    f, rotation[block] = np.linalg.eigh(matrix[block])
    f, centre = np.maximum(f, 1e-15 * f[-1] + 1e-100), rotation.T @ matrix @ rotation
    centre = (centre + centre.T) / 2
    centre[block] = np.diag(f)
    gradient, curvature = c3 * centre, np.full_like(centre, c3)
    gradient[block] += np.diag(problem.size.gradient(f))
    if (bend := problem.size.curvature(f, ceiling)) is not None:
        curvature[block] += bend
    norm, outside = c3 * np.sum(centre**2) / 2, constant(problem).lower
    terms = np.append(problem.size.values(f[:, None]), [norm, outside])
    magnitude = np.abs(terms).sum() + f @ np.abs(problem.size.gradient(f))
    return Paraboloid(rotation, centre, terms.sum(), gradient, curvature, magnitude)


def has_curvature(problem: Problem) -> bool:
    """Tell whether a lower ceiling gives a better paraboloid."""
    return problem.size.curvature(np.ones(1), 2.0) is not None


def first_ceiling(problem: Problem, objective: float) -> float:
    """Return an eigenvalue past which the regulariser alone exceeds `objective`."""
    c3, least, low = problem.weights.c3, least_cost(problem), problem.free_eigenvalue
    floor = least_regulariser(problem)
    room = max(objective - floor, 0.0) + _ROUNDING * (abs(objective) + abs(floor))

    def is_too_dear(f: float) -> bool:
        size, norm = float(problem.size.value(np.array([f]))), c3 * f**2 / 2
        return size + norm - _ROUNDING * (abs(size) + norm) > least + room

    # The norm alone proves this much. The cost is convex, so any f that is too dear proves more.
    high = 1.001 * (low + float(np.sqrt(2 * room / c3)))
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if is_too_dear(middle) else (middle, high)
    return float(high)
