"""One ellipsoid between more than two classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import SIZES, assert_brackets, by_clarabel, fans, lift, lowest_form, objective

from esmopt import (
    Auto,
    Formulation,
    Hinge,
    MidpointFormulation,
    SquaredHinge,
    checker,
    load,
    save,
    validate,
    write_certificate,
)
from esmopt.errors import IncompatibleError, held_warnings

X, Y = fans(18)
RBF = MidpointFormulation(kernel="rbf", norm="nuclear")


def solve(formulation, X=X, y=Y, solver="smooth", **options):
    with held_warnings():
        return formulation.solve(solver, X, y, **options)


@pytest.mark.sweep
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("norm", ["nuclear", "frobenius", "spectral"])
@pytest.mark.parametrize("loss", [SquaredHinge(margin=0.25), Hinge(margin=0.1)])
@pytest.mark.parametrize("solver", ["smooth", "direct"])
def test_the_bound_and_the_objective_bracket_clarabels_optimum(size, norm, loss, solver):
    formulation = MidpointFormulation(size, norm=norm, loss=loss, standardize=False, stiffness=0.1)
    solution = solve(formulation, solver=solver)
    optimum = by_clarabel(X, Y, solution.weights, loss, size, norm)
    assert solution.objective == pytest.approx(optimum, rel=1.1e-3)
    assert_brackets(solution, optimum)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"shape": "ball"},
        {"shape": "diagonal"},
        {"shape": "bounded", "size": "box"},
        {"kernel": "rbf"},
        {"kernel": "rbf", "shape": "ball"},
        {"kernel": "poly", "norm": "nuclear"},
        {"kernel": "rbf", "landmarks": 6, "size": "logdet"},
        {"kernel": "learned", "norm": "nuclear"},
        {"class_weight": "balanced"},
    ],
    ids=str,
)
def test_both_solvers_agree_with_every_part_and_with_weights(parts):
    weights = np.random.default_rng(0).lognormal(size=len(Y))
    formulation = MidpointFormulation(**parts)
    smooth, direct = (
        solve(formulation, solver=s, sample_weight=weights) for s in ("smooth", "direct")
    )
    assert_brackets(smooth, direct.objective)


@pytest.mark.parametrize("formulation", [MidpointFormulation(), RBF], ids=["linear", "rbf"])
def test_renaming_the_labels_changes_nothing(formulation):
    names = np.array(["c", "a", "b"])
    first, second = solve(formulation), solve(formulation, y=names[Y])
    assert max(first.lower_bound, second.lower_bound) <= min(first.objective, second.objective)
    assert_allclose(second.clearance(X)[:, [2, 0, 1]], first.clearance(X), atol=0.02)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("formulation", [MidpointFormulation(), RBF], ids=["linear", "rbf"])
def test_a_weight_of_k_equals_k_copies(formulation, n_classes):
    X, y = fans(12, n_classes, distance=1)
    counts = np.random.default_rng(0).integers(1, 4, 12)
    weighted = solve(formulation, X, y, sample_weight=counts)
    repeated = solve(formulation, X.repeat(counts, 0), y.repeat(counts))
    assert weighted.weights == pytest.approx(repeated.weights)
    assert max(weighted.lower_bound, repeated.lower_bound) <= min(
        weighted.objective, repeated.objective
    )


def test_the_scores_are_those_of_their_definition():
    solution, Z = solve(MidpointFormulation(stiffness=0.01)), fans(5, seed=1)[0]
    lows = np.array([[lowest_form(solution.matrix, x, z) for x in lift(X)] for z in lift(Z)])
    for code in range(3):
        assert_allclose(solution.clearance(Z)[:, code], np.sqrt(lows[:, code == Y]).mean(axis=1))
        assert_allclose(solution.separation(Z)[:, code], (lows[:, code == Y] > 1).mean(axis=1))


def test_the_compact_objective_sums_over_all_pairs_of_classes():
    solution = solve(Formulation("box", cohesion=Auto(), standardize=False))
    expected = objective(solution.matrix, X, Y, "box", *solution.weights[:4])
    assert solution.objective == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formulation", "solver"),
    [("compact", "bundle"), ("compact", "global"), ("centered", "smooth"), ("convex", "direct")],
)
def test_a_part_that_takes_two_classes_names_the_way_out(formulation, solver):
    with pytest.raises(IncompatibleError, match='multi_class="ovo"'):
        Formulation.resolve(formulation).solve(solver, X, Y)


def test_the_default_margin_follows_the_classes_and_a_given_one_is_kept():
    X, y = fans(20, 5)
    assert (solve(RBF, X, y).margin, solve(RBF, X, y > 1).margin) == (0.25, 0.5)
    with pytest.warns(UserWarning, match="No ellipsoid can meet margin=0.5 between 5 classes"):
        assert RBF.replace(loss=SquaredHinge(margin=0.5)).solve("smooth", X, y).margin == 0.5


@pytest.mark.parametrize(
    ("formulation", "solver"), [(RBF, "smooth"), (MidpointFormulation(), "direct")]
)
def test_a_solution_is_saved_whole(tmp_path, formulation, solver):
    save(solution := solve(formulation, solver=solver), tmp_path / "s")
    loaded = load(tmp_path / "s")
    assert np.array_equal(loaded.clearance(X), solution.clearance(X))
    assert loaded.support().equals(solution.support()) and loaded.gap == solution.gap
    assert set(Y[loaded.support()["row"]]) == {0, 1, 2}


def test_it_is_validated_and_certified(tmp_path):
    report = validate(X, Y, "midpoint")
    assert (report.passed, report.verdict) == (True, "globally optimal")
    write_certificate(tmp_path / "p", MidpointFormulation(), "smooth", X, Y)
    assert "3 classes" in checker.check_file(str(tmp_path / "p"))["data"]
    # A checker of version 1 refuses any other version.
    assert checker.parse((tmp_path / "p").read_text())["version"] == 2
