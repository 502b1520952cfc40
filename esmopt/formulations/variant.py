"""A variant joins a formulation to a solver. This module also has the interface of solvers."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_two_classes, column_names
from esmopt._support.docstrings import documented
from esmopt.errors import IncompatibleError, InputError, SolverError, TooLargeError, one_of
from esmopt.formulations.path import grid_points, solve_in_turn
from esmopt.formulations.problem import Problem
from esmopt.formulations.span import in_span, is_separable
from esmopt.registry import Part, kind_of
from esmopt.solution import Solution

_Formulation = TypeVar("_Formulation", bound=Any)
"""The type of a variant's formulation. It has no bound, because `Formulation` imports this
module."""


@documented()
class SolverRole(Part):
    """What a formulation needs from a solver. :class:`esmopt.Solver` implements this interface."""

    kind: ClassVar[str] = "solver"

    def refusal(self, formulation: Any) -> str | None:
        """Return the reason why this solver cannot solve `formulation`, or None if it can."""
        raise NotImplementedError

    def ignored_change(self, problem: Problem) -> str | None:
        """Return why this solver cannot solve a subclass of `Problem`, or None if it can.

        A solver refuses a subclass that overrides a method which the solver does not call, because
        it would then minimise another objective than the subclass defines.
        """
        return None

    def refusal_of(self, formulation: Any, problem: Problem) -> str | None:
        """Return why this solver cannot solve the problem from ``formulation.bind``, or None.

        :meta private:
        """
        return self.ignored_change(problem)

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        """Return why a problem of this size is too large for the solver, or None if it is not.

        Parameters
        ----------
        n_pairs : int
            The number of pairs of a positive and a negative row.
        n_dimensions : int
            The dimension of the rows' span.

        Returns
        -------
        str or None
            The reason, and what to do instead. It becomes part of a `TooLargeError`.
        """
        return None

    def too_large_for(self, formulation: Any, n_pairs: int, n_dimensions: int) -> str | None:
        """Return :meth:`too_large`. Override this if the limit depends on the formulation.

        :meta private:
        """
        return self.too_large(n_pairs, n_dimensions)

    def solve(
        self, formulation: Any, problem: Problem, warm_start: Solution | ArrayLike | None
    ) -> Solution:
        """Solve a formulation's problem and return the solution, for :meth:`Variant.fit`."""
        raise NotImplementedError


