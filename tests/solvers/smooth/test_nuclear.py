"""The nuclear norm: its thin solver and its bound, against Clarabel and exact arithmetic."""

from fractions import Fraction

import exact
import numpy as np
import pytest
import scipy.linalg
from reference import SIZES, assert_brackets, by_clarabel, clouds, lift
from sklearn.metrics.pairwise import rbf_kernel

from esmopt import (
    ESMClassifierCV,
    Formulation,
    Hinge,
    MidpointFormulation,
    RBFKernel,
    SmoothSolver,
    Solver,
    SquaredHinge,
    Status,
    datasets,
    load,
    save,
)
from esmopt.bounds import nuclear
from esmopt.errors import IncompatibleError, held_warnings
from esmopt.formulations import features
from esmopt.solvers import Outcome
from esmopt.solvers.smooth.low_rank import directions
from esmopt.solvers.smooth.low_rank.principal_rows import PrincipalRows

NUCLEAR = MidpointFormulation(norm="nuclear")
RBF = NUCLEAR.replace(kernel="rbf")
LOSSES = (SquaredHinge(margin=0.5), Hinge(margin=0.3))


def solve(formulation, X, y, solver="smooth", **options):
    with held_warnings():
        return formulation.solve(solver).fit(X, y, **options)


@pytest.mark.parametrize("solver", ["smooth", "direct"])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("size", SIZES)
def test_the_bound_and_the_objective_bracket_clarabels_optimum(size, loss, solver):
    X, y = clouds(16, 3, distance=2)
    solution = solve(NUCLEAR.replace(size=size, loss=loss, standardize=False), X, y, solver)
    assert_brackets(solution, by_clarabel(X, y, solution.weights, loss, size))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("stiffness", [1e-6, 1e-3, 1, 1e3])
@pytest.mark.sweep
def test_a_kernels_bound_holds_on_its_explicit_features(stiffness, loss):
    """The last column stands for the directions outside the span, which soft weights use."""
    X, y = clouds(14, distance=1.5)
    settings = {"kernel": RBFKernel(0.4), "loss": loss, "stiffness": stiffness}
    solution = solve(NUCLEAR.replace(standardize=False, **settings), X, y)
    explicit = np.pad(np.linalg.cholesky(rbf_kernel(X, gamma=0.4)), ((0, 0), (0, 1)))
    # A plain hinge at very stiff weights stalls L-BFGS with either norm, and the status says so.
    must_close = stiffness <= 1 or isinstance(loss, SquaredHinge)
    assert_brackets(solution, by_clarabel(explicit, y, solution.weights, loss), must_close)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kernel", [None, "rbf"])
@pytest.mark.parametrize("seed", range(4))
def test_soft_weights_converge_although_the_images_of_rows_coincide(seed, kernel, loss):
    formulation = NUCLEAR.replace(kernel=kernel, loss=loss, stiffness=1e-3)
    assert solve(formulation, *clouds(40, 5, seed, distance=1.5)).stop is Status.CONVERGED


def test_the_smoothed_choice_of_alpha_has_the_right_gradient_and_leaves_the_loss_exact():
    problem = NUCLEAR.bind(*clouds(12))
    rng = np.random.default_rng(0)
    images, step = 0.5 + 0.01 * rng.normal(size=(12, 2)), 1e-7 * rng.normal(size=(12, 2))

    def at(images, alpha_smoothing=0.01):
        weights = problem.weights.hinges
        return problem.pairs.image_loss(
            images, weights, 0.1, problem.penalty, alpha_smoothing=alpha_smoothing
        )

    change = at(images + step).smoothed - at(images - step).smoothed
    assert change == pytest.approx(2 * np.vdot(at(images).gradient, step), rel=1e-5)
    assert at(images).smoothed > at(images).value == pytest.approx(at(images, 0.0).value, rel=1e-12)


