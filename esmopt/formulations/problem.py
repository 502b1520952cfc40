"""A formulation bound to data: the objective that solvers minimise."""

import copy
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from esmopt._support.docstrings import documented
from esmopt._support.symmetric import EPSILON, divide_out
from esmopt._typing import Floats, HingeForm, Integers, Labels
from esmopt.data.coordinates import Coordinates
from esmopt.data.tiles import MIN_GROUP
from esmopt.data.whitening import DampedWhitening, whitening
from esmopt.formulations.given import read_matrix
from esmopt.formulations.step import SStep
from esmopt.geometry.any_loss import Penalty
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.pairs import HingeWeights, Loss, Pairs, map_points
from esmopt.parts.losses import Hinge, LossTerm
from esmopt.parts.norms import FrobeniusNorm, NormTerm
from esmopt.parts.shapes import Shape
from esmopt.parts.sizes import SizeTerm
from esmopt.registry import redefined
from esmopt.solution import Weights

_REPLICATES = 12

_KERNEL_DAMPING = 0.01
"""The fraction of the total variance that whitening adds to that of each of a kernel's features."""

_HARMLESS = frozenset({"ellipsoid", "estimate", "loads", "rounding_error", "sample", "thinned"})
"""The methods that no objective or bound depends on. Overriding any other may change the
problem."""


