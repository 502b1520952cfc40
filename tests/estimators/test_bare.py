"""`VariantClassifier` is a variant and nothing more."""

import numpy as np
import pytest
import sklearn
from reference import clouds
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsOneClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from esmopt import Formulation, MidpointFormulation, VariantClassifier, compare, metrics

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

X, Y = clouds(40, distance=2)


def faulty_checks(estimator):
    if not sklearn.__version__.startswith("1.6."):
        return {}
    reason = "scikit-learn 1.6 merges three classes into two differently for its two fits"
    return {"check_sample_weight_equivalence_on_dense_data": reason}


@parametrize_with_checks(
    [VariantClassifier(), VariantClassifier(MidpointFormulation(), "smooth")],
    expected_failed_checks=faulty_checks,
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
