"""Running a CVXPY program on a named back end, and checking what it returns."""

import functools
import math
import time
import warnings
from typing import Any, ClassVar, NamedTuple

import numpy as np

from esmopt._support.checks import check_choice
from esmopt.errors import IncompatibleError, SolverError
from esmopt.formulations import Formulation
from esmopt.parts.losses import LossTerm
from esmopt.parts.norms import NormTerm
from esmopt.parts.sizes import SizeTerm
from esmopt.solution import Status
from esmopt.solvers.base import Solver
from esmopt.solvers.conic import mosek_task

BACKENDS = ("clarabel", "mosek", "scs")

ACCURACY = 1e-4
"""The largest error, relative to the objective, at which a result counts as converged."""

WELL_SCALED = 300.0
"""Small residuals show accuracy only if the scaled variables are within this factor of 1."""

RESCALINGS = 6
"""The most solves of one program. Each is rescaled around the last result."""

# Later entries are retries on the same back end. `accept_unknown` makes CVXPY return the last
# iterate of a solve that stalled or reached a limit, where it would raise.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [
        {},
        {"equilibrate_enable": False},
        {"max_step_fraction": 0.8, "accept_unknown": True},
    ],
    "mosek": [{}],
    "scs": [{"eps_abs": 1e-6, "eps_rel": 1e-6}],
}
_OWN_MAX_ITER = {"clarabel": 200, "mosek": 400, "scs": 100_000}
_SCS_INTERRUPTED = -5

_MAX_ENTRIES = 2_000_000
"""The most entries in the program of one S-step."""

_MAX_DIMENSION = 40
"""The most dimensions of its rows."""


class ConicSolver(Solver):
    """A solver that calls a conic back end."""

    loss_needs: ClassVar[tuple[str, ...]] = ("value", "gradient", "expression")
    norm_needs: ClassVar[tuple[str, ...]] = ("value", "gradient", "expression")
    shape_needs: ClassVar[tuple[str, ...]] = ("project", "constraints")
    honours: ClassVar[tuple[set[str], ...] | None] = ({"regulariser", "regulariser_expression"},)

    backend: str = "clarabel"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "backend", str(self.backend).lower())
        check_choice("back end", self.backend, BACKENDS)

    def prepare(self) -> None:
        check_backend(self.backend)
        _recording_program()

    def refusal(self, formulation: Formulation) -> str | None:
        reason = super().refusal(formulation) or _outdated(formulation.size)
        return reason or _outdated(formulation.loss) or _outdated(formulation.norm)


def _outdated(part: SizeTerm | LossTerm | NormTerm) -> str | None:
    """Return a message if a part has its own value(), and inherits an expression() that differs."""
    names = {"value", "expression"}
    owner = next(kind for kind in type(part).__mro__ if names & vars(kind).keys())
    if "expression" in vars(owner) or owner.__module__.startswith("esmopt."):
        return None
    import cvxpy as cp

    numbers: Any = np.array([0.3, 2.0])
    matrix = np.diag(numbers)
    stated = part.expression(cp.Constant(numbers if isinstance(part, LossTerm) else matrix)).value
    if np.allclose(stated, part.value(matrix if isinstance(part, NormTerm) else numbers)):
        return None
    return (
        f"the {part.kind} {part!r} overrides value() and inherits an expression() that differs "
        "from it, so it must override expression() too"
    )


class Solved(NamedTuple):
    """The result of a conic solve. `stop` is None if the program is infeasible.

    `error` estimates the distance from `value` to the optimum, from the residuals.
    """

    value: float
    stop: Status | None
    error: float = math.inf


def too_large_for_step(n_pairs: int, n_dimensions: int, instead: str) -> str | None:
    """Return why an SDP in S̃ alone, with a row for each pair, is too large, or None."""
    entries = n_pairs * math.comb(n_dimensions + 2, 2)
    if entries <= _MAX_ENTRIES and n_dimensions <= _MAX_DIMENSION:
        return None
    return (
        f"each SDP would have {entries:.1e} entries, and the limits are {_MAX_ENTRIES:.0e} "
        f"entries and {_MAX_DIMENSION} dimensions. Use {instead}"
    )


def check_backend(backend: str) -> None:
    """Raise :class:`BackendError` unless `backend` is installed and licensed."""
    if backend == "mosek":
        mosek_task.check_licence()


