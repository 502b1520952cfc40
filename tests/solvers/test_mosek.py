"""MOSEK's task, scored by MOSEK itself. Only `optimize` needs a licence."""

import math
from itertools import product

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import reference
from reference import SIZES, clouds
from scipy import sparse

from esmopt import (
    CenteredFormulation,
    ConvexFormulation,
    DirectSolver,
    Formulation,
    GaussSeidelSolver,
    SizeTerm,
    Status,
    validate,
    write_program,
)
from esmopt.errors import BackendError, IncompatibleError, InputError, SolverError
from esmopt.solvers.conic import mosek_task
from esmopt.solvers.conic.backends import convex_program, solve_conic

mosek = pytest.importorskip("mosek")
pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

INTERIOR = mosek.soltype.itr
DATA = clouds(8)


def solve_elsewhere(task):
    """Read a task by MOSEK's definitions of its cones, solve it with Clarabel, and store that."""
    i, j, values = task.getaccftrip()
    shifts = [task.getaccb(number) for number in range(task.getnumacc())]
    offsets = task.getaccgvector() - np.concatenate(shifts)
    F = sparse.csr_array((values, (i, j)), shape=(len(offsets), task.getnumvar()))
    cones, order, starts = [], [], [0]
    for number in range(task.getnumacc()):
        domain, n = task.getaccdomain(number), task.getaccn(number)
        kind, places = repr(task.getdomaintype(domain)), np.arange(n)
        if kind == "svec_psd_cone":
            # MOSEK lists the lower triangle by columns, and Clarabel the upper one.
            rows, columns = np.triu_indices(side := math.isqrt(2 * n))
            cone, places = clarabel.PSDTriangleConeT(side), np.lexsort((rows, columns))
        elif kind == "primal_exp_cone":
            cone, places = clarabel.ExponentialConeT(), places[::-1]
        elif kind == "primal_power_cone":
            cone = clarabel.PowerConeT(task.getpowerdomainalpha(domain)[0])
        else:
            names = {"rzero": "Zero", "rplus": "Nonnegative", "quadratic_cone": "SecondOrder"}
            cone = getattr(clarabel, f"{names[kind]}ConeT")(n)
        cones.append(cone)
        order += list(starts[-1] + places)
        starts.append(starts[-1] + n)
    settings = clarabel.DefaultSettings()
    settings.verbose, zero = False, sparse.csc_matrix((F.shape[1],) * 2)
    A = sparse.csc_matrix(-F[order])
    found = clarabel.DefaultSolver(
        zero, np.array(task.getc()), A, offsets[order], cones, settings
    ).solve()
    duals = np.empty(len(order))
    duals[order] = found.z
    task.putxx(INTERIOR, found.x)
    for number, part in enumerate(np.split(duals, starts[1:-1])):
        task.putaccdoty(INTERIOR, number, part)
    task.updatesolutioninfo(INTERIOR)
    return np.array(found.x)


def violation(task):
    task.updatesolutioninfo(INTERIOR)
    return max(task.getpviolacc(INTERIOR, range(task.getnumacc())))


@pytest.fixture
def stand_in(monkeypatch):
    """Let Clarabel take the place of `optimize`. The list collects each task's limits."""
    limits = []

    def optimize(task):
        seconds = task.getdouparam(mosek.dparam.optimizer_max_time)
        limits.append((seconds, task.getintparam(mosek.iparam.intpnt_max_iterations)))
        solve_elsewhere(task)
        return mosek.rescode.ok

    monkeypatch.setattr(mosek.Env, "checkoutlicense", lambda *_: None)
    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    monkeypatch.setattr(mosek.Task, "getsolsta", lambda *_: mosek.solsta.optimal)
    return limits


@pytest.mark.parametrize(
    ("size", "loss", "norm"),
    list(product(SIZES, ["hinge", "squared-hinge"], ["frobenius", "spectral"])),
)
@pytest.mark.sweep
def test_mosek_scores_clarabels_solution_as_optimal(size, loss, norm):
    formulation = ConvexFormulation(size, loss=loss, norm=norm)
    stated = formulation.program(formulation.bind(*DATA))
    program = convex_program(stated.objective, stated.constraints)
    data, _, inverses = program.get_problem_data(mosek_task.interface())
    with mosek_task.open_task(data) as task:
        x = solve_elsewhere(task)
        expected = formulation.solve("direct", *DATA).objective - inverses[-1]["offset"]
        assert violation(task) < 1e-6
        assert task.getprimalobj(INTERIOR) == pytest.approx(expected, rel=1e-4)
        assert task.getdualobj(INTERIOR) == pytest.approx(expected, rel=1e-4)
        task.putxx(INTERIOR, x + 0.05 * np.random.default_rng(0).normal(size=len(x)))
        assert violation(task) > 1e-2


def test_power_cones_reach_mosek_in_order(stand_in):
    x = cp.Variable(3)
    cones = [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[2] >= 1]
    solved = solve_conic(x[0] + cp.exp(x[1]), cones, "mosek", unit=1)
    expected = cp.Problem(cp.Minimize(x[0] + cp.exp(x[1])), cones).solve(cp.CLARABEL)
    assert (solved.stop, solved.value) == (Status.CONVERGED, pytest.approx(expected))


