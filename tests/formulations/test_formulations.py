import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import SIZES, clouds, lift, lowest_form
from scipy.stats import special_ortho_group
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

from esmopt import (
    Auto,
    BoxSize,
    BundleSolver,
    CenteredFormulation,
    CompactFormulation,
    ConvexFormulation,
    DirectSolver,
    Formulation,
    GaussSeidelSolver,
    SmoothSolver,
    Status,
    Variant,
    datasets,
    variants,
)
from esmopt.errors import (
    DegenerateEllipsoidWarning,
    IncompatibleError,
    InputError,
    NotSeparableError,
)

WEIGHTS = {"c1": 1.0, "c2": 1.0, "c3": 0.1}


def test_both_forms_of_the_headline():
    X, y = clouds()
    variant = Formulation(size=BoxSize()).solve(BundleSolver())
    assert type(variant.formulation) is CompactFormulation
    assert variant == Variant.resolve("compact/box/bundle")
    assert_array_equal(
        variant.fit(X, y).matrix, Formulation(size=BoxSize()).solve(BundleSolver(), X, y).matrix
    )


def test_all_variants_run_and_classify():
    (X, y), (Z, labels) = clouds(seed=0), clouds(200, seed=1)
    assert len(variants()) == 27
    for variant in variants():
        solution = variant.fit(X, y)
        assert solution.status is Status.CONVERGED, variant
        assert np.mean(np.sign(solution.separation(Z)) == 2 * labels - 1) > 0.7, variant


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("solver", ["bundle", "smooth"])
@pytest.mark.parametrize("name", ["breast cancer", "heart"])
@pytest.mark.sweep
def test_defaults_are_usable_on_raw_data(request, name, solver, size):
    X, y = (
        request.getfixturevalue("heart") if name == "heart" else load_breast_cancer(return_X_y=True)
    )
    X, Z, y, labels = train_test_split(X, y, test_size=0.5, stratify=y, random_state=0)
    solution = Formulation(size).solve(solver, X, y)
    assert not solution.status.is_degenerate
    assert np.mean(np.sign(solution.separation(Z)) == 2 * labels - 1) > 0.7


def test_parts_are_immutable_values():
    part = Formulation("box", c1=Auto(2), c3=0.5)
    assert repr(part) == "CompactFormulation(size=BoxSize(), c1=Auto(times=2), c3=0.5)"
    assert pickle.loads(pickle.dumps(part)) == clone(part) == part
    assert part.replace(c1__times=3).c1 == Auto(3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        part.c1 = 1


@pytest.mark.slow
def test_importing_loads_no_heavy_or_commercial_package():
    heavy = {"cvxpy", "matplotlib", "mosek", "gurobipy"}
    code = f"from esmopt import *; import sys; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.filterwarnings("ignore::esmopt.errors.RuleWarning")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", [CompactFormulation, CenteredFormulation])
@pytest.mark.parametrize("n_columns", [2, 15], ids=["tall", "wide"])
def test_objective_is_the_formulations_own(kind, size, n_columns):
    X, y = clouds(10, n_columns)
    weights = {"c1": 0.05, "c2": 0.5, "c3": 1.5, "cohesion": 0.03}
    solution = kind(size, standardize=False, **weights).solve(SmoothSolver(max_iter=60), X, y)
    expected = reference.objective(solution.matrix, X, y, size, **weights, centered=kind.centered)
    assert_allclose(solution.objective, expected)
    if kind.centered:
        assert_allclose(solution.ellipsoid.form(solution.ellipsoid.center), 0, atol=1e-9)


@pytest.mark.parametrize("size", SIZES)
def test_working_in_the_span_loses_nothing(size):
    X, y = clouds(6, 8)
    weights, Z = {"c1": 0.2, "c2": 1.0, "c3": 2.0}, clouds(8, 8, seed=1)[0]
    solution = Formulation(size, standardize=False, **weights).solve(
        GaussSeidelSolver(max_iter=1), X, y
    )
    assert solution.ellipsoid.frame.n_dropped == 2
    assert_allclose(
        solution.history[0].step_objective, reference.midpoint_sdp(X, y, size, **weights), rtol=1e-5
    )
    assert_allclose(
        solution.ellipsoid.form(Z), np.einsum("ia,ab,ib->i", lift(Z), solution.matrix, lift(Z))
    )


