"""The Lagrangian term of a shape: a linear function that is at most 0 on every feasible matrix."""

import numpy as np

from esmopt._support.symmetric import EPSILON
from esmopt.bounds.enclosure import Enclosure
from esmopt.bounds.hinges import Plane
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal

_ROUNDINGS = 16
"""A shape's projection of an n × n matrix is taken to be as accurate as 16·n operations on its
largest entry or floor, as that by an eigendecomposition is."""


def plane_of_shape(problem: Problem, normal: Normal) -> Plane:
    """Return ⟨U, P⟩ − ⟨U, F⟩, where P is the projection of a point Z and U a multiple of P − Z.

    Every member F of a convex set has ⟨P − Z, F − P⟩ ≥ 0.
    """
    assert problem.shape is not None
    point = (normal.point + normal.point.T) / 2
    nearest, size = problem.shape.project(point), np.abs(point).max() + problem.shape.floor
    member = Enclosure(nearest, np.full(point.shape, _ROUNDINGS * len(point) * EPSILON * size))
    multiplier = (member - point) * normal.length
    padded = Enclosure(np.pad(multiplier.mid, (1, 0)), np.pad(multiplier.radius, (1, 0)))
    return Plane(multiplier.dot(member), -padded)
