"""The base class of formulations."""

import inspect
from dataclasses import field, replace
from functools import partial
from itertools import accumulate
from typing import Any, ClassVar, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_classes, check_count, check_number, column_names
from esmopt._support.docstrings import documented, untyped_signature
from esmopt._support.symmetric import is_definite
from esmopt._typing import Floats
from esmopt.errors import IncompatibleError, InputError, SolverError, warn
from esmopt.formulations.class_weight import ClassWeight, checked_class_weight, class_factors
from esmopt.formulations.classes import loss_for, refusal_of_classes
from esmopt.formulations.features import Features, choose_coordinates
from esmopt.formulations.given import in_features_of, read_matrix
from esmopt.formulations.problem import Problem
from esmopt.formulations.span import in_span, is_separable
from esmopt.formulations.variant import SolverRole, Variant, naming_nan
from esmopt.formulations.weights import (
    Weight,
    check_weight,
    resolve_weight,
    stiffened,
    unit_weights,
)
from esmopt.geometry.pairs import Pairs
from esmopt.parts.kernels import Kernel
from esmopt.parts.losses import Hinge, LossTerm
from esmopt.parts.norms import FrobeniusNorm, NormTerm
from esmopt.parts.shapes import Shape
from esmopt.parts.sizes import NegativeTrace, SizeTerm
from esmopt.registry import Part
from esmopt.solution import Solution, Weights


def _show_fields(kind: Any) -> None:
    """Make help() show the fields, and not the signature of `__new__`."""
    fields = list(inspect.signature(kind.__init__).parameters.values())[1:]
    kind.__signature__ = untyped_signature(fields)


