"""What a solver returns."""

import enum
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_number
from esmopt._support.docstrings import documented
from esmopt._support.markup import fields_html
from esmopt._support.symmetric import factorize
from esmopt._typing import Floats, Integers, Labels
from esmopt.errors import InputError
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.pairs import HingeWeights
from esmopt.geometry.separation import SeparationRule

if TYPE_CHECKING:
    import pandas as pd


class Status(enum.StrEnum):
    """Why a solver stopped, or what is wrong with its ellipsoid."""

    CONVERGED = "converged"
    """The solver met its tolerance."""
    ITERATION_LIMIT = "iteration_limit"
    """It reached `max_iter`."""
    TIME_LIMIT = "time_limit"
    """It reached `time_limit`."""
    STOPPED = "stopped"
    """The callback asked it to stop."""
    INACCURATE = "inaccurate"
    """It could get no further, and the result did not pass the check for convergence."""
    BOUND_LIMIT = "bound_limit"
    """The lower bound holds and can rise no further, but the gap is still above `gap`."""
    ADJUSTED = "adjusted"
    """The solver converged, and then `ridge` or `normalize` moved the matrix off that optimum."""
    EMPTY = "empty"
    """The ellipsoid holds no point, so r is 0 everywhere."""
    UNBOUNDED = "unbounded"
    """The ellipsoid has an infinite axis. It still classifies."""
    SWALLOWS_CLASS = "swallows_class"
    """The ellipsoid holds every row of a class, so r is 0 everywhere."""

    @property
    def is_degenerate(self) -> bool:
        """Whether this status describes a faulty ellipsoid."""
        return self in (Status.EMPTY, Status.UNBOUNDED, Status.SWALLOWS_CLASS)


@dataclass(frozen=True)
class Iteration:
    """One record of :attr:`Solution.history`, also passed to a solver's callback.

    Attributes
    ----------
    number : int
        Counts from 1.
    seconds : float
        Time since the solver started.
    objective : float
        The unsmoothed objective of the best matrix so far, on the sample if pairs are sampled.
    step_objective : float or None
        The value that an S-step reached at its fixed α: the paper's φ*.
    step_bound : float or None
        A lower bound on the optimum of that S-step. It does not bound the nonconvex problem.
    inner_iterations : int or None
        The bundle iterations in that S-step, or the nodes or steps in a global solver's round.
    lower_bound : float or None
        A proven lower bound on the whole problem.
    restart : bool
        Whether this S-step took its α from a data-driven start, and not from the last matrix.
    """

    number: int
    seconds: float
    objective: float
    step_objective: float | None = None
    step_bound: float | None = None
    inner_iterations: int | None = None
    lower_bound: float | None = None
    restart: bool = False