@pytest.mark.parametrize("n", [1, 256, 257, 600])
def test_the_proofs_product_in_place_is_the_plain_one(n):
    rng = np.random.default_rng(n)
    moments, triangle = rng.normal(size=(2, n, n))
    moments, triangle = moments + moments.T, np.tril(triangle)
    expected = triangle.T @ moments @ triangle
    nuclear._transform(moments, triangle)
    assert np.abs(moments - expected).max() <= 1e-12 * np.abs(expected).max()


def test_a_zero_vector_among_the_probes_is_left_out():
    vectors, C = np.array([[1, 0, 0.3], [0, 0, 1.0]]), np.array([[2, 1], [1, 3.0]])
    slopes, change = directions._eigenpairs(vectors.T @ vectors, vectors.T @ C @ vectors)
    assert slopes == pytest.approx(np.linalg.eigvalsh(C))
    assert not change[1].any()


@pytest.mark.parametrize("kernel", [None, "linear"])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sweep
def test_no_exact_objective_is_below_the_bound(seed, kernel):
    rng = np.random.default_rng([34, seed])
    X, y = clouds(int(rng.integers(6, 14)), int(rng.choice([1, 3, 15])), seed, rng.uniform(0, 8))
    X = X * 10 ** rng.uniform(-4, 4) + rng.choice([0, 0, 100])
    weights, loss = rng.lognormal(0, 1.5, len(y)), LOSSES[seed % 2]
    plain = NUCLEAR.replace(loss=loss, stiffness=10 ** rng.uniform(-3, 2), standardize=False)
    rival = solve(plain, X, y, SmoothSolver(max_iter=300), sample_weight=weights)
    value = exact.objective(plain, rival.weights, rival.matrix, X, y, weights, Fraction(1, 2))
    same = dict(zip(("c1", "c2", "c3", "cohesion"), rival.weights, strict=False))
    formulation = plain.replace(kernel=kernel, stiffness=1, **same)
    solution = solve(formulation, X, y, SmoothSolver(max_iter=300), sample_weight=weights)
    assert -np.inf < solution.lower_bound <= value


@pytest.mark.parametrize("size", ["logdet", "box"])
def test_a_kernel_refuses_the_other_size_terms_by_name(size):
    with pytest.raises(IncompatibleError, match=r"(LogDet|BoxSize).*NegativeTrace"):
        RBF.replace(size=size).solve("smooth")


@pytest.mark.parametrize("distance", [1, 12])
@pytest.mark.parametrize("stiffness", [0.3, 12])
def test_the_solver_stays_thin_and_proves_its_gap(distance, stiffness, monkeypatch):
    def only_small(function):
        def checked(matrix, *arguments, **options):
            assert min(matrix.shape) < 150
            return function(matrix, *arguments, **options)

        return checked

    for library in (np.linalg, scipy.linalg):
        for name in ("eigh", "eigvalsh", "svd"):
            monkeypatch.setattr(library, name, only_small(getattr(library, name)))
    formulation, (X, y) = RBF.replace(stiffness=stiffness), clouds(300, 6, distance=distance)
    solution = solve(formulation, X, y)
    monkeypatch.undo()
    assert (solution.stop, solution.gap <= 1e-3) == (Status.CONVERGED, True)
    assert len(solution.ellipsoid.core) < 40
    assert formulation.objective(solution, X, y) == pytest.approx(solution.objective, rel=1e-6)


def test_a_rank_that_is_too_low_is_not_called_converged():
    X, y = clouds(80, 6, distance=1)
    thin, full = (solve(RBF, X, y, SmoothSolver(rank=rank)) for rank in (1, None))
    assert thin.stop is not Status.CONVERGED
    assert thin.lower_bound <= full.objective < thin.objective


def test_a_warm_start_saves_steps():
    (X, y), stiff = clouds(150, 5, distance=1.5), RBF.replace(stiffness=30)
    cold = solve(stiff, X, y)
    warm = solve(stiff, X, y, warm_start=cold)
    assert warm.stop is Status.CONVERGED
    assert warm.n_iter < cold.n_iter / 2


