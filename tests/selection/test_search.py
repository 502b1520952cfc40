"""The one search: its choice, its growth, and the cheap fits that it ranks by."""

import numpy as np
import pytest
from reference import fans, spirals
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from texts import zipf_texts

from esmopt import ESMClassifierCV, MidpointFormulation, compare
from esmopt._support.rows import LabelledRows
from esmopt.errors import held_warnings
from esmopt.selection.calibration import Calibration
from esmopt.selection.fold_fits import FoldFits, Request
from esmopt.selection.search import Axis, Merit, choose

RBF = MidpointFormulation(kernel="rbf", norm="nuclear")
AXIS = Axis("a", lambda place: place, most_steps=3)


def rated(score, noise=0.0, **marks):
    def rate(settings):
        rngs = (np.random.default_rng(setting["a"] + 10) for setting in settings)
        errors = (noise * rng.permutation([-1.0, 1.0] * 10) for rng in rngs)
        flags = ({name: mark(setting["a"]) for name, mark in marks.items()} for setting in settings)
        each = zip(settings, errors, flags, strict=True)
        return [Merit(score(s["a"]), score(s["a"]) + e, **own) for s, e, own in each]

    return rate


@pytest.mark.parametrize(("peak", "tried"), [(0, 3), (2, 5), (-3, 6), (9, 6)])
def test_an_axis_grows_to_its_best_value_or_to_its_limit(peak, tried):
    choice = choose([AXIS], [], rated(lambda a: -abs(a - peak)))
    assert (choice.chosen, len(choice.settings)) == ({"a": min(peak, 4)}, tried)
    assert choice.at_limit == ["a"] * (peak > 4)


def test_noise_neither_grows_a_grid_nor_beats_its_default():
    choice = choose([AXIS], [], rated(lambda a: 0.01 * a, noise=1.0))
    assert (choice.chosen, len(choice.settings)) == ({"a": 0}, 3)


def test_a_users_grid_is_left_as_it_is_and_its_best_wins():
    given = [{"a": 1}, {"a": 2}]
    choice = choose([], given, rated(lambda a: 1e-6 * a, noise=1.0))
    assert (choice.settings, choice.chosen) == (given, {"a": 2})


def test_an_ellipsoid_that_swallows_a_class_loses_to_one_that_does_not():
    rate = rated(lambda a: -a, swallows_class=lambda a: a < 3)
    assert (
        choose([AXIS], [], rate).chosen == choose([], [{"a": 0}, {"a": 3}], rate).chosen == {"a": 3}
    )


def test_a_plateau_is_crossed_while_the_model_is_weak():
    rate = rated(lambda a: float(a == 3), noise=0.1, is_weak=lambda a: a != 3)
    assert choose([AXIS], [], rate).chosen == {"a": 3}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_both_searches_follow_the_edge_to_two_spirals(seed):
    (X, y), (Z, labels) = spirals(600, seed), spirals(1000, 9)
    assert ESMClassifierCV(RBF).fit(X, y).score(Z, labels) > 0.98
    table = compare(X, y, [RBF.solve("smooth")], tune="auto", rule="auto", train_size=0.8)
    assert table["accuracy"][0] > 0.97


@pytest.mark.parametrize(
    ("n_classes", "norm"),
    [(2, "nuclear"), (4, "nuclear"), pytest.param(2, "frobenius", marks=pytest.mark.slow)],
)
def test_cheap_fits_rank_the_settings_as_full_fits_do(n_classes, norm):
    X, y = fans(150, n_classes, 6, distance=1.5)
    y = np.where(X[:, 2] > 0.8, (y + 1) % n_classes, y)
    folds = list(StratifiedKFold(3).split(X, y))
    truth, ones = y[np.concatenate([test for _, test in folds])], np.ones(len(y))
    grid = [{"kernel__gamma": g, "stiffness": s} for g in (0.003, 0.05, 1.5) for s in (0.1, 2)]
    variants = [RBF.replace(norm=norm, **point).solve("smooth") for point in grid]

    def log_losses(effort):
        fits, found = FoldFits(LabelledRows(X, y, ones), np.arange(n_classes), folds), {}
        for number, folded in fits.fit([Request(own, "auto", effort) for own in variants]):
            scores = folded.placement().clearance
            logs = Calibration.fit_unscaled(scores, truth, ones, folded.is_joint).log_proba(
                scores, n_classes
            )
            found[number] = -logs[np.arange(len(y)), truth].mean()
        return np.array([found[number] for number in range(len(grid))])

    cheap, full = log_losses("rough"), log_losses("cold")
    assert np.ptp(full) > 0.1
    assert np.corrcoef(cheap, full)[0, 1] > 0.95 and full[cheap.argmin()] < full.min() + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("is_dense", [True, False])
def test_held_out_scores_stand_for_new_texts(standardize, is_dense):
    texts, y = zipf_texts(1400)
    words = TfidfVectorizer().fit(texts[:400])
    X = words.transform(texts).toarray() if is_dense else words.transform(texts)
    with held_warnings() as held:
        model = ESMClassifierCV(RBF.replace(standardize=standardize)).fit(X[:400], y[:400])
        proba = model.predict_proba(X[400:])
    assert abs(proba[:, 1].mean() - y[400:].mean()) < 0.08
    assert -np.log(proba[np.arange(1000), y[400:]]).mean() < -model.best_score_ + 0.08
    assert model.solutions_[0].status != "swallows_class"
    assert any("standardize=False" in str(warning) for warning in held) == standardize


def test_a_model_that_loses_to_the_largest_class_warns():
    X, y = np.random.default_rng(0).normal(size=(60, 3)), np.arange(60) % 6 == 0
    with pytest.warns(UserWarning, match="always answering the largest class"):
        ESMClassifierCV(
            RBF.replace(class_weight="balanced"),
            calibrate=False,
            param_grid={"formulation__kernel__gamma": [0.01]},
        ).fit(X, y)


@pytest.mark.parametrize(("multi_class", "n_solutions"), [(None, 3), ("auto", 1), ("joint", 1)])
def test_the_table_classifier_searches_jointly_or_by_pairs(multi_class, n_solutions):
    (X, y), (Z, labels) = fans(60), fans(300, seed=1)
    model = ESMClassifierCV(RBF, multi_class=multi_class, cv=3).fit(X, y)
    assert len(model.solutions_) == n_solutions and model.score(Z, labels) > 0.93
    assert all(solution.gap <= 1e-3 for solution in model.solutions_)
    assert model.cv_results_["params"][model.best_index_] == model.best_params_


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("gamma", [0.3, 3])
def test_shared_features_hide_the_labels_of_a_rare_class_from_a_narrow_kernel(gamma, is_sorted):
    X, y = np.random.default_rng(0).normal(size=(300, 20)), np.arange(300) % 6 == 0
    y, folds = np.sort(y) if is_sorted else y, StratifiedKFold(5, shuffle=True, random_state=0)
    fits = FoldFits(
        LabelledRows(X, y * 1, np.ones(300)), np.arange(2), list(folds.split(X, y)), True
    )
    ((_, folded),) = fits.fit([Request(RBF.replace(kernel__gamma=gamma).solve("smooth"), "auto")])
    truth = y[np.concatenate([test for _, test in fits.folds])]
    assert abs(roc_auc_score(truth, folded.placement().clearance[:, 0]) - 0.5) < 0.12
