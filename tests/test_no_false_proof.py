"""Whatever a user changes, a status, a bound or a cached result is true or is refused."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from dataclasses import fields, replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from reference import clouds

import esmopt
from esmopt import (
    CompactFormulation,
    ConvexFormulation,
    Formulation,
    LogDet,
    LossTerm,
    NormTerm,
    SizeTerm,
    Solver,
    SpectralNorm,
    Status,
    check_part,
    validate,
)
from esmopt.errors import InaccurateWarning, IncompatibleError, InputError, SolverError
from esmopt.experiments.fingerprint import fingerprint
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Pairs
from esmopt.solvers import Outcome
from esmopt.solvers.conic import backends

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

DATA = clouds(20)


def rebound(change, kind=CompactFormulation):
    class Changed(kind):
        def bind(self, X, y, sample_weight=None):
            return change(super().bind(X, y, sample_weight))

    return Changed("logdet")


def as_subclass(value, **members):
    kind = type("Mine", (type(value),), members)
    return kind(**{field.name: getattr(value, field.name) for field in fields(value)})


@pytest.mark.parametrize(
    "change",
    [
        *(
            lambda p, name=name: as_subclass(p, **{name: property(lambda _: np.s_[1:, 1:])})
            for name in ("norm_block", "size_block")
        ),
        lambda p: as_subclass(p, penalty=property(lambda self: self.loss.rounded)),
        lambda p: as_subclass(p, constant=1.0),
        lambda p: as_subclass(p, rounded_regulariser=lambda *a: Problem.rounded_regulariser(*a)),
        lambda p: as_subclass(p, _with_norm=lambda *a: Problem._with_norm(*a)),
        lambda p: replace(p, pairs=as_subclass(p.pairs, loss=lambda *a: Pairs.loss(*a))),
        lambda p: replace(p, norm=SpectralNorm()),
        lambda p: replace(p, centered=True),
        lambda p: replace(p, weights=p.weights._replace(cohesion=0.01)),
    ],
)
def test_a_solver_that_proves_refuses_any_other_objective(change):
    for formulation, solver in (
        (rebound(change), "global"),
        (rebound(change), "bundle"),
        (rebound(change, ConvexFormulation), "smooth"),
    ):
        with pytest.raises(IncompatibleError):
            formulation.solve(solver, *DATA)
    assert rebound(change).solve("smooth", *DATA).lower_bound is None


def test_a_subclass_that_leaves_the_objective_alone_is_still_proven():
    formulation = rebound(lambda p: as_subclass(p, describe=lambda _: "mine"))
    assert formulation.solve("global", *DATA).stop is Status.CONVERGED


class Wavy(SizeTerm):
    def value(self, f):
        return np.sum(1 / f - np.exp(-((f - 7) ** 2) / 0.01))

    def gradient(self, f):
        return -1 / f**2 + 200 * (f - 7) * np.exp(-((f - 7) ** 2) / 0.01)


class Doubled(LogDet):
    def evaluate(self, matrix):
        return tuple(2 * part for part in super().evaluate(matrix))


@pytest.mark.parametrize(("size", "reason"), [(Wavy(), "not convex"), (Doubled(), "evaluate")])
def test_a_size_term_that_breaks_a_premise_gets_no_bound(size, reason):
    for kind, solver in ((Formulation, "global"), (ConvexFormulation, "smooth")):
        with pytest.raises(IncompatibleError, match=reason):
            kind(size).solve(solver)
    with pytest.raises(InputError, match=reason):
        check_part(size)


def test_a_bound_above_a_known_matrix_is_an_error():
    class Boastful(Solver):
        def minimize(self, run):
            return Outcome(np.eye(3), Status.CONVERGED, lower_bound=1e6)

    with pytest.raises(SolverError, match="above the objective"):
        Formulation().solve(Boastful(), *DATA)


@pytest.mark.parametrize(
    "variant", ["compact/global", "compact/smooth", "convex/smooth", "convex/direct"]
)
@pytest.mark.parametrize("change", [{"ridge": 0.5}, {"normalize": True}, {"ridge": 1e-9}])
def test_status_objective_and_gap_describe_the_adjusted_matrix(variant, change):
    kind, solver = variant.split("/")
    formulation, (X, y) = Formulation.resolve(kind).replace(**change), clouds(12)
    solution = formulation.solve(solver, X, y)
    assert solution.objective == pytest.approx(formulation.objective(solution.matrix, X, y), 1e-5)
    assert solution.stop is (Status.CONVERGED if change == {"ridge": 1e-9} else Status.ADJUSTED)
    assert solution.gap is None or (solution.gap <= 1e-3) == (solution.stop is Status.CONVERGED)


class Entrywise(NormTerm):
    def value(self, matrix):
        return np.abs(matrix).sum()

    def gradient(self, matrix):
        return np.sign(matrix)

    def expression(self, matrix):
        return cp.sum(cp.abs(matrix))


class RoundedEntrywise(Entrywise):
    def rounded(self, matrix, width):
        sizes = np.hypot(matrix, 0.1 * width)
        return sizes.sum(), matrix / sizes


class Margin(LossTerm):
    def value(self, e):
        return np.maximum(e + 0.3, 0)

    def gradient(self, e):
        return (e > -0.3).astype(float)


def test_a_corner_that_is_not_rounded_is_never_converged():
    X, y = clouds(30, 4)
    with pytest.raises(InputError, match=r"corner.*rounded"):
        check_part(Entrywise())
    for part in ({"norm": Entrywise()}, {"loss": Margin()}):
        with pytest.warns(InaccurateWarning, match="has a corner"):
            assert Formulation("logdet", **part).solve("smooth", X, y).stop is Status.INACCURATE
    check_part(RoundedEntrywise())
    exact = Formulation("logdet", norm=Entrywise()).solve("gauss-seidel", X, y)
    smooth = Formulation("logdet", norm=RoundedEntrywise()).solve("smooth", X, y)
    assert smooth.objective == pytest.approx(exact.objective, rel=1e-3)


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


def test_compiled_code_follows_a_change_in_another_file(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(esmopt.__file__).parent, tmp_path / "esmopt", ignore=ignored)
    code = (
        "import numpy as np; from esmopt.geometry.rays import lowest_on_rays; "
        "print(lowest_on_rays(np.ones((1, 2)), np.zeros((1, 1, 1))).item())"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return float(
            subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
        )

    assert run() == 0.5
    source = tmp_path / "esmopt" / "geometry" / "pair_loop.py"
    source.write_bytes(source.read_bytes().replace(b"low - way * dip", b"way * dip / 2"))
    assert run() == 0.25


HELPERS = """
import functools, numba
from dataclasses import dataclass
from esmopt import LogDet

