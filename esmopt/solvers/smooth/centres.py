"""Trial moves of a free centre, which an S-step holds fixed.

The rows' hinges are concave in the centre. The gradient in the centre can therefore vanish at a
saddle point, such as the middle of the rows. Only a move of some length lowers the objective there.
"""

from collections.abc import Iterator

import numpy as np

from esmopt._support.symmetric import balanced_factor
from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.formulations.scaling import centring

_LENGTHS = np.outer([1, -1], [0.03, 0.1, 0.3, 0.6, 0.9, 1.0]).ravel()
"""The lengths of the moves, as fractions of the ellipsoid's radius in their direction."""


def moved_centres(problem: Problem, matrix: Floats) -> Iterator[Floats]:
    """Yield the same ellipsoid, moved along the axes on which the rows spread least and most."""
    if not problem.centered:
        return
    # In these coordinates the ellipsoid is the unit ball.
    factor = centring(problem, matrix)[:, 1:] @ balanced_factor(matrix[1:, 1:])
    images = problem.pairs.points @ factor
    axes = np.linalg.eigh(images.T * problem.pairs.weights @ images)[1].T
    for axis in axes[np.unique([0, len(axes) - 1])]:
        for length in _LENGTHS:
            moved = factor.copy()
            moved[0] += length * axis
            yield moved @ moved.T
