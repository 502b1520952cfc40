"""How a solve went: its status, and the entries of its history."""

import enum
from dataclasses import dataclass


class Status(enum.StrEnum):
    """Why a solver stopped, or what is wrong with its ellipsoid."""

    CONVERGED = "converged"
    """The result passed the solver's convergence check. For a solver that proves no lower bound,
    this means a local optimum only."""
    ITERATION_LIMIT = "iteration_limit"
    """The solver reached `max_iter`. The result is the best matrix so far."""
    TIME_LIMIT = "time_limit"
    """The solver reached `time_limit`. The result is the best matrix so far."""
    STOPPED = "stopped"
    """The callback asked the solver to stop."""
    INACCURATE = "inaccurate"
    """The solver stopped making progress, and the result did not pass the convergence check."""
    BOUND_LIMIT = "bound_limit"
    """The lower bound is valid but cannot be raised, and the gap is still above the solver's
    `gap`."""
    ADJUSTED = "adjusted"
    """The solver converged, and then `ridge` or `normalize` moved the matrix away from the
    optimum."""
    EMPTY = "empty"
    """The ellipsoid contains no point, so the score r is 0 everywhere."""
    UNBOUNDED = "unbounded"
    """The ellipsoid has an infinite axis. It can still classify."""
    SWALLOWS_CLASS = "swallows_class"
    """The ellipsoid contains every training row of a class, so the score r is 0 everywhere."""

    @property
    def is_degenerate(self) -> bool:
        """Whether the status is ``EMPTY``, ``UNBOUNDED`` or ``SWALLOWS_CLASS``."""
        return self in (Status.EMPTY, Status.UNBOUNDED, Status.SWALLOWS_CLASS)


@dataclass(frozen=True)
class Iteration:
    """One entry of :attr:`Solution.history`. A solver's callback receives it too.

    An S-step is the convex problem in S̃ that is left when every position α is fixed.

    Attributes
    ----------
    number : int
        The number of the iteration, from 1.
    seconds : float
        Time since the solver started.
    objective : float
        The exact objective of the best matrix so far. If pairs are sampled, it is the objective on
        the sample.
    step_objective : float or None
        The value that this S-step reached: the paper's φ*.
    step_bound : float or None
        A lower bound on the optimum of this S-step. It is not a bound on the whole problem.
    inner_iterations : int or None
        The number of bundle iterations in this S-step. For :class:`GlobalSolver`, the number of
        nodes or of L-BFGS steps in this round.
    lower_bound : float or None
        A proven lower bound on the whole problem.
    restart : bool
        True if this S-step is a restart: its α came from a starting ellipsoid that was built from
        the data, and not from the last matrix.
    """

    number: int
    seconds: float
    objective: float
    step_objective: float | None = None
    step_bound: float | None = None
    inner_iterations: int | None = None
    lower_bound: float | None = None
    restart: bool = False