@dataclass
class Base:
    def __getitem__(self, _): return {0}

class Helper(Base):
    KINDS = frozenset({{"a", "b", "c"}})
    def __init__(self): self.k = {1}
    @property
    def p(self): return {2}
    @staticmethod
    def s(): return {3}

@functools.lru_cache
def cached(): return {4}

@numba.njit
def fast(): return {5}

def recursive(n, k={6}): return recursive(n - 1) if n else k

class Mine(LogDet):
    def expression(self, matrix):
        import later
        return Helper(), cached(), fast(), recursive(2), later.K
"""


def test_a_fingerprint_changes_with_any_code_and_with_nothing_else(tmp_path, monkeypatch):
    def named(changed=None):
        (tmp_path / "later.py").write_text(f"K = {10 if changed == 7 else 1}")
        (tmp_path / "helpers.py").write_text(HELPERS.format(*(int(i == changed) for i in range(7))))
        for name in ("later", "helpers"):
            sys.modules.pop(name, None)
        return fingerprint(Formulation(__import__("helpers").Mine()))

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert len({named(changed) for changed in (*range(8), None)} - {None}) == 9
    assert named() == named()
    code = (
        "import esmopt, helpers; from esmopt.experiments.fingerprint import fingerprint; "
        "print(fingerprint(esmopt.Formulation(helpers.Mine())))"
    )
    runs = {subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path) for _ in range(2)}
    assert len(runs - {b"None\n"}) == 1