class Formulation(Part):
    """A training problem: an objective with its parts and weights.

    ``Formulation(...)`` builds a :class:`CompactFormulation`, the paper's main model. Its unknown
    is a positive semidefinite matrix S̃. With x̃ = (1, x) and the quadratic form q(x) = x̃ᵀS̃x̃,
    the ellipsoid is the set where q(x) ≤ 1. The objective is::

        size(S̃) + c3 ‖S̃‖² / 2
            + c1 Σ loss(min q − 1)          over pairs of rows from different classes
            + c2 Σ loss(1 − q)              over rows
            + cohesion Σ loss(1 − min q)    over unordered pairs within a class

    Here min q is the least value of q on the segment between the two rows.

    The paper has two classes. With more, the compact and midpoint formulations put one ellipsoid
    between all of them.

    A weight that is given as a number multiplies its sum as it is, as in the paper. A weight that
    is None gets a default that scales with the data, and ``Auto(k)`` is k times that default.

    Parameters
    ----------
    size : SizeTerm or str
        The term that keeps the ellipsoid small: "trace", "logdet", "box" or your own.
    c1 : float, Auto or None
        The weight on segments between the classes that miss the ellipsoid.
    c2 : float, Auto or None
        The weight on rows inside the ellipsoid.
    c3 : float, Auto or None
        The weight on half the squared norm of S̃. It must be positive.
    cohesion : float or Auto
        The weight on segments within a class that cross the ellipsoid. The paper has no such term.
    loss : LossTerm or str
        The cost of each violation: "hinge", "squared-hinge" or your own.
    norm : NormTerm or str
        The norm of S̃: "frobenius", "spectral", "nuclear" or your own.
    standardize : bool
        Scale each column to zero mean and unit variance before stating the problem. The result is
        still reported in your coordinates. False is the paper's model.
    ridge : float
        Add this multiple of the identity to S̃ after solving, which makes the ellipsoid bounded.
    normalize : bool
        Divide S̃ by its top left entry s after solving. This is the paper's remedy for an empty
        ellipsoid, and it changes the set.
    kernel : Kernel, str, callable or None
        Fit the ellipsoid in a kernel's feature space, which makes the border curved: "rbf", "poly",
        "linear", "learned", a :class:`Kernel`, or a function k(A, B). The first three keep sparse
        rows sparse. With `standardize`, the columns are standardised before the kernel is applied,
        and the features are centred. The objective omits a constant: the regulariser on the
        directions outside the span of the training rows.
    landmarks : int or None
        Use the kernel's Nyström approximation on this many rows. None uses the exact kernel
        up to 3,000 rows, and 300 landmarks for more. The midpoint formulation with the nuclear norm
        is exact up to 10,000 rows, and then takes 1,000 landmarks.
    shape : Shape, str or None
        A constraint on F, the quadratic block of S̃: "diagonal", "ball", "bounded" or your own.
    stiffness : float
        A factor on c1, c2 and cohesion together. Like C in an SVM, a larger value fits the training
        rows more closely.
    class_weight : dict, "balanced" or None
        A factor on the sample weight of each row, by its label. "balanced" gives all classes the
        same total weight, which keeps the rule from giving up a rare class.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    sections 1 to 3.

    Examples
    --------
    >>> from esmopt import BoxSize, BundleSolver, datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> solution = Formulation(size=BoxSize()).solve(BundleSolver(), X, y)
    >>> print(solution.status, solution.matrix.shape)
    converged (3, 3)
    """

    kind: ClassVar[str] = "formulation"
    structures: ClassVar[frozenset[str]] = frozenset()
    """The properties of the problem that a solver may rely on. ``"conic"``: ``program`` states it
    in CVXPY. ``"alternating"``: it is convex in S̃ at fixed α. ``"factored"``: it can be minimised
    over L, where S̃ = LLᵀ. ``"convex"``: the objective is convex in S̃."""
    default_multiples: ClassVar[Weights] = Weights(1.0, 1.0, 1.0, 1.0, 1.0)
    """The default weights, as multiples of the weights that balance the size term."""
    centered: ClassVar[bool] = False

    takes_many_classes: ClassVar[bool] = False
    """Whether one ellipsoid can lie between more than two classes. It is False in a subclass that
    overrides `bind` or `program`, unless that subclass sets it."""
    minds_unbounded: ClassVar[bool] = True
    """Whether an infinite axis gives the status ``unbounded``."""
    fixed_alpha: ClassVar[float | None] = None
    """The position α at which each segment between the classes is evaluated. None means at the
    point where q is least."""
    uses_span: ClassVar[bool] = True
    """Whether :meth:`bind` may state the problem in the span of the rows, which is faster on wide
    data. It is False in a subclass that overrides `bind` or `program`, unless that subclass sets
    it."""
    weighs_span: ClassVar[bool] = True
    """Whether the default weights scale with the dimension of the rows' span (True), or with the
    number of columns (False)."""

    size: SizeTerm = field(default=NegativeTrace(), kw_only=False)
    c1: Weight = None
    c2: Weight = None
    c3: Weight = None
    cohesion: Weight = 0.0
    loss: LossTerm = field(default=Hinge())
    norm: NormTerm = field(default=FrobeniusNorm())
    standardize: bool = True
    ridge: float = 0.0
    normalize: bool = False
    kernel: Kernel | None = None
    landmarks: int | None = None
    shape: Shape | None = None
    stiffness: float = 1.0
    class_weight: ClassWeight = None

    def __new__(cls, *_: Any, **__: Any) -> Self:
        concrete = cls.registered()["compact"] if cls is Formulation else cls
        return object.__new__(concrete)

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__(name)
        _show_fields(cls)
        if vars(cls).keys() & {"bind", "program"}:
            for promise in {"uses_span", "takes_many_classes"} - vars(cls).keys():
                setattr(cls, promise, False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", SizeTerm.resolve(self.size))
        object.__setattr__(self, "loss", LossTerm.resolve(self.loss))
        object.__setattr__(self, "norm", NormTerm.resolve(self.norm))
        for name in Weights._fields:
            check_weight(name, getattr(self, name, None), positive=name == "c3")
        check_number("ridge", self.ridge)
        check_number("stiffness", self.stiffness, positive=True)
        object.__setattr__(self, "class_weight", checked_class_weight(self.class_weight))
        if self.landmarks is not None:
            check_count("landmarks", self.landmarks)
        if self.shape is not None:
            object.__setattr__(self, "shape", Shape.resolve(self.shape))
        if self.kernel is not None:
            object.__setattr__(self, "kernel", Kernel.resolve(self.kernel))
            self._check_kernel()

    def _check_kernel(self) -> None:
        """Raise if a part depends on the directions outside the span of the kernel's features."""
        if self.norm.schatten == 1:
            if other := self.shape if self.size.trace_slope else self.size:
                raise IncompatibleError(
                    f"The {other.kind} {other!r} cannot be combined with a kernel and the nuclear "
                    "norm: it wants a positive eigenvalue in each of infinitely many directions, "
                    "and their sum is infinite. Use NegativeTrace and no shape, or FrobeniusNorm."
                )
        elif self.norm.schatten != 2 or not self.size.is_separable:
            part = self.size if self.norm.schatten == 2 else self.norm
            raise IncompatibleError(
                f"The {part.kind} {part!r} cannot be combined with a kernel, which needs a "
                "regulariser that is a sum over the eigenvalues of F. Use FrobeniusNorm and a "
                "built-in size term, or NuclearNorm, or leave out the kernel."
            )
        if self.shape and not self.shape.is_isotropic:
            raise IncompatibleError(
                f"The shape {self.shape!r} cannot be combined with a kernel: it depends on the "
                "columns of X, and the kernel's features are not those columns. Use Ball or "
                "Bounded, or leave out the kernel."
            )

    @overload
    def solve(self, solver: SolverRole | str) -> Variant[Self]: ...

    @overload
    def solve(
        self,
        solver: SolverRole | str,
        X: ArrayLike,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        warm_start: Solution | ArrayLike | None = None,
    ) -> Solution: ...

    def solve(
        self,
        solver: SolverRole | str,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        **options: Any,
    ) -> Solution | Variant[Self]:
        """Solve the problem on X and y. Without them, return a :class:`Variant` to fit later.

        Parameters
        ----------
        solver : Solver or str
            The solver, or its name: "smooth", "bundle", "gauss-seidel", "global" or "direct".
        **options : dict
            `sample_weight` and `warm_start`, as in :meth:`Variant.fit`.

        Returns
        -------
        Solution or Variant
        """
        variant = Variant(self, SolverRole.resolve(solver))
        if X is None and y is None and not options:
            return variant
        if X is None or y is None:
            raise InputError("Pass both X and y to solve now, or only the solver to get a Variant.")
        return variant.fit(X, y, **options)

    def objective(
        self,
        matrix: ArrayLike | Solution,
        X: ArrayLike,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the objective of any matrix on some data, comparable with ``solution.objective``.

        Parameters
        ----------
        matrix : array of shape (columns + 1, columns + 1), Ellipsoid or Solution
            S̃ in the coordinates of X, like :attr:`Solution.matrix`. For :class:`ConvexFormulation`
            it is taken as G⁻¹, and the objective is minimised over S̃ ⪰ G⁻¹. With a kernel, pass a
            solution that was fitted on the same rows.

        Returns
        -------
        float
            The objective. It is infinite if the size term is infinite, or if the matrix violates
            the shape or the constraints of ``hard=True``.
        """
        problem = self.bind(X, y, sample_weight).in_all_columns()
        with naming_nan(problem):
            problem = in_features_of(problem, matrix)
            stated = read_matrix(problem, matrix, "matrix", must_be_exact=True)
            if problem.shape and not problem.shape.contains(stated[1:, 1:]):
                return np.inf
            value = self._objective(problem, stated)
            if np.isnan(value):
                raise SolverError("The objective is NaN at this matrix.")
        return value

    def _objective(self, problem: Problem, matrix: Floats) -> float:
        if not self.scores_matrix:
            raise InputError(
                f"{type(self).__name__} defines its objective in program(), which may have "
                "variables other than the matrix, so a matrix alone cannot be scored. Solve the "
                "formulation, and read solution.objective."
            )
        # A solver's objective stays finite at a singular F, so that a line search can turn back.
        block = matrix[problem.size_block]
        with np.errstate(divide="ignore"):
            is_barrier = self.size.defines("value") and self.size.value(np.zeros(1)) == np.inf
        return np.inf if is_barrier and not is_definite(block) else problem.objective(matrix)

    @property
    def extras(self) -> frozenset[str]:
        """The options in use that not every solver supports: "cohesion", "shape" and "hard"."""
        used = {"cohesion": resolve_weight(self.cohesion, 1.0), "shape": self.shape}
        return frozenset(name for name, value in used.items() if value)

    @property
    def scores_matrix(self) -> bool:
        """Whether :meth:`Problem.objective` is its objective. If not, only `program` defines it.

        :meta private:
        """
        return "conic" not in self.structures or "convex" in self.structures

    @property
    def is_hard(self) -> bool:
        """Whether the constraints on pairs and rows must hold exactly, with no slack.

        :meta private:
        """
        return "hard" in self.extras

    @property
    def is_relaxation(self) -> bool:
        """Whether this is the paper's convex SDP (11), whose unknowns are S̃ and G.

        :meta private:
        """
        return False

    @property
    def works_in_span(self) -> bool:
        """Whether the problem is stated in the span of the rows.

        The other directions are then solved in closed form, which needs a regulariser that is a sum
        over the eigenvalues, or that depends on the trace alone.

        :meta private:
        """
        is_of_trace = self.norm.schatten == 1 and bool(self.size.trace_slope)
        is_of_trace &= self.shape is None and not self.ridge
        return self.uses_span and (is_of_trace or is_separable(self.size, self.norm, self.shape))

    def bind(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Problem:
        """Check the data, and return the :class:`~esmopt.formulations.Problem` for a solver.

        The problem is in the solver's coordinates, which are usually standardised. To score a
        matrix in your own coordinates, use :meth:`objective`.

        Returns
        -------
        Problem
        """
        points, classes, weights, members = check_classes(X, y, sample_weight, self._keeps_sparse)
        if len(classes) > 2 and not self.takes_many_classes:
            raise refusal_of_classes(type(self).__name__, len(classes))
        order, counts = np.concatenate(members), list(map(len, members))
        points, codes = points[order], np.repeat(np.arange(len(classes))[::-1], counts)
        factors, of_copies = class_factors(self.class_weight, classes, codes, weights[order])
        labelled = classes[codes], weights[order]
        weights = weights[order] * factors[codes]
        if self.landmarks is not None and self.kernel is None:
            message = "landmarks approximates a kernel, and there is none, so it has no effect."
            warn(UserWarning(f'{message} Add kernel="rbf", or leave out landmarks.'))
        frame, embedded = choose_coordinates(points, weights, labelled, _features_of(self))
        alphas = None if self.fixed_alpha is None else np.full((1, 1), self.fixed_alpha)
        frame = frame.named(column_names(X))
        pairs = Pairs(
            embedded,
            weights,
            tuple(accumulate(counts[:-1])),
            alphas=alphas,
            copy_weights=tuple(of_copies[::-1].tolist()),
        )
        unweighted = Problem(
            size=self.size,
            weights=Weights(0.0, 0.0, 1.0),
            pairs=pairs,
            frame=frame,
            classes=classes,
            unit=1.0,
            centered=self.centered,
            loss=loss_for(self.loss, len(classes)),
            norm=self.norm,
            rows=order,
            shape=self.shape,
            inputs=None if self.kernel is None else points,
        )
        if self.works_in_span and self.norm.schatten == 1:
            # Its default weights follow the number of columns, and so come first.
            return in_span(with_weights(self, unweighted))
        return with_weights(self, in_span(unweighted) if self.works_in_span else unweighted)

    @property
    def _is_convex(self) -> bool:
        """Whether every local optimum is global: it is convex in S̃, or is the convex SDP."""
        return "convex" in self.structures or self.is_relaxation

    @property
    def _keeps_sparse(self) -> bool:
        """Whether sparse rows stay sparse. A subclass's own `bind` is given dense ones."""
        return (
            self.kernel is not None
            and self.kernel._takes_sparse
            and type(self).bind is Formulation.bind
        )

    def _without_copies(self, problem: Problem) -> Problem:
        """Return a problem in which no row stands for several equal ones, whatever its weight."""
        problem = problem.changed(pairs=replace(problem.pairs, copy_weights=np.inf))
        counts_rows = any(
            getattr(getattr(self, name, 0), "halved_at", 0) for name in Weights._fields
        )
        return with_weights(self, problem) if counts_rows else problem

    def _balanced(self, problem: Problem) -> Weights:
        """Return the weights that `default_multiples` multiplies."""
        return unit_weights(problem, self.weighs_span and is_separable(self.size, self.norm))

    def _weights(self, balanced: Weights, n_rows: float) -> Weights:
        defaults = np.multiply(balanced, self.default_multiples).tolist()
        given = (getattr(self, name, 0.0) for name in Weights._fields)
        return Weights(*map(partial(resolve_weight, n_rows=n_rows), given, defaults))

    def adjust(self, matrix: Floats) -> Floats:
        """Apply `ridge` and `normalize` to a solved matrix."""
        matrix = matrix + self.ridge * np.eye(len(matrix))
        if self.normalize and matrix[0, 0] <= 1e-12 * matrix.trace():
            raise InputError(
                "normalize=True divides the matrix by its top left entry s, which is zero in "
                "this solution. Add a ridge such as 1e-6."
            )
        matrix = matrix / matrix[0, 0] if self.normalize else matrix
        is_moved = self.ridge or self.normalize
        if self.shape and is_moved and not self.shape.contains(matrix[1:, 1:]):
            raise InputError(
                f"ridge or normalize moves the matrix out of the shape {self.shape!r}. Leave out "
                "that option, or leave out the shape."
            )
        return matrix


def with_weights(formulation: Formulation, problem: Problem) -> Problem:
    """Return a problem with the formulation's weights for its rows."""
    balanced, weights = formulation._balanced(problem), problem.pairs.weights
    chosen = stiffened(
        formulation._weights(balanced, float(problem.pairs.copies.sum())), formulation.stiffness
    )
    return problem.changed(weights=chosen, unit=balanced.c2 * float(weights.sum()))


def allows_low_rank(formulation: Formulation) -> bool:
    """Tell whether the problem is convex, and no size term, shape or ridge needs a full rank."""
    is_free = formulation.shape is None and not formulation.ridge
    return "convex" in formulation.structures and is_free and bool(formulation.size.trace_slope)


def has_low_rank(formulation: Formulation) -> bool:
    """Tell whether the optimum has a low rank, as it does with −tr and the nuclear norm."""
    return allows_low_rank(formulation) and formulation.norm.schatten == 1


def _features_of(formulation: Formulation) -> Features:
    settings = formulation.standardize, formulation.kernel, formulation.landmarks
    is_nuclear = formulation.norm.schatten == 1
    return Features(*settings, formulation.centered, is_nuclear, has_low_rank(formulation))


_show_fields(Formulation)
documented()(Formulation)
Formulation.__new__.__wrapped__ = Formulation.__init__  # type: ignore[attr-defined]
