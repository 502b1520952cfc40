"""The paper's method: block Gauss-Seidel, with each S-step solved through its Lagrangian dual."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np

from esmopt._support.checks import check_choice, check_count, check_number
from esmopt._support.deadline import within
from esmopt._support.docstrings import documented
from esmopt._typing import Floats
from esmopt.bounds.regulariser import least_regulariser
from esmopt.formulations import Formulation
from esmopt.formulations.step import SStep
from esmopt.solvers.alternating.algorithm import Step
from esmopt.solvers.alternating.bundle.lagrangian import Lagrangian
from esmopt.solvers.alternating.bundle.master import MASTERS, SimplexQP, open_master
from esmopt.solvers.alternating.bundle.proximal_bundle import ProximalBundle
from esmopt.solvers.alternating.bundle.proximal_step import ProximalRounds
from esmopt.solvers.alternating.loop import AlternatingSolver, Stepper
from esmopt.solvers.audit import STATIONARY
from esmopt.solvers.duality import Least, OverCone
from esmopt.solvers.interior.step import in_reach
from esmopt.solvers.run import Run
from esmopt.solvers.step_bound import Slopes, bound_step

_MAX_ENTRIES = 100_000_000
_MAX_DIMENSION = 1000

_SHAPE_ADVICE = "With a shape, the bundle method stalls at a small c3. Use SmoothSolver."

_SPLITTING = 8
"""The paper's dual counts as stalled if its oracle needs more inner steps than this on average."""

_TRIAL = 25
"""The bundle's progress is measured over this many iterations."""

_PROGRESS = 0.6
"""It also counts as stalled if those leave over this fraction of the duality gap."""

_HOPELESS = 30
"""It counts as stalled too if that gap is over this multiple of the objective."""


@documented()
class BundleSolver(AlternatingSolver, name="bundle"):
    """The paper's method: alternating minimisation, with a bundle method for each S-step.

    The solver alternates two steps. An S-step minimises the objective over S̃ with the position α
    on every segment fixed. An α-step then moves each α to the point where q is least. The result is
    a local optimum.

    Each S-step is solved through its Lagrangian dual by a proximal bundle method, as in the paper's
    section 4, and needs no SDP solver. It starts from the last step's multipliers, and records a
    lower bound on its own optimum as ``step_bound``. If the dual stalls, as it does when c3 is
    small, the solver adds a proximal term on S̃.

    It supports :class:`CompactFormulation` with :class:`Hinge`, :class:`FrobeniusNorm` and no
    cohesion.

    Parameters
    ----------
    max_bundle_iter : int
        The maximum number of bundle iterations in one S-step.
    gap_tol : float
        An S-step ends when its duality gap is below this fraction of its value.
    max_cuts : int
        The maximum number of cuts in the bundle. Each cut stores one number for each pair of rows.
    master : {"daqp", "gurobi"}
        The solver of the master problem, a quadratic program with one variable for each cut.
    max_iter : int
        The maximum number of S-steps.
    check_every : int
        The number of S-steps between two stopping tests: r in the paper's Algorithm 1.
    tol : float
        Stop when the S-step's value has changed by less than this fraction since the last test: ε
        in the paper's Algorithm 1.
    literal : bool
        Run the algorithm exactly as the paper states it, without esmopt's restart, momentum and
        proximal term.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    Algorithm 1, and section 4, (15) to (17).

    Examples
    --------
    >>> from esmopt import Formulation, datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> round(Formulation("box").solve(BundleSolver(), X, y).objective, 2)
    1.49
    """

    supports: ClassVar[frozenset[str]] = frozenset({"shape"})
    honours: ClassVar[tuple[set[str], ...] | None] = ()
    remedy: ClassVar[str] = (
        "Raise c3 or max_bundle_iter, lower tol and gap_tol, or use SmoothSolver."
    )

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

    def refusal(self, formulation: Formulation) -> str | None:
        if reason := super().refusal(formulation):
            return reason
        if (form := formulation.loss.hinge_form) is None or form.is_squared:
            return "the bundle method's dual is derived only for the loss Hinge"
        if formulation.norm.schatten != 2:
            return "the bundle method's subproblem has a closed form only for FrobeniusNorm"
        return formulation.size.fault

    def too_large(self, n_pairs: int, n_dimensions: int) -> str | None:
        entries = n_pairs * (self.max_cuts + 10)
        if entries <= _MAX_ENTRIES and n_dimensions <= _MAX_DIMENSION:
            return None
        return (
            f"the bundle would store {entries:.1e} numbers, and the limits are {_MAX_ENTRIES:.0e} "
            f"numbers and {_MAX_DIMENSION:,} dimensions. Use SmoothSolver"
        )

    @contextmanager
    def stepper(self, run: Run) -> Iterator[Stepper]:
        with open_master(self.master) as solve_qp:
            yield _DualStepper(self, run, solve_qp)