def convex_program(objective: Any, constraints: list[Any]) -> Any:
    """Return the CVXPY problem of minimising `objective`, if CVXPY can tell that it is convex."""
    import cvxpy as cp

    program = _recording_program()(cp.Minimize(objective), constraints)
    if not program.is_dcp():
        raise IncompatibleError(
            "CVXPY cannot tell that this program is convex. Run check_part on each part of your "
            "own, and write its expression() by CVXPY's DCP rules."
        )
    return program


def solve_conic(
    objective: Any,
    constraints: list[Any],
    backend: str,
    *,
    unit: float,
    seconds: float = math.inf,
    max_iter: int | None = None,
) -> Solved:
    """Minimise `objective`, whose typical size is `unit`. The CVXPY variables get the result.

    The status is ``converged`` only if the residuals are small. `seconds` limits all retries
    together.
    """
    import cvxpy as cp

    program = convex_program(objective / unit, constraints)
    failure, deadline = "", time.perf_counter() + seconds
    max_iter = max_iter or _OWN_MAX_ITER[backend]
    solver = mosek_task.interface() if backend == "mosek" else backend.upper()
    for options in _ATTEMPTS[backend]:
        if failure and time.perf_counter() >= deadline:
            raise SolverError(
                f"{backend} ended with {failure}, and time ran out for a retry. Raise time_limit."
            )
        limits = _limits(backend, deadline, max_iter)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                program.solve(solver, warm_start=False, **options, **limits)
        except cp.SolverError:
            failure = "a numerical failure"
            continue
        if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return Solved(math.inf, None)
        if program.status not in cp.settings.SOLUTION_PRESENT:
            failure = f"status {program.status}"
            continue
        value, error = float(program.solution.opt_val), _residual_error(program, backend)
        is_optimal, stop = program.status == cp.OPTIMAL, Status.INACCURATE
        if not is_optimal and time.perf_counter() >= deadline:
            stop = Status.TIME_LIMIT
        elif not is_optimal and (program.solver_stats.num_iters or 0) >= max_iter:
            stop = Status.ITERATION_LIMIT
        elif program.status == cp.USER_LIMIT:
            stop = Status.TIME_LIMIT
        elif error <= ACCURACY * (abs(value) + 0.01) * (1 if is_optimal else 0.1):
            stop = Status.CONVERGED
        return Solved(value * unit, stop, error * unit)
    raise conic_failure(backend, failure)


def conic_advice(backend: str, cause: str) -> str:
    """Say what to change after a solve that went wrong."""
    other = "scs" if backend == "clarabel" else "clarabel"
    return f"The conic solver {backend} ended with {cause}. Try backend={other!r} or SmoothSolver."


def conic_failure(backend: str, cause: str) -> SolverError:
    """Build the error for a solve that gave nothing usable."""
    return SolverError(conic_advice(backend, cause))


@functools.cache
def _recording_program() -> type:
    """Return a subclass of CVXPY's problem that keeps the back end's raw input and output."""
    import cvxpy as cp

    class Recording(cp.Problem):
        def get_problem_data(self, *arguments: Any, **options: Any) -> Any:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*SCIPY backend")
                self.given, *rest = super().get_problem_data(*arguments, **options)
            return self.given, *rest

        def unpack_results(self, solution: Any, *arguments: Any) -> None:
            # SCS catches Ctrl-C itself, and reports it as a status.
            if isinstance(solution, dict) and solution["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt
            self.returned = solution
            super().unpack_results(solution, *arguments)

    return Recording


def _residual_error(program: Any, backend: str) -> float:
    """Estimate the objective's error: the duality gap, plus each residual times its multiplier.

    A back end measures its residuals relative to its largest data, which can hide an error in the
    small data.
    """
    data, raw = program.given, program.returned
    parts = (raw.x, raw.z, raw.s) if backend == "clarabel" else (raw["x"], raw["y"], raw["s"])
    x, z, slack = map(np.asarray, parts)
    gradient = data["c"] + (data["P"] @ x if "P" in data else 0)
    primal, dual = data["A"] @ x + slack - data["b"], gradient + data["A"].T @ z
    error = abs(gradient @ x + data["b"] @ z) + np.abs(primal * z).sum() + np.abs(dual * x).sum()
    return float(np.nan_to_num(error, nan=np.inf))


def _limits(backend: str, deadline: float, max_iter: int) -> dict[str, Any]:
    if backend == "mosek":
        return {"deadline": deadline, "max_iter": max_iter}
    seconds, is_scs = max(deadline - time.perf_counter(), 1e-3), backend == "scs"
    limits: dict[str, Any] = {"max_iters" if is_scs else "max_iter": max_iter}
    if math.isfinite(seconds):
        limits["time_limit_secs" if is_scs else "time_limit"] = seconds
    return limits
