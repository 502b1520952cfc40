"""Running a CVXPY program on a named back end, and saying clearly why that failed."""

import math
import warnings
from typing import Any, NamedTuple

from esmopt.checks import check_choice
from esmopt.errors import BackendError, SolverError, import_extra
from esmopt.solution import Status
from esmopt.solvers.base import Solver

BACKENDS = ("clarabel", "mosek", "scs")

# Later entries are retries on the same back end.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [{}, {"equilibrate_enable": False}, {"max_step_fraction": 0.8}],
    "mosek": [{}],
    "scs": [{"eps_abs": 1e-6, "eps_rel": 1e-6}],
}


class ConicSolver(Solver):
    """A solver that calls a conic back end."""

    backend: str = "clarabel"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "backend", str(self.backend).lower())
        check_choice("back end", self.backend, BACKENDS)


class Solved(NamedTuple):
    """How a solve ended. `stop` is None if the program is infeasible."""

    value: float
    stop: Status | None


def check_backend(backend: str) -> None:
    """Raise :class:`BackendError` unless `backend` is installed and licensed."""
    if backend != "mosek":
        return
    mosek = import_extra("mosek", "mosek")
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        raise BackendError(
            f"MOSEK has no usable licence ({str(error).splitlines()[0]}). Point "
            "MOSEKLM_LICENSE_FILE at one, or use backend='clarabel'."
        ) from error


def solve_conic(
    objective: Any,
    constraints: list[Any],
    backend: str,
    *,
    unit: float,
    seconds: float = math.inf,
    max_iter: int | None = None,
) -> Solved:
    """Minimise `objective`, whose typical size is `unit`, and leave the values in its variables."""
    import cvxpy as cp

    program = cp.Problem(cp.Minimize(objective / unit), constraints)
    failure = ""
    for options in _ATTEMPTS[backend]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                warnings.filterwarnings("ignore", ".*SCIPY backend")
                program.solve(backend.upper(), **options, **_limits(backend, seconds, max_iter))
        except cp.SolverError:
            failure = "a numerical failure"
            continue
        stats = program.solver_stats
        if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return Solved(math.inf, None)
        if program.status in cp.settings.SOLUTION_PRESENT:
            stop = Status.CONVERGED
            if program.status != cp.OPTIMAL and (stats.solve_time or 0) >= seconds:
                stop = Status.TIME_LIMIT
            elif program.status == cp.USER_LIMIT or (
                program.status != cp.OPTIMAL and (stats.num_iters or 0) >= (max_iter or math.inf)
            ):
                stop = Status.ITERATION_LIMIT
            return Solved(float(program.solution.opt_val) * unit, stop)
        failure = f"status {program.status}"
    raise conic_failure(backend, failure)


def conic_failure(backend: str, cause: str) -> SolverError:
    """Build the error for a solve that gave nothing usable."""
    other = "scs" if backend == "clarabel" else "clarabel"
    return SolverError(
        f"The conic solver {backend} ended with {cause}. Use standardize=True and weights nearer "
        f"their defaults, or try backend={other!r} or SmoothSolver."
    )


def _limits(backend: str, seconds: float, max_iter: int | None) -> dict[str, Any]:
    time_name, iteration_name = {
        "clarabel": ("time_limit", "max_iter"),
        "scs": ("time_limit_secs", "max_iters"),
        "mosek": ("MSK_DPAR_OPTIMIZER_MAX_TIME", "MSK_IPAR_INTPNT_MAX_ITERATIONS"),
    }[backend]
    limits: dict[str, Any] = {time_name: max(seconds, 1e-3)} if math.isfinite(seconds) else {}
    limits |= {iteration_name: max_iter} if max_iter else {}
    return {"mosek_params": limits} if backend == "mosek" else limits
