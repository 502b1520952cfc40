"""Whatever a user changes, a status or a bound is true or is refused."""

from dataclasses import fields, replace

import cvxpy as cp
import numpy as np
import pytest
from reference import clouds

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
)
from esmopt.errors import InaccurateWarning, IncompatibleError, InputError, SolverError
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Pairs
from esmopt.solvers import Outcome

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


def test_cohesion_that_bind_adds_is_honoured_or_refused():
    def change(problem):
        return replace(problem, weights=problem.weights._replace(cohesion=0.01))

    for formulation, solver in (
        (rebound(change), "bundle"),
        (rebound(change, ConvexFormulation), "smooth"),
    ):
        with pytest.raises(IncompatibleError):
            formulation.solve(solver, *DATA)
    proven = rebound(change).solve("global", *DATA)
    stock = CompactFormulation("logdet", cohesion=0.01).solve("smooth", *DATA)
    assert proven.lower_bound <= stock.objective == pytest.approx(proven.objective, rel=1e-3)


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
@pytest.mark.sweep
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
