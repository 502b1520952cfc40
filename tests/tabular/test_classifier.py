import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds
from scipy import sparse
from scipy.special import expit
from scipy.stats import binom, norm
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from esmopt import Auto, BundleSolver, CompactFormulation, ESMClassifier, ESMClassifierCV, metrics
from esmopt.datasets import make_toy
from esmopt.errors import InputError, RejectionWarning
from esmopt.selection import rejection

FRESH = clouds(4000, seed=9, distance=2)


def quick(**params):
    return ESMClassifier(**{"n_components": 8, "cv": 2} | params)


def quick_search(**params):
    return ESMClassifierCV(
        **{"n_components": 8, "cv": 2, "param_grid": {"gamma": [0.5, 0.1]}} | params
    )


def expected_failures(_):
    reason = "repeating a row changes the folds and the priors, and a weight does not"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@parametrize_with_checks(
    [ESMClassifier(cv=2), quick_search(param_grid={"gamma": [0.5]})],
    expected_failed_checks=expected_failures,
)
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_accurate_on_raw_data_and_rejects_far_points(load):
    X, Z, y, labels = train_test_split(*load(return_X_y=True), test_size=0.5, random_state=0)
    model = ESMClassifier().fit(X, y)
    assert model.score(Z, labels) > 0.93
    assert np.mean(model.reject_reason(Z) == "outlier") <= 0.02
    for scale in (X.std(axis=0), 1):
        rows = (X - X.mean(axis=0)) / scale
        axis = rows[y == 1].mean(axis=0) - rows[y == 0].mean(axis=0)
        ways = np.vstack([axis, -axis, np.random.default_rng(0).normal(size=(50, X.shape[1]))])
        ways *= (
            10 * np.sqrt(np.mean(np.sum(rows**2, axis=1))) / np.linalg.norm(ways, axis=1)[:, None]
        )
        assert set(model.reject_reason(X.mean(axis=0) + ways * scale)) == {"outlier"}


def test_paper_setting_is_r_against_epsilon():
    (X, y), Z = clouds(), FRESH[0]
    model = ESMClassifier.paper(threshold=0.3, c3=1.5).fit(X, y)
    solver = BundleSolver(literal=True)
    r = CompactFormulation(c3=1.5, standardize=False).solve(solver, X, y).separation(Z)
    assert_array_equal(model.decision_function(Z), r)
    assert_array_equal(model.reject(Z), np.abs(r) < 0.3)
    assert_array_equal(model.predict(Z), r > 0)
    assert not hasattr(model, "predict_proba")


@pytest.mark.parametrize(
    "parts",
    [{"formulation": "convex"}, {"solver": "bundle"}, {"formulation": CompactFormulation("box")}],
    ids=str,
)
def test_takes_any_formulation_and_solver(parts):
    assert ESMClassifier(cv=2, **parts).fit(*clouds(16, distance=4)).score(*FRESH) > 0.75


@pytest.mark.parametrize("kernel", ["rbf", "poly"])
@pytest.mark.parametrize("toy", ["circles", "xor"])
def test_kernels_learn_curved_borders(kernel, toy):
    assert quick(kernel=kernel).fit(*make_toy(toy)).score(*make_toy(toy, 400, 1)) > 0.9


def test_probabilities_match_the_true_posterior_under_imbalance():
    X, y = clouds(2400, distance=2)
    kept = (y == 0) | (np.arange(len(y)) < 240)
    Z = FRESH[0][(FRESH[1] == 0) | (np.arange(4000) < 400)]  # the same one-to-ten mix
    model = quick(cv=5).fit(X[kept], y[kept])
    assert np.abs(model.predict_proba(Z)[:, 1] - expit(2 * Z[:, 0] + np.log(0.1))).mean() < 0.03
    balanced = quick(class_weight="balanced").fit(X[kept], y[kept])
    assert balanced.predict(FRESH[0]).mean() == pytest.approx(0.5, abs=0.06)


