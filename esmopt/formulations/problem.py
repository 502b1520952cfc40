"""A formulation bound to data: the objective that solvers minimise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from esmopt._typing import Floats, Labels
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.frame import Frame
from esmopt.geometry.pairs import Loss, Pairs
from esmopt.geometry.tiles import MIN_GROUP
from esmopt.sizes import SizeTerm
from esmopt.solution import Weights

_REPLICATES = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """The function of a homogeneous matrix S̃ that remains once α and the slacks are optimal::

        size(S̃) + c3 ‖S̃‖² / 2
            + c1 Σ max(0, min q − 1)          over pairs of a positive and a negative row
            + c2 Σ max(0, 1 − q)              over rows
            + cohesion Σ max(0, 1 − min q)    over unordered pairs within a class

    Matrices are in the coordinates of `frame`, which may span fewer dimensions than the user's
    columns. If `centered`, the first line sees only the block F, and S̃ has rank at most n.
    `unit` is the size of a typical change in the objective, by which solvers scale it.
    """

    size: SizeTerm
    weights: Weights
    pairs: Pairs
    frame: Frame
    classes: Labels
    unit: float
    centered: bool = False

    @property
    def dimension(self) -> int:
        """The order of S̃."""
        return self.pairs.points.shape[1]

    @property
    def size_block(self) -> tuple[slice, slice]:
        """The part of S̃ that the size term sees."""
        return self._norm_block if self.size.whole_matrix else np.s_[1:, 1:]

    @property
    def _norm_block(self) -> tuple[slice, slice]:
        return np.s_[1:, 1:] if self.centered else np.s_[:, :]

    def evaluate(self, matrix: Floats, smoothing: float = 0.0) -> Loss:
        """Return the objective, and its value and gradient with hinges rounded over a width."""
        loss = self.pairs.loss(matrix, self.weights.hinges, smoothing)
        value, gradient = self.regulariser(matrix)
        return Loss(value + loss.value, value + loss.smoothed, gradient + loss.gradient)

    def objective(self, matrix: Floats) -> float:
        """Return the objective."""
        return self.evaluate(matrix).value

    def regulariser(self, matrix: Floats) -> tuple[float, Floats]:
        """Return size(S̃) + c3 ‖S̃‖² / 2 and its gradient."""
        size, size_gradient = self.size.evaluate(matrix[self.size_block])
        block, gradient = matrix[self._norm_block], np.zeros_like(matrix)
        gradient[self._norm_block] = self.weights.c3 * block
        gradient[self.size_block] += size_gradient
        return size + self.weights.c3 * float(np.vdot(block, block)) / 2 + self.constant, gradient

    def regulariser_expression(self, matrix: Any) -> Any:
        """Return :meth:`regulariser` as a CVXPY expression."""
        import cvxpy as cp

        norm = self.weights.c3 * cp.sum_squares(matrix[self._norm_block]) / 2
        return self.size.expression(matrix[self.size_block]) + norm + self.constant

    @cached_property
    def hinge_weights(self) -> Floats:
        """The weight of each hinge: the pairs in row-major order, then the rows."""
        weights = self.pairs.weights
        across = np.outer(*(weights[rows] for rows in self.pairs.classes))
        return np.append(self.weights.c1 * across, self.weights.c2 * weights)

    def excess(self, matrix: Floats, alphas: Floats) -> Floats:
        """Return the argument of each hinge at fixed α, in the order of :attr:`hinge_weights`."""
        on_segments, on_rows = self.pairs.forms(matrix, alphas)
        return np.append(on_segments - 1, 1 - on_rows)

    def excess_gradient(self, multipliers: Floats, alphas: Floats) -> Floats:
        """Return the gradient in S̃ of multipliers · excess: Σ λ ppᵀ − Σ μ x̃x̃ᵀ."""
        on_segments = multipliers[: alphas.size].reshape(alphas.shape)
        return self.pairs.moment(alphas, on_segments, -multipliers[alphas.size :])

    def step_objective(self, matrix: Floats, alphas: Floats) -> float:
        """Return the objective at fixed α, which an S-step minimises."""
        hinges = np.maximum(self.excess(matrix, alphas), 0)
        return self.regulariser(matrix)[0] + float(self.hinge_weights @ hinges)

    def sample(self, max_pairs: int, rng: np.random.Generator) -> "Problem":
        """Return a problem whose objective is an unbiased estimate of this one's."""
        return replace(self, pairs=self.pairs.sample(max_pairs, rng))

    def estimate(
        self, matrix: Floats, max_pairs: int, rng: np.random.Generator
    ) -> tuple[float, float]:
        """Estimate the objective from independent samples; return it and its standard error."""
        each = max(max_pairs // 4, MIN_GROUP**2)
        value = self.regulariser(matrix)[0]
        samples = (self.pairs.sample(each, rng) for _ in range(_REPLICATES))
        values = [value + pairs.loss(matrix, self.weights.hinges, 0.0).value for pairs in samples]
        return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(_REPLICATES))

    def ellipsoid(self, matrix: Floats) -> Ellipsoid:
        """Return the ellipsoid of a matrix."""
        return Ellipsoid.in_frame(
            self.frame, matrix, self._free_eigenvalue, 1 / self.pairs.mean_square_radius
        )

    @cached_property
    def constant(self) -> float:
        """What the directions outside the frame's span add to the regulariser."""
        if not self.frame.n_dropped:
            return 0.0
        f = self._free_eigenvalue
        return self.frame.n_dropped * (self.size.value(np.array([f])) + self.weights.c3 * f**2 / 2)

    @cached_property
    def _free_eigenvalue(self) -> float:
        """F's optimal eigenvalue along a direction that no row has: φ′(f) + c3 f = 0."""

        def slope(log_f: float) -> float:
            f = np.exp([log_f])
            with np.errstate(over="ignore", divide="ignore"):
                return float(np.tanh(self.size.gradient(f) / (self.weights.c3 * f) + 1)[0])

        if not self.frame.n_dropped or slope(-150) >= 0:
            return 0.0
        return float(np.exp(brentq(slope, -150, 150)))