class Weights(NamedTuple):
    """A formulation's weights as numbers, with the defaults worked out for the data."""

    c1: float
    c2: float
    c3: float
    cohesion: float = 0.0
    c_inverse: float = 0.0

    @property
    def hinges(self) -> HingeWeights:
        """The three weights that the pair loop applies."""
        return HingeWeights(self.c1, self.c2, self.cohesion)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The two matrices of the convex SDP, in the coordinates of its objective.

    Attributes
    ----------
    matrix : array
        S̃, which the size term and the point constraints see.
    inverse : array
        G, which the pair constraints see.
    gap : float
        ‖S̃G − I‖ in the Frobenius norm: 0 where the relaxation is tight.
    """

    matrix: Floats
    inverse: Floats
    gap: float

    @classmethod
    def of(cls, matrix: Floats, inverse: Floats) -> "Relaxation":
        """Build it from S̃ and G.

        :meta private:
        """
        return cls(matrix, inverse, float(np.linalg.norm(matrix @ inverse - np.eye(len(matrix)))))

    def repaired(self) -> "Relaxation":
        """Raise S̃ just so far that S̃ ⪰ G⁻¹ holds, which a solver's result may miss.

        :meta private:
        """
        frame = np.linalg.cholesky(self.inverse)
        root = np.linalg.solve(frame.T, factorize(frame.T @ self.matrix @ frame, 1.0))
        return self.of(root @ root.T, self.inverse)


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A fitted ellipsoid, the rule that classifies with it, and how it was found.

    Attributes
    ----------
    classes : array of shape (2,)
        The negative and the positive label, which is their sorted order.
    objective : float
        The formulation's own objective, in standardised coordinates unless
        ``standardize=False``. If `sampled`, an unbiased estimate from fresh pairs.
    standard_error : float
        That estimate's standard error; 0 where the objective is exact.
    sampled : bool
        Whether training saw only a sample of the pairs.
    status : Status
        What is wrong with the ellipsoid if anything is, else `stop`.
    stop : Status
        Why the solver stopped.
    history : tuple of Iteration
        A record of each iteration.
    seconds : float
        The time that the solve took.
    weights : Weights
        The values of c1, c2, c3 and the others, with each default worked out.
    relaxation : Relaxation or None
        Set by the convex formulation.
    lower_bound : float or None
        No matrix has a lower objective. None from a solver that proves no such bound.
    rows : array or None
        The number in X of each training row that it keeps, positives first.
    multipliers : array or None
        Those of the last S-step, from a solver that takes S-steps. :meth:`support` labels them.
    rule : SeparationRule
        The ellipsoid with its reference rows, which :meth:`separation` uses.
    margin : float
        That of the loss: a hinge is active from an excess of −`margin`.
    fixed_alpha : float or None
        The position at which segments between the classes were charged. None is their lowest point.
    variant : str
        The label of what found it, such as ``compact/box/bundle``. An older file has none.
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

    @property
    def ellipsoid(self) -> Ellipsoid:
        """The ellipsoid, in the user's coordinates."""
        return self.rule.ellipsoid

    @property
    def matrix(self) -> Floats:
        """The (n + 1, n + 1) homogeneous matrix in the user's coordinates, constant first.

        With a kernel there is none, and ``ellipsoid.core`` has S̃ in the features' coordinates.
        """
        return self.ellipsoid.matrix

    @property
    def feature_names_in_(self) -> Labels:
        """The names of the training columns. As in scikit-learn, it is absent if they had none."""
        if (names := self.ellipsoid.frame.names) is None:
            raise AttributeError(
                "feature_names_in_ is set only by a data frame with named columns."
            )
        return np.array(names, dtype=object)

    @property
    def landmarks(self) -> int | None:
        """The number of landmarks, if the kernel was approximated on some (Nyström).

        The objective and any bound are then those of the approximate kernel.
        """
        return getattr(self.ellipsoid.frame, "n_landmarks", None)

    @property
    def gap(self) -> float | None:
        """(objective − lower_bound) / \\|objective\\|, or None without a bound.

        The objective is proven to be within this share of the optimum.
        """
        if self.lower_bound is None:
            return None
        return (self.objective - self.lower_bound) / max(abs(self.objective), 1e-300)

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self.history)

    def separation(self, Z: ArrayLike) -> Floats:
        """Return the paper's r⁺(z) in [−1, 1] for each row.

        It is the share of the segments from z to negative rows that meet the ellipsoid, less
        the share of those to positive rows. Training rows inside the ellipsoid do not count.

        Returns
        -------
        array of shape (rows,)
        """
        return self.rule.place(Z).separation

    def clearance(self, Z: ArrayLike) -> Floats:
        """Return a graded form of r⁺ that has no ties.

        A segment's clearance is √(min q), which is at most 1 where it crosses. This is the mean
        clearance of the segments from z to positive rows, less that of those to negative rows.

        Returns
        -------
        array of shape (rows,)
        """
        return self.rule.place(Z).clearance

    def separation_error(self, confidence: float = 0.95) -> float:
        """Bound the error in r at a point that comes from using a sample of reference rows.

        Parameters
        ----------
        confidence : float
            The probability with which the bound holds.

        Returns
        -------
        float
            0 where all rows are used.
        """
        return self.rule.error_bound(confidence)

    def support(self, tol: float = 1e-3) -> "pd.DataFrame":
        """Return the hinges that are active: those that hold the ellipsoid where it is.

        Parameters
        ----------
        tol : float, default 1e-3
            A hinge is active within `tol` of its corner, and past it.

        Returns
        -------
        DataFrame
            Its `kind` is "pair" for a segment between the classes that misses or touches the
            ellipsoid, "row" for a row that is inside or on it, and "cohesion" for a segment
            within a class that meets it. `row` and `other` number a segment's ends in X, the
            positive one first, and it is charged at `alpha` · X[row] + (1 − `alpha`) · X[other].
            `excess` and `weight` are the hinge's. `multiplier` is NaN where a solver has none.
        """
        from esmopt.geometry.support import find_support

        check_number("tol", tol)
        if self.sampled:
            raise InputError(
                "This solution was fitted on a sample of the pairs, and does not keep them all. "
                "Fit with SmoothSolver(max_pairs=None), or on fewer rows."
            )
        pairs, core = self.rule.pairs, self.ellipsoid.core
        numbers = np.arange(len(pairs.points)) if self.rows is None else self.rows
        matrices = core, core if self.relaxation is None else self.relaxation.matrix
        reach = tol + self.margin
        if self.fixed_alpha is not None:
            pairs = replace(pairs, alphas=np.full((1, 1), self.fixed_alpha))
        return find_support(pairs, numbers, matrices, self.weights.hinges, self.multipliers, reach)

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
        shown = {name: value for name, value in fields.items() if value is not None}
        return fields_html(f"Solution {self.variant}".strip(), shown)
