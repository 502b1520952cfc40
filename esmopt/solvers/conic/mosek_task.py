"""MOSEK's task, built from CVXPY's sparse conic form in time that is linear in its size.

That form is the one SCS takes: minimise c·x with b − Ax in a product of cones. MOSEK takes the
same rows as affine conic constraints. CVXPY's own interface to MOSEK needs minutes for them.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from esmopt._typing import Integers
from esmopt.errors import BackendError, SolverError, import_extra

# SCS's codes for MOSEK's solution statuses. Any other status leaves a point of unknown quality.
_STATUSES = {"optimal": 1, "prim_infeas_cer": -2, "dual_infeas_cer": -1}
_ILL_POSED = ("prim_illposed_cer", "dual_illposed_cer")
_INACCURATE = 2

_FAILED = -4


@contextmanager
def mosek_module() -> Iterator[Any]:
    """Yield the `mosek` module, and convert its errors to esmopt's."""
    mosek = import_extra("mosek", "mosek")
    try:
        yield mosek
    except mosek.Error as error:
        cause = str(error).splitlines()[0]
        if any(word in str(error.errno) for word in ("licens", "flexlm")):
            raise BackendError(
                f"MOSEK has no usable licence ({cause}). Point MOSEKLM_LICENSE_FILE at one with "
                "the features PTS and PTON, or use backend='clarabel'."
            ) from error
        raise SolverError(
            f"MOSEK failed ({cause}). Use fewer rows, or try backend='clarabel'."
        ) from error


def check_licence() -> None:
    """Raise :class:`BackendError` unless the base system and the conic extension are licensed."""
    with mosek_module() as mosek, mosek.Env() as environment:
        for feature in (mosek.feature.pts, mosek.feature.pton):
            environment.checkoutlicense(feature)


@contextmanager
def open_task(data: dict[str, Any]) -> Iterator[Any]:
    """Yield the task of a program in SCS's form, with no quadratic objective."""
    cones, order = data["dims"], _row_order(data)
    rows, n_variables = data["A"].tocsr()[order].tocoo(), len(data["c"])
    with mosek_module() as mosek, mosek.Env() as environment, environment.Task() as task:
        task.appendvars(n_variables)
        task.putvarboundsliceconst(0, n_variables, mosek.boundkey.fr, 0.0, 0.0)
        task.putobjsense(mosek.objsense.minimize)
        task.putcslice(0, n_variables, data["c"])
        task.appendafes(len(order))
        task.putafefentrylist(rows.row.astype(np.int64), rows.col.astype(np.int32), -rows.data)
        task.putafegslice(0, len(order), data["b"][order])
        # Cones of one size share a domain.
        quadratic, semidefinite = map(
            cache, (task.appendquadraticconedomain, task.appendsvecpsdconedomain)
        )
        domains = [task.appendrzerodomain(cones.zero)] if cones.zero else []
        domains += [task.appendrplusdomain(cones.nonneg)] if cones.nonneg else []
        domains += [quadratic(int(size)) for size in cones.soc]
        domains += [semidefinite(math.comb(size + 1, 2)) for size in cones.psd]
        domains += [task.appendprimalexpconedomain()] * cones.exp if cones.exp else []
        domains += [task.appendprimalpowerconedomain(3, [a, 1 - a]) for a in cones.p3d]
        task.appendaccsseq(domains, len(order), 0, None)
        yield task


def _row_order(data: dict[str, Any]) -> Integers:
    """Return SCS's rows in MOSEK's order, which reverses each exponential cone."""
    order, cones = np.arange(len(data["b"])), data["dims"]
    end = len(order) - 3 * len(cones.p3d)
    exponential = slice(end - 3 * cones.exp, end)
    order[exponential] = order[exponential].reshape(-1, 3)[:, ::-1].ravel()
    return order


def _solve(data: dict[str, Any], deadline: float, max_iter: int) -> dict[str, Any]:
    """Solve with MOSEK, and return the result in SCS's format."""
    with mosek_module() as mosek, open_task(data) as task:
        task.putintparam(mosek.iparam.intpnt_max_iterations, max_iter)
        if math.isfinite(deadline):
            seconds = max(deadline - time.perf_counter(), 1e-3)
            task.putdouparam(mosek.dparam.optimizer_max_time, seconds)
        # A limit or a stall is a termination code and no error. The solution's status tells more.
        if task.optimize() == mosek.rescode.trm_user_callback:
            raise KeyboardInterrupt
        interior, code = mosek.soltype.itr, _FAILED
        x, y = np.zeros(len(data["c"])), np.zeros(len(data["b"]))
        if task.solutiondef(interior):
            status = repr(task.getsolsta(interior))
            code = _FAILED if status in _ILL_POSED else _STATUSES.get(status, _INACCURATE)
            x[:], y[_row_order(data)] = task.getxx(interior), task.getaccdotys(interior)
        outside = task.getpviolacc(interior, range(task.getnumacc())) if code > 0 else []
        sizes = [task.getaccn(number) for number in range(len(outside))]
        info = {
            "status_val": code,
            "pobj": float(data["c"] @ x),
            "iter": task.getintinf(mosek.iinfitem.intpnt_iter),
            "solve_time": 1000 * task.getdouinf(mosek.dinfitem.optimizer_time),
            "setup_time": 0.0,
        }
    # MOSEK keeps no slack. Moving b − Ax by each cone's violation makes that the primal residual.
    slack = data["b"] - data["A"] @ x + (np.repeat(outside, sizes) if sizes else 0.0)
    return {"x": x, "y": y, "s": slack, "info": info}


@cache
def interface() -> Any:
    """Return MOSEK as a CVXPY solver, which takes the options `deadline` and `max_iter`."""
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

    class SparseMosek(SCS):
        def name(self) -> str:
            return "SPARSE_MOSEK"

        def supports_quad_obj(self) -> bool:
            return False

        def solve_via_data(self, data: Any, _: bool, __: bool, options: Any, *___: Any) -> Any:
            return _solve(data, options["deadline"], options["max_iter"])

    return SparseMosek()