def test_rejection_policies():
    (X, y), Z = clouds(800, distance=2), FRESH[0]
    chow = quick(reject_cost=0.1, outlier_margin=None).fit(X, y)
    assert_array_equal(chow.reject(Z), chow.predict_proba(Z).max(axis=1) < 0.9)
    assert_array_equal(chow.predict_or_reject(Z).mask, chow.reject_reason(Z) != "")
    assert "ambiguous" in chow.reject_reason(Z)
    on_r = quick(threshold=0.5, outlier_margin=None).fit(X, y)
    assert_array_equal(on_r.reject(Z), np.abs(on_r.separation(Z)) < 0.5)
    assert quick(coverage=0.7, cv=5).fit(X, y).reject(Z).mean() == pytest.approx(0.3, abs=0.05)
    scores = metrics.rejection_scores(FRESH[1], quick(max_error=0.1).fit(X, y).predict_or_reject(Z))
    assert scores.A > 0.9
    assert scores.R < 0.8


@pytest.mark.slow
def test_error_guarantee_holds_in_simulation():
    rng, runs, target = np.random.default_rng(0), 400, 0.1

    def sample(n):
        margin = rng.normal(1, 1, n)
        return np.abs(margin), margin < 0

    found = [rejection.for_error(sample(300), sample(300), target, 0.9) for _ in range(runs)]
    cuts = np.array([cut for cut in found if cut is not None])
    risks = norm.cdf(-cuts - 1) / (norm.cdf(-cuts - 1) + norm.sf(cuts - 1))
    assert len(cuts) > 0.9 * runs
    assert 0 < np.sum(risks > target) <= binom.ppf(0.99, runs, 0.1)


def test_an_unreachable_guarantee_warns_and_rejects_everything():
    with pytest.warns(RejectionWarning, match="higher error"):
        model = quick(max_error=0.001).fit(*clouds(60))
    assert model.reject(FRESH[0]).all()


def test_many_rows_are_sampled():
    model = quick().fit(*clouds(8000, distance=2))
    assert model.solutions_[0].sampled
    assert model.score(*FRESH) > norm.cdf(1) - 0.015


def awkward_inputs():
    X, y = clouds(80, 3, distance=5)
    flat, rare = X.copy(), (y == 0) | (np.arange(80) < 2)
    flat[y == 1, 1:] = 0
    many, labels = clouds(800, 3, distance=5)
    few = (labels == 0) | (np.arange(800) < 24)
    return {
        "constant, duplicated and collinear columns": (
            np.column_stack([X, np.full(80, 0.1), X[:, 0], X @ [1, 2, 3]]),
            y,
        ),
        "one huge column": (X * [1, 1e7, 1] + [0, 1e7, 0], y),
        "tiny values": (X * 1e-8, y),
        "more columns than rows": (clouds(20, 300)[0] + y[:20, None], y[:20]),
        "one row in a class": (X[rare], y[rare]),
        "two rows": (X[:2], y[:2]),
        "mostly duplicates": (np.tile(X[:4], (20, 1)), y),
        "a row in both classes": (np.vstack([X, X[:1]]), np.append(y, 1)),
        "a flat class": (flat, y),
        "3% positives": (many[few], labels[few]),
        "strings": (X, np.where(y, "yes", "no")),
        "booleans": (X, y == 1),
        "signs": (X, 2 * y - 1),
        "sparse": (sparse.csr_array(X), y),
    }


@pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")
@pytest.mark.parametrize("make", [ESMClassifier, quick_search])
@pytest.mark.parametrize("case", awkward_inputs())
def test_awkward_inputs_fit_sensibly(make, case):
    X, y = awkward_inputs()[case]
    model = make().fit(X, y)
    assert np.isfinite(model.predict_proba(X)).all()
    assert model.predict(X).dtype == y.dtype
    assert model.score(X, y) >= 0.95


@pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")
def test_identical_rows_give_the_class_shares():
    model = ESMClassifier().fit(np.ones((20, 3)), np.arange(20) < 5)
    assert_allclose(model.predict_proba(np.ones((1, 3))), [[0.75, 0.25]], atol=0.02)


