"""The framework stands without the table classifier, and what moved is found where it was."""

import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DATA = Path(__file__).parent / "data"


@pytest.mark.slow
def test_solving_and_comparing_load_none_of_the_table_classifier(tmp_path):
    code = """
import sys
import esmopt
from esmopt import MidpointFormulation, RejectingClassifier, VariantClassifier, compare, datasets
X, y = datasets.make_toy("moons", 40)
learned = MidpointFormulation(kernel="learned", norm="nuclear")
esmopt.save(RejectingClassifier(VariantClassifier(learned)).fit(X, y).estimator_, sys.argv[1])
esmopt.load(sys.argv[1])
compare(X, y, ["midpoint/trace/smooth"], tune="auto", reject="chow")
print([name for name in sys.modules if name.startswith("esmopt.tabular")])
"""
    found = subprocess.check_output([sys.executable, "-c", code, tmp_path / "m"], text=True)
    assert found.strip() == "[]"


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("estimators", "ESMClassifierCV"),
        ("estimators.classifier", "ESMClassifier"),
        ("estimators.bare", "VariantClassifier"),
        ("sizes", "BoxSize"),
        ("solvers.bundle", "BundleSolver"),
    ],
)
def test_a_released_import_path_gives_the_same_class(module, name):
    found = getattr(importlib.import_module(f"esmopt.{module}"), name)
    assert found is getattr(importlib.import_module("esmopt"), name)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_pickles_of_a_release_answer_as_they_did():
    X, y, stored = pickle.loads((DATA / "pickles-fd7c95e.pkl").read_bytes())
    for model, method, expected in stored:
        np.testing.assert_allclose(getattr(model, method)(X), expected, atol=1e-9)
        if hasattr(model, "fit"):
            assert model.reject(X).shape == model.fit(X, y).reject(X).shape == y.shape
