"""Kernels that learn from the training rows."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from reference import assert_brackets, by_clarabel, fans

from esmopt import (
    ESMClassifier,
    ESMClassifierCV,
    Formulation,
    Kernel,
    LearnedKernel,
    MidpointFormulation,
    RBFKernel,
    SquaredHinge,
    VariantClassifier,
    check_part,
    compare,
    load,
    save,
)
from esmopt.errors import InputError, held_warnings

LEARNED = MidpointFormulation(kernel="learned", norm="nuclear")


class Remembering(Kernel):
    """It knows each training row's label, so any row that it has seen would be classified right."""

    seen: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None):
        self.seen.append(len(X))

        def features(A):
            return np.column_stack([RBFKernel(1e4)(A, X) @ (y[:, None] == np.unique(y)), 0.1 * A])

        return lambda A, B: features(A) @ features(B).T


@pytest.mark.parametrize("norm", ["nuclear", "frobenius"])
def test_a_kernel_never_sees_a_held_out_row(norm):
    X, y = np.random.default_rng(0).normal(size=(60, 3)), np.arange(60) % 2
    formulation = MidpointFormulation(kernel=Remembering(), norm=norm)
    Remembering.seen.clear()
    with held_warnings():
        search = ESMClassifierCV(formulation, cv=3).fit(X, y)
    assert Remembering.seen == [40, 40, 40, 60] and search.best_score_ < -0.6
    Remembering.seen.clear()
    table = compare(X, y, [formulation.solve("smooth")], tune="auto", rule="auto", train_size=0.5)
    assert Remembering.seen == [20, 20, 20, 30] and table["accuracy"][0] < 0.75


def test_the_bound_is_for_the_fitted_kernel():
    X, y = fans(15, distance=1.5)
    formulation = LEARNED.replace(standardize=False)
    solution = formulation.solve("smooth", X, y)
    gram = solution.ellipsoid.frame.kernel(X, X)
    features = np.column_stack([scipy.linalg.cholesky(gram, lower=True), np.zeros(15)])
    assert_brackets(solution, by_clarabel(features, y, solution.weights, SquaredHinge(margin=0.25)))
    assert formulation.objective(solution, X, y) == pytest.approx(solution.objective)


def test_the_kernel_is_as_accurate_as_it_says():
    X, y = fans(40, 3, 5)
    X[0] *= 1e4
    kernel = LearnedKernel().fit(X, y)
    rows = kernel._transformed(X).astype(np.longdouble)
    steps = rows[:, None] - rows
    sharp, smooth = (
        np.abs(steps) @ kernel.columns[3],
        np.sum((steps @ kernel.rotation) ** 2, axis=2),
    )
    exact = kernel.mix * np.exp(-sharp) + (1 - kernel.mix) * np.exp(-smooth)
    assert np.abs(kernel(X, X) - exact).max() <= kernel.roundings(X) * np.finfo(float).eps
    check_part(LearnedKernel(n_steps=3))


def test_it_finds_the_columns_that_matter_in_any_order_of_the_rows():
    (X, y), (Z, labels) = fans(150, 3, 30), fans(500, 3, 30, seed=1)
    learned, plain = (
        VariantClassifier(LEARNED.replace(kernel=k)).fit(X, y) for k in ("learned", "rbf")
    )
    assert (
        learned.score(Z, labels) > plain.score(Z, labels) + 0.02 and learned.solution_.gap <= 1e-3
    )
    order, counts = np.random.default_rng(0).permutation(150), np.arange(150) % 2 + 1
    kernel = LearnedKernel(n_steps=5)
    assert kernel.fit(X, y, counts) == kernel.fit(
        X[order].repeat(counts[order], 0), y[order].repeat(counts[order])
    )


@pytest.mark.parametrize(
    "variant",
    [
        "midpoint/trace/smooth",
        *(
            pytest.param(v, marks=pytest.mark.slow)
            for v in ("compact/box/bundle", "centered/logdet/smooth", "convex/trace/smooth")
        ),
    ],
)
def test_it_works_in_each_formulation_and_is_saved_without_code(tmp_path, variant):
    name, size, solver = variant.split("/")
    X, y = fans(16, 2)
    with held_warnings():
        solution = (
            Formulation.resolve(name).replace(size=size, kernel="learned").solve(solver, X, y)
        )
    save(solution, tmp_path / "s")
    assert np.array_equal(load(tmp_path / "s").clearance(X + 1), solution.clearance(X + 1))
    assert np.mean((solution.clearance(X) > 0) == y) > 0.8


def test_the_table_classifier_takes_it_with_text_and_holes(tmp_path):
    X, y = fans(90)
    table = pd.DataFrame(X, columns=["a", "b"]).assign(
        word=np.array([*"pqr"])[(y + (X[:, 0] > 3)) % 3]
    )
    table.loc[::7, "a"] = np.nan
    save(model := ESMClassifier(LEARNED, cv=3).fit(table, y), tmp_path / "m")
    assert len(model.solutions_) == 1 and model.solutions_[0].gap <= 1e-3
    assert_allclose(load(tmp_path / "m").predict_proba(table), model.predict_proba(table), rtol=0)
    assert (
        model.score(table, y) > 0.95
        and model.reject_reason(table[1:2].assign(b=99.0))[0] == "outlier"
    )


def test_a_mistake_is_named():
    class Forgetful(Kernel):
        def fit(self, X, y, sample_weight=None):
            return None

    with pytest.raises(InputError, match="returns None from fit"):
        MidpointFormulation(kernel=Forgetful()).solve("smooth", *fans())
    with pytest.raises(InputError, match="not fitted"):
        LearnedKernel()(np.ones((1, 2)), np.ones((1, 2)))
    with pytest.raises(InputError, match="belongs to a formulation"):
        ESMClassifier(kernel=LearnedKernel()).fit(*fans())