@documented(
    smoothing="float: The width over which a kink is smoothed. 0 is no smoothing.",
    alphas="array of shape (positive rows, negative rows): The position α on each segment.",
    multipliers="array: A Lagrange multiplier for each entry of `hinge_weights`.",
    value="float: The objective at `matrix`.",
    max_pairs="int: About how many pairs to draw, between the classes and within each.",
    max_rows="int: The most rows to keep of each class.",
    rng="Generator: The source of the random sample.",
    given="array, Ellipsoid or Solution: The matrix, in the user's coordinates.",
    name="str: The name of that argument, for error messages.",
    **{"**fields": "dict: The new values, by field name."},
)
@dataclass(frozen=True, eq=False)
class Problem:
    """A formulation that is bound to data: the function of S̃ that a solver minimises.

    :meth:`Formulation.bind` builds it. It is the paper's (12) with the positions α and the slacks
    at their optimum, for any loss and norm, and with cohesion::

        size(S̃) + c3 ‖S̃‖² / 2
            + c1 Σ loss(min q − 1)          over pairs of rows from different classes
            + c2 Σ loss(1 − q)              over rows
            + cohesion Σ loss(1 − min q)    over unordered pairs within a class

    The first line is the regulariser. Every matrix that its methods take or return is in the
    coordinates of `frame`.

    Attributes
    ----------
    size, loss, norm : SizeTerm, LossTerm, NormTerm
        The formulation's parts.
    weights : Weights
        The weights c1, c2, c3 and cohesion, as numbers.
    pairs : Pairs
        The training rows (1, x) in these coordinates, sorted from the last label to the first. It
        computes the sums over their segments.
    frame : Coordinates
        The map from the user's columns to these coordinates. It may standardise the columns, apply
        a kernel, or keep only the span of the rows.
    classes : array of shape (classes,)
        The labels in sorted order. Of two, the second is the positive class.
    unit : float
        A typical change in the objective. Solvers divide the objective by it.
    centered : bool
        True for the centered formulation. The regulariser then depends only on the block F, and S̃
        is singular.
    rows : array or None
        The index in X of each row of `pairs`.
    unrotated : array or None
        The rows in all columns, if `pairs` holds them in the coordinates of their span.
    shape : Shape or None
        The set that F must lie in. :meth:`objective` does not test it.
    inputs : array or None
        The rows in the user's columns, if `pairs` holds a kernel's features.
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
    _setup_seconds: float = 0.0

    @property
    def dimension(self) -> int:
        """The number of rows of S̃, which is the number of coordinates plus 1."""
        return self.pairs.points.shape[1]

    @property
    def size_block(self) -> tuple[slice, slice]:
        """The index of the block of S̃ that the size term depends on."""
        return self.norm_block if self.size.whole_matrix else np.s_[1:, 1:]

    @property
    def norm_block(self) -> tuple[slice, slice]:
        """The index of the block of S̃ that the norm depends on."""
        return np.s_[1:, 1:] if self.centered else np.s_[:, :]

    def evaluate(self, matrix: Floats, smoothing: float = 0.0) -> Loss:
        """Return the exact objective, and the value and gradient of a smoothed objective.

        Parameters
        ----------
        smoothing : float
            The width of the interval over which each hinge's kink is smoothed. 0 is no smoothing.

        Returns
        -------
        Loss
            A named tuple of the exact `value`, the `smoothed` value, and the `gradient` of the
            smoothed value with respect to S̃.
        """
        loss = self.pairs.loss(matrix, self.weights.hinges, smoothing, self.penalty)
        return self.rounded_regulariser(matrix, smoothing).plus(loss)

    def objective(self, matrix: Floats) -> float:
        """Return the exact objective at a matrix.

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
        if self.norm.schatten == 2:
            return self._with_norm(matrix, float(np.vdot(block, block)), block)
        norm = self.norm.value(block)
        return self._with_norm(matrix, norm**2, norm * self.norm.gradient(block))

    def rounded_regulariser(self, matrix: Floats, smoothing: float) -> Loss:
        """Return the regulariser as :meth:`evaluate` would, with the norm's kinks smoothed."""
        if not (smoothing and self._rounds_norm):
            value, gradient = self.regulariser(matrix)
            return Loss(value, value, gradient)
        block = matrix[self.norm_block]
        rounded, slope = self.norm.rounded(block, smoothing)
        smoothed, gradient = self._with_norm(matrix, rounded**2, rounded * slope)
        value = smoothed - self.weights.c3 * (rounded**2 - self.norm.value(block) ** 2) / 2
        return Loss(value, smoothed, gradient)

    @cached_property
    def _rounds_norm(self) -> bool:
        return self.norm.defines("rounded") and "regulariser" not in self.overrides

    def _with_norm(self, matrix: Floats, square: float, slope: Floats) -> tuple[float, Floats]:
        """Return the regulariser and its gradient, given ‖S̃‖² and the gradient of ‖S̃‖² / 2."""
        c3, gradient = self.weights.c3, np.zeros(matrix.shape, matrix.dtype)
        np.multiply(slope, c3, out=gradient[self.norm_block])
        block = self.size_block
        if (linear := self.size.trace_slope) is None:
            size, size_gradient = self.size.evaluate(matrix[block])
            gradient[block] += size_gradient
        else:
            first, stride = block[0].start or 0, len(matrix) + 1
            size = linear * float(matrix[block].trace())
            gradient.ravel()[first * stride :: stride] += linear
        return size + c3 * square / 2 + self.constant, gradient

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
        """The loss as the pair loop takes it: a built-in hinge's settings, or a function."""
        return self.loss.hinge_form or self.loss.rounded

    @cached_property
    def overrides(self) -> frozenset[str]:
        """The names of the methods and properties that a subclass overrides, here or in `pairs`."""
        if type(self) is Problem and type(self.pairs) is Pairs:
            return frozenset()
        of_pairs = {f"pairs.{name}" for name in redefined(self.pairs, Pairs)}
        return (redefined(self, Problem) - _HARMLESS) | of_pairs

    @property
    def changes(self) -> frozenset[str]:
        """The same as :attr:`overrides`, under its released name.

        :meta private:
        """
        return self.overrides

    @cached_property
    def hinge_weights(self) -> Floats:
        """The weight of each loss: the pairs in row-major order, and then the rows."""
        weights = self.pairs.weights
        across = np.outer(*(weights[rows] for rows in self.pairs.sides)) * self.pairs.is_across
        return np.append(self.weights.c1 * across, self.weights.c2 * weights)

    def cohesion(self, matrix: Floats) -> float:
        """Return the objective's cohesion term, which is convex in S̃."""
        weights = HingeWeights(0.0, 0.0, self.weights.cohesion)
        return self.pairs.loss(matrix, weights, 0.0, self.penalty).value if weights.within else 0.0

    def excess(self, matrix: Floats, alphas: Floats) -> Floats:
        """Return each constraint's violation at fixed α, in the order of `hinge_weights`."""
        return SStep(self, alphas).excess(matrix)

    def excess_gradient(self, multipliers: Floats, alphas: Floats) -> Floats:
        """Return the gradient in S̃ of multipliers · :meth:`excess`."""
        return SStep(self, alphas).plane(multipliers)[1]

    def plane(self, multipliers: Floats, alphas: Floats) -> tuple[float, Floats]:
        """Return the c and C for which multipliers · :meth:`excess` equals c + ⟨C, S̃⟩."""
        return SStep(self, alphas).plane(multipliers)

    def step_objective(self, matrix: Floats, alphas: Floats) -> float:
        """Return the objective at fixed α: that of an S-step, the paper's (13)."""
        return SStep(self, alphas).objective(matrix)

    def pull(self, matrix: Floats) -> float:
        """Return the regulariser's slope under scaling: \\|⟨∇size, S̃⟩\\| + c3 ‖S̃‖².

        Those are the rates at which its two terms change as S̃ is multiplied by a factor near 1.
        """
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
        """The matrix T for which the rows ``pairs.points @ T`` have zero mean and unit covariance.

        Extreme outliers are left out of the mean and covariance. A matrix Σ in the whitened
        coordinates is S̃ = TΣTᵀ.
        """
        if self.frame.is_affine:
            return whitening(self.pairs.bulk)
        damping = _KERNEL_DAMPING * self.pairs.mean_square_radius
        return DampedWhitening.of(self.pairs, damping, rotates=False).times(np.eye(self.dimension))

    def whiten(self, matrix: Floats) -> Floats:
        """Convert a matrix S̃ to whitened coordinates: Σ = T⁻¹S̃T⁻ᵀ."""
        return divide_out(self.whitening, matrix)

    def unwhiten(self, matrix: Floats) -> Floats:
        """Convert a matrix Σ back from whitened coordinates: S̃ = TΣTᵀ."""
        product = self.whitening @ matrix @ self.whitening.T
        return (product + product.T) / 2

    def sample(self, max_pairs: int, rng: np.random.Generator) -> "Problem":
        """Return the problem on a random sample of the pairs. Its objective is unbiased."""
        return replace(self, pairs=self.pairs.sample(max_pairs, rng))

    def thinned(self, max_rows: int) -> "Problem":
        """Return the problem on evenly spaced rows, reweighted to stand for all rows."""
        return replace(self, pairs=self.pairs.thinned(max_rows))

    def estimate(
        self, matrix: Floats, max_pairs: int, rng: np.random.Generator
    ) -> tuple[float, float]:
        """Return an estimate of the objective from samples of pairs, and its standard error."""
        each = max(max_pairs // 4, MIN_GROUP**2)
        values = [self.sample(each, rng).objective(matrix) for _ in range(_REPLICATES)]
        return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(_REPLICATES))

    def changed(self, **fields: Any) -> Self:
        """Return a copy with some fields replaced. It keeps any attributes of a subclass."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        vars(other).update(fields)
        return other

    def in_all_columns(self) -> Self:
        """Return the same problem in all columns, if it is stated in the span of the rows."""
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
        """The rows of `pairs`, in the user's columns."""
        if self.inputs is not None:
            return self.inputs
        frame = self.frame.affine("row")
        return frame.origin + self.in_all_columns().pairs.points[:, 1:] * frame.scale

    def ellipsoid(self, matrix: Floats) -> Ellipsoid:
        """Return the :class:`~esmopt.Ellipsoid` of a matrix, which takes the user's columns."""
        typical = 1 / self.pairs.mean_square_radius
        beyond = self.free_eigenvalue if self.frame.has_outside else 0.0
        if self.shape and self.frame.has_outside:
            beyond = self.shape.outside(matrix[1:, 1:], beyond)
        return Ellipsoid.in_frame(self.frame.explicit, matrix, beyond, typical)

    @cached_property
    def constant(self) -> float:
        """The regulariser's value on the directions outside the span of the rows."""
        if not self.frame.n_dropped:
            return 0.0
        f = self.free_eigenvalue
        return self.frame.n_dropped * (self.size.value(np.array([f])) + self.weights.c3 * f**2 / 2)

    @cached_property
    def free_eigenvalue(self) -> float:
        """F's optimal eigenvalue on a direction outside the rows' span: φ′(f) + c3 f = 0."""
        if self.norm.schatten == 1:
            return 0.0  # the trace is worth more inside the span
        free = float(self.size.search_prox(np.zeros(1), 1 / self.weights.c3)[0])
        return max(free, self.shape.floor if self.shape else 0.0)

    def loads(self, matrix: Floats, c1: float, c2: float) -> Floats:
        """Return an upper bound on the sum of the slopes of each row's losses. It is deprecated.

        :meta private:
        """
        _deprecated("loads", "Solution.support() has the multiplier of each loss")
        return self._loads(matrix, c1, c2)

    def rounding_error(self, matrix: Floats) -> float:
        """Estimate the rounding error of the objective without cohesion. It is deprecated.

        :meta private:
        """
        _deprecated("rounding_error", "Solution.lower_bound accounts for rounding errors itself")
        # No form on a segment has larger terms than those at its two ends together.
        terms = 1 + map_points(np.abs(self.pairs.points), np.abs(matrix))[1]
        hinges = self._loads(matrix, self.weights.c1, self.weights.c2) @ terms
        block = matrix[self.size_block]
        size, size_slope = self.size.evaluate(block)
        roots = np.sqrt(np.abs(block.diagonal()))
        total = hinges + roots @ np.abs(size_slope) @ roots + abs(size)
        total += self.pull(matrix) + abs(self.constant)
        return 8 * (self.dimension + 10) * EPSILON * float(total)

    def _loads(self, matrix: Floats, c1: float, c2: float) -> Floats:
        pairs, highest = self.pairs, map_points(self.pairs.points, matrix)[1].max()
        others = pairs.by_class(pairs.other_weights)
        steepest = self.loss.gradient(np.array([highest + 1, 2.0]))
        return pairs.weights * (c1 * steepest[0] * others + c2 * steepest[1])


def _deprecated(method: str, instead: str) -> None:
    message = f"Problem.{method} is deprecated: no solver uses it, and {instead}."
    warnings.warn(message, DeprecationWarning, stacklevel=3)
