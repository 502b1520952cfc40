"""Tuning inside the training rows, and fitting a comparison to the user's problem."""

from typing import ClassVar

import numpy as np
import pytest
from reference import clouds
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from esmopt import (
    Auto,
    ESMClassifier,
    Formulation,
    Kernel,
    MidpointFormulation,
    SmoothSolver,
    compare,
    summarize,
)
from esmopt.cli import main
from esmopt.data.kernel_frame import KernelFrame
from esmopt.errors import InputError
from esmopt.experiments import ablate

X, Y = clouds(80, 3, distance=2)
TRAIN, TEST = np.arange(48), np.arange(48, 80)
SPLIT = {"splits": [(TRAIN, TEST)]}
SVM = make_pipeline(StandardScaler(), SVC())
ENTRIES = {"esm": MidpointFormulation(kernel="rbf").solve("smooth"), "svm": SVM}
GRID = {"formulation__stiffness": [1e-4, 1, 100], "svc__C": [1e-3, 1, 1e3]}


class Counting(SmoothSolver):
    runs: ClassVar[list] = []

    def minimize(self, run):
        self.runs.append((len(run.problem.pairs.points), run.start is not None))
        return super().minimize(run)


@pytest.fixture
def runs():
    Counting.runs.clear()
    return Counting.runs


class Spy(LogisticRegression):
    seen: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None):
        self.seen.append(X)
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("reject", ["own", "chow"])
def test_no_test_row_can_change_a_choice(reject):
    other_X, other_y = X.copy(), Y.copy()
    other_X[TEST], other_y[TEST] = 100 * X[TEST][::-1], 1 - Y[TEST]
    options = {"tune": GRID, "tune_by": "chow", "reject": reject} | SPLIT
    first, second = (compare(*data, ENTRIES, **options) for data in ((X, Y), (other_X, other_y)))
    columns = ["chosen", "objective", "lower_bound", "status"]
    assert first[columns].equals(second[columns])
    assert not first["aurc"].equals(second["aurc"])


def test_a_classifier_chooses_as_grid_search_does():
    folds, grid = StratifiedKFold(3), {"svc__C": [0.01, 1, 100], "svc__gamma": [0.01, 0.3, 10]}
    options = {"scoring": {"balanced": "balanced_accuracy"}, "tune_by": "balanced", "folds": folds}
    table = compare(X, Y, {"svm": SVM}, tune=grid, **options, **SPLIT)
    search = GridSearchCV(SVM, grid, scoring="balanced_accuracy", cv=folds).fit(X[TRAIN], Y[TRAIN])
    assert table["chosen"][0] == ", ".join(f"{k}={v}" for k, v in search.best_params_.items())
    assert table["balanced"][0] == balanced_accuracy_score(Y[TEST], search.predict(X[TEST]))
    assert summarize(table, "balanced").higher_is_better


def test_the_row_is_that_of_one_final_fit_and_names_an_edge(runs):
    grid = {"formulation__stiffness": [1e-9, 1e-8, 1], "threshold": [0.0, 0.5, 2.0]}
    variant = MidpointFormulation().solve(Counting())
    (row,) = compare(X, Y, [variant], tune=grid, tune_by="AR", **SPLIT).itertuples()
    assert row.chosen == "formulation__stiffness=1, threshold=0.0"
    assert runs == [(32, False)] * 3 + [(32, True)] * 6 + [(48, False)]
    assert row.objective == MidpointFormulation().solve("smooth", X[TRAIN], Y[TRAIN]).objective
    assert "edge of its grid: formulation__stiffness=1 is its highest value." in row.reason
    assert row.cpu_seconds > 0 and row.seconds > 0


def test_rules_and_thresholds_share_one_fit(runs):
    grid = {"rule": ["separation", "clearance"], "solver__max_iter": [5, 9], "threshold": [0, 0.9]}
    table = compare(X, Y, [Formulation("box").solve(Counting())], param_grid=grid)
    assert len(runs) == 2
    assert table["solver__max_iter"].tolist() == [5, 5, 9, 9] * 2
    assert table["threshold"].tolist() == [0, 0.9] * 4
    assert (table["R"][1::2].to_numpy() > table["R"][::2].to_numpy()).all()


def test_a_kernel_is_factorised_once_for_each_width_and_fold(monkeypatch):
    counts, exact = [], KernelFrame.exact
    monkeypatch.setattr(KernelFrame, "exact", lambda *a: counts.append(1) or exact(*a))
    grid = {"formulation__c1": [Auto(1), Auto(3)], "formulation__kernel__gamma": [0.1, 1]}
    compare(X, Y, [Formulation(kernel="rbf").solve("smooth")], tune=grid)
    assert len(counts) == 2 * 3 + 1


class Scaled(Kernel):
    width: float = 1.0

    def __call__(self, A, B):
        return RBF(self.width)(A, B)


@pytest.mark.parametrize(("kernel", "field"), [(Scaled(), "width"), (RBF(), "length_scale")])
def test_a_field_of_a_users_kernel_can_be_tuned(kernel, field):
    key, variant = (
        f"formulation__kernel__{field}",
        MidpointFormulation(kernel=kernel).solve("smooth"),
    )
    assert compare(X, Y, [variant], tune={key: [1e-3, 3.0]})["chosen"][0] == f"{key}=3.0"


def test_a_width_is_tuned_only_where_the_grid_gives_a_kernel():
    options = {"param_grid": {"formulation__kernel": [None, "rbf"]}}
    tune = {"formulation__kernel__gamma": [0.1, 1e4]}
    table = compare(X, Y, ["midpoint/trace/smooth"], tune=tune, **options)
    assert table["chosen"].tolist() == ["", "formulation__kernel__gamma=0.1"]


