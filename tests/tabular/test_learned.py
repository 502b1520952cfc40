"""The default classifier: its map, its held-out scores, and what it calls an outlier."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, KFold

from esmopt import ESMClassifier, load, save
from esmopt._support.rows import class_pairs
from esmopt.errors import InputError, RejectionWarning
from esmopt.parts.learned import patches
from esmopt.selection.folds import find_families, make_folds


@pytest.mark.parametrize("formulation", [None, "compact"])
def test_answers_come_from_each_pairs_ellipsoid(formulation):
    X, y = clouds(90, 3)
    y[::3] = 2
    model = ESMClassifier(formulation, kernel="learned").fit(X, y)
    scores = model._model.geometry.transform(X + 0.1)
    placed = model._model.geometry.ellipsoids.place(scores)
    for k, (solution, (i, j)) in enumerate(zip(model.solutions_, class_pairs(3), strict=True)):
        axis = scores[:, [j]] - scores[:, [i]]
        assert_allclose(model.separation(X + 0.1)[:, k], solution.separation(axis), atol=1e-12)
        assert_allclose(
            placed.clearance[:, k] * model._model.geometry.ellipsoids.spreads[k],
            solution.clearance(axis),
            atol=1e-7,
        )


def test_the_metric_finds_the_columns_that_matter():
    X = np.random.default_rng(0).normal(size=(1400, 12))
    y = X[:, 3] * X[:, 7] > 0
    learned, plain = (ESMClassifier(metric_power=p, cv=2).fit(X[:400], y[:400]) for p in (1, 0))
    assert set(np.argsort(-learned.feature_importances_)[:2]) == {3, 7}
    assert learned.feature_importances_.sum() == pytest.approx(1)
    assert learned.score(X[400:], y[400:]) > plain.score(X[400:], y[400:]) + 0.05
    assert not hasattr(
        ESMClassifier(kernel="linear", cv=2).fit(X[:40], y[:40]), "feature_importances_"
    )


def test_many_rows_are_cut_into_patches(monkeypatch, tmp_path):
    monkeypatch.setattr(patches, "_WHOLE", 200)
    monkeypatch.setattr(patches, "_USUAL", 150)
    model, (Z, labels) = ESMClassifier(cv=2).fit(*clouds(700, distance=2)), clouds(2000, 2, 1, 2)
    assert len(model._model.geometry.map.patches) > 5
    assert model.score(Z, labels) > norm.cdf(1) - 0.03
    save(model, tmp_path / "a")
    assert_array_equal(load(tmp_path / "a").predict_proba(Z), model.predict_proba(Z))
    assert_allclose(model.predict_proba(Z[:1]), model.predict_proba(Z)[:1])


def overconfidence(model, Z, labels):
    return model.predict_proba(Z).max(axis=1).mean() - model.score(Z, labels)


@pytest.mark.parametrize(
    "params",
    [{}, {"cv": KFold(3, shuffle=True, random_state=0)}, {"n_components": 20, "cv": 2}],
    ids=str,
)
def test_repeated_rows_do_not_leak(params):
    X, y = clouds(200, 10, distance=0.5)
    copies = np.where(y == 1, 9, 1)
    model = ESMClassifier(class_weight="balanced", **params).fit(
        X.repeat(copies, 0), y.repeat(copies)
    )
    assert overconfidence(model, *clouds(2000, 10, 1, 0.5)) < 0.08


@pytest.mark.parametrize("cv", [3, GroupKFold(3), KFold(3, shuffle=True, random_state=0)], ids=str)
def test_groups_do_not_leak(cv):
    patients, fresh, excess = np.arange(60).repeat(5), clouds(2000, 8, 1, 0.5), []
    for seed in (0, 2, 4, 6):
        X, y = clouds(60, 8, seed, distance=0.5)
        X, y = X[patients] + 0.01 * clouds(300, 8)[0], y[patients]
        excess.append(overconfidence(ESMClassifier(cv=cv).fit(X, y, groups=patients), *fresh))
    assert np.mean(excess) < 0.1
    if cv == 3:
        assert overconfidence(ESMClassifier(cv=cv).fit(X, y), *fresh) > 0.3


def test_folds_keep_chains_of_groups_and_copies_together():
    X, y = clouds(40)
    X[2], groups = X[1], np.arange(40) // 2
    families = find_families(X, groups)
    assert len(set(families[:4])) == 1 < len(set(families[:5]))
    for cv in (4, KFold(4), KFold(4, shuffle=True, random_state=0)):
        for train, test in make_folds(
            cv, X, y, groups, families, np.arange(40), np.random.default_rng(0)
        ):
            assert not set(families[train]) & set(families[test])
    with pytest.raises(InputError, match="one group for each row"):
        ESMClassifier().fit(X, y, groups=groups[1:])


def test_a_class_of_one_group_is_warned_of():
    X, y = clouds(40)
    with pytest.warns(RejectionWarning, match="No group of class 1 can be held out"):
        ESMClassifier().fit(X, y, groups=np.where(y == 1, -1, np.arange(40)))


def test_many_small_classes_that_lie_apart_are_answered():
    X, y = make_blobs(600, 10, centers=20, random_state=0)
    model = ESMClassifier(outlier_margin=None).fit(X[:160], y[:160])
    assert model.score(X[160:], y[160:]) > 0.99
    assert model.predict_proba(X[160:]).max(axis=1).mean() > 0.95
    assert model.reject(X[160:]).mean() < 0.02


@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_weights_past_the_range_of_floats_are_refused(weight):
    X, y = clouds()
    with pytest.raises(InputError, match="Divide sample_weight"):
        ESMClassifier().fit(X, y, sample_weight=np.full(len(y), weight))


@pytest.mark.parametrize("wild", [-9999, 1e12])
def test_a_wild_cell_does_not_erase_its_column(wild):
    X = np.random.default_rng(0).normal(size=(900, 3))
    y = X[:, 0] > 0
    X[7, 0] = wild
    model = ESMClassifier().fit(X[:400], y[:400])
    assert model.score(X[400:], y[400:]) > 0.95
    assert model.reject_reason([[1, 0, 0], [20, 0, 0]]).tolist() == ["", "outlier"]


def test_noise_is_not_mistaken_for_signal():
    model = ESMClassifier().fit(*clouds(200, 60, distance=0))
    assert model.predict_proba(clouds(500, 60, 1, 0)[0]).max(axis=1).mean() < 0.6


def test_a_table_of_few_combinations_is_learned():
    X = np.random.default_rng(0).integers(0, 2, (200, 2))
    model = ESMClassifier().fit(X, X[:, 0] ^ X[:, 1])
    assert model.predict_or_reject([[0, 0], [0, 1], [1, 0], [1, 1]]).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("draw", ["normal", "heavy tails"])
@pytest.mark.slow
def test_the_outlier_rate_holds_in_simulation(draw):
    def sample(n, seed):
        rng, y = np.random.default_rng(seed), np.arange(n) % 2
        X = rng.normal(size=(n, 4)) if draw == "normal" else rng.standard_t(2, (n, 4))
        return X + y[:, None], y

    models = (ESMClassifier(outlier_rate=0.05).fit(*sample(150, seed)) for seed in range(8))
    rates = [np.mean(m.reject_reason(sample(1000, 99)[0]) == "outlier") for m in models]
    assert 0.02 < np.mean(rates) < 0.05 + 2 * np.std(rates) / np.sqrt(8)


def test_a_hidden_row_is_no_neighbour():
    (X, y), Z = clouds(30, 3), clouds(12, 3, seed=1)[0]
    novelty, hidden = ESMClassifier().fit(X, y)._model.outliers, np.arange(30) % 3 == 1
    fewer = replace(
        novelty, references=novelty.references[~hidden], spacings=novelty.spacings[~hidden]
    )
    masked, plain = novelty.gaps(Z, np.tile(hidden, (12, 1))), fewer.gaps(Z)
    assert_allclose(masked.squares, plain.squares)
    assert_allclose(masked.spacings, plain.spacings)


def test_a_diffuse_class_does_not_set_the_limit_for_a_tight_one():
    def sample(seed):
        X, y = clouds(600, 8, seed, distance=0)
        return np.where(y[:, None] == 1, 3 * X + 10, X), y

    model, (Z, labels) = ESMClassifier(outlier_rate=0.05).fit(*sample(0)), sample(1)
    tight, diffuse = (np.median(model.novelty(Z[labels == label])) for label in (0, 1))
    assert diffuse < 2 * tight
    assert np.mean(model.reject_reason(3 * Z[labels == 0]) == "outlier") > 0.5


@pytest.mark.slow
def test_the_outlier_rate_holds_for_new_groups():
    patients, rates = np.arange(100).repeat(3), []
    for seed in range(4):
        X, y = clouds(100, 4, seed)
        X = X[patients] + 0.01 * clouds(300, 4, seed + 50)[0]
        model = ESMClassifier(outlier_rate=0.1).fit(X, y[patients], groups=patients)
        rates.append(np.mean(model.reject_reason(clouds(1000, 4, 99)[0]) == "outlier"))
    assert 0.04 < np.mean(rates) < 0.1 + 2 * np.std(rates) / np.sqrt(4)


def test_holes_are_outliers():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, 300)
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) + 0.05 * rng.normal(size=(300, 2))
    for X, y in ((ring, angles > np.pi), clouds(300, distance=20)):
        assert ESMClassifier().fit(X, y).reject_reason([[0, 0]]).tolist() == ["outlier"]
    assert ESMClassifier(outlier_margin=None).fit(X, y).reject_reason([[0, 0]]) != ["outlier"]


@pytest.mark.parametrize("n_columns", [2, 8])
@pytest.mark.parametrize("on", [1, 1000])
def test_a_rare_flag_is_no_outlier(n_columns, on):
    (X, y), Z = clouds(600, n_columns), clouds(300, n_columns, seed=1)[0]
    model = ESMClassifier(cv=3).fit(np.column_stack([X, on * (np.arange(600) < 5)]), y)
    assert np.mean(model.reject_reason(np.column_stack([Z, np.full(300, on)])) == "outlier") < 0.1


def test_classes_never_seen_are_novel():
    X, y = load_digits(return_X_y=True)
    known = (y < 4) & (np.arange(len(y)) < 900)
    model, is_new = ESMClassifier(outlier_rate=0.02).fit(X[known], y[known]), y[900:] >= 4
    nearest = cdist(X[900:], X[known]).min(axis=1)
    assert roc_auc_score(is_new, model.novelty(X[900:])) > max(
        roc_auc_score(is_new, nearest) - 0.03, 0.9
    )
    assert pd.Series(model.reject_reason(X[900:][is_new])).eq("outlier").mean() > 0.4


def test_progress_is_shown_if_asked_for(capsys):
    ESMClassifier(progress=True).fit(*clouds())
    assert "fitting" in capsys.readouterr().err