def test_a_stored_solution_grows_linearly_and_answers_as_before(tmp_path):
    sizes = []
    for n_rows in (200, 800):
        X, y = clouds(n_rows, distance=2)
        save(solution := solve(RBF, X, y), path := tmp_path / f"{n_rows}.esm")
        np.testing.assert_allclose(load(path).clearance(X[:20]), solution.clearance(X[:20]))
        sizes.append(path.stat().st_size)
    assert sizes[1] < 6 * sizes[0]


def test_past_the_limit_it_says_that_it_uses_landmarks(monkeypatch):
    monkeypatch.setattr(features, "MAX_LOW_RANK_ROWS", 50)
    monkeypatch.setattr(features, "LOW_RANK_LANDMARKS", 20)
    X, y = clouds(80, distance=6)
    with pytest.warns(UserWarning, match="approximated on 20 landmarks"):
        solution = RBF.solve("smooth", X, y)
    assert np.mean((solution.clearance(X) > 0) == y) > 0.95


@pytest.mark.parametrize("norm", ["nuclear", "frobenius"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_search_finds_a_curved_boundary_and_proves_its_fits(n_classes, norm):
    X, y = datasets.make_toy("moons", 240)
    y = np.where(X[:, 0] > np.quantile(X[:, 0], 0.8), 2, y > 0) if n_classes == 3 else y
    search = ESMClassifierCV(RBF.replace(norm=norm)).fit(X[::2], y[::2])
    assert search.score(X[1::2], y[1::2]) > 0.9
    assert {solution.stop for solution in search.solutions_} == {Status.CONVERGED}


def test_a_shuffled_label_is_not_learned_by_the_shared_features():
    """The folds share a factorisation. It must not tell them the held-out labels."""
    X, y = clouds(200, 8, distance=0)
    assert ESMClassifierCV(RBF, scoring="roc_auc").fit(X, y).best_score_ < 0.65


@pytest.mark.parametrize("shape", [(30, 4), (30, 50), (700, 700)])
@pytest.mark.parametrize("offset", [0, 1e3])
def test_principal_rows_are_a_change_of_basis(shape, offset):
    rng = np.random.default_rng(0)
    X, shares = np.tril(rng.normal(size=shape)) + offset, rng.dirichlet(np.ones(shape[0]))
    rows, factor = PrincipalRows.of(X, shares, np.float64), rng.normal(size=(shape[1] + 1, 3))
    own, pulls = rows.from_columns(factor), rng.normal(size=(shape[0], 3))
    np.testing.assert_allclose(rows.in_columns(own), factor, atol=1e-6)
    np.testing.assert_allclose(rows.times(own), lift(X) @ factor, atol=1e-5)
    np.testing.assert_allclose(rows.gram(own), factor.T @ factor, rtol=1e-6, atol=1e-4)
    assert np.vdot(rows.transposed_times(pulls), own) == pytest.approx(
        np.vdot(pulls, rows.times(own))
    )


class Boasting(Solver):
    """Claims that its start, scaled by `factor`, is a local optimum."""

    factor: float = 1.0

    def minimize(self, run):
        return Outcome(self.factor * run.start, Status.CONVERGED)


@pytest.mark.parametrize("size", SIZES)
def test_the_convergence_check_covers_the_papers_model(size):
    X, y = clouds(14, distance=2)
    formulation = Formulation(size=size, norm="nuclear")
    smooth, alternating = (solve(formulation, X, y, name) for name in ("smooth", "gauss-seidel"))
    assert smooth.stop is alternating.stop is Status.CONVERGED
    assert smooth.objective == pytest.approx(alternating.objective, rel=0.01)
    true, false = (
        solve(formulation, X, y, Boasting(factor=k), warm_start=smooth) for k in (1, 1.5)
    )
    assert false.objective > smooth.objective + 0.02 * abs(smooth.objective)
    assert (true.stop, false.stop) == (Status.CONVERGED, Status.INACCURATE)
