"""Further starts for ``hard=True``, whose first S-step is infeasible unless its α are good."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import linprog

from esmopt._typing import Floats
from esmopt.geometry.pairs import Pairs
from esmopt.parts.losses import Hinge
from esmopt.solvers.base import Solver
from esmopt.solvers.run import Run

_STIFFNESSES, _STRICT = (1e2, 1e5), Hinge(margin=0.01)
"""The soft problems whose optima are starts for ``hard=True``: the total weight of each sum of
losses, as a multiple of the size term's, and the loss."""


def other_positions(run: Run) -> Iterator[Floats]:
    """Yield more α at which all constraints may hold: on a hyperplane, then near soft optima."""
    problem = run.problem
    if (crossings := _hyperplane_crossings(problem.pairs)) is not None:
        yield crossings
    positive, negative = problem.pairs.class_weights
    smooth: Any = Solver.resolve("smooth")
    for stiffness in _STIFFNESSES:
        total = stiffness * problem.unit
        c1, c2 = total / (positive * negative), total / (positive + negative)
        # The margin keeps the optimum from the constant form q = 1, which has no other loss.
        soft = problem.changed(weights=problem.weights._replace(c1=c1, c2=c2), loss=_STRICT)
        if run.seconds_left <= 0 or not (soft.shape is None or soft.shape.offers("factor")):
            return
        found = smooth.descend(Run(run.formulation, soft, None, run.seconds_left))
        yield problem.pairs.closest(found.matrix)


def _hyperplane_crossings(pairs: Pairs) -> Floats | None:
    """Return the α at which each segment crosses a separating hyperplane, or None if none exists.

    A thin ellipsoid along that hyperplane contains all those points.
    """
    signs = np.repeat([1.0, -1.0], pairs.counts)
    margins = signs[:, None] * pairs.points
    # The weights are u − v with u, v ≥ 0, and a least 1-norm gives a wide margin.
    result = linprog(np.ones(2 * margins.shape[1]), np.hstack([-margins, margins]), -(signs**2))
    if not result.success:
        return None
    normal = np.subtract(*np.split(result.x, 2))
    return pairs.closest(np.outer(normal, normal))
