"""Solving a convex formulation with one call to a conic solver."""

import math
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from esmopt._support.docstrings import documented
from esmopt._support.symmetric import is_definite, project_semidefinite
from esmopt._typing import Floats
from esmopt.bounds.kernel import KernelCorrection
from esmopt.errors import SolverError
from esmopt.formulations import ConvexFormulation, Formulation
from esmopt.formulations.convex_program import multipliers_of
from esmopt.formulations.feasible import feasible
from esmopt.formulations.step import Program, shape_constraints
from esmopt.solution import Relaxation, Status
from esmopt.solution.records import Tangency
from esmopt.solvers.audit import audit_step
from esmopt.solvers.conic.backends import (
    ACCURACY,
    RESCALINGS,
    WELL_SCALED,
    ConicSolver,
    conic_advice,
    conic_failure,
    solve_conic,
    too_large_for_step,
)
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.step_bound import has_step_bound

_MAX_ENTRIES = 4_000_000


@documented()
class DirectSolver(ConicSolver, name="direct"):
    """Solve a convex formulation exactly with a conic solver, through CVXPY.

    It supports :class:`ConvexFormulation`, :class:`MidpointFormulation`, and any formulation that
    defines ``program``. It is a reference for small data, up to about 140 rows.
    :class:`SmoothSolver` solves the first two on more.

    The history has one entry. A warm start is accepted and ignored.

    Parameters
    ----------
    max_iter : int
        The maximum number of the conic solver's iterations.
    backend : {"clarabel", "mosek", "scs"}
        The conic solver.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    section 2.4, (11).
    """

    needs: ClassVar[str] = "conic"
    supports: ClassVar[frozenset[str]] = frozenset({"shape"})
    takes_many_classes: ClassVar[bool] = True
    size_needs: ClassVar[tuple[str, ...]] = ("gradient", "expression")

    max_iter: int = 100_000

    def refusal(self, formulation: Formulation) -> str | None:
        # Only an objective that is convex in S̃ is known to state its cohesion.
        if "convex" in formulation.structures:
            formulation = formulation.replace(cohesion=0.0)
        if (reason := super().refusal(formulation)) or hasattr(formulation, "program"):
            return reason
        return "this solver needs the formulation to define program()"

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        # An interior-point method keeps a dense block, of the cone's size squared, for each pair.
        entries = n_pairs * math.comb(n_dimensions + 3, 2) ** 2
        if entries <= _MAX_ENTRIES:
            return None
        return (
            f"the SDP would have {entries:.1e} entries, past the limit of {_MAX_ENTRIES:.0e}. Use "
            "ConvexFormulation().solve(SmoothSolver()), which proves a bound on the same SDP"
        )

    def too_large_for(
        self, formulation: Formulation, n_pairs: int, n_dimensions: int
    ) -> str | None:
        if "convex" not in formulation.structures:
            return self.too_large(n_pairs, n_dimensions)
        # Cohesion about doubles the pairs, and none of them is left out of the program.
        return too_large_for_step(2 * n_pairs, n_dimensions, "SmoothSolver, which proves a bound")

    def minimize(self, run: Run) -> Outcome:
        formulation = cast(ConvexFormulation, run.formulation)
        is_stock = formulation.is_relaxation
        outcome = self._solve_stock(run, formulation) if is_stock else self._solve_own(run)
        if formulation.scores_matrix:
            outcome = _with_bound(
                run, replace(outcome, matrix=feasible(run.problem, outcome.matrix))
            )
        run.record(
            run.problem.objective(outcome.matrix)
            if outcome.objective is None
            else outcome.objective
        )
        return outcome

    def _solve_stock(self, run: Run, formulation: ConvexFormulation) -> Outcome:
        """Solve the paper's SDP, rescaled around each result in turn, until it is well scaled."""
        problem = run.problem
        results: list[tuple[float, Outcome]] = []
        near, stop = formulation.first_guess(problem), Status.INACCURATE
        while stop is Status.INACCURATE and len(results) < RESCALINGS:
            unit = problem.pull(near.matrix) + abs(formulation.value(problem, near))
            try:
                found = self._solve(run, program := formulation.program(problem, near), unit)
            except SolverError:
                if not results:
                    raise
                break
            assert found.relaxation is not None and found.objective is not None
            # The value at a feasible point is never below the optimum, as a back end's may be.
            reached, stop = found.relaxation.repaired(), found.stop
            value = formulation.value(problem, reached)
            kept = replace(found, multipliers=unit * multipliers_of(problem, near, program))
            results.append((value, replace(kept, objective=value, relaxation=reached)))
            allowed = 3 * ACCURACY * problem.scale(reached.matrix, value)
            if stop is Status.CONVERGED and not (
                abs(value - found.objective) <= allowed
                and value <= min(lowest for lowest, _ in results) + allowed
                and unit <= WELL_SCALED * (problem.pull(reached.matrix) + abs(value))
                and _are_alike(near.matrix, reached.matrix)
                and _are_alike(near.inverse, reached.inverse)
            ):
                stop = Status.INACCURATE
            if stop is Status.INACCURATE and run.seconds_left <= 0:
                stop = Status.TIME_LIMIT
            near = reached
        return replace(min(results, key=lambda result: result[0])[1], stop=stop)

    def _solve_own(self, run: Run) -> Outcome:
        """Solve a user's program as it is stated."""
        program = cast(ConvexFormulation, run.formulation).program(run.problem)
        if not run.formulation.scores_matrix:
            held = [*program.constraints, *shape_constraints(run.problem, program.matrix)]
            return self._solve(run, program._replace(constraints=held), run.problem.unit)
        problem, unit = run.problem, run.problem.unit
        # The optimum of separable rows can be far below the hinges' weight.
        for _ in range(2):
            found = self._solve(run, program, unit)
            before, unit = unit, problem.pull(found.matrix) + abs(problem.objective(found.matrix))
            if before < 30 * unit or run.seconds_left <= 0:
                break
        return found

    def _solve(self, run: Run, program: Program, unit: float) -> Outcome:
        value, stop, _ = solve_conic(
            program.objective,
            program.constraints,
            self.backend,
            unit=unit,
            seconds=run.seconds_left,
            max_iter=self.max_iter,
        )
        if stop is None:
            raise conic_failure(self.backend, "a report that the program is infeasible")
        advice = conic_advice(self.backend, "residuals that are too large to confirm its optimum")
        matrix = np.array(program.matrix.value)
        inverse = None if program.inverse is None else np.array(program.inverse.value)
        if not math.isfinite(value) or (inverse is not None and not is_definite(inverse)):
            if stop in (Status.CONVERGED, Status.INACCURATE):
                raise conic_failure(self.backend, "a singular matrix")
            raise SolverError(
                f"{self.backend} stopped ({stop}) before it had an ellipsoid. "
                "Raise max_iter or time_limit."
            )
        if inverse is None:
            return Outcome(project_semidefinite(matrix), stop, value, advice=advice)
        relaxation = Relaxation.of(matrix, inverse)
        return Outcome(np.linalg.inv(inverse), stop, value, relaxation, advice=advice)


def _with_bound(run: Run, outcome: Outcome) -> Outcome:
    """Replace the back end's value by the matrix's objective, and add a tight bound if any."""
    problem, outcome = run.problem, replace(outcome, objective=None)
    if not has_step_bound(problem):
        return outcome
    value = problem.objective(outcome.matrix)
    audit = audit_step(problem, outcome.matrix, tolerance=outcome.gap / 2, seconds=run.seconds_left)
    if isinstance(audit.witness, Tangency):
        outcome = replace(outcome, tangency=audit.witness)
    else:
        outcome = replace(outcome, multipliers=audit.witness)
    if not audit.bound >= value - outcome.gap / 2 * abs(value):
        return outcome
    return replace(outcome, lower_bound=float(KernelCorrection(problem)(audit.bound)))


def _are_alike(first: Floats, second: Floats) -> bool:
    ratios = np.abs(np.linalg.eigvals(np.linalg.solve(first, second)))
    return bool(ratios.min() > 1 / WELL_SCALED and ratios.max() < WELL_SCALED)