@documented()
class Variant(Generic[_Formulation], Part):
    """A formulation together with a solver that can solve it.

    ``formulation.solve(solver)`` returns one when it is given no data. Call :meth:`fit` or
    :meth:`path` on it.

    Parameters
    ----------
    formulation : Formulation or str
        The training problem, or its name.
    solver : Solver or str
        The solver, or its name.

    Raises
    ------
    IncompatibleError
        If the solver cannot solve the formulation. The message gives the reason, and names the
        solvers that can.
    """

    kind: ClassVar[str] = "variant"

    formulation: _Formulation = field(kw_only=False)
    solver: SolverRole = field(kw_only=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "formulation", kind_of("formulation").resolve(self.formulation))
        object.__setattr__(self, "solver", SolverRole.resolve(self.solver))
        if reason := self.solver.refusal(self.formulation):
            raise self._refused(reason, lambda solver: solver.refusal(self.formulation))

    @classmethod
    def resolve(cls, part: Self | str) -> Self:
        """Return `part` itself, or the variant named by a label such as ``compact/box/bundle``.

        Parameters
        ----------
        part : Variant or str
            A variant, or its label.

        Returns
        -------
        Variant
        """
        if isinstance(part, cls):
            return part
        if not isinstance(part, str) or part.count("/") != 2:
            raise InputError(
                f"{part!r} is not a variant. Write formulation/size/solver, as in "
                "'compact/trace/bundle', or pass formulation.solve(solver)."
            )
        formulation, size, solver = part.split("/")
        sized = kind_of("formulation").resolve(formulation).replace(size=size)
        return cast(Self, sized.solve(solver))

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
        warm_start: Solution | ArrayLike | None = None,
    ) -> Solution:
        """Solve the formulation on X and y.

        Parameters
        ----------
        sample_weight : array of shape (rows,), optional
            A row of weight k counts as k rows; a pair weighs the product of its rows' weights.
        warm_start : Solution, Ellipsoid or array of shape (columns + 1, columns + 1), optional
            The point to start from. It may be a solution for other rows, other weights or another
            variant. A matrix must be in the coordinates of X, like :attr:`Solution.matrix`.

        Returns
        -------
        Solution
        """
        points, _, _, positives, negatives = check_two_classes(X, y, sample_weight)
        n_pairs, n_rows = len(positives) * len(negatives), len(positives) + len(negatives)
        formulation, n_columns = self.formulation, points.shape[1]
        # Binding wide data takes time, so what cannot fit in any coordinates is refused first.
        fewest = min(n_columns, n_rows) if formulation.weighs_span else n_columns
        self._check_size(n_pairs, 1 if formulation.kernel else fewest)
        problem = formulation.bind(points, y, sample_weight)
        if names := column_names(X):
            problem = problem.changed(frame=problem.frame.named(names))
        is_stock = formulation.scores_matrix and not problem.overrides
        if (
            is_stock
            and not formulation.uses_span
            and is_separable(problem.size, problem.norm, problem.shape)
        ):
            problem = in_span(problem)
        return self._solved(problem, warm_start)

    def _solved(self, problem: Problem, warm_start: Solution | ArrayLike | None) -> Solution:
        """Solve the formulation's problem, unless the solver cannot take it."""
        self._check_size(math.prod(problem.pairs.counts), problem.dimension - 1)
        if reason := self.solver.refusal_of(self.formulation, problem):
            raise self._refused(
                reason,
                lambda s: s.refusal(self.formulation) or s.refusal_of(self.formulation, problem),
            )
        with naming_nan(problem):
            solution = self.solver.solve(self.formulation, problem, warm_start)
        return replace(solution, variant=self.label)

    def path(
        self, X: ArrayLike, y: ArrayLike, settings: Any, *, sample_weight: ArrayLike | None = None
    ) -> list[Solution]:
        """Solve the formulation at every point of a grid of settings.

        Each solve is warm-started from the most similar one that is done, and each kernel matrix is
        factorised only once. Each solution has its own status.

        Parameters
        ----------
        settings : dict or list of dict
            A grid, as for scikit-learn's ``ParameterGrid``. A key is a field of the formulation,
            such as ``stiffness`` or ``kernel__gamma``. For a field of the solver, write
            ``solver__max_iter``.

        Returns
        -------
        list of Solution
            In the order of ``ParameterGrid(settings)``.

        Examples
        --------
        >>> from esmopt import MidpointFormulation, datasets
        >>> variant = MidpointFormulation(kernel="rbf").solve("smooth")
        >>> solutions = variant.path(*datasets.make_toy("moons", 40), {"stiffness": [0.1, 1, 10]})
        >>> [solution.gap <= 0.001 for solution in solutions]
        [True, True, True]
        """
        variants = [self.replace(**point) for point in grid_points(settings)]
        return solve_in_turn(variants, X, y, sample_weight)

    def _check_size(self, n_pairs: int, n_dimensions: int) -> None:
        if reason := self.solver.too_large_for(self.formulation, n_pairs, n_dimensions):
            hint = " With a kernel, there is a dimension for each row. Set landmarks= to use fewer."
            raise TooLargeError(
                f"{n_pairs:,} pairs in {n_dimensions:,} dimensions are too large for "
                f"{type(self.solver).__name__}: {reason}.{hint if self.formulation.kernel else ''}"
            )

    def _refused(self, reason: str, refusal: Callable[[SolverRole], str | None]) -> Exception:
        working = [
            type(s).__name__ + (" with its defaults" if type(s) is type(self.solver) else "")
            for s in SolverRole.defaults()
            if not refusal(s)
        ]
        advice = f"Use {one_of(working)}." if working else "No registered solver can solve it."
        return IncompatibleError(
            f"{type(self.solver).__name__} cannot solve {self.formulation}: {reason}. {advice}"
        )


def nan_complaint(problem: Problem) -> str | None:
    """Return a message that names the user's part which returns NaN, or None if none does."""
    faults = [part.nan_fault() for part in (problem.size, problem.loss, problem.norm)]
    if problem.overrides and not any(faults):
        with np.errstate(all="ignore"):
            balls = (
                scale * problem.unwhiten(np.eye(problem.dimension)) for scale in (1, 1e-3, 1e3)
            )
            if any(np.isnan(part).any() for ball in balls for part in problem.evaluate(ball, 0.1)):
                methods = " or ".join(sorted(problem.overrides))
                faults.append(f"the problem {type(problem).__name__} returns NaN from {methods}")
    if fault := next(filter(None, faults), None):
        return f"{fault[0].upper()}{fault[1:]}. Correct that, and run check_part on it."
    return None


@contextmanager
def naming_nan(problem: Problem) -> Iterator[None]:
    """If the block fails because a user's part returns NaN, raise an error that names the part."""
    try:
        yield
    except (SolverError, ValueError, ArithmeticError) as error:
        if isinstance(error, InputError) or not (complaint := nan_complaint(problem)):
            raise
        raise SolverError(complaint) from error
