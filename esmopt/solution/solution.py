"""A fitted ellipsoid with its scores, its objective and its support."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_number, column_names
from esmopt._support.docstrings import documented
from esmopt._support.huber import hinge_slopes
from esmopt._support.markup import fields_html
from esmopt._typing import Floats, Integers, Labels
from esmopt.errors import InputError
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.separation import SeparationRule
from esmopt.solution.progress import Iteration, Status
from esmopt.solution.records import Relaxation, Tangency, Weights
from esmopt.solution.unit_ball import UnitBall, correlations, leading_columns

if TYPE_CHECKING:
    import pandas as pd


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A fitted ellipsoid, the rule that classifies with it, and how it was found.

    Attributes
    ----------
    classes : array of shape (classes,)
        The labels in sorted order. Of two, the second is the positive class.
    objective : float
        The formulation's objective at the result. It is computed in standardised coordinates,
        unless ``standardize=False``. If `sampled`, it is an unbiased estimate from new samples of
        pairs.
    standard_error : float
        The standard error of that estimate, or 0 if the objective is exact.
    sampled : bool
        True if training used only a sample of the pairs of rows.
    status : Status
        The same as `stop`, unless the ellipsoid is empty, is unbounded or contains a whole class.
        It then names that fault.
    stop : Status
        Why the solver stopped.
    history : tuple of Iteration
        A record of each iteration.
    seconds : float
        The time that the solve took.
    weights : Weights
        The values of c1, c2, c3, cohesion and c_inverse that were used.
    relaxation : Relaxation or None
        The matrices S̃ and G of :class:`ConvexFormulation`. None for other formulations.
    lower_bound : float or None
        A proven lower bound on the global optimum. None if the solver proves no such bound.
    rows : array or None
        The index in X of each training row that the solution keeps, from the last label to the
        first. None if `sampled`.
    multipliers : array or None
        The Lagrange multipliers of the pairs and the rows, if the solver stores them.
        :meth:`support` shows which segment or row each belongs to, and computes the others.
    rule : SeparationRule
        The ellipsoid together with the training rows that :meth:`separation` draws segments to.
    margin : float
        The margin of the loss. A segment or a row has a loss once its excess is above −`margin`.
    fixed_alpha : float or None
        The position α at which each segment between the classes was evaluated: 0.5 for
        :class:`MidpointFormulation`. None means at the point where q is least.
    variant : str
        The formulation, size term and solver that found it, such as ``compact/box/bundle``. It is
        empty in a solution from a file of version 1.
    """

    rule: SeparationRule
    classes: Labels
    objective: float
    standard_error: float
    sampled: bool
    status: Status
    stop: Status
    history: tuple[Iteration, ...]
    seconds: float
    weights: Weights
    relaxation: Relaxation | None = None
    lower_bound: float | None = None
    rows: Integers | None = None
    multipliers: Floats | None = None
    margin: float = 0.0
    fixed_alpha: float | None = None
    variant: str = ""
    _tangency: Tangency | None = None

    @property
    def ellipsoid(self) -> Ellipsoid:
        """The fitted ellipsoid, in the coordinates of X."""
        return self.rule.ellipsoid

    @property
    def matrix(self) -> Floats:
        """The matrix S̃ in the coordinates of X, of shape (columns + 1, columns + 1).

        The ellipsoid is the set of x with x̃ᵀS̃x̃ ≤ 1, where x̃ = (1, x). With a kernel there is no
        such matrix, and ``ellipsoid.core`` holds S̃ in the coordinates of the feature space.
        """
        return self.ellipsoid.matrix

    @property
    def feature_names_in_(self) -> Labels:
        """The names of the training columns. As in scikit-learn, it exists only if X had names."""
        if (names := self.ellipsoid.frame.names) is None:
            raise AttributeError(
                "feature_names_in_ is set only by a data frame with named columns."
            )
        return np.array(names, dtype=object)

    @property
    def landmarks(self) -> int | None:
        """The number of rows in the kernel's Nyström approximation, or None if none was used.

        If there are landmarks, the objective and any bound are those of the approximate kernel.
        """
        return getattr(self.ellipsoid.frame, "n_landmarks", None)

    @property
    def gap(self) -> float | None:
        """The relative gap (objective − lower_bound) / \\|objective\\|, or None without a bound.

        A gap of 0.001 proves that no matrix has an objective that is more than 0.1% lower.
        """
        if self.lower_bound is None:
            return None
        return (self.objective - self.lower_bound) / max(abs(self.objective), 1e-300)

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self.history)

    def separation(self, Z: ArrayLike) -> Floats:
        """Return the paper's score r⁺(z) for each row z: its (4), a number from −1 to 1.

        Draw a segment from z to every training row that is outside the ellipsoid. The score is the
        fraction of the segments to negative rows that meet the ellipsoid, minus that fraction for
        the positive rows. It is near 1 for the positive class, near −1 for the negative class, and
        near 0 where the ellipsoid cannot tell.

        With more than two classes, each class gets the fraction of the segments to its rows that
        miss the ellipsoid. The greatest predicts.

        Returns
        -------
        array of shape (rows,) or (rows, classes)
            The columns are in the order of `classes`.
        """
        return self.rule.place(Z).separation

    def clearance(self, Z: ArrayLike) -> Floats:
        """Return a continuous version of :meth:`separation`, whose sign classifies every row.

        The clearance of a segment is √(min q), which is at most 1 if the segment meets the
        ellipsoid. The result is the mean clearance of the segments from z to positive training
        rows, minus the mean for negative rows. It is positive for the positive class.

        With more than two classes, each class gets the mean clearance of the segments to its rows.
        The greatest predicts.

        Returns
        -------
        array of shape (rows,) or (rows, classes)
            The columns are in the order of `classes`.
        """
        return self.rule.place(Z).clearance

    def transform(self, Z: ArrayLike) -> Floats:
        """Return coordinates u in which the ellipsoid is the unit ball, so that ‖u‖² = q(z).

        They are uncorrelated over the training rows, and ordered by their variance there. There are
        as many as the rank of S̃. Where part of q lies outside the span of the training rows, as it
        can with a kernel or on wide data, one more coordinate holds the root of that part.

        Returns
        -------
        array of shape (rows, coordinates)
        """
        return self._ball.transform(self.ellipsoid.frame.read(Z, "Z"))

    def loadings(self, X: ArrayLike) -> "pd.DataFrame":
        """Return the correlation of each column of X with each coordinate of :meth:`transform`.

        Correlations do not depend on the columns' units, and exist with a kernel too. That of a
        constant column or coordinate is 0.

        Returns
        -------
        DataFrame of shape (columns, coordinates)
            The rows have the names of the columns of X, or x0, x1, …. The columns are u1, u2, ….
        """
        import pandas as pd

        frame = self.ellipsoid.frame
        rows = frame.named(frame.names or column_names(X)).read(X)
        if len(rows) < 2:
            raise InputError("A correlation needs at least two rows. Pass the training rows as X.")
        table = correlations(rows, self._ball.transform(rows))
        names = frame.names or getattr(X, "columns", [f"x{n}" for n in range(len(table))])
        return pd.DataFrame(table, list(names), [f"u{n + 1}" for n in range(table.shape[1])])

    def separation_error(self, confidence: float = 0.95) -> float:
        """Return a bound on the sampling error of :meth:`separation` at any one point.

        After training on many rows, the solution keeps only a sample of them to draw segments to.
        The bound is Hoeffding's inequality.

        Parameters
        ----------
        confidence : float
            The probability with which the bound holds.

        Returns
        -------
        float
            The bound, or 0 if the solution keeps all training rows.
        """
        return self.rule.error_bound(confidence)

    def support(self, tol: float = 1e-3) -> "pd.DataFrame":
        """Return the segments and rows that determine the ellipsoid, like support vectors.

        They are those whose constraint is violated or tight.

        Parameters
        ----------
        tol : float, default 1e-3
            A constraint counts as tight if its excess plus the loss's margin is at least −`tol`.

        Returns
        -------
        DataFrame
            One row for each such constraint, with these columns:

            - `kind`: "pair" for a segment between the classes that misses or only touches the
              ellipsoid, "row" for a row inside or on it, and "cohesion" for a segment within a
              class that meets it.
            - `row`, `other`: the indices in X of the segment's ends, with the later label first.
              They are equal for the segments among the copies that a row's weight stands for.
            - `alpha`: the segment is evaluated at `alpha` · X[row] + (1 − `alpha`) · X[other].
            - `excess`, `weight`: the constraint's violation, and its weight in the objective.
            - `multiplier`: its Lagrange multiplier, or NaN if the solver gives none. A result
              with a `lower_bound` on a convex formulation has those that prove the bound.
        """
        from esmopt.solution.support import active, constraints

        check_number("tol", tol)
        if self.sampled:
            raise InputError(
                "support() needs all pairs of rows, and this solution was fitted on a sample of "
                "them. Fit with SmoothSolver(max_pairs=None), or on fewer rows."
            )
        pairs, core = self.rule.pairs, self.ellipsoid.core
        numbers = np.arange(len(pairs.points)) if self.rows is None else self.rows
        matrices = core, core if self.relaxation is None else self.relaxation.matrix
        reach = tol + self.margin
        if self.fixed_alpha is not None:
            pairs = replace(pairs, alphas=np.full((1, 1), self.fixed_alpha))
        table = constraints(pairs, numbers, matrices, self.weights.hinges)
        if (tangency := self._tangency) is not None:
            at = table
            if tangency.matrices is not None or tangency.alpha_smoothing:
                where = tangency.matrices or matrices
                at = constraints(
                    pairs, numbers, where, self.weights.hinges, tangency.alpha_smoothing
                )
            if tangency.alpha_smoothing and "cohesion" in table:
                table["cohesion"]["alpha"] = at["cohesion"]["alpha"]
            for own, there in zip(table.values(), at.values(), strict=True):
                violations = there["excess"] + self.margin
                slopes = hinge_slopes(violations, tangency.width, tangency.is_squared)
                own["multiplier"] = own["weight"] * slopes
        if self.multipliers is not None:
            of_pairs, table["row"]["multiplier"] = np.split(self.multipliers, [-len(numbers)])
            table["pair"]["multiplier"] = of_pairs[pairs.is_across.ravel()]
        return active(table, reach)

    @cached_property
    def _ball(self) -> UnitBall:
        return UnitBall.of(self.rule)

    def _with_rows(self, members: Integers) -> "Solution":
        """Return the same solution, for a table in which its rows are those at `members`."""
        return self if self.rows is None else replace(self, rows=members[self.rows])

    def __repr__(self) -> str:
        error = f" ± {self.standard_error:.2g} (sampled)" if self.sampled else ""
        bound = "" if self.lower_bound is None else f", lower bound {self.lower_bound:.6g}"
        bound += "" if self.gap is None else f" (gap {self.gap:.2%})"
        bound += f", kernel on {self.landmarks} landmarks" if self.landmarks else ""
        by = f", by {self.variant}" if self.variant else ""
        return (
            f"<Solution: {self.status}, objective {self.objective:.6g}{error}{bound}, "
            f"{self.n_iter} iterations in {self.seconds:.3g} s{by}>"
        )

    def _repr_html_(self) -> str:
        used = (f"{name} = {value:.3g}" for name, value in self.weights._asdict().items() if value)
        fields = {
            "status": self.status if self.status is self.stop else f"{self.status} ({self.stop})",
            "objective": self.objective,
            "standard error (pairs were sampled)": self.standard_error if self.sampled else None,
            "lower bound": self.lower_bound,
            "proven gap": None if self.gap is None else f"{self.gap:.3%}",
            "kernel": getattr(self.ellipsoid.frame, "kernel", None),
            "landmarks": self.landmarks,
            "weights": ", ".join(used),
            "iterations": f"{self.n_iter} in {self.seconds:.3g} s",
        }
        if (own := self._ball.own_correlations(self.rule)) is not None:
            for number, column in enumerate(own.T, start=1):
                names = self.ellipsoid.frame.names
                fields[f"columns most correlated with u{number}"] = (
                    leading_columns(column, names) or None
                )
        shown = {name: value for name, value in fields.items() if value is not None}
        return fields_html(f"Solution {self.variant}".strip(), shown)
