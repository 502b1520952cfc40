"""`RejectingClassifier`: each guarantee by simulation, and its use with other estimators."""

import numpy as np
import pandas as pd
import pytest
from reference import fans
from scipy.stats import binom
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.multiclass import OutputCodeClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks
from texts import zipf_texts

from esmopt import (
    ESMClassifier,
    MidpointFormulation,
    RejectingClassifier,
    VariantClassifier,
    load,
    metrics,
    save,
)
from esmopt.errors import IncompatibleError, InputError, RejectionWarning, held_warnings

KERNEL_ESM = VariantClassifier(MidpointFormulation(kernel="rbf", norm="nuclear"), rule="auto")


def draw(n_rows, shares, seed, distance=2.0):
    rng = np.random.default_rng(seed)
    y = rng.choice(len(shares), n_rows, p=shares)
    return rng.normal(size=(n_rows, len(shares))) + distance * np.eye(len(shares))[y], y


def class_errors(model, Z, labels):
    is_wrong = (model.predict_or_reject(Z) != labels).filled(False)
    return np.bincount(labels, is_wrong) / np.bincount(labels)


@parametrize_with_checks(
    [
        RejectingClassifier(LogisticRegression()),
        RejectingClassifier(LogisticRegression(), coverage=0.8),
        RejectingClassifier(RidgeClassifier(solver="sparse_cg", tol=1e-14)),
    ]
)
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_cost_is_chows_rule_on_the_estimators_own_probabilities():
    X, y = draw(200, [0.5, 0.3, 0.2], 0)
    proba = LogisticRegression().fit(X, y).predict_proba(X)
    model = RejectingClassifier(LogisticRegression(), reject_cost=0.1).fit(X, y)
    assert np.array_equal(model.reject(X), proba.max(axis=1) < 0.9)
    assert np.array_equal(model.predict(X), proba.argmax(axis=1))


