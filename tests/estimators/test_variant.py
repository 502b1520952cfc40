"""`VariantClassifier` is a variant and nothing more."""

import numpy as np
import pandas as pd
import pytest
from reference import clouds, fans
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsOneClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from esmopt import (
    Formulation,
    MidpointFormulation,
    SmoothSolver,
    VariantClassifier,
    compare,
    load,
    metrics,
    save,
)
from esmopt.errors import InaccurateWarning

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

X, Y = clouds(40, distance=2)
RBF = MidpointFormulation(kernel="rbf", norm="nuclear")


@parametrize_with_checks(
    [
        VariantClassifier(),
        VariantClassifier("convex"),
        VariantClassifier(MidpointFormulation(), "smooth"),
        VariantClassifier(RBF),
        VariantClassifier(RBF.replace(norm="frobenius")),
    ],
)
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("rule", ["separation", "clearance"])
def test_it_answers_as_the_solution_and_as_compare(rule):
    train, test = np.arange(24), np.arange(24, 40)
    model = VariantClassifier(Formulation("box"), "bundle", rule, 0.3).fit(X[train], Y[train])
    solution = Formulation("box").solve("bundle", X[train], Y[train])
    assert model.solution_.objective == solution.objective
    assert np.array_equal(model.decision_function(X), getattr(solution, rule)(X))
    entries = {"label": "compact/box/bundle", "classifier": model, "piped": make_pipeline(model)}
    table = compare(X, Y, entries, splits=[(train, test)], rule=rule, threshold=0.3)
    assert (
        table["chow"].tolist() == [metrics.chow_cost(Y[test], model.predict_or_reject(X[test]))] * 3
    )
    assert table["aurc"].nunique() == 1


def test_it_works_in_a_search_over_a_pipeline():
    model = make_pipeline(StandardScaler(), VariantClassifier("midpoint"))
    grid = {"variantclassifier__formulation__stiffness": [1e-9, 2]}
    search = GridSearchCV(model, grid, scoring=metrics.make_scorer("ar"), cv=2).fit(X, Y)
    assert search.best_estimator_[-1].formulation.stiffness == 2


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 150)])
@pytest.mark.parametrize("reject", ["own", "chow"])
def test_one_versus_one_enters_a_comparison_on_many_classes(weights, reject):
    model = OneVsOneClassifier(VariantClassifier("midpoint", rule="clearance"))
    options = {"sample_weight": weights, "reject": reject, "tune": "auto", "folds": 2}
    (row,) = compare(*load_iris(return_X_y=True), {"esm": model}, **options).itertuples()
    assert (row.status, row.accuracy > 0.9) == ("fitted", True)
    assert row.chosen.startswith("estimator__formulation__stiffness=")
    assert 'multi_class="ovo"' in row.reason


@pytest.mark.parametrize(
    ("formulation", "multi_class", "n_solutions"),
    [
        (RBF, "auto", 1),
        (RBF, "ovo", 6),
        (RBF.replace(kernel="linear"), "auto", 6),
        (MidpointFormulation(), "joint", 1),
        (Formulation("box"), "auto", 6),
    ],
)
def test_many_classes_are_fitted_jointly_or_by_pairs_and_saved(
    tmp_path, formulation, multi_class, n_solutions
):
    (X, y), (Z, labels) = fans(48, 4, distance=4), fans(100, 4, seed=1, distance=4)
    X, Z, names = *(pd.DataFrame(rows, columns=["a", "b"]) for rows in (X, Z)), np.array([*"wxyz"])
    model = VariantClassifier(formulation, multi_class=multi_class).fit(X, names[y])
    assert (len(model.solutions_), hasattr(model, "solution_")) == (n_solutions, n_solutions == 1)
    assert model.score(Z, names[labels]) > 0.9
    assert np.array_equal(names[model.decision_function(Z).argmax(axis=1)], model.predict(Z))
    assert np.array_equal(model.reject(Z), model.confidence(Z) < model.threshold_)
    assert set(names[y][model.solutions_[-1].rows]) == set(model.solutions_[-1].classes)
    save(model, tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert np.array_equal(loaded.decision_function(Z), model.decision_function(Z))
    assert (repr(loaded), loaded.threshold_) == (repr(model), model.threshold_)
    assert loaded.fit(X, names[y]).solutions_[0].objective == model.solutions_[0].objective


def test_the_defaults_on_two_classes_are_the_papers_and_auto_follows_the_scale():
    soft = MidpointFormulation(stiffness=1e-4)
    plain, auto = (VariantClassifier(soft, rule=rule).fit(X, Y) for rule in (None, "auto"))
    assert np.array_equal(plain.decision_function(X), plain.solution_.separation(X))
    assert np.array_equal(auto.decision_function(X), auto.solution_.clearance(X))
    assert plain.threshold_ == 0.1 == VariantClassifier(rule="auto").fit(X, Y).threshold_
    assert auto.threshold_ == pytest.approx(0.1 * auto.decision_function(X).std())


def test_a_class_weight_reaches_each_pair_and_a_pairs_warning_names_it():
    X, y = fans(30)
    weighted = VariantClassifier(MidpointFormulation(class_weight={2: 5.0})).fit(X, y)
    pair = MidpointFormulation(class_weight={2: 5.0}).solve("smooth", X[y > 0], y[y > 0])
    assert weighted.solutions_[2].objective == pair.objective
    with pytest.warns(
        InaccurateWarning, match="classes 0 and 1, and in 2 more of the 3 pairs"
    ) as caught:
        VariantClassifier("midpoint", SmoothSolver(max_iter=2)).fit(X, y)
    assert sum("max_iter" in str(own.message) for own in caught) == 1
