"""The base class of formulations, and the variant that joins one to a solver."""

from dataclasses import field
from typing import Any, ClassVar, Self, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from esmopt._typing import Floats, Integers, Labels
from esmopt.checks import (
    check_classes_weighted,
    check_labels,
    check_number,
    check_points,
    check_row_weights,
)
from esmopt.errors import IncompatibleError, InputError, TooLargeError
from esmopt.formulations.problem import Problem
from esmopt.formulations.weights import Weight, check_weight, resolve_weight, unit_weights
from esmopt.geometry.frame import Frame
from esmopt.geometry.pairs import Pairs
from esmopt.registry import Part
from esmopt.sizes import NegativeTrace, SizeTerm
from esmopt.solution import Solution, Weights


class SolverRole(Part):
    """What a formulation asks of a solver. :class:`esmopt.Solver` implements it."""

    kind: ClassVar[str] = "solver"

    def refusal(self, formulation: "Formulation") -> str | None:
        """Return why this solver cannot work with `formulation`, or None if it can."""
        raise NotImplementedError

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        """Return why a problem is too large and what to do instead, or None if it is not."""
        return None

    def solve(
        self, formulation: "Formulation", problem: Problem, warm_start: Solution | None
    ) -> Solution:
        """Solve a formulation that is bound to data."""
        raise NotImplementedError


