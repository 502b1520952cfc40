"""What the conic back ends are given, and how they are interrupted."""

import os
import signal
import threading

import cvxpy as cp
import numpy as np
import pytest
from reference import clouds

from esmopt import (
    ConvexFormulation,
    Formulation,
    LossTerm,
    SizeTerm,
    validate,
)
from esmopt.errors import IncompatibleError
from esmopt.solvers.conic import backends

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


DATA = clouds(20)


class Margin(LossTerm):
    def value(self, e):
        return np.maximum(e + 0.3, 0)

    def gradient(self, e):
        return (e > -0.3).astype(float)


class Entropy(SizeTerm):
    def value(self, f):
        return np.sum(f * np.log(f))

    def gradient(self, f):
        return np.log(f) + 1

    def expression(self, matrix):
        return -cp.von_neumann_entr(matrix)


@pytest.mark.parametrize(
    ("kind", "solver"), [(Formulation, "gauss-seidel"), (ConvexFormulation, "direct")]
)
def test_an_expression_gets_a_matrix_that_is_known_to_be_semidefinite(kind, solver):
    formulation, data = kind(Entropy()), clouds(10)
    exact, smooth = (formulation.solve(name, *data).objective for name in (solver, "smooth"))
    assert exact == pytest.approx(smooth, rel=1e-3)


def test_an_expression_that_is_missing_or_not_convex_is_named():
    class Concave(Entropy):
        def expression(self, matrix):
            return cp.log_det(matrix)

    with pytest.raises(IncompatibleError, match=r"loss Margin.* must define expression"):
        validate(*DATA, Formulation(loss=Margin()), "smooth")
    with pytest.raises(IncompatibleError, match="check_part"):
        Formulation(Concave()).solve("gauss-seidel", *DATA)


def test_ctrl_c_during_scs_is_an_interrupt(monkeypatch):
    import scs

    def interrupted(*arguments, **options):
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        return solve(*arguments, **options | {"eps_abs": 0, "eps_rel": 0, "max_iters": 10**8})

    solve = scs.solve
    monkeypatch.setattr(scs, "solve", interrupted)
    x = cp.Variable(30)
    with pytest.raises(KeyboardInterrupt):
        backends.solve_conic(cp.norm(x - 1) + cp.sum(cp.exp(x)), [], "scs", unit=1, seconds=20)