@pytest.mark.parametrize("make", [quick, quick_search])
def test_folds_with_one_class(make):
    X, y = clouds(60, distance=5)
    X, y = X[np.argsort(y)], np.sort(y)
    assert make(cv=KFold(6)).fit(X, y).score(X, y) > 0.95
    with pytest.raises(InputError, match="one class only"):
        make(cv=KFold(2)).fit(X, y)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"class_weight": {0: 0, 1: 1}}, "zero for all of class 0"),
        ({"coverage": 0.5, "threshold": 0.2}, "only one"),
        ({"coverage": 2}, "at most 1"),
        ({"kernel": "rfb"}, "Did you mean 'rbf'"),
        ({"calibrate": False, "reject_cost": 0.1}, "needs probabilities"),
        ({"formulation": "convex", "solver": "bundle"}, "Use SmoothSolver or DirectSolver"),
    ],
)
def test_bad_parameters_name_their_cause(params, message):
    with pytest.raises(InputError, match=message):
        ESMClassifier(**params).fit(*clouds())


def test_a_failed_refit_keeps_the_last_model():
    X, y = clouds()
    model = quick().fit(X, y)
    before = model.predict_proba(X)
    with pytest.raises(InputError, match="only one class"):
        model.fit(X[:, :1], np.full(20, "other"))
    assert_array_equal(model.predict_proba(X), before)


def test_frames_seeds_and_pickling():
    X, y = clouds(60)
    frame = pd.DataFrame(X, columns=["a", "b"], index=range(100, 160))
    model = quick(random_state=3).fit(frame, y)
    answers = pickle.loads(pickle.dumps(model)).predict_frame(frame)
    assert_array_equal(answers.index, frame.index)
    assert_array_equal(answers["score"], quick(random_state=3).fit(X, y).confidence(X))


@pytest.mark.parametrize("name", metrics.SCORERS)
def test_scorers_work_in_a_grid_search_around_a_pipeline(name):
    (X, y), formulation = clouds(40), CompactFormulation()
    pipeline = make_pipeline(
        StandardScaler(), ESMClassifier(formulation, calibrate=False, outlier_margin=None)
    )
    grid = {"esmclassifier__formulation__c1": [Auto(1), Auto(2)]}
    search = GridSearchCV(
        pipeline, grid, scoring=metrics.make_scorer(name), cv=2, error_score="raise"
    ).fit(X, y)
    assert search.best_estimator_[-1].formulation.c1 in grid["esmclassifier__formulation__c1"]
    assert formulation.c1 is None
    assert metrics.predict_or_reject(search, FRESH[0]).mask.any()
    assert np.sign(search.score(*FRESH)) == (1 if name in ("ar", "a", "wc") else -1)


@pytest.mark.slow
def test_search_picks_the_kernel_and_ignores_n_jobs():
    X, y = make_toy("circles")
    grid = {"kernel": ["linear", "rbf"], "formulation__c3": [Auto(500), Auto(50)]}
    serial, parallel = (quick_search(param_grid=grid, n_jobs=n).fit(X, y) for n in (1, 2))
    assert serial.best_params_["kernel"] == "rbf"
    assert_allclose(serial.decision_function(X), parallel.decision_function(X), atol=1e-6)


def test_tuning_for_ar_never_rejects_much():
    model = ESMClassifierCV(scoring="ar", cv=2, n_components=8).fit(*clouds(100, distance=1))
    assert model.best_params_["reject_cost"] == 0.5
    assert len(model.cv_results_["params"]) == 12 * 8


def test_search_results_have_the_usual_keys_and_take_a_plain_scorer():
    def plain(estimator, X, y):
        return np.mean(estimator.predict(X) == y)

    options = {
        "scoring": plain,
        "class_weight": {1: 2},
        "reject_cost": 0.2,
        "cv": None,
        "n_jobs": 2,
    }
    with joblib.parallel_config("multiprocessing"):
        model = ESMClassifierCV(param_grid={"gamma": [1e4, 0.5]}, **options).fit(*clouds(40))
    results = pd.DataFrame(model.cv_results_).set_index("param_gamma")
    assert results["rank_test_score"].to_dict() == {1e4: 2, 0.5: 1}
    assert (results["mean_fit_time"] > 0).all()
    assert_allclose(model.predict_log_proba(FRESH[0]), np.log(model.predict_proba(FRESH[0])))
