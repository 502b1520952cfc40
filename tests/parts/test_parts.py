import inspect
import pydoc
from dataclasses import dataclass, fields

import cvxpy as cp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import clouds, lift
from scipy.optimize import approx_fprime
from scipy.special import expit

from esmopt import (
    Auto,
    BoxSize,
    CenteredFormulation,
    CompactFormulation,
    ConvexFormulation,
    Formulation,
    FrobeniusNorm,
    GaussSeidelSolver,
    Hinge,
    LogDet,
    LossTerm,
    NormTerm,
    SizeTerm,
    SmoothSolver,
    Solver,
    SpectralNorm,
    SquaredHinge,
    check_part,
)
from esmopt.errors import IncompatibleError, InputError
from esmopt.formulations import Problem, Program
from esmopt.solvers.factored import local_variables

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

WEIGHTS = {"c1": 0.05, "c2": 0.3, "c3": 0.5}


class Softplus(LossTerm):
    def value(self, e):
        return np.logaddexp(0, e)

    def gradient(self, e):
        return expit(e)

    def expression(self, e):
        return cp.logistic(e)


class TraceNorm(NormTerm):
    def value(self, matrix):
        return np.trace(matrix)

    def gradient(self, matrix):
        return np.eye(len(matrix))

    def expression(self, matrix):
        return cp.trace(matrix)


class LongestAxis(SizeTerm):
    def value(self, f):
        return 1 / f.min()

    def gradient(self, f):
        return np.where(f == f.min(), -1 / f**2, 0)


TERMS = {
    "squared": ({"loss": SquaredHinge()}, {"loss": lambda e: max(e, 0) ** 2}),
    "spectral": ({"norm": SpectralNorm()}, {"norm": lambda m: np.linalg.norm(m, 2)}),
    "own": (
        {"loss": Softplus(), "norm": TraceNorm()},
        {"loss": lambda e: np.log1p(np.exp(e)), "norm": np.trace},
    ),
}


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize(("size", "n_rows"), [("trace", 14), ("logdet", 46)])
def test_exact_and_smooth_solvers_minimise_the_stated_objective(terms, size, n_rows):
    (X, y), (parts, plain) = clouds(n_rows), TERMS[terms]
    formulation = Formulation(size, standardize=False, **WEIGHTS, **parts)
    exact, smooth = (formulation.solve(solver, X, y) for solver in ("gauss-seidel", "smooth"))
    for solution in (exact, smooth):
        expected = reference.objective(solution.matrix, X, y, size, **WEIGHTS, **plain)
        assert solution.objective == pytest.approx(expected)
    assert smooth.objective == pytest.approx(exact.objective, rel=2e-3)


def test_an_exact_step_with_other_terms_equals_the_plain_sdp():
    X, y = clouds(50)
    rows, S = lift(X), cp.Variable((3, 3), PSD=True)
    middles = ((rows[y == 1, None] + rows[y == 0]) / 2).reshape(-1, 3)
    misses, inside = (cp.sum(cp.multiply(p @ S, p), axis=1) - 1 for p in (middles, rows))
    cost = 0.05 * cp.sum_squares(cp.pos(misses)) + 0.3 * cp.sum_squares(cp.neg(inside))
    cost += 0.25 * cp.square(cp.sigma_max(S)) - cp.trace(S)
    formulation = Formulation(loss="squared-hinge", norm="spectral", standardize=False, **WEIGHTS)
    step = formulation.solve(GaussSeidelSolver(max_iter=1), X, y).history[0]
    assert step.step_objective == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), rel=1e-4
    )


@pytest.mark.parametrize("terms", TERMS)
def test_the_convex_sdp_honours_the_terms(terms):
    (X, y), (parts, plain) = clouds(8), TERMS[terms]
    solution = ConvexFormulation(standardize=False, c_inverse=0.1, **WEIGHTS, **parts).solve(
        "direct", X, y
    )
    S, G = solution.relaxation.matrix, solution.relaxation.inverse
    value = reference.objective(S, X, y, "trace", 0, 0.3, 0.5, **plain) + 0.1 * G.trace()
    value += reference.objective(solution.matrix, X, y, "trace", 0.05, 0, 0, **plain)
    assert solution.stop == "converged"
    assert solution.objective == pytest.approx(value + solution.matrix.trace())


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("rank", [None, 2])
def test_gradient_equals_differences_with_any_terms(terms, rank):
    rng, (X, y) = np.random.default_rng(0), clouds(15, 3)
    factors = local_variables(
        Formulation(cohesion=Auto(), **TERMS[terms][0]).bind(X, y, 1 + rng.random(15)), rank
    )
    at = factors.data_start(rng) + 0.2 * rng.normal(size=factors.data_start().size)
    numeric = approx_fprime(at, lambda v: factors.evaluate(v, 0.3)[1].smoothed, 1e-7)
    assert_allclose(factors.evaluate(at, 0.3)[1].gradient, numeric, atol=1e-5 * abs(numeric).max())


