"""The midpoint formulation's variables, if F has a least eigenvalue φ and no pattern.

The form is then ‖Lᵀx̃‖² + φ‖x − γ‖², for any factor L and any point γ. Every feasible matrix has
such a form, with its own centre for γ.
"""

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss
from esmopt.solvers.factored.principal import PrincipalFactor

_CENTRE_UNIT = 0.3
"""The scale of γ's variables. The first row of V can also move the centre, and does that in fewer
steps: at the scale 1, a kernel's problem takes twice as many."""


class FlooredFactor(PrincipalFactor):
    """The point is V, followed by a multiple of −√φ·γ along the principal axes."""

    def __init__(self, problem: Problem, floor: float) -> None:
        super().__init__(problem)
        # The second term's factor has this diagonal, below a first row that holds the centre.
        self._radii = np.sqrt(floor) / self._change.scales[1:, 0]

    def matrix(self, point: Floats) -> Floats:
        return self._unwhitened(self._whitened_at(point.astype(float)))

    def evaluate(self, point: Floats, width: float) -> tuple[Floats | None, Loss]:
        problem, pairs, change = self.problem, self._pairs[point.dtype], self._change
        matrix = self._unwhitened(whitened := self._whitened_at(point))
        base = problem.rounded_regulariser(matrix, width)
        slope = change.transposed_times(change.transposed_times(base.gradient).T)
        total = pairs.loss(whitened, problem.weights.hinges, width, problem.penalty)
        total = total.plus(base._replace(gradient=slope.astype(point.dtype, copy=False)))
        (factor, centre), slope = self._split(point), 2 * total.gradient
        on_centre = slope[0, 0] * centre + slope[0, 1:] * self._radii.astype(point.dtype)
        total = total._replace(gradient=np.append(slope @ factor, _CENTRE_UNIT * on_centre))
        return matrix if pairs is self._whitened else None, total

    def residual(self, point: Floats, gradient: Floats) -> Floats:
        count = self.problem.dimension**2
        return super().residual(point[:count], gradient[:count])

    def data_start(self, rng: np.random.Generator | None = None) -> Floats:
        return np.append(super().data_start(), np.zeros(self.problem.dimension - 1))

    def warm_start(self, matrix: Floats) -> Floats:
        whitened = self._whitened_matrix(matrix)
        lifted = whitened[1:, 1:] + 1e-12 * np.diag(whitened.diagonal()[1:])
        centre = np.linalg.solve(lifted, whitened[0, 1:]) * self._radii
        return np.append(self._lifted_factor(whitened - self._ball(centre)), centre / _CENTRE_UNIT)

    def _split(self, point: Floats) -> tuple[Floats, Floats]:
        count = self.problem.dimension**2
        return point[:count].reshape(self._layout), _CENTRE_UNIT * point[count:]

    def _ball(self, centre: Floats) -> Floats:
        """Return the whitened matrix of the form φ‖x − γ‖²."""
        ball = np.diag(np.append(centre @ centre, self._radii**2).astype(centre.dtype))
        ball[0, 1:] = ball[1:, 0] = centre * self._radii
        return ball

    def _whitened_at(self, point: Floats) -> Floats:
        factor, centre = self._split(point)
        return factor @ factor.T + self._ball(centre)

    def _unwhitened(self, whitened: Floats) -> Floats:
        half = self._change.times(self._change.times(whitened).T) / 2
        return half + half.T