def test_standardising_makes_units_irrelevant():
    X, y = clouds(30, 3)
    scale, shift = np.array([1e7, 1, 1e-8]), np.array([3e7, -50, 0])
    plain, raw = (Formulation("logdet").solve("bundle", rows, y) for rows in (X, X * scale + shift))
    assert_allclose(raw.objective, plain.objective, rtol=1e-6)
    assert_allclose((raw.ellipsoid.center - shift) / scale, plain.ellipsoid.center, atol=1e-5)
    assert_allclose(raw.ellipsoid.volume, 0.1 * plain.ellipsoid.volume, rtol=1e-4)
    assert_array_equal(raw.separation(1.1 * X * scale + shift), plain.separation(1.1 * X))


@pytest.mark.parametrize(
    "solver", [GaussSeidelSolver(max_iter=3), BundleSolver(gap_tol=1e-9), SmoothSolver()], ids=repr
)
def test_symmetries(solver):
    (X, y), Z = clouds(20, 3), clouds(20, 3, seed=1)[0]
    variant = Formulation("logdet", c2=0.01, standardize=False).solve(solver)
    solution, rotation = variant.fit(X, y), special_ortho_group.rvs(3, random_state=0)
    assert_allclose(variant.fit(X, 1 - y).separation(Z), -solution.separation(Z))
    turned = variant.fit(X @ rotation, y).ellipsoid
    assert_allclose(turned.center, solution.ellipsoid.center @ rotation, atol=1e-3)
    assert_allclose(turned.shape, rotation.T @ solution.ellipsoid.shape @ rotation, atol=1e-3)


def test_a_weight_counts_as_repeated_rows():
    X, y = clouds(12)
    counts, variant = np.arange(12) % 3, Formulation("box").solve(BundleSolver(gap_tol=1e-9))
    weighted, repeated = (
        variant.fit(X, y, sample_weight=counts),
        variant.fit(X.repeat(counts, 0), y.repeat(counts)),
    )
    assert_allclose(weighted.matrix, repeated.matrix, atol=1e-4)


@pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")
def test_the_convex_sdp_is_a_loose_relaxation():
    X, y = clouds()
    convex = ConvexFormulation(standardize=False, c_inverse=0.5, **WEIGHTS).solve(
        DirectSolver(), X, y
    )
    relaxed, points = convex.relaxation, lift(X)

    def share_met(matrix):
        return np.mean(
            [lowest_form(matrix, x, z) <= 1 + 1e-6 for x in points[y == 1] for z in points[y == 0]]
        )

    assert_allclose(convex.matrix @ relaxed.inverse, np.eye(3), atol=1e-9)
    assert share_met(relaxed.matrix) == 0
    assert share_met(convex.matrix) > 0.9
    assert relaxed.gap == pytest.approx(
        np.linalg.norm(relaxed.matrix @ relaxed.inverse - np.eye(3))
    )
    for solver in ("gauss-seidel", "smooth"):
        compact = Formulation(standardize=False, ridge=0.01, **WEIGHTS).solve(solver, X, y)
        assert (
            convex.objective < compact.objective + 0.5 * np.trace(np.linalg.inv(compact.matrix)) - 1
        )


@pytest.mark.parametrize(
    ("weights", "status", "advice"),
    [
        ({"c1": 1e-6, "c2": 1e-6, "c3": 0.1}, Status.EMPTY, "Raise c1 or c3"),
        ({"c1": 1e-6, "c2": 1e-6, "c3": 1e3}, Status.SWALLOWS_CLASS, "Raise c2"),
        ({"c1": 10.0, "c2": 10.0, "c3": 0.5}, Status.UNBOUNDED, "ridge"),
    ],
)
def test_degenerate_ellipsoids_get_a_status_and_a_warning(weights, status, advice):
    X, y = clouds()
    X[:, 1] *= 30 if status is Status.UNBOUNDED else 1
    # Only exact steps reach an infinite axis on every machine. A factor may stop just short of it.
    solver = "gauss-seidel" if status is Status.UNBOUNDED else "smooth"
    with pytest.warns(DegenerateEllipsoidWarning, match=advice):
        solution = Formulation(standardize=False, **weights).solve(solver, X, y)
    assert solution.status is status
    assert np.isfinite(solution.separation(X)).all()


