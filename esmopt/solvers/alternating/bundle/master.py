"""Solvers for the bundle's master QP: a Newton step that stays on the unit simplex."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import daqp
import numpy as np

from esmopt._typing import Floats
from esmopt.errors import BackendError, SolverError, import_extra

SimplexQP = Callable[[Floats, Floats, Floats], Floats]
"""Takes (H, g, θ). Returns the d that minimises dᵀHd / 2 + gᵀd with θ + d on the simplex."""

_Backend = Callable[[Floats, Floats, Floats, Floats], Floats | None]
"""Takes (H, g, lower, a), for the constraints e ≥ lower and aᵀe = 0. Returns None if it fails."""

MASTERS = ("daqp", "gurobi")


@contextmanager
def open_master(name: str) -> Iterator[SimplexQP]:
    """Yield the named QP solver, holding its licence meanwhile."""
    if name == "daqp":
        yield partial(_solve_scaled, name, _solve_daqp)
        return
    gurobi = import_extra("gurobipy", "gurobi")
    try:
        with gurobi.Env(params={"OutputFlag": 0, "Threads": 1}) as environment:
            yield partial(_solve_scaled, name, partial(_solve_gurobi, gurobi, environment))
    except gurobi.GurobiError as error:
        fix = "Check or renew its licence"
        if error.errno == gurobi.GRB.Error.SIZE_LIMIT_EXCEEDED:
            fix = "Its bundled licence allows max_cuts up to 200. Install a full licence"
        raise BackendError(
            f"Gurobi refused the master problem (error {error.errno}: {error}). {fix}, "
            "or use master='daqp'."
        ) from error


def _solve_scaled(
    name: str, solve: _Backend, hessian: Floats, gradient: Floats, shares: Floats
) -> Floats:
    """Solve in units where the possible gain and the curvatures are near 1.

    QP solvers have absolute tolerances, and near the optimum the gain is tiny beside H. H is
    often singular, so the step gets the least ridge with which it solves.
    """
    gradient = gradient - gradient.min()
    gain = float(shares @ gradient)
    units = np.sqrt(gain / np.maximum(hessian.diagonal(), gain))
    scaled, slopes = hessian * np.outer(units, units / gain), gradient * units / gain
    for ridge in (1e-7, 1e-4, 1e-1):
        curvature = scaled + np.diag(ridge * np.maximum(slopes, 1))
        if (step := solve(curvature, slopes, -shares / units, units / units.max())) is not None:
            moved = np.maximum(shares + units * step, 0)
            if abs(moved.sum() - 1) < 1e-3:
                return moved / moved.sum() - shares
    raise SolverError(f"{name} failed on the bundle's master problem. Use SmoothSolver.")


def _solve_daqp(hessian: Floats, gradient: Floats, lower: Floats, row: Floats) -> Floats | None:
    n = len(gradient)
    # The first n bounds are on the variables; the last is an equality, which DAQP codes as 5.
    bounds = np.append(np.full(n, 1e30), 0.0), np.append(lower, 0.0)
    senses = np.append(np.zeros(n), 5).astype(np.intc)
    step, _, flag, _ = daqp.solve(
        hessian, gradient, row[None], *bounds, senses, primal_tol=1e-9, iter_limit=20 * n
    )
    return step if flag > 0 else None


def _solve_gurobi(
    gurobi: Any, environment: Any, hessian: Floats, gradient: Floats, lower: Floats, row: Floats
) -> Floats | None:
    with gurobi.Model(env=environment) as model:
        step = model.addMVar(len(gradient), lb=lower)
        model.addMConstr(row[None], step, "=", np.zeros(1))
        model.setMObjective(hessian / 2, gradient, 0.0)
        model.Params.Method = 0
        model.optimize()
        return step.X if model.Status == gurobi.GRB.OPTIMAL else None