def test_the_python_path_equals_the_fused_pair_loop():
    class Same(Hinge):
        def value(self, excess):
            return super().value(excess)

    matrix = reference.random_matrix(3, 0)
    fused, plain = (
        Formulation(cohesion=Auto(), loss=loss).bind(*clouds(600)).evaluate(matrix, 0.2)
        for loss in (Hinge(), Same())
    )
    for first, second in zip(fused, plain, strict=True):
        assert_allclose(first, second)


def test_terms_that_are_no_sum_are_right_on_repeated_columns():
    X, y = clouds(10)
    X = X[:, [0, 1, 1]]
    solution = Formulation(norm="spectral", standardize=False, **WEIGHTS).solve("smooth", X, y)
    expected = reference.objective(
        solution.matrix, X, y, "trace", **WEIGHTS, **TERMS["spectral"][1]
    )
    assert solution.objective == pytest.approx(expected)
    solution = Formulation(LongestAxis(), standardize=False, **WEIGHTS).solve("smooth", X, y)
    rest = reference.objective(solution.matrix, X, y, "trace", **WEIGHTS) + solution.matrix.trace()
    assert solution.objective == pytest.approx(
        rest + 1 / np.linalg.eigvalsh(solution.matrix[1:, 1:])[0]
    )


@pytest.mark.parametrize(
    ("parts", "reason"),
    [({"loss": "squared-hinge"}, "the loss Hinge"), ({"norm": "spectral"}, "FrobeniusNorm")],
)
def test_the_bundle_refuses_other_terms_with_the_reason(parts, reason):
    advice = "Use GaussSeidelSolver(,| or) Smooth"
    with pytest.raises(IncompatibleError, match=rf"only for {reason}\. {advice}"):
        Formulation(**parts).solve("bundle")


def with_problem(kind, base=CompactFormulation):
    class Changed(base):
        def bind(self, *data):
            problem = super().bind(*data)
            return kind(**{field.name: getattr(problem, field.name) for field in fields(problem)})

    return Changed(standardize=False, **WEIGHTS)


class NewEvaluate(Problem):
    def evaluate(self, matrix, smoothing=0.0):
        value, smoothed, gradient = loss = super().evaluate(matrix, smoothing)
        extra = 2 * matrix.trace()
        return type(loss)(value + extra, smoothed + extra, gradient + 2 * np.eye(len(matrix)))


@dataclass(frozen=True, eq=False)
class NewRegulariser(Problem):
    def regulariser(self, matrix):
        value, gradient = super().regulariser(matrix)
        return value + 2 * matrix.trace(), gradient + 2 * np.eye(len(matrix))

    def regulariser_expression(self, matrix):
        return super().regulariser_expression(matrix) + 2 * cp.trace(matrix)


class NewObjective(Problem):
    def objective(self, matrix):
        return super().objective(matrix) + 1


def test_a_changed_problem_is_honoured_or_refused():
    X, y = clouds(14)
    results = [
        with_problem(NewEvaluate).solve("smooth", X, y),
        with_problem(NewEvaluate).solve(SmoothSolver(rank=2), X, y),
        with_problem(NewRegulariser).solve("smooth", X, y),
        with_problem(NewRegulariser).solve("gauss-seidel", X, y),
    ]
    for result in results:
        stock = reference.objective(result.matrix, X, y, "trace", **WEIGHTS)
        assert result.objective == pytest.approx(stock + 2 * result.matrix.trace())
        assert result.objective == pytest.approx(results[0].objective, rel=5e-3)
    for solver in ("bundle", "gauss-seidel", "global"):
        with pytest.raises(IncompatibleError, match=r"overrides evaluate.*Use SmoothSolver\."):
            with_problem(NewEvaluate).solve(solver, X, y)
    with pytest.raises(IncompatibleError, match="overrides evaluate"):
        with_problem(NewEvaluate, ConvexFormulation).solve("direct", X, y)
    with pytest.raises(IncompatibleError, match="overrides objective"):
        with_problem(NewObjective).solve("smooth", X, y)