@pytest.mark.parametrize(
    "estimator", [LogisticRegression(), SVC(), KERNEL_ESM], ids=["lr", "svc", "esm"]
)
def test_a_coverage_is_met_on_new_rows(estimator):
    model = RejectingClassifier(estimator, coverage=0.7, cv=3).fit(*draw(300, [0.5, 0.3, 0.2], 0))
    assert np.mean(~model.reject(draw(3000, [0.5, 0.3, 0.2], 1)[0])) == pytest.approx(0.7, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("is_frozen", [True, False])
@pytest.mark.parametrize("estimator", [LinearDiscriminantAnalysis(), RidgeClassifier()], ids=str)
@pytest.mark.parametrize(
    ("n_rows", "shares"), [(100, [0.5, 0.5]), (100, [0.6, 0.25, 0.15]), (1000, [0.97, 0.03])]
)
def test_each_class_is_wrong_no_more_often_than_asked(n_rows, shares, estimator, is_frozen):
    Z, labels = draw(6000, np.full(len(shares), 1 / len(shares)), 1000, 1.5)
    given = (
        FrozenEstimator(estimator.fit(*draw(n_rows, shares, 1001, 1.5))) if is_frozen else estimator
    )
    model = RejectingClassifier(given, max_class_error=0.15)
    with held_warnings():
        errors = [
            class_errors(model.fit(*draw(n_rows, shares, n, 1.5)), Z, labels) for n in range(150)
        ]
    # The test rows and the draws each add a standard error of under 0.008.
    assert np.all(np.mean(errors, axis=0) < 0.15 + 0.02)
    assert np.mean(errors, axis=0).max() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("is_frozen", [True, False])
@pytest.mark.parametrize(
    ("n_rows", "shares", "limit"), [(100, [0.5, 0.5], 0.2), (600, [0.6, 0.35, 0.05], 0.1)]
)
def test_the_error_is_within_its_guarantee_as_often_as_asked(n_rows, shares, limit, is_frozen):
    (Z, labels), estimator, runs = draw(20_000, shares, 1000, 1.3), RidgeClassifier(), 200
    given = (
        FrozenEstimator(estimator.fit(*draw(n_rows, shares, 1001, 1.3))) if is_frozen else estimator
    )
    model, n_broken, n_useful = RejectingClassifier(given, max_error=limit), 0, 0
    for seed in range(runs):
        with held_warnings():
            answers = model.fit(*draw(n_rows, shares, seed, 1.3)).predict_or_reject(Z)
        n_useful += answers.count() > 0
        n_broken += np.sum((answers != labels).filled(False)) > limit * answers.count()
    assert n_useful > runs / 10 and n_broken <= binom.ppf(0.99, runs, 0.1)


def test_the_cuts_are_those_of_label_conditional_conformal_prediction():
    (X, y), (Z, _) = draw(100, [0.6, 0.25, 0.15], 0), draw(500, [0.6, 0.25, 0.15], 1)
    fitted = LogisticRegression().fit(*draw(100, [0.6, 0.25, 0.15], 2))
    model = RejectingClassifier(FrozenEstimator(fitted), max_class_error=0.2).fit(X, y)
    own = [np.sort(fitted.predict_proba(X)[y == code, code]) for code in range(3)]
    sets = fitted.predict_proba(Z) >= [scores[int(0.2 * (len(scores) + 1)) - 1] for scores in own]
    assert np.array_equal(model.reject(Z), sets.sum(axis=1) != 1)
    assert np.array_equal(
        model.predict_or_reject(Z).compressed(), sets[sets.sum(axis=1) == 1].argmax(axis=1)
    )


@pytest.mark.parametrize("kind", [lambda **goal: RejectingClassifier(SVC(), **goal), ESMClassifier])
def test_a_class_that_is_too_small_for_its_guarantee_is_named(kind):
    X, y = draw(60, [0.9, 0.1], 0)
    with pytest.warns(
        RejectionWarning, match="needs 19 held-out rows of each class, and class 'b' has"
    ):
        kind(max_class_error=0.05).fit(X, np.array(["a", "b"])[y])


@pytest.mark.parametrize(
    "model",
    [
        RejectingClassifier(LogisticRegression(class_weight="balanced"), max_error=0.05),
        pytest.param(
            ESMClassifier(class_weight="balanced", max_error=0.05), marks=pytest.mark.slow
        ),
    ],
)
def test_class_weights_do_not_spoil_a_guarantee_and_a_neglected_class_is_named(model):
    with pytest.warns(RejectionWarning, match="class 1 are wrong.*max_class_error"):
        model.fit(*draw(2000, [0.9, 0.1], 0, 1.0))
    Z, labels = draw(10_000, [0.9, 0.1], 1, 1.0)
    answers = model.predict_or_reject(Z)
    assert answers.count() > 5000 and np.mean(answers != labels) < 0.055


@pytest.mark.parametrize(
    "goal", [{"max_class_error": 0.1}, {"max_error": 0.1, "class_weight": "balanced"}]
)
def test_the_table_classifier_keeps_its_rule_in_a_file(tmp_path, goal):
    (X, y), (Z, labels) = draw(300, [0.85, 0.15], 0), draw(2000, [0.5, 0.5], 1)
    with held_warnings():
        save(model := ESMClassifier(cv=3, **goal).fit(X, y), tmp_path / "m")
    pd.testing.assert_frame_equal(load(tmp_path / "m").predict_frame(Z), model.predict_frame(Z))
    assert "max_error" in goal or class_errors(model, Z, labels).max() < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_calibration_serves_an_svc_as_well_as_its_own_option():
    X, y = load_digits(return_X_y=True)
    models = (
        SVC(probability=True, random_state=0),
        *(RejectingClassifier(SVC(decision_function_shape=shape)) for shape in ("ovr", "ovo")),
    )
    theirs, ours, by_pairs = (
        metrics.aurc(y[1::2], proba.argmax(axis=1), proba.max(axis=1))
        for proba in (model.fit(X[::2], y[::2]).predict_proba(X[1::2]) for model in models)
    )
    assert ours == by_pairs <= theirs + 3e-4


def test_it_passes_on_whatever_its_estimator_takes_and_holds_groups_out_whole():
    texts, y = zipf_texts(120, n_words=100)
    pipeline = make_pipeline(TfidfVectorizer(), LinearSVC())
    assert RejectingClassifier(pipeline).fit(list(texts), y).score(list(texts), y) > 0.9
    # Each row has five copies, so its label can be remembered but not learned.
    X, groups = np.random.default_rng(0).normal(size=(40, 9)).repeat(5, 0), np.arange(200) // 5
    model = RejectingClassifier(KNeighborsClassifier(), max_class_error=0.2)
    assert (
        model.fit(X, groups % 2).cuts_.min()
        > 0.5
        > model.fit(X, groups % 2, groups=groups).cuts_.max()
    )


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (RejectingClassifier(SVC(), 0.1, 0.5), InputError, "Give only one"),
        (RejectingClassifier(SVC(), max_class_error=0), InputError, "max_class_error must be"),
        (RejectingClassifier(OutputCodeClassifier(SVC())), IncompatibleError, "has neither"),
        (RejectingClassifier(FrozenEstimator(SVC().fit(*fans(9, 2)))), InputError, "label 2"),
        (RejectingClassifier(Ridge()), InputError, "must be a scikit-learn classifier"),
        (RejectingClassifier("svc"), InputError, "must be a scikit-learn classifier"),
    ],
)
def test_a_mistake_is_named(model, error, message):
    with pytest.raises(error, match=message):
        model.fit(*fans(30))


def test_a_variant_works_inside_scikit_learns_calibration():
    (X, y), (Z, labels) = fans(60), fans(200, seed=1)
    assert CalibratedClassifierCV(KERNEL_ESM, cv=3).fit(X, y).score(Z, labels) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [CalibratedClassifierCV, RejectingClassifier])
def test_a_variant_gives_conformal_sets_with_mapie(wrap):
    mapie = pytest.importorskip("mapie.classification")
    (X, y), (Z, labels) = fans(300, distance=1.2), fans(1000, seed=1, distance=1.2)
    split = mapie.SplitConformalClassifier(
        wrap(KERNEL_ESM, cv=3), confidence_level=0.9, prefit=False
    )
    cross = mapie.CrossConformalClassifier(wrap(KERNEL_ESM, cv=3), confidence_level=0.9, cv=3)
    for model in (
        split.fit(X[:150], y[:150]).conformalize(X[150:], y[150:]),
        cross.fit_conformalize(X, y),
    ):
        sets = model.predict_set(Z)[1][:, :, 0]
        assert sets[np.arange(1000), labels].mean() == pytest.approx(0.9, abs=0.06)
