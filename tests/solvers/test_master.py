"""The bundle method's quadratic programs."""

import pytest

from esmopt.errors import BackendError
from esmopt.solvers.alternating.bundle.master import open_master


def test_an_expired_gurobi_licence_is_not_blamed_on_max_cuts(monkeypatch):
    gurobi = pytest.importorskip("gurobipy")

    def expired(**_):
        raise gurobi.GurobiError(gurobi.GRB.Error.NO_LICENSE, "License expired")

    monkeypatch.setattr(gurobi, "Env", expired)
    with pytest.raises(BackendError, match=r"expired\)\. Check or renew"), open_master("gurobi"):
        pass
