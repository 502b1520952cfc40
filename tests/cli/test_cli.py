import io
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import clouds, fans

from esmopt import ESMClassifier, load, save
from esmopt.cli import main

COMMAND = [sys.executable, "-m", "esmopt"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = clouds(40, distance=5)
    columns = {
        "who": [f"{i:03}" for i in range(40)],
        "a": X[:, 0],
        "b": X[:, 1],
        "sick": np.where(y, "=yes", "no"),
    }
    pd.DataFrame(columns).to_csv("train.csv", index=False)

    def run(line, status=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        output = capsys.readouterr()
        assert code == status, output.err
        return output.err if status else output.out

    return run


def test_fit_predict_evaluate(run):
    assert "accuracy if forced" in run("fit train.csv --id who -o m.esm")
    Path("new.csv").write_text("B;who;A\n0;007;-2,5\n0;=x;2,5\n0;far;500\n")
    text = run("predict m.esm new.csv")
    answers = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    assert list(answers) == ["who", "prediction", "rejected", "reason", "score"]
    assert answers["who"].tolist() == ["007", "'=x", "far"]
    assert answers["prediction"].tolist()[:2] == ["no", "'=yes"]
    assert answers["reason"].tolist() == ["", "", "outlier"]
    run("predict m.esm new.csv -o out.csv")
    assert Path("out.csv").read_text() == text
    frame = pd.read_csv("train.csv")
    scores = json.loads(run("evaluate m.esm train.csv --json"))
    assert scores["accuracy"] == pytest.approx(
        load("m.esm").score(frame[["a", "b"]], frame["sick"])
    )


def test_a_real_table_fits_as_it_is(run, monkeypatch):
    frame = pd.read_csv("train.csv").drop(columns="who")
    frame.insert(2, "town", ["Oslo", "Rome", None, "Lima", "Oslo"] * 8)
    frame.insert(3, "name", [f"Person {i}" for i in range(40)])
    frame.to_csv("real.csv", na_rep="NA")
    summary = json.loads(run("fit real.csv --json -o m.esm"))
    kinds = {column["column"]: column["kind"] for column in summary["columns"]}
    assert (summary["id"], kinds) == (
        "row",
        {"a": "number", "b": "number", "town": "category", "name": "drop"},
    )
    assert max(summary["columns"], key=lambda column: column["importance"])["column"] == "a"
    rows = b"a,b,town\n-2.5,,Kyiv\n,,\n2.5,0,Rome\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(rows)))
    answers = pd.read_csv(io.StringIO(run("predict m.esm -")), keep_default_na=False)
    assert answers["prediction"][[0, 2]].tolist() == ["no", "'=yes"]
    assert answers["reason"][1:].tolist() == ["empty", ""]
    Path("bad.csv").write_text("a,b,town\n1,2,Oslo\n1,oops,Oslo\n")
    error = run("predict m.esm bad.csv", 1)
    assert "row 3, column 2 (b): 'oops'" in error and "--" not in error
    assert "converged" in run("compare real.csv --variant compact/box/smooth")


def test_explain_adds_the_unfamiliar_column(run):
    run("fit train.csv --id who -o m.esm")
    Path("new.csv").write_text("who,a,b\nx,90,0\ny,0,90\n")
    plain, explained = (
        pd.read_csv(io.StringIO(run(f"predict m.esm new.csv {flag}"))) for flag in ("", "--explain")
    )
    assert explained.pop("unfamiliar_column").tolist() == ["a", "b"]
    pd.testing.assert_frame_equal(explained, plain)


def test_a_model_saved_in_python_predicts_from_a_file(run):
    save(ESMClassifier(cv=2).fit(*clouds(distance=5)), "m.esm")
    Path("new.txt").write_text("-2.5 0\n2.5 0\n")
    assert pd.read_csv(io.StringIO(run("predict m.esm new.txt")))["prediction"].tolist() == [0, 1]


def test_an_outlier_that_leans_to_a_class_is_no_tie(run):
    save(ESMClassifier(kernel=None, calibrate=False, cv=2).fit(*clouds(distance=5)), "m.esm")
    Path("new.txt").write_text("-2.5 0 0\n2.5 0 1\n-30 0 0\n30 0 1\n")
    scores = json.loads(run("evaluate m.esm new.txt --json"))
    assert (scores["outliers"], scores["accuracy"]) == (0.5, 1)


def test_research_commands(run):
    rows = json.loads(
        run("compare train.csv --drop who --variant compact/box/bundle --splits 2 --json")
    )
    assert [(row["split"], row["status"]) for row in rows] == [(0, "converged"), (1, "converged")]
    assert "40 of 569 rows" in run("compare --variant centered/logdet/smooth")
    listing = json.loads(run("variants --json"))
    assert len(listing["variants"]) == 27
    assert {"name": "clarabel", "usable": True, "reason": None} in listing["backends"]
    assert json.loads(run("validate train.csv --drop who --steps 1 --json"))["passed"]


@pytest.mark.parametrize(
    "name", ["fit", "predict", "evaluate", "compare", "variants", "validate", "reproduce", "ablate"]
)
def test_help_has_an_example(run, name):
    assert f"example:\n  esmopt {name} " in run(f"{name} --help")


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit train.csv", 2, "-o/--output"),
        ("fit none.csv -o m", 1, "does not exist"),
        ("fit train.csv -o none/m", 1, "existing folder"),
        ("fit train.csv -o train.csv", 1, "would be lost"),
        ("fit train.csv --label sik -o m", 1, "Did you mean 'sick'"),
        ("fit train.csv --label a --drop sick -o m", 1, "class"),
        ("fit train.csv --coverage 7 -o m", 1, "at most 1"),
        ("predict none.esm train.csv", 1, "No such file"),
        ("predict train.csv train.csv", 1, "not an esmopt model"),
        ("compare --variant compact/box/direct", 1, "BundleSolver"),
        ("reproduce --data none", 1, "not a folder"),
    ],
)
def test_a_mistake_gives_one_line(run, line, status, message):
    (error,) = run(line, status).splitlines()
    assert message in error


