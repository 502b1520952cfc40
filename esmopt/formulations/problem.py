"""A formulation bound to data: the objective that solvers minimise."""

import copy
import inspect
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from esmopt._support.docstrings import documented
from esmopt._support.symmetric import divide_out
from esmopt._typing import Floats, HingeForm, Integers, Labels
from esmopt.formulations.given import read_matrix
from esmopt.formulations.step import SStep
from esmopt.geometry.any_loss import Penalty
from esmopt.geometry.coordinates import Coordinates
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.pairs import HingeWeights, Loss, Pairs
from esmopt.geometry.tiles import MIN_GROUP
from esmopt.geometry.whitening import shrunk_whitening, whitening
from esmopt.parts.losses import Hinge, LossTerm
from esmopt.parts.norms import FrobeniusNorm, NormTerm
from esmopt.parts.shapes import Shape
from esmopt.parts.sizes import SizeTerm
from esmopt.registry import redefined
from esmopt.solution import Weights

_REPLICATES = 12

_HARMLESS = frozenset({"ellipsoid", "estimate", "sample", "thinned"})
"""The methods that no objective or bound depends on. A change to any other may be a new problem."""


@documented()
@dataclass(frozen=True, eq=False)
class Problem:
    """The function of a homogeneous matrix S̃ that remains once α and the slacks are optimal.

    It is the paper's (12), with any loss and norm, and with cohesion::

        size(S̃) + c3 ‖S̃‖² / 2
            + c1 Σ loss(min q − 1)          over pairs of a positive and a negative row
            + c2 Σ loss(1 − q)              over rows
            + cohesion Σ loss(1 − min q)    over unordered pairs within a class

    Attributes
    ----------
    size, loss, norm : SizeTerm, LossTerm, NormTerm
        The terms.
    weights : Weights
        Their weights.
    pairs : Pairs
        The rows, and the sums over their segments.
    frame : Coordinates
        The coordinates of every matrix, which may be a kernel's, or span fewer dimensions than the
        user's columns.
    classes : array of shape (2,)
        The negative and the positive label.
    unit : float
        The size of a typical change in the objective, by which solvers scale it.
    centered : bool
        Whether the first line sees only the block F, and S̃ has rank at most n.
    rows : array or None
        The number in X of each point.
    unrotated : array or None
        The points in all columns, if `pairs` holds them in the coordinates of their span.
    shape : Shape or None
        The set that F must lie in. :meth:`objective` does not test it.
    inputs : array or None
        The user's row for each point, if `pairs` holds a kernel's features.
    """

    size: SizeTerm
    weights: Weights
    pairs: Pairs
    frame: Coordinates
    classes: Labels
    unit: float
    centered: bool = False
    loss: LossTerm = field(default_factory=Hinge)
    norm: NormTerm = field(default_factory=FrobeniusNorm)
    rows: Integers | None = None
    unrotated: Floats | None = None
    shape: Shape | None = None
    inputs: Floats | None = None

    @property
    def dimension(self) -> int:
        """The order of S̃."""
        return self.pairs.points.shape[1]

    @property
    def size_block(self) -> tuple[slice, slice]:
        """The part of S̃ that the size term sees."""
        return self.norm_block if self.size.whole_matrix else np.s_[1:, 1:]

    @property
    def norm_block(self) -> tuple[slice, slice]:
        """The part of S̃ that the norm sees."""
        return np.s_[1:, 1:] if self.centered else np.s_[:, :]

    def evaluate(self, matrix: Floats, smoothing: float = 0.0) -> Loss:
        """Return the objective, and its value and gradient with hinges rounded over a width.

        Parameters
        ----------
        smoothing : float
            That width.

        Returns
        -------
        Loss
            With the fields `value`, `smoothed` and `gradient`.
        """
        loss = self.pairs.loss(matrix, self.weights.hinges, smoothing, self.penalty)
        return self.rounded_regulariser(matrix, smoothing).plus(loss)

    def objective(self, matrix: Floats) -> float:
        """Return the objective.

        Returns
        -------
        float
        """
        return self.evaluate(matrix).value

    def regulariser(self, matrix: Floats) -> tuple[float, Floats]:
        """Return size(S̃) + c3 ‖S̃‖² / 2 and its gradient.

        Returns
        -------
        value : float
        gradient : array of the shape of `matrix`
        """
        block = matrix[self.norm_block]
        return self._with_norm(matrix, self.norm.value(block), self.norm.gradient(block))

    def rounded_regulariser(self, matrix: Floats, smoothing: float) -> Loss:
        """Return the regulariser, and its value and gradient with the norm's corners rounded."""
        if not (smoothing and self.norm.defines("rounded")) or "regulariser" in self.changes:
            value, gradient = self.regulariser(matrix)
            return Loss(value, value, gradient)
        block = matrix[self.norm_block]
        rounded, slope = self.norm.rounded(block, smoothing)
        smoothed, gradient = self._with_norm(matrix, rounded, slope)
        value = smoothed - self.weights.c3 * (rounded**2 - self.norm.value(block) ** 2) / 2
        return Loss(value, smoothed, gradient)

    def _with_norm(self, matrix: Floats, norm: float, slope: Floats) -> tuple[float, Floats]:
        size, size_gradient = self.size.evaluate(matrix[self.size_block])
        c3, gradient = self.weights.c3, np.zeros_like(matrix)
        np.multiply(slope, c3 * norm, out=gradient[self.norm_block])
        gradient[self.size_block] += size_gradient
        return size + c3 * norm**2 / 2 + self.constant, gradient

    def regulariser_expression(self, matrix: Any) -> Any:
        """Return :meth:`regulariser` as a CVXPY expression.

        Returns
        -------
        Expression
        """
        import cvxpy as cp

        # CVXPY forgets that a block or a product is semidefinite, which some of its atoms need.
        for_norm, for_size = (cp.psd_wrap(matrix[b]) for b in (self.norm_block, self.size_block))
        norm = self.weights.c3 * self.norm.squared_expression(for_norm) / 2
        return self.size.expression(for_size) + norm + self.constant

    @property
    def penalty(self) -> Penalty | HingeForm:
        """The loss as the pair loop takes it. The two hinges are compiled into the loop."""
        return self.loss.hinge_form or self.loss.rounded

    @cached_property
    def changes(self) -> frozenset[str]:
        """The methods and properties that a subclass has redefined, here or in its pairs."""
        if type(self) is Problem and type(self.pairs) is Pairs:
            return frozenset()
        of_pairs = {f"pairs.{name}" for name in redefined(self.pairs, Pairs)}
        return (redefined(self, Problem) - _HARMLESS) | of_pairs

    @cached_property
    def hinge_weights(self) -> Floats:
        """The weight of each hinge: the pairs in row-major order, then the rows."""
        weights = self.pairs.weights
        across = np.outer(*(weights[rows] for rows in self.pairs.classes))
        return np.append(self.weights.c1 * across, self.weights.c2 * weights)

    def cohesion(self, matrix: Floats) -> float:
        """Return the objective's last line, which is convex and has no α."""
        weights = HingeWeights(0.0, 0.0, self.weights.cohesion)
        return self.pairs.loss(matrix, weights, 0.0, self.penalty).value if weights.within else 0.0

    def excess(self, matrix: Floats, alphas: Floats) -> Floats:
        """Return :meth:`SStep.excess`."""
        return SStep(self, alphas).excess(matrix)

    def excess_gradient(self, multipliers: Floats, alphas: Floats) -> Floats:
        """Return the matrix of :meth:`SStep.plane`."""
        return SStep(self, alphas).plane(multipliers)[1]

    def plane(self, multipliers: Floats, alphas: Floats) -> tuple[float, Floats]:
        """Return :meth:`SStep.plane`."""
        return SStep(self, alphas).plane(multipliers)

    def step_objective(self, matrix: Floats, alphas: Floats) -> float:
        """Return :meth:`SStep.objective`."""
        return SStep(self, alphas).objective(matrix)

    def pull(self, matrix: Floats) -> float:
        """Return how fast the regulariser's terms change as `matrix` is scaled."""
        block = matrix[self.size_block]
        size = abs(float(np.vdot(self.size.evaluate(block)[1], block)))
        return size + self.weights.c3 * self.norm.value(matrix[self.norm_block]) ** 2

    def scale(self, matrix: Floats, value: float) -> float:
        """Return the denominator of relative errors: max(abs(value), 0.01 × :meth:`pull`).

        The second term guards against an objective that happens to be near 0.
        """
        return max(abs(value), 0.01 * self.pull(matrix), 1e-300)

    @cached_property
    def whitening(self) -> Floats:
        """The T for which the rows points · T have zero mean and unit covariance.

        Far rows do not count. A matrix Σ in those coordinates is S̃ = TΣTᵀ.
        """
        return whitening(self.pairs.bulk) if self.frame.is_affine else shrunk_whitening(self.pairs)

    def whiten(self, matrix: Floats) -> Floats:
        """Return the Σ of a matrix S̃."""
        return divide_out(self.whitening, matrix)

    def unwhiten(self, matrix: Floats) -> Floats:
        """Return the S̃ of a matrix Σ."""
        product = self.whitening @ matrix @ self.whitening.T
        return (product + product.T) / 2

    def sample(self, max_pairs: int, rng: np.random.Generator) -> "Problem":
        """Return a problem whose objective is an unbiased estimate of this one's."""
        return replace(self, pairs=self.pairs.sample(max_pairs, rng))

    def thinned(self, max_rows: int) -> "Problem":
        """Return the problem on at most `max_rows` rows of each class, which stand for all."""
        return replace(self, pairs=self.pairs.thinned(max_rows))

    def estimate(
        self, matrix: Floats, max_pairs: int, rng: np.random.Generator
    ) -> tuple[float, float]:
        """Estimate the objective from independent samples; return it and its standard error."""
        each = max(max_pairs // 4, MIN_GROUP**2)
        values = [self.sample(each, rng).objective(matrix) for _ in range(_REPLICATES)]
        return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(_REPLICATES))

    def changed(self, **fields: Any) -> Self:
        """Return a copy with other fields, which keeps whatever else a subclass has stored."""
        other = copy.copy(self)
        for name, member in inspect.getmembers_static(type(self)):
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        vars(other).update(fields)
        return other

    def in_all_columns(self) -> Self:
        """Return the same problem with the directions that no row has, if they were set apart."""
        if self.unrotated is None:
            return self
        frame = replace(self.frame.affine("span"), basis=None)
        pairs = replace(self.pairs, points=self.unrotated)
        return self.changed(frame=frame, pairs=pairs, unrotated=None)

    def read_matrix(self, given: Any, name: str) -> Floats:
        """Check a user's matrix, ellipsoid or solution, and return its S̃ in these coordinates."""
        return read_matrix(self, given, name)

    @property
    def user_rows(self) -> Floats:
        """Each point in the user's columns."""
        if self.inputs is not None:
            return self.inputs
        frame = self.frame.affine("row")
        return frame.origin + self.in_all_columns().pairs.points[:, 1:] * frame.scale

    def ellipsoid(self, matrix: Floats) -> Ellipsoid:
        """Return the ellipsoid of a matrix."""
        typical = 1 / self.pairs.mean_square_radius
        beyond = self.free_eigenvalue if self.frame.has_outside else 0.0
        if self.shape and self.frame.has_outside:
            beyond = self.shape.outside(matrix[1:, 1:], beyond)
        return Ellipsoid.in_frame(self.frame, matrix, beyond, typical)

    @cached_property
    def constant(self) -> float:
        """What the directions outside the frame's span add to the regulariser."""
        if not self.frame.n_dropped:
            return 0.0
        f = self.free_eigenvalue
        return self.frame.n_dropped * (self.size.value(np.array([f])) + self.weights.c3 * f**2 / 2)

    @cached_property
    def free_eigenvalue(self) -> float:
        """F's optimal eigenvalue along a direction that no row has: φ′(f) + c3 f = 0."""
        free = float(self.size.search_prox(np.zeros(1), 1 / self.weights.c3)[0])
        return max(free, self.shape.floor if self.shape else 0.0)