@pytest.mark.parametrize(
    ("formulation", "tuned"),
    [
        (Formulation(), {"c1", "c2", "c3"}),
        (Formulation(c2=0.0, c3=1000.0), {"c1"}),
        (MidpointFormulation(kernel="rbf"), {"stiffness", "kernel__gamma"}),
        (MidpointFormulation(c1=1.0), {"c3"}),
    ],
)
def test_auto_leaves_the_users_weights_alone(formulation, tuned):
    chosen = compare(X[:30], Y[:30], [formulation.solve("smooth")], tune="auto", folds=2)["chosen"][
        0
    ]
    assert {
        item.split("=")[0].removeprefix("formulation__") for item in chosen.split(", ")
    } == tuned


def test_an_ablation_keeps_an_arms_weights_and_takes_any_entry():
    arms = {"a": Formulation(), "b": Formulation(c3=1000.0), "c": "compact/box/bundle", "svm": SVM}
    grid = {"c3": [Auto(1), Auto(0.1)], "svc__C": [1, 10]}
    rows = ablate({"toy": (X, Y)}, arms, splits=1, tune=grid).results
    assert [text.partition("=")[0] for text in rows["chosen"]] == ["c3", "", "c3", "svc__C"]
    assert "c3=1000.0" in rows["model"][1]


def test_a_tuned_model_is_certified_as_it_was_chosen():
    tune = {"formulation__c1": [Auto(1), Auto(2)]}
    table = compare(*clouds(20), ["compact/box/smooth"], tune=tune, certify=True)
    assert len(table) == 1 and 0 <= table["gap"][0] < 0.01 and table["lower_bound"].notna().all()


def test_tuning_is_the_same_in_parallel_and_from_the_cache(tmp_path):
    tables = [
        compare(X, Y, ENTRIES, tune=GRID, **options).drop(columns=["seconds", "cpu_seconds"])
        for options in ({}, {"cache": tmp_path, "n_jobs": 2}, {"cache": tmp_path})
    ]
    assert tables[0].equals(tables[1]) and tables[0].equals(tables[2])
    assert len(list(tmp_path.iterdir())) == 2


def test_groups_stay_whole_in_splits_and_folds():
    groups = np.arange(80) // 5
    Spy.seen.clear()
    options = {"tune": {"C": [1, 2]}, "groups": {"data": groups}, "splits": 2}
    compare(np.column_stack([X, groups]), Y, [Spy()], **options)
    assert len(Spy.seen) == 2 * (2 * 3 + 1)
    assert all(set(np.unique(rows[:, -1], return_counts=True)[1]) == {5} for rows in Spy.seen)
    with pytest.raises(InputError, match="one group on both sides"):
        compare(X, Y, [Spy()], groups=groups, splits=KFold(3, shuffle=True, random_state=0))


def test_rows_of_weight_zero_count_for_nothing():
    weights, flipped = (np.arange(80) % 5 > 0) * 2.0, np.where(np.arange(80) % 5, Y, 1 - Y)
    entries = {"esm": "midpoint/trace/smooth", "piped": make_pipeline(StandardScaler(), Spy())}
    options = {"sample_weight": weights, "scoring": ["balanced_accuracy"]} | SPLIT
    first, second = (compare(X, labels, entries, **options) for labels in (Y, flipped))
    for score in ("aurc", "chow", "balanced_accuracy"):
        assert first[score].tolist() == pytest.approx(second[score].tolist())
    refused = compare(X, Y, [make_pipeline(StandardScaler(), KNeighborsClassifier())], **options)
    assert refused["status"][0] == "incompatible"


def test_every_entry_can_reject_by_chows_rule():
    entries = ENTRIES | {"logistic": LogisticRegression(), "table": ESMClassifier(cv=2)}
    own, chow = (
        compare(X, Y, entries, reject_cost=0.1, reject=r, **SPLIT) for r in ("own", "chow")
    )
    sure = LogisticRegression().fit(X[TRAIN], Y[TRAIN]).predict_proba(X[TEST]).max(axis=1)
    assert chow["R"][2] == pytest.approx(np.mean(sure < 0.9))
    assert chow["R"].between(0.1, 0.95).all()
    note = repr(summarize(own, "chow"))
    assert "svm, logistic could not reject" in note and "table rejects at the cost 0.25" in note
    assert "Not every entry" not in repr(summarize(chow, "chow")) + repr(summarize(own, "aurc"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tune": {"svc_C": [1]}}, "Did you mean 'svc__C'"),
        ({"tune": {"svc__C": 1}}, "dict of lists"),
        ({"tune": "all"}, 'must be "auto"'),
        ({"tune": {"formulation__c1": [-1]}}, "c1"),
        ({"tune": {"svc__C": [1]}, "param_grid": {"svc__C": [2]}}, "in both"),
        ({"tune_by": "speed"}, "score to tune by"),
        ({"folds": 1}, "folds"),
        ({"scoring": {"aurc": "accuracy"}}, "already"),
        ({"scoring": {"mine": "balanced"}}, "Unknown scorer"),
        ({"groups": [1, 2]}, "one group for each row"),
        ({"sample_weight": {"other": np.ones(80)}}, "not the name of a data set"),
        ({"reject": "all"}, "way to reject"),
    ],
)
def test_a_mistake_is_named_before_any_fit(options, message):
    with pytest.raises(InputError, match=message):
        compare(X, Y, ENTRIES, **options)


def test_the_command_can_tune(capsys):
    assert (
        main(["compare", "-q", "--variant", "midpoint/trace/smooth", "--tune", "--reject", "chow"])
        == 0
    )
    assert "stiffness=" in capsys.readouterr().out
