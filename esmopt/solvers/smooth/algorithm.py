"""What the algorithms of `SmoothSolver` share: their settings, and the sampling of pairs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from esmopt._typing import Floats
from esmopt.data.tiles import MIN_GROUP
from esmopt.descent.driver import Driver
from esmopt.descent.quasi_newton import Method
from esmopt.formulations import Problem
from esmopt.solution import Status
from esmopt.solvers.factored import Variables
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run

if TYPE_CHECKING:
    from esmopt.solvers.smooth.solver import SmoothSolver

DEFAULT_MAX_PAIRS = 2_000_000

ROUGH_STEPS = 12
"""A rough descent's steps at each width. Held-out scores settle long before the objective does."""

GAP = 1e-3
"""The relative gap at which a problem that is convex in S̃ has converged."""

AIM = 0.98 * GAP
"""A search aims a little lower, to leave room for the rounding error of the objective."""

RESTART = "Solve again with this result as warm_start, or lower stiffness."

_FOR_A_PROOF = 2
"""A sampled convex problem has no bound, so sampling waits until the pairs within a class are this
many times `max_pairs`."""

_FULL_SAMPLE_UP_TO = 100
"""A sampled row costs the square of the dimension. Above this dimension, a convex problem's default
sample shrinks to keep the work constant."""

_LEAST_SHARE = 0.1
"""It shrinks to no less than this fraction."""


@dataclass(frozen=True)
class Algorithm(ABC):
    """One way to solve a problem by L-BFGS, with its own variables, stopping and proof.

    A *rough* descent is the short one in the folds of a search. It checks and proves nothing.
    """

    keeps_factor: ClassVar[bool] = False
    """Whether it forms no dense matrix, and so takes a warm start as ``run.given``."""

    settings: "SmoothSolver"

    def solve(self, run: Run, is_rough: bool = False) -> Outcome:
        """Descend on all pairs, or on a sample if there are too many."""
        settings, problem = self.settings, run.problem
        budget = self.max_pairs(problem) if is_rough else self.pair_budget(problem)
        rng = np.random.default_rng(settings.random_state)
        seen = problem if budget is None else problem.sample(budget, rng)
        found = self.descend_roughly(run, seen) if is_rough else self.descend(run, seen, rng)
        if budget is None:
            return found
        found = replace(found, max_pairs=budget, max_references=settings.max_references)
        return replace(found, lower_bound=None, tangency=None, seed=settings.random_state)

    @abstractmethod
    def descend(self, run: Run, problem: Problem, rng: np.random.Generator) -> Outcome:
        """Minimise `problem`, which is that of the run or a sample of it."""

    @abstractmethod
    def descend_roughly(self, run: Run, problem: Problem) -> Outcome:
        """Take a few steps on `problem`."""

    def pair_budget(self, problem: Problem) -> int | None:
        """Return the number of pairs to sample for :meth:`descend`, or None for all."""
        return self.max_pairs(problem)

    def max_pairs(self, problem: Problem, times_within: int = 1) -> int | None:
        """Return `max_pairs` if the problem has more pairs than that, and otherwise None."""
        limit, counts = self.settings.max_pairs, [problem.pairs.n_across]
        if problem.weights.cohesion:
            counts.append(math.comb(max(problem.pairs.counts), 2) // times_within)
        return limit if limit and max(counts) > limit else None

    def few_steps(
        self,
        run: Run,
        variables: Variables,
        method: Method,
        start: Floats,
        n_widths: int,
        n_steps: int = ROUGH_STEPS,
    ) -> Outcome:
        """Return the result of a rough descent at the first few smoothing widths."""
        point, driver = variables.quickest(start), Driver(run.record, self.settings.max_iter)
        unit = variables.problem.unit
        for width in self.settings.smoothing[:n_widths]:
            if not driver.limit:
                point = driver.descend(method, variables.evaluate, point, width, unit, n_steps)
        matrix = variables.matrix(point) if driver.best is None else driver.best
        return Outcome(matrix, driver.interruption or Status.ITERATION_LIMIT)


class ProvingAlgorithm(Algorithm):
    """An algorithm for a problem that is convex in S̃, whose bound needs all pairs."""

    def pair_budget(self, problem: Problem) -> int | None:
        if (budget := self.max_pairs(problem, _FOR_A_PROOF)) != DEFAULT_MAX_PAIRS:
            return budget
        share = np.clip((_FULL_SAMPLE_UP_TO / problem.dimension) ** 2, _LEAST_SHARE, 1)
        return max(int(share * DEFAULT_MAX_PAIRS), MIN_GROUP**2)
