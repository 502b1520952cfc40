import os
import signal
import subprocess
import sys
import threading
import time
import types

import numpy as np
import pandas as pd
import pytest
from reference import clouds
from sklearn.linear_model import LogisticRegression

from esmopt import (
    Auto,
    BundleSolver,
    ConvexFormulation,
    ESMClassifier,
    Formulation,
    GaussSeidelSolver,
    LogDet,
    SmoothSolver,
    SquaredHinge,
    compare,
    datasets,
    metrics,
    validate,
)
from esmopt.datasets import make_toy
from esmopt.errors import BackendError, InputError, TooLargeError
from esmopt.experiments import ablate, reproduce
from esmopt.experiments.evaluation import make_splits
from esmopt.experiments.fingerprint import fingerprint
from esmopt.solvers.conic import backends as conic

FAST = ["compact/trace/smooth", "compact/box/bundle"]


def assert_same(first, second):
    first, second = (table.drop(columns=["seconds", "cpu_seconds"]) for table in (first, second))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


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


@pytest.mark.slow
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


def test_the_cache_sees_helper_modules_and_globals_in_comprehensions(tmp_path, monkeypatch):
    helper, namespace = types.ModuleType("helper"), {"POWER": 1}
    exec("def sign(r): return r", vars(helper))
    exec("def rule(s, Z): return [helper.sign(r) ** POWER for r in s.separation(Z)]", namespace)
    namespace["helper"] = helper

    def accuracy():
        return compare(*clouds(), FAST[:1], rule=namespace["rule"], cache=tmp_path)["accuracy"][0]

    first = accuracy()
    assert (accuracy(), len(list(tmp_path.iterdir()))) == (first, 1)
    exec("def sign(r): return -r", vars(helper))
    assert accuracy() == pytest.approx(1 - first)
    namespace["POWER"] = 0
    assert accuracy() == pytest.approx(0.5)
    namespace["POWER"] = threading.Lock()
    with pytest.warns(UserWarning, match="not cached"):
        accuracy()


def test_the_cache_sees_a_file_that_a_part_reads(tmp_path):
    file = tmp_path / "scale.txt"

    class Scaled(SquaredHinge):
        def value(self, e):
            return float(file.read_text()) * super().value(e)

    names = set()
    for text in "121":
        file.write_text(text)
        names.add(fingerprint(Formulation(loss=Scaled())))
    assert len(names - {None}) == 2


def test_rules_are_swapped_without_losing_the_objective():
    def backwards(solution, Z):
        return -solution.clearance(Z)

    grid = {"rule": ["separation", "clearance", backwards], "formulation__c1": [Auto(3), Auto(1)]}
    table = compare(*clouds(40), FAST[:1], param_grid=grid)
    assert table.groupby("formulation__c1")["objective"].nunique().to_dict() == {
        Auto(1): 1,
        Auto(3): 1,
    }
    assert table.sort_values("formulation__c1")["formulation__c1"].iloc[0] == Auto(1)
    accuracy = table.groupby("rule")["accuracy"].mean()
    assert accuracy["backwards"] == pytest.approx(1 - accuracy["clearance"])
    assert accuracy["clearance"] > accuracy["backwards"]


@pytest.mark.parametrize("threshold", [0.0, 0.1])
def test_no_score_depends_on_the_order_of_the_labels(threshold):
    X, y = clouds(60, 4, distance=1)
    y[:20] = 0
    entries = {"r": "compact/trace/gauss-seidel", "paper": ESMClassifier.paper()}
    options = {"splits": [(np.arange(10, 40), np.r_[:10, 40:60])], "threshold": threshold}
    first, second = (compare(X, labels, entries, **options) for labels in (y, 1 - y))
    scores = ["AR", "A", "WC", "MC", "R", "accuracy", "chow", "aurc"]
    assert first["R"].min() > 0
    pd.testing.assert_frame_equal(first[scores], second[scores])


def test_gap_can_be_measured_from_the_certified_bound():
    formulation = Formulation(c1=1.0, c2=1.0, c3=0.01, standardize=False)
    stuck = formulation.solve(GaussSeidelSolver(literal=True))
    rows, data = np.arange(12), clouds(12, seed=3, distance=2)
    table = compare(*data, [stuck, "centered/box/smooth"], splits=[(rows, rows)], certify=True)
    assert table["solver"].tolist() == ["gauss-seidel", "smooth", "global"]
    assert table["lower_bound"].isna().tolist() == [False, True, False]
    assert table["gap"][0] > 0.1
    assert 0 < table["gap"][2] <= 1e-3


