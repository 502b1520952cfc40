"""The paper's method: Gauss-Seidel whose S-steps go through the Lagrangian dual."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np

from esmopt._typing import Floats
from esmopt.checks import check_choice, check_count, check_number
from esmopt.solvers.alternation import AlternatingSolver, Step, Stepper
from esmopt.solvers.lagrangian import Lagrangian
from esmopt.solvers.master import MASTERS, SimplexQP, open_master
from esmopt.solvers.proximal_bundle import ProximalBundle
from esmopt.solvers.run import Run

_MAX_ENTRIES = 100_000_000
_MAX_DIMENSION = 1000


class BundleSolver(AlternatingSolver, name="bundle"):
    """Alternate a proximal bundle method on the S-step's dual with the closed-form α-step.

    No SDP solver is called. Each S-step starts from the last one's multipliers, and records a
    lower bound on its own optimum. It takes the parameters of :class:`Solver`, and:

    Parameters
    ----------
    max_iter, check_every, tol
        As in :class:`GaussSeidelSolver`.
    max_bundle_iter : int
        The most bundle iterations in one S-step.
    gap_tol : float
        An S-step ends when its value is within this share of its lower bound.
    max_cuts : int
        The size of the bundle. Each cut holds one number for each pair.
    master : {"daqp", "gurobi"}
        The solver of the master QP, which has one variable for each cut.
    """

    size_needs: ClassVar[tuple[str, ...]] = ("value", "gradient", "prox")

    max_bundle_iter: int = 500
    gap_tol: float = 1e-4
    max_cuts: int = 30
    master: str = "daqp"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_bundle_iter", self.max_bundle_iter)
        check_number("gap_tol", self.gap_tol)
        check_count("max_cuts", self.max_cuts, 2)
        object.__setattr__(self, "master", str(self.master).lower())
        check_choice("master solver", self.master, MASTERS)

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        entries = n_pairs * (self.max_cuts + 10)
        if entries <= _MAX_ENTRIES and n_dimensions <= _MAX_DIMENSION:
            return None
        return (
            f"it would hold {entries:.1e} numbers, and the limits are {_MAX_ENTRIES:.0e} numbers "
            f"and {_MAX_DIMENSION:,} dimensions. Use SmoothSolver"
        )

    @contextmanager
    def stepper(self, run: Run) -> Iterator[Stepper]:
        with open_master(self.master) as solve_qp:
            yield _DualStepper(self, run, solve_qp)


class _DualStepper:
    """S-steps that pass their multipliers and their proximal step on to the next."""

    def __init__(self, solver: BundleSolver, run: Run, solve_qp: SimplexQP) -> None:
        self.solver, self.run, self.solve_qp = solver, run, solve_qp
        self.dual = Lagrangian(run.problem)
        self.multipliers, self.step = np.zeros(len(run.problem.hinge_weights)), 1.0

    def __call__(self, alphas: Floats, best: Floats | None) -> Step:
        solver, problem = self.solver, self.run.problem
        weights, self.dual.alphas = problem.hinge_weights, alphas
        bundle = ProximalBundle(
            self.dual, self.multipliers, weights, self.step, self.solve_qp, solver.max_cuts
        )

        def primal(regulariser: float, excess: Floats) -> float:
            return regulariser + float(weights @ np.maximum(excess, 0))

        best_cut = bundle.latest if best is None else self.dual.cut(best)
        if best is not None:
            bundle.add(best_cut)
        lowest, matrix = primal(best_cut.offset, best_cut.slope), best_cut.atom
        count, settled = 0, False
        while count < solver.max_bundle_iter and not settled and self.run.seconds_left > 0:
            bundle.iterate()
            count += 1
            # Iterates can be far worse in the primal than the start, so the best one is kept.
            (slope, average), latest = bundle.aggregate, bundle.latest
            for value, candidate in (
                (primal(problem.regulariser(average)[0], slope), average),
                (primal(latest.offset, latest.slope), latest.atom),
            ):
                if value < lowest:
                    lowest, matrix = value, candidate
            settled = lowest - bundle.value <= solver.gap_tol * abs(lowest)
        self.multipliers, self.step = bundle.center, bundle.step
        return Step(matrix, float(bundle.value), count, settled)
