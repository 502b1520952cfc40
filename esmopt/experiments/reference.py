"""The exact S-steps and the global optimum that :func:`~esmopt.validate` compares a solver with."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from esmopt.errors import IncompatibleError, SolverError, TooLargeError
from esmopt.formulations import Formulation, Problem, Variant
from esmopt.formulations.step import SStep
from esmopt.solution import Solution
from esmopt.solvers import DirectSolver, GaussSeidelSolver, GlobalSolver, SmoothSolver
from esmopt.solvers.audit import audit_step
from esmopt.solvers.duality import refusal_to_bound
from esmopt.solvers.interior.step import in_reach, small_step
from esmopt.solvers.step_bound import has_step_bound

ROUNDING = 1e-6
"""The relative amount by which a valid bound may appear to exceed a computed objective."""


@dataclass(frozen=True, eq=False)
class Reference:
    """Exact solves on some data. Every value that it returns is the objective of a real matrix."""

    formulation: Formulation
    backend: str
    problem: Problem
    X: ArrayLike
    y: ArrayLike

    @cached_property
    def exact(self) -> Variant:
        """The variant that solves one S-step exactly, or the whole of a convex formulation."""
        if self.is_convex:
            return self.formulation.solve(DirectSolver(backend=self.backend))
        return self.formulation.solve(GaussSeidelSolver(max_iter=1, backend=self.backend))

    @property
    def is_convex(self) -> bool:
        """Whether the formulation has no α to move."""
        return self.formulation._is_convex

    @property
    def has_steps(self) -> bool:
        """Whether the problem is small enough for exact S-steps."""
        size = self.problem.pairs.n_across, self.problem.dimension - 1
        solver = DirectSolver() if self.is_convex else GaussSeidelSolver()
        return solver.too_large_for(self.formulation, *size) is None

    def step_range(self, solution: Solution, tol: float) -> tuple[float, float]:
        """Return a lower and an upper bound on the optimum of the S-step after a solution."""
        if self.has_steps:
            return (min(self.step(solution)[0], solution.objective),) * 2
        if self.formulation.is_relaxation or not has_step_bound(self.problem):
            return -math.inf, solution.objective
        matrix = self.problem.read_matrix(solution, "solution")
        audit = audit_step(self.problem, matrix, tolerance=max(tol, ROUNDING))
        scale = self.problem.scale(matrix, solution.objective)
        return solution.objective - audit.possible * scale, solution.objective - audit.shown * scale

    def step(self, start: Solution | None) -> tuple[float, Solution | None]:
        """Return the optimum of the S-step after `start`, and the back end's solution if any."""
        problem, value, solved = self.problem, math.inf, None
        is_small = (
            in_reach(problem) and len(problem.classes) == 2 and not self.formulation.is_relaxation
        )
        try:
            solved = self.exact.fit(self.X, self.y, warm_start=start)
            value = solved.objective if self.is_convex else solved.history[0].step_objective or 0.0
        except SolverError:
            if not is_small:
                raise
        if is_small:
            near = problem.unwhiten(np.eye(problem.dimension))
            if start is not None:
                near = problem.read_matrix(start, "start")
            step = SStep.after(problem, None if start is None else near)
            near = near if solved is None else solved.ellipsoid.core
            value = min(value, small_step(step, near).value)
        return value, solved

    def steps_beside(self, variant: Variant, n_steps: int) -> list[tuple[float | None, ...]]:
        """Return the exact, primal and dual values of some S-steps from α = 1/2."""
        rows: list[tuple[float | None, ...]] = []
        start = None
        for _ in range(n_steps):
            own = variant.replace(solver__max_iter=1).fit(self.X, self.y, warm_start=start)
            value, solved = self.step(start)
            rows.append((value, own.history[0].step_objective, own.history[0].step_bound))
            start = solved or own
        return rows

    def optimum(
        self, solution: Solution, tol: float, time_limit: float | None
    ) -> tuple[Solution, str]:
        """Return the best solution found, and the reason if it has no lower bound."""
        formulation = self.formulation
        if self.is_convex:
            return self._convex_optimum(solution, time_limit)
        try:
            solver = GlobalSolver(gap=max(tol, ROUNDING) / 2, time_limit=time_limit)
            return formulation.solve(solver, self.X, self.y, warm_start=solution), ""
        except (TooLargeError, IncompatibleError) as refusal:
            local = SmoothSolver(n_restarts=4, time_limit=time_limit)
            if local.refusal(formulation):
                return solution, str(refusal)
            return formulation.solve(local, self.X, self.y), str(refusal)

    def _convex_optimum(self, solution: Solution, time_limit: float | None) -> tuple[Solution, str]:
        problem, smooth = self.problem, SmoothSolver(max_pairs=None, time_limit=time_limit)
        if solution.lower_bound is None and not smooth.refusal(self.formulation):
            solution = self.formulation.solve(smooth, self.X, self.y, warm_start=solution)
        reason = refusal_to_bound(problem.size, problem.loss, problem.norm)
        reason = (
            f"No bound is proven: {reason or 'the bounds hold only for the built-in objective'}."
        )
        return solution, reason if solution.lower_bound is None else ""