@pytest.mark.parametrize("ending", ["closed pipe", "Ctrl-C"])
@pytest.mark.slow
def test_interruptions_end_cleanly(tmp_path, ending):
    (tmp_path / "rows.csv").write_text("1,2,3,4\n" * 30_000)
    model = Path(__file__).parents[1] / "data" / "version1.esm"
    arguments = [*COMMAND, "predict", "-q", model, tmp_path / "rows.csv"]
    with subprocess.Popen(
        arguments,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout.readline().startswith(b"prediction")
        if ending == "Ctrl-C":
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        process.stdout.close()
        expected = (b"esmopt: interrupted\n", 130) if ending == "Ctrl-C" else (b"", 141)
        assert (process.stderr.read(), process.wait()) == expected


def test_a_proven_fit_reports_its_gap_and_each_class(run):
    report = json.loads(
        run("fit train.csv --id who --proven --max-class-error 0.2 -o m.esm --json")
    )
    assert 0 <= report["proof"]["gap"] <= 1e-3 and load("m.esm").max_class_error == 0.2
    assert set(report["held_out"]["by_class"]) == {"=yes", "no"}
    assert "importance" not in run("fit train.csv --id who --proven -o m.esm")


def test_a_rare_class_is_reported_beside_the_majority(run):
    save(ESMClassifier(cv=2).fit(*clouds(40, distance=5)), "m.esm")
    X, y = clouds(50, distance=5)[0], np.arange(50) < 2
    pd.DataFrame({"x1": X[:, 0], "x2": X[:, 1], "label": y * 1}).to_csv("rare.csv", index=False)
    text = run("evaluate m.esm rare.csv")
    assert "96.0% of the rows, so always answering it would be more accurate" in text
    assert text.splitlines()[-1].split() == ["1", "2", "50.0%", "0.0%"]


def test_many_classes_are_compared_with_a_note_on_the_tiny_ones(run, capsys):
    X, y = fans(40, 4)
    y[:4] = 4, 4, 5, 5
    pd.DataFrame(X, columns=["a", "b"]).assign(label=y).to_csv("many.csv", index=False)
    assert (
        main(["compare", "many.csv", "-q", "--variant", "midpoint/trace/smooth", "--kernel", "rbf"])
        == 0
    )
    output = capsys.readouterr()
    assert "converged" in output.out and "4 (2), 5 (2)" in output.err


def test_a_one_hot_column_is_not_silently_the_label(run, capsys):
    X, y = clouds(40)
    np.savetxt("bare.csv", np.column_stack([y, X, np.eye(3)[np.arange(40) % 3]]), "%g", ",")
    for more, is_noted in (("", True), ("--label 1", False)):
        assert main(f"fit bare.csv -o m.esm {more}".split()) == 0
        assert ("x6, is taken as the label" in capsys.readouterr().err) == is_noted


@pytest.mark.slow
def test_a_certificate_of_filled_cells_says_what_was_filled(run, capsys):
    X, y = clouds(12, 1)
    X[3] = np.nan
    pd.DataFrame({"age": X[:, 0], "label": y}).to_csv("holes.csv", index=False)
    main(
        ["validate", "holes.csv", "--size", "box", "--solver", "smooth", "--certificate", "p.json"]
    )
    notes = capsys.readouterr().err
    assert (
        f"age with {np.nanmedian(X):g}" in notes and "indicator" in notes and "age (1 to 2" in notes
    )
