"""Solvers for the bundle's master QP: minimise θᵀHθ / 2 + gᵀθ over the unit simplex."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import daqp
import numpy as np

from esmopt._typing import Floats
from esmopt.errors import BackendError, SolverError, import_extra

SimplexQP = Callable[[Floats, Floats], Floats]

MASTERS = ("daqp", "gurobi")


@contextmanager
def open_master(name: str) -> Iterator[SimplexQP]:
    """Yield the named QP solver, holding its licence meanwhile."""
    if name == "daqp":
        yield partial(_solve_conditioned, name, _solve_daqp)
        return
    gurobi = import_extra("gurobipy", "gurobi")
    try:
        with gurobi.Env(params={"OutputFlag": 0, "Threads": 1}) as environment:
            yield partial(_solve_conditioned, name, partial(_solve_gurobi, gurobi, environment))
    except gurobi.GurobiError as error:
        raise BackendError(
            f"Gurobi refused the master problem (error {error.errno}: {error}). Its bundled "
            "licence allows max_cuts up to 200. Install a full licence, or use master='daqp'."
        ) from error


def _solve_conditioned(
    name: str, solve: Callable[[Floats, Floats], Floats | None], hessian: Floats, linear: Floats
) -> Floats:
    """Scale the QP to a unit diagonal, and add the least ridge with which it solves."""
    linear = linear - linear.min()
    size = max(float(np.median(hessian.diagonal())), 1e-6 * linear.max(), 1e-300)
    for ridge in (1e-10, 1e-7, 1e-4):
        diagonal = ridge * np.maximum(hessian.diagonal() / size, 1)
        shares = solve(hessian / size + np.diag(diagonal), linear / size)
        if shares is not None and abs(shares.sum() - 1) < 1e-3:
            shares = np.maximum(shares, 0)
            return shares / shares.sum()
    raise SolverError(
        f"{name} failed on the bundle's master problem. Use standardize=True and weights nearer "
        "their defaults, or SmoothSolver."
    )


def _solve_daqp(hessian: Floats, linear: Floats) -> Floats | None:
    n = len(linear)
    # The first n bounds are on the variables; the last row is an equality, which DAQP codes as 5.
    lower, upper = np.append(np.zeros(n), 1.0), np.append(np.full(n, 1e30), 1.0)
    senses = np.append(np.zeros(n), 5).astype(np.intc)
    shares, _, flag, _ = daqp.solve(
        hessian, linear, np.ones((1, n)), upper, lower, senses, primal_tol=1e-9
    )
    return shares if flag > 0 else None


def _solve_gurobi(gurobi: Any, environment: Any, hessian: Floats, linear: Floats) -> Floats | None:
    with gurobi.Model(env=environment) as model:
        shares = model.addMVar(len(linear))
        model.addMConstr(np.ones((1, len(linear))), shares, "=", np.ones(1))
        model.setMObjective(hessian / 2, linear, 0.0)
        model.Params.Method = 0
        model.Params.OptimalityTol = model.Params.FeasibilityTol = 1e-9
        model.optimize()
        return shares.X if model.Status == gurobi.GRB.OPTIMAL else None
