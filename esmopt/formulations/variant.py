"""A variant joins a formulation to a solver. This module also has the interface of solvers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_classes, column_names
from esmopt._support.compiling import clock
from esmopt._support.deadline import LARGE_ORDER, within
from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.data.rows import count_across
from esmopt.errors import (
    InaccurateWarning,
    IncompatibleError,
    InputError,
    SolverError,
    TooLargeError,
    one_of,
    warn,
)
from esmopt.formulations.classes import refusal_of_classes
from esmopt.formulations.path import grid_points, solve_in_turn
from esmopt.formulations.problem import Problem
from esmopt.formulations.span import in_span, is_separable
from esmopt.registry import Part, kind_of
from esmopt.solution import Solution, Status

_Formulation = TypeVar("_Formulation", bound=Any)
"""The type of a variant's formulation. It has no bound, because `Formulation` imports this
module."""

_SETUP_SHARE = 0.5
"""The share of a time limit that a kernel's factorisation may take. The rest is for the solver."""

_HURRIED_LANDMARKS = 100
"""If that is too little, the kernel has this many landmarks, which take a tenth of a second."""


@documented()
class SolverRole(Part):
    """What a formulation needs from a solver. :class:`esmopt.Solver` implements this interface."""

    kind: ClassVar[str] = "solver"

    takes_many_classes: ClassVar[bool] = False
    """Whether it solves problems of more than two classes."""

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
            The number of pairs of rows from different classes.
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
            A row of weight k counts as k rows, and a pair weighs the product of its rows' weights.
            So the weights' scale matters: the midpoint formulation regularises less on more rows.
            For weights that only say which rows matter more, divide them by their mean.
        warm_start : Solution, Ellipsoid or array of shape (columns + 1, columns + 1), optional
            The point to start from. It may be a solution for other rows, other weights or another
            variant. A matrix must be in the coordinates of X, like :attr:`Solution.matrix`.

        Returns
        -------
        Solution
        """
        return self._fit(X, y, sample_weight, warm_start)

    def _fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: Any,
        warm_start: Any,
        has_copies: bool = True,
    ) -> Solution:
        """Do what :meth:`fit` does. Without `has_copies`, each row is one row at any weight."""
        began = clock()
        points, classes, _, members = check_classes(
            X, y, sample_weight, self.formulation._keeps_sparse
        )
        counts, formulation, n_columns = tuple(map(len, members)), self.formulation, points.shape[1]
        n_pairs, n_rows = count_across(counts), sum(counts)
        self._check_classes(len(classes))
        # Binding wide data takes time, so what cannot fit in any coordinates is refused first.
        fewest = min(n_columns, n_rows) if formulation.weighs_span else n_columns
        self._check_size(n_pairs, 1 if formulation.kernel else fewest)
        problem, is_hurried = self._bound_in_time(points, y, sample_weight)
        if not has_copies and problem.pairs.self_weights.any():
            problem = formulation._without_copies(problem)
        if names := column_names(X):
            problem = problem.changed(frame=problem.frame.named(names))
        is_stock = formulation.scores_matrix and not problem.overrides
        if (
            is_stock
            and not formulation.uses_span
            and is_separable(problem.size, problem.norm, problem.shape)
        ):
            problem = in_span(problem)
        solution = self._solved(problem.changed(_setup_seconds=clock() - began), warm_start)
        return _as_hurried(solution) if is_hurried else solution

    def _bound_in_time(self, X: Floats, y: ArrayLike, sample_weight: Any) -> tuple[Problem, bool]:
        """Bind the formulation. Also tell whether the time limit left only a rougher kernel."""
        formulation, limit = self.formulation, getattr(self.solver, "time_limit", None)
        is_quick = len(X) <= LARGE_ORDER or (formulation.landmarks or len(X)) <= _HURRIED_LANDMARKS
        if limit is None or is_quick or not formulation.kernel:
            return formulation.bind(X, y, sample_weight), False
        with within(_SETUP_SHARE * limit):
            return formulation.bind(X, y, sample_weight), False
        message = (
            f"Factorising the kernel of {len(X):,} rows would take over {_SETUP_SHARE:.0%} of "
            f"time_limit={limit:g}, so it is approximated on {_HURRIED_LANDMARKS} landmarks and no "
            "bound is proven. Raise time_limit, or set a few hundred landmarks."
        )
        warn(InaccurateWarning(message))
        return formulation.replace(landmarks=_HURRIED_LANDMARKS).bind(X, y, sample_weight), True

    def _solved(self, problem: Problem, warm_start: Solution | ArrayLike | None) -> Solution:
        """Solve the formulation's problem, unless the solver cannot take it."""
        self._check_size(problem.pairs.n_across, problem.dimension - 1)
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

    def _check_classes(self, n_classes: int) -> None:
        for part in (self.formulation, self.solver):
            if n_classes > 2 and not part.takes_many_classes:
                raise refusal_of_classes(type(part).__name__, n_classes)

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


def _as_hurried(solution: Solution) -> Solution:
    """Mark a solution for a rougher kernel than was asked for, whose bounds do not apply."""
    status = solution.status if solution.status.is_degenerate else Status.TIME_LIMIT
    history = tuple(replace(entry, lower_bound=None) for entry in solution.history)
    return replace(
        solution, status=status, stop=Status.TIME_LIMIT, lower_bound=None, history=history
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