def test_a_users_convex_formulation_runs_on_the_direct_solver():
    class Midpoints(Formulation):
        structures = frozenset({"conic"})

        def program(self, problem):
            rows, S = problem.pairs.points, cp.Variable((problem.dimension,) * 2, PSD=True)
            positives, negatives = (rows[side] for side in problem.pairs.classes)
            middles = ((positives[:, None] + negatives) / 2).reshape(-1, problem.dimension)
            misses, inside = (cp.sum(cp.multiply(p @ S, p), axis=1) - 1 for p in (middles, rows))
            hinges = problem.hinge_weights @ cp.pos(cp.hstack([misses, -inside]))
            return Program(problem.regulariser_expression(S) + hinges, [], S)

    X, y = clouds(12)
    solution = Midpoints("box", standardize=False, **WEIGHTS).solve("direct", X, y)
    assert (solution.status, solution.relaxation) == ("converged", None)
    assert solution.objective == pytest.approx(reference.midpoint_sdp(X, y, "box", **WEIGHTS))


def test_sound_parts_pass_their_checks():
    stock = [part for kind in (SizeTerm, LossTerm, NormTerm, Solver) for part in kind.defaults()]
    own = [Softplus(), TraceNorm(), CenteredFormulation(), with_problem(NewRegulariser)]
    assert [check_part(part) for part in stock + own] == [None] * 17


def broken(base, **methods):
    return type("Broken", (base,), methods)()


@pytest.mark.parametrize(
    ("part", "promise"),
    [
        (LongestAxis(), "not a sum"),
        (broken(BoxSize, gradient=lambda _, f: -1 / f), r"gradient\(\) at .* differences give"),
        (broken(BoxSize, prox=lambda _, v, step: np.abs(v) + step), r"prox\("),
        (broken(BoxSize, expression=lambda _, m: -cp.log_det(m)), r"expression\(\) at"),
        (broken(BoxSize, expression=lambda _, m: cp.log_det(m)), "cannot tell"),
        (
            broken(SizeTerm, value=lambda _, f: np.log(f).sum(), gradient=lambda _, f: 1 / f),
            "not convex",
        ),
        (broken(LogDet, evaluate=lambda _, m: (0.0, 0 * m)), r"evaluate\(\) is"),
        (broken(SizeTerm, value=BoxSize.value), r"must define gradient\(\)"),
        (broken(BoxSize, power=2.0), "power: float = 2.0"),
        (broken(Hinge, value=lambda _, e: np.maximum(e, 0).sum()), "not their sum"),
        (
            broken(LossTerm, value=lambda _, e: e**2, gradient=lambda _, e: 2 * e),
            "must be non-negative and non-decreasing",
        ),
        (broken(SquaredHinge, expression=Hinge.expression), r"expression\(\) at"),
        (broken(FrobeniusNorm, value=lambda _, m: np.sum(m**2)), r"value\(3 \* M\)"),
        (broken(SpectralNorm, gradient=FrobeniusNorm.gradient), "differences give"),
        (with_problem(NewObjective), "differ"),
        (BoxSize, "parentheses"),
    ],
)
def test_check_part_names_the_broken_promise(part, promise):
    with pytest.raises(InputError, match=promise):
        check_part(part)


def test_mistakes_in_fields_are_explained():
    with pytest.raises(InputError, match=r"Write `c1: float = 2\.0`"):
        broken(CompactFormulation, c1=2.0)
    with pytest.raises(InputError, match=r"Write `power: int = 2`"):
        type(broken(BoxSize, power=2))(power=3)
    with pytest.raises(InputError, match="power has no default"):

        class Needy(BoxSize, name="needy"):
            power: float

    assert "needy" not in SizeTerm.registered()


def test_help_shows_the_real_parameters():
    assert list(inspect.signature(Formulation).parameters)[:3] == ["size", "c1", "c2"]
    assert "c_inverse" in inspect.signature(ConvexFormulation).parameters
    assert "**__" not in pydoc.render_doc(Formulation)


def test_parts_sort_among_numbers_and_none():
    ordered = [None, 0.5, Auto(2), Auto(2, halved_at=5), Auto(10)]
    assert sorted(ordered[:0:-1]) == ordered[1:]
    assert ordered[0] < ordered[2]
