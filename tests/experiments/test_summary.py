"""From a table of cases to a paper's table and diagram."""

import inspect
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from reference import clouds
from sklearn.linear_model import LogisticRegression

from esmopt import Auto, Formulation, compare, summarize, validate
from esmopt.cli import main
from esmopt.errors import InputError
from esmopt.experiments import ablate
from esmopt.experiments.significance import holm
from esmopt.plotting import CriticalDifferenceDisplay

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")

ODD = ["a_b & 5% #1", "[x] {y} ~^\\", "<b>γ−é|*z*$", "中"]


def cases(scores, names="abcdefg", n_splits=2):
    """A table from scores by data set and variant, whose splits differ by ±0.01."""
    return pd.DataFrame(
        {"dataset": f"d{d}", "split": s, "variant": names[v], "status": "converged"}
        | {"aurc": score + 0.01 * (2 * s - 1) * (n_splits > 1)}
        for (d, v), score in np.ndenumerate(scores)
        for s in range(n_splits)
    )


def ordered(n_datasets=12, n_variants=3):
    noise = np.random.default_rng(0).random((n_datasets, n_variants))
    return 0.1 * noise + 0.2 * np.arange(n_variants)


def test_the_tests_agree_with_their_textbook_formulas():
    summary = summarize(cases(ordered()))
    assert summary.frame["rank"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(summary.frame["mean"], ordered().mean(axis=0))
    np.testing.assert_allclose(summary.sds, 0.02 / np.sqrt(2))
    # χ² = 12N / (k(k + 1)) · (Σ R² − k(k + 1)² / 4) = 24, with two degrees of freedom.
    assert summary.p_value == pytest.approx(np.exp(-24 / 2))
    # Twelve wins in a row have p = 2 / 2¹², and Holm multiplies the least of three by 3.
    np.testing.assert_allclose(summary.pairwise, np.where(np.eye(3), 1, 3 * 2 / 2**12))
    assert summary.groups == []


def test_holms_correction_agrees_with_another_library():
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    p_values = np.random.default_rng(0).random(10) ** 3
    np.testing.assert_allclose(holm(p_values), multitest.multipletests(p_values, method="holm")[1])


def test_friedmans_test_agrees_with_rs_published_example():
    # Hollander and Wolfe's times for rounding first base, from the manual of R's friedman.test.
    times = [
        [5.40, 5.50, 5.55], [5.85, 5.70, 5.75], [5.20, 5.60, 5.50], [5.55, 5.50, 5.40],
        [5.90, 5.85, 5.70], [5.45, 5.55, 5.60], [5.40, 5.40, 5.35], [5.45, 5.50, 5.35],
        [5.25, 5.15, 5.00], [5.85, 5.80, 5.70], [5.25, 5.20, 5.10], [5.65, 5.55, 5.45],
        [5.60, 5.35, 5.45], [5.05, 5.00, 4.95], [5.50, 5.50, 5.40], [5.45, 5.55, 5.50],
        [5.55, 5.55, 5.35], [5.45, 5.50, 5.55], [5.50, 5.45, 5.25], [5.65, 5.60, 5.40],
        [5.70, 5.65, 5.55], [6.30, 6.30, 6.25],
    ]  # fmt: skip
    assert summarize(cases(np.array(times))).p_value == pytest.approx(0.003805, abs=1e-6)


def test_it_knows_which_way_a_score_is_better():
    table = cases(ordered())
    assert summarize(table.assign(AR=table["aurc"]), "AR").frame["rank"].tolist() == [3, 2, 1]
    with pytest.raises(InputError, match="higher_is_better"):
        summarize(table.assign(mine=1.0), "mine")


@pytest.mark.parametrize("fault", ["failed", "absent", "nan"])
def test_a_failed_or_missing_case_is_reported_and_not_ranked(fault):
    table = cases(ordered())
    table.loc[3, ["status", "aurc"]] = ("failed", -1.0) if fault == "failed" else ("fitted", np.nan)
    with pytest.warns(UserWarning, match="Failed or missing: b on d0.*leave out d0"):
        summary = summarize(table.drop(3) if fault == "absent" else table)
    np.testing.assert_allclose(summary.frame["mean"], ordered()[1:].mean(axis=0))
    for text in (summary.to_latex(), summary.to_markdown(), summary._repr_html_(), repr(summary)):
        assert "failed" in text and "b on d0" in text


def test_a_variant_that_never_ran_does_not_take_the_others_with_it():
    table = cases(ordered(n_variants=4))
    table.loc[table["variant"] == "d", ["status", "aurc"]] = "too_large", np.nan
    with pytest.warns(UserWarning, match="leave out d"):
        assert summarize(table).frame["rank"].fillna(0).tolist() == [1, 2, 3, 0]


def test_too_few_results_give_the_table_and_the_reason():
    alone, two = summarize(cases(ordered(1))), summarize(cases(ordered(n_variants=2)))
    assert (alone.p_value, alone.pairwise, "There is no test" in repr(alone)) == (None, None, True)
    assert (two.p_value, two.pairwise.shape, "no Friedman" in repr(two)) == (None, (2, 2), True)
    assert summarize(cases(np.ones((5, 3)))).p_value == 1


def test_the_diagram_joins_those_that_do_not_differ():
    scores = ordered(14)
    scores[:, 2] -= 0.2
    display = CriticalDifferenceDisplay.from_results(cases(scores, ["a", "$b", "c$^"]))
    assert [sorted(group) for group in display.summary.groups] == [["$b", "c$^"]]
    assert sum(line.get_linewidth() == 4 for line in display.ax_.lines) == 1
    display.figure_.canvas.draw()


def test_names_stay_text():
    summary = summarize(cases(ordered(n_variants=4), ODD))
    assert "<b>γ" not in summary._repr_html_() and "&lt;b&gt;γ" in summary._repr_html_()
    assert r"\<b\>γ−é\|\*z\*\$" in summary.to_markdown()
    assert r"a\_b \& 5\% \#1" in summary.to_latex()
    assert summary.to_latex().count(r"\textbf") == 12 + 2


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex")
@pytest.mark.parametrize(
    ("n_datasets", "names"),
    [
        (12, ODD),
        (16, [f"midpoint/logdet/gauss-seidel, kernel=RBFKernel(), c{n}=Auto()" for n in range(13)]),
        (3, [f"WWW arm {n}" for n in range(13)]),
        (70, ["a", "b"]),
    ],
)
def test_the_latex_table_compiles_and_fits_the_page(n_datasets, names, tmp_path):
    table = cases(ordered(n_datasets, len(names)), names)
    table = table.replace({"d0": "[0]", "d1": "*1", "d2": "breast_wisconsin_diagnostic"})
    head = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    text = f"{head}{summarize(table).to_latex()}\\end{{document}}\n"
    (tmp_path / "t.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert (result.returncode, b"Overfull" in result.stdout) == (0, False)


def test_tiny_scores_keep_their_digits():
    table = cases(np.array([[2e-6, 3e-4]] * 3), n_splits=1)
    assert "2.0e-06" in repr(summarize(table)) and "3.0e-04" in summarize(table).to_markdown()
    assert '"mean", the sd is over the data sets' in repr(summarize(table))


def test_a_diagram_without_power_says_so():
    display = CriticalDifferenceDisplay.from_results(cases(ordered(8, 6)))
    assert "no pair can differ" in display.ax_.get_xlabel()


def test_a_factor_is_averaged_over_what_all_its_values_share():
    grid = {
        "formulation__size": ["trace", "box"],
        "formulation__shape": [None, "diagonal"],
        "formulation__kernel": [None, "poly"],
    }
    entries = {"esm": "midpoint/trace/smooth", "peer": LogisticRegression()}
    data = {seed: clouds(24, seed=seed, distance=1) for seed in range(3)}
    table = compare(datasets=data, variants=entries, param_grid=grid, rule="clearance")
    assert (table["status"] == "incompatible").sum() == 2 * 3
    ours = table[table["variant"] == "esm"]
    by_size, by_shape = (summarize(table, by=f"formulation__{key}") for key in ("size", "shape"))
    assert by_size.frame["mean"].to_dict() == pytest.approx(
        ours.groupby("size")["aurc"].mean().to_dict()
    )
    plain = ours[ours["formulation__kernel"].isna() & ours["formulation__shape"].isna()]
    assert by_shape.frame.loc["None", "mean"] == pytest.approx(plain["aurc"].mean())
    assert "leaves out peer" in repr(by_shape) and "Another 2 are left out" in repr(by_shape)
    with pytest.raises(InputError, match="Did you mean 'formulation__size'"):
        summarize(table, by="formulation_size")


def test_functions_get_names_that_are_stable_and_distinct():
    kernels = [lambda A, B: A @ B.T, lambda A, B: (1 + A @ B.T) ** 2]
    table = compare(
        *clouds(), ["midpoint/trace/smooth"], param_grid={"formulation__kernel": kernels}
    )
    names = summarize(table).frame.index.str.partition(", ").get_level_values(2)
    assert names.tolist() == ["kernel=<lambda>", "kernel=<lambda> #2"]
    assert table["model"].nunique() == 2 and not table["model"].str.contains("0x").any()


def test_each_point_of_a_grid_is_a_variant():
    grid = {"formulation__c1": [Auto(1), Auto(3)], "threshold": [0.1]}
    table = compare(*clouds(), ["compact/box/smooth"], param_grid=grid, splits=2)
    assert summarize(table).frame.index.tolist() == [
        f"compact/box/smooth, c1={weight}" for weight in grid["formulation__c1"]
    ]
    with pytest.raises(InputError, match="several rows"):
        summarize(pd.concat([table, table]))


def test_results_show_as_tables_in_a_notebook():
    (X, y), formulation = clouds(12), Formulation("box")
    solution = formulation.solve("smooth", X, y)
    ablation = ablate({"<toy>": clouds(24)}, {"<i>": formulation, "b": Formulation()}, splits=1)
    shown = solution, formulation, formulation.solve("smooth"), validate(X, y, n_steps=1), ablation
    for text in (each._repr_html_() for each in (*shown, summarize(ablation))):
        assert "<table>" in text and "color" not in text and "<i>" not in text
    assert "compact/box/smooth" in solution._repr_html_() and "compact/box/smooth" in repr(solution)
    assert ":" not in str(inspect.signature(compare))


def test_a_command_writes_the_table_and_the_diagram(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = "compare --quiet --variant compact/box/smooth --variant midpoint/trace/smooth"
    assert main(f"{command} --kernel rbf --table t.tex --diagram d.png --score AR".split()) == 0
    assert "midpoint/trace/smooth" in (tmp_path / "t.tex").read_text()
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")
    assert main(f"{command} --table t.doc".split()) == 1
    assert "must end in .tex or .md" in capsys.readouterr().err
