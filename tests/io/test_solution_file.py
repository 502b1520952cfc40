"""A solution is stored whole, in every version of its file."""

import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import clouds

import esmopt
from esmopt import (
    Formulation,
    Solution,
)
from esmopt.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


WEIGHTS = {"c1": 0.1, "c2": 0.5, "c3": 0.2}


def shifted(n_rows=20, n_columns=2):
    X, y = clouds(n_rows, n_columns)
    return 100 + X * np.logspace(-1, 2, n_columns), y


@pytest.mark.parametrize(
    "label", ["compact/box/global", "compact/trace/bundle", "convex/logdet/smooth"]
)
def test_a_solution_is_stored_whole(label, tmp_path, capsys):
    X, y = shifted(12, 13)
    solution = esmopt.Variant.resolve(label).fit(X, np.array(["no", "yes"])[y])
    esmopt.save(solution, tmp_path / "run.esm")
    loaded = esmopt.load(tmp_path / "run.esm")
    for name in {field.name for field in fields(Solution)} - {"rule", "relaxation", "_tangency"}:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(solution, name))
    np.testing.assert_array_equal(loaded.separation(X), solution.separation(X))
    pd.testing.assert_frame_equal(loaded.support(), solution.support())
    with zipfile.ZipFile(tmp_path / "run.esm") as archive:
        assert {Path(name).suffix for name in archive.namelist()} == {".json", ".npy"}
    assert main(["predict", str(tmp_path / "run.esm"), "new.csv"]) == 1
    assert "holds a Solution" in capsys.readouterr().err


def test_the_first_solution_format_still_opens():
    solution = esmopt.load(Path(__file__).parents[1] / "data" / "solution1.esm")
    scored = Formulation("box", **WEIGHTS).objective(solution, *clouds(10))
    assert solution.objective == pytest.approx(scored)
    missing = solution.support().query("excess > 0.01")
    np.testing.assert_allclose(missing["multiplier"], missing["weight"], rtol=1e-3)


def test_the_second_solution_format_still_opens():
    data = Path(__file__).parents[1] / "data"
    solution, expected = esmopt.load(data / "solution2.esm"), pd.read_csv(data / "solution2.csv")
    assert list(solution.feature_names_in_) == ["east", "north"]
    assert (solution.margin, solution.fixed_alpha, solution.landmarks) == (0.5, 0.5, None)
    assert solution.variant.startswith("midpoint/trace/smooth")
    for score in ("separation", "clearance"):
        found = getattr(solution, score)(expected[["east", "north"]])
        np.testing.assert_allclose(found, expected[score], atol=1e-6)


def test_the_third_solution_format_still_opens():
    data = Path(__file__).parents[1] / "data"
    table, expected = (
        esmopt.load(data / "solution3.esm").support(),
        pd.read_csv(data / "solution3.csv"),
    )
    assert set(table["kind"]) == {"pair", "row", "cohesion"}
    np.testing.assert_allclose(table["multiplier"], expected["multiplier"], atol=1e-6)
