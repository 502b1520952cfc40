"""What a researcher does with a result: score a matrix, start from it, look inside."""

import numpy as np
import pytest
import reference
from reference import SIZES, clouds, lift, random_matrix

import esmopt
from esmopt import (
    BundleSolver,
    ConvexFormulation,
    Formulation,
    GaussSeidelSolver,
    Hinge,
    MidpointFormulation,
    SmoothSolver,
    SquaredHinge,
)
from esmopt.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


WEIGHTS = {"c1": 0.1, "c2": 0.5, "c3": 0.2}


def shifted(n_rows=20, n_columns=2):
    X, y = clouds(n_rows, n_columns)
    return 100 + X * np.logspace(-1, 2, n_columns), y


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", ["compact", "centered", "convex"])
@pytest.mark.parametrize("n_columns", [2, 14])
@pytest.mark.slow
def test_the_objective_of_a_solutions_matrix_is_its_objective(size, kind, n_columns):
    (X, y), formulation = shifted(10, n_columns), Formulation.resolve(kind).replace(size=size)
    weights = np.arange(10.0)
    solution = formulation.solve("smooth", X, y, sample_weight=weights)
    scored = formulation.objective(solution.matrix, X, y, sample_weight=weights)
    assert scored == pytest.approx(solution.objective, rel=1e-4 if kind == "convex" else 1e-7)


def test_any_matrix_is_scored_even_outside_the_rows_span():
    (X, y), matrix = clouds(6, 9), random_matrix(10, 0)
    formulation = Formulation("box", standardize=False, **WEIGHTS)
    expected = reference.objective(matrix, X, y, "box", **WEIGHTS)
    assert formulation.objective(matrix, X, y) == pytest.approx(expected)
    assert formulation.objective(np.diag([1.0] * 9 + [0]), X, y) == np.inf
    assert Formulation(hard=True).objective(np.zeros((10, 10)), X, y) == np.inf


@pytest.mark.parametrize("label", [v.label for v in esmopt.variants() if "/box/" in v.label])
@pytest.mark.sweep
def test_a_matrix_is_a_warm_start(label):
    (X, y), variant = shifted(12), esmopt.Variant.resolve(label)
    solution = variant.fit(X, y)
    for start in (solution.matrix, solution.matrix.tolist(), solution.ellipsoid):
        again = variant.fit(X, y, warm_start=start)
        assert again.history[0].objective < 1.02 * solution.objective or "convex" in label
        assert again.objective == pytest.approx(solution.objective, rel=1e-3)
    assert np.isfinite(variant.fit(X, y, warm_start=np.zeros((3, 3))).objective)


@pytest.mark.parametrize(
    ("matrix", "text"),
    [
        (np.eye(2), r"needs \(3, 3\)"),
        (np.diag([1e9, 1, -1]), "negative eigenvalue"),
        (np.triu(np.ones((3, 3))), "transpose"),
        (np.diag([1, np.nan, 1]), "NaN"),
        ("best", "real numbers"),
    ],
)
def test_a_bad_matrix_is_named(matrix, text):
    with pytest.raises(InputError, match=f"warm_start.*{text}"):
        Formulation().solve("smooth", *clouds(), warm_start=matrix)
    with pytest.raises(InputError, match=f"matrix.*{text}"):
        Formulation().objective(matrix, *clouds())


@pytest.mark.parametrize(
    "solver", [GaussSeidelSolver(tol=1e-9), BundleSolver(tol=1e-8, gap_tol=1e-8)]
)
def test_the_support_and_its_multipliers_balance_the_regulariser(solver):
    X, y = clouds(16, distance=2)
    counts = np.r_[0, np.ones(15)]
    formulation = Formulation("logdet", standardize=False, **WEIGHTS)
    solution = formulation.solve(solver, X, y, sample_weight=counts)
    table, S, rows = solution.support(), solution.matrix, lift(X)
    slope = 0.2 * S - np.pad(np.linalg.inv(S[1:, 1:]), (1, 0))
    for hinge in table.itertuples():
        point, sign = rows[hinge.row], -1
        if hinge.kind == "pair":
            point, sign = hinge.alpha * point + (1 - hinge.alpha) * rows[hinge.other], 1
            assert (y[hinge.row], y[hinge.other]) == (1, 0)
        assert hinge.excess == pytest.approx(sign * (point @ S @ point - 1), abs=1e-9)
        slope += sign * hinge.multiplier * np.outer(point, point)
    assert abs(np.vdot(slope, S)) < 5e-3
    assert np.linalg.eigvalsh(slope)[0] > -5e-3


def test_the_support_accounts_for_every_loss():
    X, y = clouds(16, distance=1)
    formulation = Formulation("box", standardize=False, cohesion=0.02, **WEIGHTS)
    solution = formulation.solve("smooth", X, y)
    table = solution.support(tol=0)
    regulariser = reference.objective(solution.matrix, X, y, "box", 0, 0, 0.2)
    assert regulariser + table["weight"] @ table["excess"] == pytest.approx(solution.objective)
    assert table["multiplier"].isna().all()
    assert len(ConvexFormulation().solve("smooth", X, y).support())
    with pytest.raises(InputError, match="max_pairs=None"):
        Formulation().solve(SmoothSolver(max_pairs=1024, max_iter=3), *clouds(100)).support()


@pytest.mark.parametrize("solver", ["smooth", "direct"])
@pytest.mark.parametrize("loss", [Hinge(margin=0.3), SquaredHinge(margin=0.5)])
@pytest.mark.parametrize(("norm", "c3"), [("frobenius", 1), ("nuclear", 1), ("nuclear", 100)])
def test_the_midpoint_formulations_multipliers_prove_its_bound(norm, c3, loss, solver):
    formulation = MidpointFormulation(loss=loss, norm=norm, c1=1, c2=1, c3=c3, cohesion=0.5)
    X, y = clouds(12, distance=2)
    solution = formulation.replace(standardize=False).solve(solver, X, y)
    table, points = solution.support(tol=1e9), lift(X)
    alpha, signs = (
        table["alpha"].fillna(1).to_numpy()[:, None],
        np.where(table["kind"] == "pair", 1, -1),
    )
    ends = points[table["row"]], points[table["other"].fillna(0).astype(int)]
    p, prices = alpha * ends[0] + (1 - alpha) * ends[1], table["multiplier"].to_numpy()
    squares = np.sum(prices**2 / table["weight"]) / 4 if isinstance(loss, SquaredHinge) else 0
    pulls = np.maximum(1 - np.linalg.eigvalsh(p.T * (signs * prices) @ p), 0) ** 2
    dual = (
        prices @ (loss.margin - signs)
        - squares
        - (max if norm == "nuclear" else sum)(pulls / c3) / 2
    )
    assert 0.99 * solution.objective <= dual <= solution.objective


@pytest.mark.parametrize("loss", [Hinge(), SquaredHinge()])
def test_two_solvers_agree_on_the_convex_sdps_multipliers(loss):
    formulation, (X, y) = ConvexFormulation("box", loss=loss), clouds(10, distance=2)
    smooth, direct = (formulation.solve(s, X, y).support(1e9) for s in ("smooth", "direct"))
    assert direct["multiplier"].max() > 0
    difference = (smooth["multiplier"] - direct["multiplier"]).abs()
    assert difference.max() <= 0.05 * direct["multiplier"].max()