def agrees_with_clarabel():
    for kind, solver in ((ConvexFormulation, DirectSolver), (Formulation, GaussSeidelSolver)):
        ours, theirs = (
            kind("logdet").solve(solver(backend=b), *DATA) for b in ("mosek", "clarabel")
        )
        assert (ours.stop, ours.objective) == (
            Status.CONVERGED,
            pytest.approx(theirs.objective, 1e-4),
        )
    return validate(*DATA, backend="mosek", n_steps=1).passed


def test_the_solvers_use_the_task(stand_in):
    assert agrees_with_clarabel()
    ConvexFormulation().solve(DirectSolver(backend="mosek", time_limit=50, max_iter=77), *DATA)
    assert 0 < stand_in[-1][0] < 50
    assert stand_in[-1][1] == 77


def test_the_real_solve():
    try:
        mosek_task.check_licence()
    except BackendError:
        pytest.skip("there is no MOSEK licence")
    assert agrees_with_clarabel()


def test_mosek_is_not_taken_at_its_word(stand_in, monkeypatch):
    def sloppy(task):
        task.putxx(INTERIOR, solve_elsewhere(task) - 0.01)
        task.updatesolutioninfo(INTERIOR)

    monkeypatch.setattr(mosek.Task, "optimize", sloppy)
    x = cp.Variable(2)
    assert (
        solve_conic(cp.norm(x - 3) + cp.sum(x), [x >= 0], "mosek", unit=1).stop is Status.INACCURATE
    )


def test_mosek_errors_become_ours(stand_in, monkeypatch):
    def failing(code):
        def fail(*_):
            raise mosek.Error(code, "as MOSEK words it")

        return fail

    variant = ConvexFormulation().solve(DirectSolver(backend="mosek"))
    monkeypatch.setattr(mosek.Task, "optimize", lambda _: mosek.rescode.trm_user_callback)
    with pytest.raises(KeyboardInterrupt):
        variant.fit(*DATA)
    monkeypatch.setattr(mosek.Task, "optimize", failing(mosek.rescode.err_space))
    with pytest.raises(SolverError, match="as MOSEK words it"):
        variant.fit(*DATA)
    lacking = failing(mosek.rescode.err_license_feature)
    monkeypatch.setattr(
        mosek.Env, "checkoutlicense", lambda _, f: f == mosek.feature.pton and lacking()
    )
    with pytest.raises(BackendError, match="PTON"):
        variant.fit(*DATA)


def optimum_of(path):
    with mosek.Task() as task:
        task.readdata(str(path))
        x = solve_elsewhere(task)
        return task.getprimalobj(INTERIOR), x


@pytest.mark.parametrize("ending", ["ptf", "CBF"])
@pytest.mark.parametrize("size", SIZES)
def test_a_written_programs_optimum_is_the_objective(size, ending, tmp_path):
    path, weights = tmp_path / f"program.{ending}", {"c1": 0.1, "c2": 0.5, "c3": 0.2}
    readable, compact = (
        path.with_suffix(path.suffix.lower()),
        Formulation(size, standardize=False, **weights),
    )
    write_program(path, compact, *DATA)
    value, x = optimum_of(path.rename(readable))
    first = compact.solve(GaussSeidelSolver(max_iter=1), *DATA)
    assert value == pytest.approx(reference.midpoint_sdp(*DATA, size, **weights), rel=1e-5)
    np.testing.assert_allclose(x[:6], first.matrix[np.triu_indices(3)], atol=2e-3)

    wide, convex = clouds(6, 7), ConvexFormulation(size)
    solution = Formulation(size).solve("gauss-seidel", *wide)
    write_program(readable, Formulation(size), *wide, at=solution.matrix)
    assert optimum_of(readable)[0] == pytest.approx(solution.objective, rel=2e-4)
    write_program(readable, convex, *DATA)
    assert optimum_of(readable)[0] == pytest.approx(convex.solve("direct", *DATA).objective, 1e-5)


def test_what_cannot_be_written_is_refused(tmp_path):
    class Bare(SizeTerm):
        def value(self, f):
            return -f.sum()

        def gradient(self, f):
            return -np.ones_like(f)

    for name, formulation, options, error, text in (
        ("a.lp", Formulation(), {}, InputError, ".ptf or .cbf"),
        ("a.ptf", CenteredFormulation(), {}, IncompatibleError, "convex in S̃"),
        ("a.ptf", Formulation(Bare()), {}, IncompatibleError, "expression"),
        ("a.ptf", ConvexFormulation(), {"at": np.eye(3)}, InputError, "Leave out"),
        ("a.ptf", Formulation(), {"at": np.eye(2)}, InputError, r"needs \(3, 3\)"),
    ):
        with pytest.raises(error, match=text):
            write_program(tmp_path / name, formulation, *DATA, **options)
    assert not list(tmp_path.iterdir())
