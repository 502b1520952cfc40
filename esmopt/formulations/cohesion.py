"""Cohesion in a conic program: one small second-order cone for each pair within a class.

With a = q(x), b = q(z) and k = x̃ᵀS̃z̃, min q ≥ c says that [[a − c, k − c], [k − c, b − c]] is
copositive. That holds exactly when some u has ‖(2u, a − b)‖ ≤ a + b − 2c and k − c + u ≥ 0.
"""

from typing import Any

import numpy as np

from esmopt._typing import Floats, Mask
from esmopt.geometry.pair_loop import lowest_forms
from esmopt.geometry.pairs import Pairs, map_points


def form_expression(matrix: Any, left: Floats, right: Floats) -> Any:
    """Return xᵀ · matrix · z for each two rows x and z, as a CVXPY expression."""
    import cvxpy as cp

    return np.einsum("pi,pj->pij", left, right).reshape(len(left), -1) @ cp.vec(matrix, order="C")


class Cohesion:
    """The segments within the classes, and the weight of each one's loss."""

    def __init__(self, pairs: Pairs, weight: float) -> None:
        none = np.empty(0, dtype=np.int64)
        self._points, (self._i, self._j) = (
            pairs.points,
            pairs.within_classes() if weight else (none,) * 2,
        )
        self.weights = pairs.within_weights(weight) if weight else np.empty(0)

    def excess(self, matrix: Floats) -> Floats:
        """Return 1 − min q for each segment."""
        mapped, forms = map_points(self._points, matrix)
        crosses = np.einsum("ij,ij->i", mapped[self._i], self._points[self._j])
        return (
            1 - lowest_forms(forms[self._i], forms[self._j], crosses) if len(crosses) else crosses
        )

    def terms(
        self, loss: Any, variable: Any, root: Floats, kept: Mask | slice = slice(None)
    ) -> tuple[Any, list[Any]]:
        """Return the cost of the `kept` segments at S̃ = root · variable · rootᵀ, and its cones."""
        import cvxpy as cp

        i, j, points = self._i[kept], self._j[kept], self._points @ root
        if not len(i):
            return 0.0, []
        # With the rows' forms as variables of their own, each cone has few entries.
        forms, (c, u) = cp.Variable(len(points)), (cp.Variable(len(i)) for _ in range(2))
        a, b, k = forms[i], forms[j], form_expression(variable, points[i], points[j])
        cones = [
            forms == form_expression(variable, points, points),
            cp.SOC(a + b - 2 * c, cp.vstack([2 * u, a - b])),
            k - c + u >= 0,
        ]
        return self.weights[kept] @ loss.expression(1 - c), cones