def test_validate_tells_global_from_local_from_unfinished():
    X, y = clouds(12, seed=3, distance=2)
    formulation = Formulation(c1=1.0, c2=1.0, c3=0.01, standardize=False)
    solvers = "gauss-seidel", GaussSeidelSolver(literal=True), SmoothSolver(max_iter=2)
    good, stuck, early = (validate(X, y, formulation, solver, n_steps=1) for solver in solvers)
    assert (good.verdict, good.passed) == ("globally optimal", True)
    assert (stuck.verdict, stuck.passed) == ("local optimum", False)
    assert stuck.step_gain < 1e-3 < 0.5 < stuck.distance
    assert (early.verdict, early.passed) == ("not stationary", False)
    assert "above the global optimum" in repr(stuck)
    wide = validate(*clouds(12, 4), solver="smooth")
    assert (wide.verdict, wide.passed) == ("globally optimal", True)


def test_an_inaccurate_reference_fails_no_solver(monkeypatch):
    monkeypatch.setitem(conic._ATTEMPTS, "scs", [{"eps_abs": 0.1, "eps_rel": 0.1}])
    assert validate(*clouds(12), n_steps=2, backend="scs").passed
    extreme = Formulation(c1=1e-12, c2=1e4, c3=1e-6, standardize=False)
    assert validate(*make_toy("overlap", 12), extreme).passed


def test_parallel_equals_serial():
    assert_same(compare(*clouds(), FAST, splits=2, n_jobs=2), compare(*clouds(), FAST, splits=2))


@pytest.mark.slow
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


@pytest.mark.slow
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
    assert len(table) == 10 * 3
    assert (table["AR"] - (table["WC"] - table["xi"] * table["R"])).abs().max() < 1e-12
    assert table.query("method.str.startswith('ESM')")["accuracy"].min() > 0.85
    assert table.dropna(subset="AR_published")["method"].tolist() == ["ESM"]
    assert "0.123" in repr(result)


def test_an_ablation_pairs_each_arm_with_the_first():
    data = {"near": clouds(30, distance=2), "far": clouds(30, distance=4)}
    result = ablate(
        data, {"base": Formulation(), "same": "compact", "box": Formulation("box")}, splits=1
    )
    scores = result.results.set_index(["arm", "dataset"])["aurc"]
    assert not result.differences.loc["same"].any(axis=None)
    assert (
        result.differences.loc[("box", "near"), "aurc"]
        == scores["box", "near"] - scores["base", "near"]
    )
    assert "+0.000 ± 0.000" in repr(result)


@pytest.mark.slow
def test_validate_and_certify_take_real_data(paper_data):
    X, y = datasets.load("diabetes", paper_data)
    good, early = (validate(X, y, solver=s) for s in ("bundle", SmoothSolver(max_iter=2)))
    assert (good.verdict, good.passed, good.steps.empty) == ("globally optimal", True, True)
    assert good.relaxation["bound"] < good.relaxation["value"]
    assert "proven to within" in repr(good)
    assert (early.verdict, early.passed) == ("not stationary", False)
    assert early.lower_bound <= good.objective
    table = compare(X, y, ["compact/box/bundle", "convex/box/smooth"], certify=True)
    assert table["gap"].between(0, 2e-3).all()


@pytest.mark.slow
def test_trouble_on_a_cluster_is_named(tmp_path):
    distributed = pytest.importorskip("distributed")

    class Unreadable(LogisticRegression):
        def __reduce__(self):
            return int, ("no number",)

    options = {"host": "127.0.0.1", "n_workers": 1, "processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(dashboard_address=None, **options) as cluster:
        entries = {"broken": Unreadable(), "fine": LogisticRegression()}
        table = compare(*clouds(), entries, scheduler=cluster.scheduler_address)
        assert table["status"].tolist() == ["failed", "fitted"]
        assert "could not be sent to a worker" in table["reason"][0]
        slow = Formulation().solve(SmoothSolver(callback=lambda _: time.sleep(0.5) or True))
        stopping = threading.Timer(2, cluster.sync, [cluster.scheduler.close])
        stopping.start()
        with pytest.raises(BackendError, match=r"stopped answering.*same call resumes"):
            compare(
                *clouds(), [slow], splits=40, scheduler=cluster.scheduler_address, cache=tmp_path
            )
        stopping.join()


@pytest.mark.parametrize("size", ["trace", "box"])
def test_the_printed_sdp_is_validated_and_a_short_run_fails(size):
    X, y = clouds(12)
    good, short = (
        validate(X, y, ConvexFormulation(size), s) for s in ("smooth", SmoothSolver(max_iter=2))
    )
    assert (good.passed, good.verdict, short.passed) == (True, "globally optimal", False)
    assert good.steps["exact"][0] == pytest.approx(
        ConvexFormulation(size).solve("direct", X, y).objective
    )
    assert "The whole problem" in repr(good)