@pytest.mark.filterwarnings("ignore::esmopt.errors.RuleWarning")
def test_ridge_and_normalize_change_the_set():
    X, y = clouds()
    formulation = Formulation(c1=1e-6, c2=1e-6, c3=2.0, standardize=False)
    plain = formulation.solve("bundle", X, y).matrix
    assert_allclose(
        formulation.replace(ridge=0.1).solve("bundle", X, y).matrix, plain + 0.1 * np.eye(3)
    )
    assert_allclose(
        formulation.replace(normalize=True).solve("bundle", X, y).matrix, plain / plain[0, 0]
    )


@pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")
def test_published_weights_do_not_transfer(heart):
    X, y = heart
    formulation = Formulation(c1=3e-8, c2=1e-12, c3=3000.0, standardize=False)
    solution = formulation.solve(BundleSolver(max_iter=9, max_bundle_iter=40), X[::2], y[::2])
    well_classified = np.mean(np.sign(solution.separation(X[1::2])) == 2 * y[1::2] - 1)
    assert well_classified < 0.5  # published: 0.77


@pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("lopsided", [False, True])
def test_hard_model_separates(size, lopsided):
    X, y = clouds(14, distance=8)
    if lopsided:  # the midpoints then surround some rows, so α = 1/2 is infeasible
        X[1] += [40, 0]
    matrix = Formulation(size, hard=True).solve(GaussSeidelSolver(max_iter=4), X, y).matrix
    points = lift(X)
    assert min(p @ matrix @ p for p in points) > 1
    assert max(lowest_form(matrix, x, z) for x in points[y == 1] for z in points[y == 0]) <= 1


@pytest.mark.parametrize("size", SIZES)
def test_hard_model_says_when_it_finds_nothing(size):
    with pytest.raises(NotSeparableError, match=r"no separating ellipsoid.*hard=False"):
        Formulation(size, hard=True).solve("gauss-seidel", *clouds(30, distance=0))


@pytest.mark.parametrize(
    ("formulation", "solver", "message"),
    [
        (ConvexFormulation(), "bundle", "Use SmoothSolver or DirectSolver"),
        (CenteredFormulation(), "gauss-seidel", "Use SmoothSolver"),
        (CompactFormulation(), "direct", "a single convex program.*BundleSolver"),
        (CompactFormulation(cohesion=1), "bundle", "cohesion.*Use GaussSeidelSolver, Smooth"),
        (ConvexFormulation(cohesion=1), "direct", "cohesion"),
        (CompactFormulation(hard=True), "smooth", "only approximately.*GaussSeidelSolver"),
    ],
)
def test_impossible_pairings_are_refused_when_composed(formulation, solver, message):
    with pytest.raises(IncompatibleError, match=message):
        formulation.solve(solver)


X4, Y4 = datasets.make_toy(n_samples=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Formulation().solve("smooth", X4 * [1, np.nan], Y4), "NaN at row 0, column 1"),
        (lambda: Formulation().solve("smooth", X4, np.zeros(4)), "only one class"),
        (lambda: Formulation().solve("bundle", X4, [0, 1, 2, 0]), 'multi_class="ovo"'),
        (lambda: Formulation().solve("smooth", X4, [0, 1, np.nan, 0]), "NaN at row 2"),
        (lambda: Formulation().solve("smooth", X4, Y4[1:]), "one label for each row"),
        (lambda: Formulation().solve("smooth", X4, Y4, sample_weight=[1, -1, 1, 1]), "negative"),
        (lambda: Formulation().solve("smooth", X4), "both X and y"),
        (lambda: Formulation().solve("smooth", X4, Y4).separation([[1.0]]), "has 1 columns"),
        (lambda: Formulation(c1=-1), "c1 must be a non-negative"),
        (lambda: Formulation(c3=0), "c3 must be a positive"),
        (lambda: Formulation("logdte"), "Did you mean 'logdet'"),
        (lambda: Formulation(BoxSize), "parentheses"),
        (lambda: Formulation().solve("bundel"), "Did you mean 'bundle'"),
        (lambda: DirectSolver(backend="clarable"), "Did you mean 'clarabel'"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
