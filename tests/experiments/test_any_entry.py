"""Comparisons of any number of classes, with any classifier, and the reasons that they give."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from reference import clouds, fans
from sklearn import config_context
from sklearn.ensemble import AdaBoostClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsOneClassifier, OutputCodeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from esmopt import (
    ESMClassifier,
    Formulation,
    MidpointFormulation,
    SmoothSolver,
    VariantClassifier,
    compare,
    summarize,
    variants,
)

X, Y = fans(60)
TRAIN, TEST = np.arange(36), np.arange(36, 60)
SPLIT = {"splits": [(TRAIN, TEST)]}
RBF = MidpointFormulation(kernel="rbf", norm="nuclear")


@pytest.mark.slow
def test_every_variant_takes_three_classes():
    table = compare(*fans(24, distance=4), time_limit=3)
    assert len(table) == len(variants()) and table["objective"].notna().all()
    assert table["accuracy"].median() > 0.9


def test_a_row_has_the_sums_and_the_worst_status_and_multi_class_is_a_factor():
    entries = {"proven": RBF.solve("smooth"), "short": RBF.solve(SmoothSolver(max_iter=2))}
    table = compare(X, Y, entries, param_grid={"multi_class": ["joint", "ovo"]}, **SPLIT)
    assert table["status"].tolist() == ["converged"] * 2 + ["iteration_limit"] * 2
    for row in table[:2].itertuples():
        model = VariantClassifier(RBF, multi_class=row.multi_class).fit(X[TRAIN], Y[TRAIN])
        assert row.objective == pytest.approx(sum(own.objective for own in model.solutions_))
        assert row.lower_bound == pytest.approx(sum(own.lower_bound for own in model.solutions_))
        assert (row.gap, row.R) == (0, pytest.approx(model.reject(X[TEST]).mean()))
    assert list(summarize(table, by="multi_class").frame.index) == ["joint", "ovo"]
    both = summarize(table, by=["variant", "multi_class"]).frame["mean"]
    assert (
        both["variant=short, multi_class=ovo"] == pytest.approx(table["aurc"][3]) and len(both) == 4
    )


def test_a_swallowed_class_is_not_said_to_end_all_answers():
    weights = np.where(Y == 0, 1e-3, 1.0)
    table = compare(X, Y, [RBF.solve("smooth")], multi_class="ovo", sample_weight=weights, **SPLIT)
    (row,) = table.itertuples()
    assert row.status == "swallows_class" and row.R < 0.5
    assert "between the classes 0 and 1" in row.reason and "for that class" in row.reason


def test_what_cannot_be_joint_is_impossible_and_not_failed():
    table = compare(
        X,
        Y,
        ["compact/box/bundle", "compact/box/smooth"],
        multi_class="joint",
        tune={"formulation__c3": [1, 2]},
    )
    assert table["status"][0] == "incompatible" and 'multi_class="ovo"' in table["reason"][0]
    assert table["cpu_seconds"][0] > 0
    with pytest.warns(UserWarning):
        text = summarize(table.assign(aurc=-table["aurc"] - 0.5)).to_latex()
    assert "impossible" in text and "& failed" not in text and "$-$0.5" in text


@pytest.mark.parametrize(
    "options",
    [
        {"tune": {"multi_class": ["joint", "ovo"], "rule": ["auto", "separation"]}},
        {"tune": "auto", "reject": "chow"},
    ],
)
def test_the_new_keys_can_be_tuned(options):
    (row,) = compare(X, Y, [RBF.solve("smooth")], **options).itertuples()
    assert (row.status, row.accuracy > 0.85, "=" in row.chosen) == ("converged", True, True)


def test_tiny_classes_are_compared_and_are_named_if_they_cannot_be_calibrated():
    y = np.where(np.arange(60) < 5, [3, 3, 4, 4, 5] * 12, Y)
    own, chow = (
        compare(X, y, [RBF.solve("smooth")], tune="auto", reject=way) for way in ("own", "chow")
    )
    assert own["status"][0] == "converged" and own["WC"][0] > 2 * own["MC"][0]
    assert "class 3" in chow["reason"][0] and "fewer folds" not in chow["reason"][0]
    grouped = compare(X, Y, [SVC()], groups=np.arange(60) // 30, reject="chow")
    assert "one group" in grouped["reason"][0]


def test_a_reason_names_the_threshold_or_the_rule():
    X, y = clouds(200, 4, distance=1)
    soft = MidpointFormulation(stiffness=1e-3).solve("smooth")
    fixed, auto = (compare(X, y, [soft], rule=rule) for rule in ("clearance", "auto"))
    assert (
        fixed["R"][0] == pytest.approx(1)
        and 'threshold="auto"' in fixed["reason"][0]
        and auto["R"][0] < 0.3
    )
    assert 'Pass rule="auto"' in compare(X, y, [soft])["reason"][0]


@pytest.mark.parametrize("reject", ["own", "chow"])
@pytest.mark.parametrize("n_classes", [3, 4])
def test_an_svcs_shape_of_scores_changes_nothing(n_classes, reject):
    entries = {shape: SVC(decision_function_shape=shape) for shape in ("ovr", "ovo")}
    table = compare(*fans(80, n_classes), entries, reject=reject)
    assert table["aurc"].nunique() == table["chow"].nunique() == 1 and table["accuracy"][0] > 0.8


def test_no_classifier_ends_a_comparison():
    parts = [("svc", SVC()), ("tree", DecisionTreeClassifier(random_state=0))]
    entries = [
        StackingClassifier(parts),
        VotingClassifier(parts),
        OutputCodeClassifier(SVC(), code_size=4, random_state=0),
    ]
    table = compare(X, Y, entries)
    assert (table["accuracy"] > 0.8).all() and table["aurc"].isna().tolist() == [False, True, True]
    assert "no AURC" in table["reason"][1]
    assert compare(X, Y, entries, reject="chow")["status"].tolist() == [
        "fitted",
        *["incompatible"] * 2,
    ]


def test_a_scorer_that_needs_probabilities_is_calibrated_or_refused_by_name():
    options = {
        "scoring": ["neg_log_loss"],
        "tune_by": "neg_log_loss",
        "tune": {"formulation__stiffness": [1, 5]},
    }
    own, chow = (
        compare(X, Y, ["midpoint/trace/smooth"], reject=way, **options) for way in ("own", "chow")
    )
    assert 'VariantClassifier has none. Pass reject="chow"' in own["reason"][0]
    assert -0.6 < chow["neg_log_loss"][0] < 0


class Spy(LogisticRegression):
    weights: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None):
        self.weights.append(sample_weight)
        return super().fit(X, y, sample_weight)


def spied_accuracy(y_true, y_pred, sample_weight=None):
    Spy.weights.append(sample_weight)
    return accuracy_score(y_true, y_pred, sample_weight=sample_weight)


@pytest.mark.parametrize("is_routed", [False, True])
@pytest.mark.parametrize(
    "entry",
    [
        make_pipeline(StandardScaler(), Spy()),
        GridSearchCV(OneVsOneClassifier(Spy()), {"estimator__C": [1, 2]}, cv=2),
        GridSearchCV(
            make_pipeline(StandardScaler(), Spy()),
            {"spy__C": [1, 2]},
            cv=GroupKFold(2),
            scoring=make_scorer(spied_accuracy),
        ),
        TunedThresholdClassifierCV(Spy(), cv=2),
        AdaBoostClassifier(Spy(), n_estimators=2),
    ],
    ids=lambda entry: type(entry).__name__,
)
def test_weights_and_groups_arrive(entry, is_routed):
    Spy.weights.clear()
    options = {"sample_weight": np.linspace(1, 2, 60), "groups": np.arange(60) // 6}
    with config_context(enable_metadata_routing=is_routed):
        table = compare(X, Y > 0, [entry], **options)
    assert table["status"][0] == "fitted", table["reason"][0]
    assert Spy.weights and all(np.ptp(weights) > 0 for weights in Spy.weights)


def test_cohesion_does_not_silently_switch_on_the_learned_map():
    with pytest.warns(UserWarning, match="kernel=None"):
        ESMClassifier(Formulation("box", cohesion=1e-9), cv=2).fit(pd.DataFrame(X), Y)
