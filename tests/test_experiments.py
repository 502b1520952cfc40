import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from reference import clouds
from sklearn.linear_model import LogisticRegression

from esmopt import (
    Auto,
    BundleSolver,
    Formulation,
    LogDet,
    SmoothSolver,
    compare,
    metrics,
    validate,
)
from esmopt.datasets import make_toy
from esmopt.errors import InputError, TooLargeError
from esmopt.experiments import reproduce
from esmopt.experiments.evaluation import make_splits

FAST = ["compact/trace/smooth", "compact/box/bundle"]


def assert_same(first, second):
    pd.testing.assert_frame_equal(
        first.drop(columns="seconds"), second.drop(columns="seconds"), check_exact=True
    )


def test_compare_crosses_everything_and_scores_held_out_rows():
    data = {"near": clouds(30, distance=1), "far": clouds(30)}
    entries = {"box": FAST[1], "logistic": LogisticRegression()}
    table = compare(
        datasets=data,
        variants=entries,
        splits=2,
        param_grid={"formulation__c1": [Auto(1), Auto(5)]},
    )
    assert len(table) == 2 * 2 * (2 + 1)
    split, row = make_splits(*data["near"], 2, None, 0)[0], table.iloc[0]
    solution = Formulation("box").solve("bundle", split.X_train, split.y_train)
    answers = metrics.answer_by_margin(solution.classes, solution.separation(split.X_test), 0.1)
    assert (row["objective"], row["AR"]) == (
        solution.objective,
        metrics.rejection_scores(split.y_test, answers).AR,
    )


def test_objectives_are_ranked_only_within_a_model():
    table = compare(*clouds(), [*FAST, Formulation("box").solve(BundleSolver(max_iter=1))])
    assert table["gap"].tolist()[:2] == [0, 0]
    assert table["gap"][2] > 0


def test_trouble_gets_a_row_with_the_reason():
    broken = Formulation().solve(SmoothSolver(callback=lambda _: 1 / 0))
    late = Formulation().solve(SmoothSolver(time_limit=1e-9))
    table = compare(*clouds(2000, 6), ["convex/box/direct", broken, late])
    assert table["status"].tolist() == ["too_large", "failed", "time_limit"]
    for reason, text in zip(
        table["reason"], ["SmoothSolver", "ZeroDivisionError", "out of time"], strict=True
    ):
        assert text in reason
    refused = compare(*clouds(), FAST, param_grid={"formulation__cohesion": [0.1]})
    assert refused["status"].tolist() == ["converged", "incompatible"]
    with pytest.raises(InputError, match="Did you mean 'formulation__c1'"):
        compare(*clouds(), FAST, param_grid={"formulation_c1": [1]})


def test_resumes_after_a_kill_with_nothing_lost(tmp_path):
    call = f"compare(*datasets.make_toy(), {FAST}, splits=30, cache={str(tmp_path)!r})"
    with subprocess.Popen(
        [sys.executable, "-c", f"from esmopt import compare, datasets; {call}"]
    ) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.json"))) < 3:
            time.sleep(0.01)
        process.kill()
    saved = {file: file.stat().st_mtime_ns for file in tmp_path.glob("*.json")}
    assert len(saved) >= 3
    assert_same(
        compare(*make_toy(), FAST, splits=30, cache=tmp_path), compare(*make_toy(), FAST, splits=30)
    )
    assert len(list(tmp_path.glob("*.json"))) == 60
    assert saved == {file: file.stat().st_mtime_ns for file in saved}


def test_the_cache_is_never_stale(tmp_path):
    def scaled(factor):
        class Scaled(LogDet):
            def evaluate(self, matrix):
                return tuple(factor * part for part in super().evaluate(matrix))

        return [Formulation(Scaled()).solve("smooth")]

    calls = [
        (0, scaled(1), 0.1),
        (1, scaled(1), 0.1),
        (0, scaled(2), 0.1),
        (0, scaled(1), 0.9),
        (0, scaled(1), 0.1),
    ]
    for seed, variants, threshold in calls:
        cached, fresh = (
            compare(*clouds(seed=seed), variants, threshold=threshold, cache=c)
            for c in (tmp_path, None)
        )
        assert_same(cached, fresh)
    assert len(list(tmp_path.iterdir())) == 4


def test_parallel_equals_serial():
    assert_same(compare(*clouds(), FAST, splits=2, n_jobs=2), compare(*clouds(), FAST, splits=2))


def test_dask_equals_serial_even_if_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, parent = tmp_path / "killed", os.getpid()

    def kill_one_worker(_):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    variants = [*FAST, Formulation("logdet").solve(SmoothSolver(callback=kill_one_worker))]
    options = {
        "host": "127.0.0.1",
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster:
        remote = compare(*clouds(), variants, splits=3, scheduler=cluster.scheduler_address)
    assert marker.exists()
    assert_same(remote, compare(*clouds(), variants, splits=3))


def test_validate_passes_good_solvers_and_fails_a_poor_one():
    X, y = clouds(16)
    formulation = Formulation("logdet", c1=0.2, c2=1.0, c3=0.5)
    result = validate(X, y, formulation, n_steps=2)
    assert result.passed
    assert len(result.steps) == 2
    assert (result.steps["dual"] <= result.steps["primal"]).all()
    assert result.relaxation["bound"] < result.relaxation["value"]
    assert validate(X, y, formulation, "smooth").passed
    assert not validate(X, y, formulation, BundleSolver(max_bundle_iter=1), n_steps=1).passed
    assert not validate(X, y, formulation, SmoothSolver(max_iter=1)).passed
    with pytest.raises(TooLargeError, match="sample"):
        validate(*clouds(5000, 10))


def test_reproduce_reports_every_method_beside_the_published_figures():
    published = pd.DataFrame(
        [
            {
                "dataset": "toy",
                "xi": 0.1,
                "method": "ESM",
                "AR": 0.123,
                "A": 1,
                "WC": 1,
                "MC": 0,
                "R": 0,
            }
        ]
    )
    result = reproduce({"toy": clouds(48, distance=5)}, published, effort="quick")
    table = result.table
    assert len(table) == 9 * 3
    assert (table["AR"] - (table["WC"] - table["xi"] * table["R"])).abs().max() < 1e-12
    assert table.query("method.str.startswith('ESM')")["accuracy"].min() > 0.85
    assert table.dropna(subset="AR_published")["method"].tolist() == ["ESM", "ESMClassifierCV (AR)"]
    assert "0.123" in repr(result)
