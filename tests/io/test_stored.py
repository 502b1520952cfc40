"""Files of several classes, a learned kernel, sparse rows or a variant keep their answers."""

from pathlib import Path

import numpy as np
import pytest

from esmopt import checker, load

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("solution4", "clearance"),
        ("version5-variant", "decision_function"),
        ("version5-learned", "predict_proba"),
        ("version5-sparse", "predict_proba"),
    ],
)
def test_a_stored_file_answers_as_it_did(name, method):
    model, stored = load(DATA / f"{name}.esm"), np.loadtxt(DATA / f"{name}.csv", delimiter=",")
    rows = np.pad(stored[:, :2], ((0, 0), (0, getattr(model, "n_features_in_", 2) - 2)))
    np.testing.assert_allclose(getattr(model, method)(rows), stored[:, 2:5], atol=1e-9)
    if name != "solution4":
        assert np.array_equal(model.reject(rows), stored[:, 5])


def test_a_stored_certificate_of_three_classes_holds():
    assert "3 classes" in checker.check_file(str(DATA / "certificate2-midpoint.json"))["data"]