class _DualStepper:
    """Solves S-steps, each warm-started with the last one's multipliers and proximal step."""

    def __init__(self, solver: BundleSolver, run: Run, solve_qp: SimplexQP) -> None:
        self.solver, self.run, self.solve_qp = solver, run, solve_qp
        self.least = OverCone(run.problem)
        self.multipliers: Floats = np.zeros(len(run.problem.hinge_weights))
        self.step = 1.0
        self.rounds: ProximalRounds | None = None

    def __call__(self, stated: SStep, best: Floats | None) -> Step:
        self.dual, is_first = Lagrangian(stated, self.least), not self.run.history
        if self.rounds is None:
            step = self._plain(best)
            return step if self.rounds is None else self._proximal(step, is_first)
        assert best is not None
        return self._proximal(Step(best, -np.inf, 0), is_first)

    def _plain(self, best: Floats | None) -> Step:
        """Maximise the paper's dual. If that stalls, switch to proximal rounds."""
        solver, problem, weights = self.solver, self.run.problem, self.run.problem.hinge_weights
        bundle = ProximalBundle(
            self.dual, self.multipliers, weights, self.step, self.solve_qp, solver.max_cuts
        )

        def primal(regulariser: float, excess: Floats) -> float:
            return regulariser + float(weights @ np.maximum(excess, 0))

        best_cut = bundle.latest if best is None else self.dual.cut(best)
        if best is not None:
            bundle.add(best_cut)
        lowest, matrix = primal(best_cut.offset, best_cut.slope), best_cut.atom
        count, settled, last_gap, self.least.n_steps = 0, False, np.inf, 0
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
            gap = lowest - bundle.value
            settled = gap <= solver.gap_tol * abs(lowest)
            has_stalled = self.least.n_steps > _SPLITTING * (count + 20)
            if count % _TRIAL == 0:
                has_stalled |= gap > min(_PROGRESS * last_gap, _HOPELESS * abs(lowest))
                last_gap = gap
            if has_stalled and not (settled or solver.literal or problem.shape):
                self.rounds = ProximalRounds(problem, self.solve_qp, solver.max_cuts)
                break
        self.multipliers, self.step = bundle.center, bundle.step
        # A proximal round projects in coordinates of its own, in which a shape has no closed form.
        advice = _SHAPE_ADVICE if problem.shape and not settled else ""
        # The dual's own minimiser is the witness that its value came from.
        multipliers, target = bundle.center * weights, bundle.value - 1e-7 * abs(lowest)
        bound = self._bound(bundle.center_cut.atom, multipliers, target, bundle.center_cut.evidence)
        return Step(matrix, bound, count, settled, advice, multipliers)

    def _bound(
        self, near: Floats, multipliers: Floats, target: float, least: Least | None = None
    ) -> float:
        """Return the bound that some multipliers prove, or a plain one if time runs out."""
        with within(self.run.seconds_left):
            slopes = Slopes.of_multipliers(self.dual.step, multipliers)
            bound = bound_step(self.run.problem, slopes, near, target, least)
            return float(self.run._bound_correction(bound))
        return least_regulariser(self.run.problem)

    def _proximal(self, begun: Step, is_first: bool) -> Step:
        """Continue an S-step by proximal rounds, from its matrix or the start from the data."""
        solver, problem = self.solver, self.run.problem
        rounds, stated = self.rounds, self.dual.step
        assert rounds is not None and begun.bound is not None and begun.inner_iterations is not None
        starts = begun.matrix, self.run.data_start
        matrix = min(starts, key=stated.objective)
        first = stated.objective(matrix)
        value, count, settled = first, begun.inner_iterations, False
        rounds.proximity = min(rounds.proximity, 1.0)
        while count < solver.max_bundle_iter and not settled and self.run.seconds_left > 0:
            enough = solver.gap_tol * abs(value) / 10 / max(rounds.proximity, 1)
            # A later step that has gained much need not be exact: its α is about to change.
            enough = enough if is_first else max(enough, 0.03 * (first - value))
            matrix, value, possible, spent = rounds.improve(
                stated, matrix, value, solver.max_bundle_iter - count, enough
            )
            count, settled = count + spent, possible <= enough
        target = value - max(STATIONARY, solver.gap_tol) * abs(value)
        bound = max(self._bound(matrix, rounds.multipliers, target), begun.bound)
        step = Step(matrix, bound, count, settled, multipliers=rounds.multipliers)
        # Rounds that gain nothing prove nothing. That takes the bound, or the audit's exact step.
        gap = (value - bound) / problem.scale(matrix, value)
        if not settled or gap <= max(STATIONARY, solver.gap_tol) or in_reach(problem):
            return step
        advice = f"The last S-step ended with a duality gap of {gap:.1%}. {solver.remedy}"
        return step._replace(settled=False, advice=advice)
