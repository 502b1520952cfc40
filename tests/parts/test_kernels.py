"""The kernel trick, against explicit features."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import SIZES, clouds
from scipy.spatial.distance import cdist
from sklearn.datasets import make_circles
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics.pairwise import rbf_kernel

import esmopt
from esmopt import (
    Auto,
    Ball,
    Bounded,
    ConvexFormulation,
    ESMClassifier,
    Formulation,
    Kernel,
    PolynomialKernel,
    PrecomputedKernel,
    RBFKernel,
    SmoothSolver,
    check_part,
    compare,
    validate,
)
from esmopt.errors import IncompatibleError, InputError
from esmopt.formulations import features

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

WEIGHTS = {"c1": 0.3, "c2": 0.5, "c3": 0.4}
EXACT = SmoothSolver(tol=1e-14, max_iter=3000)


def quadratic(X):
    """The features of (x·z + 1)²."""
    a, b = X.T
    return np.column_stack([np.ones(len(X)), *(np.sqrt(2) * np.array([a, b, a * b])), a * a, b * b])


class Laplacian(Kernel):
    def __call__(self, A, B):
        return np.exp(-cdist(A, B, "cityblock"))


@pytest.mark.parametrize(
    "variant",
    [f"compact/logdet/{solver}" for solver in ("smooth", "bundle", "gauss-seidel", "global")]
    + ["convex/box/smooth", "convex/trace/direct", "midpoint/trace/direct", "midpoint/box/smooth"],
)
@pytest.mark.sweep
def test_every_solver_reaches_the_objective_of_explicit_features(variant):
    (kind, size, solver), (X, y) = variant.split("/"), clouds(10)
    plain = Formulation.resolve(kind).replace(size=size, standardize=False, **WEIGHTS)
    plain = plain.replace(c_inverse=0.1) if kind == "convex" else plain.replace(cohesion=0.0)
    weights = np.arange(10) % 3 + 0.5
    ours = plain.replace(kernel=PolynomialKernel(1.0)).solve(solver, X, y, sample_weight=weights)
    theirs = plain.solve(solver, quadratic(X), y, sample_weight=weights)
    assert ours.objective == pytest.approx(theirs.objective, rel=2e-3)
    assert (ours.lower_bound or -np.inf) <= theirs.objective + 1e-7


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("standardize", [False, True])
def test_new_points_outside_the_span_are_placed_as_by_explicit_features(size, standardize):
    (X, y), Z = clouds(12), 2 * clouds(30, seed=1)[0]
    formulation = Formulation(size, loss="squared-hinge", **WEIGHTS, standardize=False)
    ours = formulation.replace(kernel=RBFKernel(0.5), standardize=standardize).solve(EXACT, X, y)
    rows = (
        (np.vstack([X, Z]) - X.mean(axis=0)) / X.std(axis=0) if standardize else np.vstack([X, Z])
    )
    variances, vectors = np.linalg.eigh(rbf_kernel(rows, gamma=0.5))
    explicit = vectors * np.sqrt(np.maximum(variances, 0))
    explicit -= standardize * explicit[:12].mean(axis=0)
    theirs = formulation.solve(EXACT, explicit[:12], y)
    assert_allclose(ours.clearance(Z), theirs.clearance(explicit[12:]), atol=1e-4)
    assert_allclose(ours.ellipsoid.form(Z), theirs.ellipsoid.form(explicit[12:]), rtol=1e-3)
    assert np.mean(ours.separation(Z) == theirs.separation(explicit[12:])) > 0.9
    crossing = theirs.ellipsoid.crosses(explicit[12:, None], explicit[12:])
    assert np.mean(ours.ellipsoid.crosses(Z[:, None], Z) == crossing) > 0.99


def test_every_way_to_give_a_kernel_agrees():
    (X, y), Z = clouds(16), clouds(8, seed=1)[0]
    formulation, gram = (
        Formulation("box", standardize=False),
        rbf_kernel(np.vstack([X, Z]), gamma=0.5),
    )
    expected = formulation.replace(kernel=RBFKernel(gamma=0.5)).solve(EXACT, X, y).clearance(Z)
    for kernel in (RBF(1.0), lambda A, B: rbf_kernel(A, B, 0.5)):
        found = formulation.replace(kernel=kernel).solve(EXACT, X, y).clearance(Z)
        assert_allclose(found, expected, atol=1e-3)
    numbers = np.arange(24)[:, None]
    tabled = formulation.replace(kernel=PrecomputedKernel(gram)).solve(EXACT, numbers[:16], y)
    assert_allclose(tabled.clearance(numbers[16:]), expected, atol=1e-3)
    with pytest.raises(InputError, match="takes row numbers, and was given 24"):
        tabled.clearance([[24]])


def test_the_defaults_separate_two_circles():
    X, y = make_circles(400, noise=0.08, factor=0.5, random_state=0)
    solution = Formulation(kernel="rbf").solve("smooth", X[:150], y[:150])
    assert np.mean((solution.separation(X[150:]) > 0) == y[150:]) > 0.9


def test_a_default_weight_does_not_depend_on_where_the_spectrum_is_cut():
    X, y = clouds(200)
    exact, cut = (Formulation(kernel="rbf", landmarks=n).bind(X, y) for n in (None, 60))
    assert exact.dimension > 1.5 * cut.dimension
    assert_allclose(exact.weights, cut.weights, rtol=0.02)


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (lambda A, B: cdist(A, B), "not positive semidefinite"),
        (lambda A, B: A @ B.T + A[:, :1], "not symmetric"),
        (lambda A, B: np.full((len(A), len(B)), np.nan), "returns NaN"),
        (lambda A, B: np.ones(len(A)), r"returns the shape \(\d+,\)"),
    ],
)
def test_a_bad_kernel_is_refused_by_name(kernel, fault):
    with pytest.raises(InputError, match=f"The kernel <lambda> .*{fault}"):
        Formulation(kernel=kernel).solve("smooth", *clouds())
    with pytest.raises(InputError, match=f"is not valid.*{fault}"):
        check_part(Kernel.resolve(kernel))


def test_parts_that_the_span_does_not_settle_are_refused():
    for part, name in (({"norm": "spectral"}, "SpectralNorm"), ({"shape": "diagonal"}, "Diagonal")):
        with pytest.raises(IncompatibleError, match=name):
            Formulation(kernel="rbf", **part)
    with pytest.raises(InputError, match="feature space of RBFKernel"):
        _ = Formulation(kernel="rbf").solve("smooth", *clouds()).matrix


@pytest.mark.parametrize("shape", [Ball(), Bounded(0.3)])
def test_a_shape_holds_outside_the_span_too(shape):
    found = Formulation(kernel="rbf", shape=shape).solve("smooth", *clouds()).ellipsoid
    assert shape.contains(np.diag(np.append(np.linalg.eigvalsh(found.core[1:, 1:]), found.beyond)))


def test_many_rows_get_landmarks_and_linear_memory(monkeypatch):
    monkeypatch.setattr(features, "DEFAULT_LANDMARKS", 20)
    X, y = clouds(20_000)
    tracemalloc.start()
    solution = Formulation(kernel="rbf").solve(SmoothSolver(max_iter=5, max_pairs=10**5), X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (solution.landmarks, "20 landmarks" in repr(solution)) == (20, True)
    assert peak < 20_000**2 * 8 / 20


def test_landmarks_that_span_the_features_are_exact():
    (X, y), formulation = clouds(40), ConvexFormulation("box", kernel="poly", **WEIGHTS)
    exact, spanned = (formulation.replace(landmarks=n).solve("smooth", X, y) for n in (None, 15))
    assert (exact.landmarks, spanned.landmarks) == (None, 15)
    assert spanned.lower_bound <= exact.objective <= spanned.objective * (1 + 2e-4)


def test_a_warm_start_may_come_from_other_rows_or_another_kernel():
    (X, y), formulation = clouds(30), Formulation("box", kernel=RBFKernel(0.5), c1=Auto(10))
    cold = formulation.solve("smooth", X, y)
    assert formulation.objective(cold, X, y) == pytest.approx(cold.objective)
    for kernel, rows in ((RBFKernel(0.5), 20), (RBFKernel(0.3), 30), (None, 30)):
        start = formulation.replace(kernel=kernel).solve("smooth", X[:rows], y[:rows])
        warm = formulation.solve("smooth", X, y, warm_start=start)
        assert warm.objective <= cold.objective * 1.002
        with pytest.raises(InputError, match="another feature space"):
            formulation.objective(start, X, y)
    plain = formulation.replace(kernel=None)
    again = plain.solve("smooth", X, y, warm_start=cold)
    assert again.objective <= plain.solve("smooth", X, y).objective * 1.002


@pytest.mark.parametrize(
    "settings", [{"kernel": "rbf"}, {"kernel": "poly", "landmarks": 8}, {"kernel": "linear"}]
)
def test_a_stock_kernel_is_saved_without_code(settings, tmp_path):
    (X, y), Z = clouds(), clouds(seed=1)[0]
    solution = Formulation("box", **settings).solve("smooth", X, y)
    esmopt.save(solution, tmp_path / "s.esm")
    loaded = esmopt.load(tmp_path / "s.esm")
    np.testing.assert_array_equal(loaded.clearance(Z), solution.clearance(Z))
    assert loaded.landmarks == solution.landmarks
    assert Formulation("box", **settings).objective(loaded, X, y) == pytest.approx(
        solution.objective
    )


def test_a_users_kernel_works_everywhere_but_in_a_file(tmp_path):
    X, y = clouds(40)
    check_part(Laplacian())
    solution = Formulation("box", kernel=Laplacian()).solve("smooth", X, y)
    model = ESMClassifier(kernel=Laplacian()).fit(X, y)
    assert model.score(X, y) > 0.9
    for fitted in (solution, model):
        with pytest.raises(InputError, match=r"Laplacian\(\) is code"):
            esmopt.save(fitted, tmp_path / "s.esm")
    assert not list(tmp_path.iterdir())


def test_the_classifier_takes_a_stock_kernel_as_a_part(tmp_path):
    X, y = clouds(40)
    named, part = (ESMClassifier(kernel=k).fit(X, y) for k in ("rbf", RBFKernel()))
    np.testing.assert_array_equal(named.predict_proba(X), part.predict_proba(X))
    model = ESMClassifier(kernel=PolynomialKernel(0.2, degree=3, coef0=2.0)).fit(X, y)
    esmopt.save(model, tmp_path / "m.esm")
    loaded = esmopt.load(tmp_path / "m.esm")
    assert loaded.kernel == model.kernel
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))


def test_the_experiments_reach_kernels_and_shapes():
    X, y = clouds(16)
    grid = {"formulation__kernel": [None, "rbf"], "formulation__shape": [None, "ball"]}
    table = compare(X, y, ["compact/box/smooth"], param_grid=grid)
    assert table["objective"].nunique() == 4
    assert validate(X[:8], y[:8], Formulation("box", kernel="rbf"), n_steps=1).passed
    assert all(v.formulation.kernel is v.formulation.shape is None for v in esmopt.variants())