class Formulation(Part):
    """A training problem. Calling this base class builds a :class:`CompactFormulation`.

    A weight given as a number is the paper's weight on the paper's sum. Left out, it gets a
    default that scales with the data, and :class:`Auto` gives a multiple of that default.

    Parameters
    ----------
    size : SizeTerm or str
    c1 : float, Auto or None
        Weight on segments between the classes that miss the ellipsoid.
    c2 : float, Auto or None
        Weight on rows inside the ellipsoid.
    c3 : float, Auto or None
        Weight on half the squared Frobenius norm. It must be positive.
    cohesion : float or Auto
        Weight on segments within a class that cross the ellipsoid. The paper has no such term.
    standardize : bool
        State the problem in columns of zero mean and unit variance. False is the paper's model.
    ridge : float
        A multiple of the identity added to the solved matrix, which bounds the ellipsoid.
    normalize : bool
        Divide the solved matrix by its first entry s. This gives a different, non-empty set.
    """

    kind: ClassVar[str] = "formulation"
    structures: ClassVar[frozenset[str]] = frozenset()
    """What solvers may rely on: ``"conic"``, ``"alternating"`` or ``"factored"``."""
    default_multiples: ClassVar[Weights] = Weights(1.0, 1.0, 1.0, 1.0, 1.0)
    """The default weights, as multiples of those that balance the size term."""
    centered: ClassVar[bool] = False
    uses_span: ClassVar[bool] = True

    size: SizeTerm = field(default=NegativeTrace(), kw_only=False)
    c1: Weight = None
    c2: Weight = None
    c3: Weight = None
    cohesion: Weight = 0.0
    standardize: bool = True
    ridge: float = 0.0
    normalize: bool = False

    def __new__(cls, *_: Any, **__: Any) -> Self:
        concrete = cls.registered()["compact"] if cls is Formulation else cls
        return object.__new__(concrete)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", SizeTerm.resolve(self.size))
        for name in Weights._fields:
            check_weight(name, getattr(self, name, None), positive=name == "c3")
        check_number("ridge", self.ridge)

    @overload
    def solve(self, solver: SolverRole | str) -> "Variant": ...

    @overload
    def solve(
        self,
        solver: SolverRole | str,
        X: ArrayLike,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        warm_start: Solution | None = None,
    ) -> Solution: ...

    def solve(
        self,
        solver: SolverRole | str,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        **options: Any,
    ) -> "Solution | Variant":
        """Solve on data, as :meth:`Variant.fit` does. Without data, return the variant."""
        variant = Variant(self, SolverRole.resolve(solver))
        if X is None and y is None and not options:
            return variant
        if X is None or y is None:
            raise InputError("Pass both X and y to solve now, or only the solver to get a Variant.")
        return variant.fit(X, y, **options)

    @property
    def extras(self) -> frozenset[str]:
        """The options in use that a solver must declare support for."""
        return frozenset({"cohesion"} if resolve_weight(self.cohesion, 1.0) else ())

    def bind(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Problem:
        """Check the data and return the problem that a solver sees."""
        points, classes, weights, positives, negatives = _two_classes(X, y, sample_weight)
        order = np.append(positives, negatives)
        points, weights = points[order], weights[order]
        frame = Frame.identity(points.shape[1])
        frame = Frame.standard(points, weights) if self.standardize else frame
        frame = frame.spanning(points) if self.uses_span else frame
        pairs = Pairs(frame.embed(points)[0], weights, len(positives))
        balanced = unit_weights(self.size, pairs, self.centered)
        unit = balanced.c2 * float(weights.sum())
        return Problem(
            self.size,
            self._weights(balanced, len(points)),
            pairs,
            frame,
            classes,
            unit,
            self.centered,
        )

    def _weights(self, balanced: Weights, n_rows: int) -> Weights:
        defaults = np.multiply(balanced, self.default_multiples).tolist()
        given = (getattr(self, name, 0.0) for name in Weights._fields)
        return Weights(
            *(resolve_weight(w, d, n_rows) for w, d in zip(given, defaults, strict=True))
        )

    def adjust(self, matrix: Floats) -> Floats:
        """Apply `ridge` and `normalize` to a solved matrix."""
        matrix = matrix + self.ridge * np.eye(len(matrix))
        if self.normalize and matrix[0, 0] <= 1e-12 * matrix.trace():
            raise InputError(
                "normalize=True divides by s, which came out as zero. Add a ridge such as 1e-6."
            )
        return matrix / matrix[0, 0] if self.normalize else matrix


class Variant(Part):
    """A formulation and a solver that are known to work together.

    Raises
    ------
    IncompatibleError
        With the reason, and the solvers that do work.
    """

    kind: ClassVar[str] = "variant"

    formulation: Formulation = field(kw_only=False)
    solver: SolverRole = field(kw_only=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "formulation", Formulation.resolve(self.formulation))
        object.__setattr__(self, "solver", SolverRole.resolve(self.solver))
        if reason := self.solver.refusal(self.formulation):
            solvers = SolverRole.registered().values()
            working = [s.__name__ for s in solvers if not s().refusal(self.formulation)]
            advice = f"Use {' or '.join(working)}." if working else "No registered solver can."
            raise IncompatibleError(
                f"{type(self.solver).__name__} cannot solve {self.formulation}: {reason}. {advice}"
            )

    @classmethod
    def resolve(cls, part: Self | str) -> Self:
        """Return `part` itself, or the variant named by a label such as ``compact/box/bundle``."""
        if isinstance(part, cls):
            return part
        if not isinstance(part, str) or part.count("/") != 2:
            raise InputError(
                f"{part!r} is not a variant. Write formulation/size/solver, as in "
                "'compact/trace/bundle', or pass formulation.solve(solver)."
            )
        formulation, size, solver = part.split("/")
        return cast(Self, Formulation.resolve(formulation).replace(size=size).solve(solver))

    @property
    def label(self) -> str:
        """The short names of the parts, as ``formulation/size/solver``."""
        return f"{self.formulation.name}/{self.formulation.size.name}/{self.solver.name}"

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        warm_start: Solution | None = None,
    ) -> Solution:
        """Solve on data.

        Parameters
        ----------
        X : array of shape (rows, columns)
        y : array of shape (rows,)
            Two labels. The later one in sorted order is the positive class.
        sample_weight : array of shape (rows,), optional
            A row of weight k counts as k rows; a pair weighs the product of its rows' weights.
        warm_start : Solution, optional
            Start from its ellipsoid. It may come from other rows, weights or another variant.
        """
        points, _, _, positives, negatives = _two_classes(X, y, sample_weight)
        n_pairs, n_dimensions = len(positives) * len(negatives), points.shape[1]
        if self.formulation.uses_span:
            n_dimensions = min(n_dimensions, len(positives) + len(negatives))
        if reason := self.solver.too_large(n_pairs, n_dimensions):
            raise TooLargeError(
                f"{n_pairs:,} pairs in {n_dimensions:,} dimensions are too large for "
                f"{type(self.solver).__name__}: {reason}."
            )
        problem = self.formulation.bind(points, y, sample_weight)
        return self.solver.solve(self.formulation, problem, warm_start)


def _two_classes(
    X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[Floats, Labels, Floats, Integers, Integers]:
    """Return the checked rows, classes and weights, and the weighted rows of either class."""
    points = check_points(X)
    classes, codes = check_labels(y, len(points))
    if len(classes) > 2:
        raise InputError(
            f"y has {len(classes)} classes, but one ellipsoid separates two. "
            "Pass two classes, or use ESMClassifier."
        )
    weights = check_row_weights(sample_weight, len(points))
    check_classes_weighted(classes, codes, weights)
    positives, negatives = (np.flatnonzero((codes == code) & (weights > 0)) for code in (1, 0))
    return points, classes, weights, positives, negatives
