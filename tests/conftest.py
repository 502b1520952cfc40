import os
from itertools import groupby
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from esmopt import datasets

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

QUICK_STEP = 5
"""Of a sweep's cases, each fifth is quick. The step is prime, so that every factor varies."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    sweeps = (item for item in items if item.get_closest_marker("sweep"))
    for _, cases in groupby(sweeps, lambda item: item.function):
        for number, case in enumerate(cases):
            if number % QUICK_STEP:
                case.add_marker("slow")


@pytest.fixture(scope="session")
def paper_data():
    folder = Path(os.environ.get("ESMOPT_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not (folder / "paper").is_dir():
        pytest.skip("the paper's data sets are absent; set ESMOPT_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def heart(paper_data):
    X, y = datasets.load("heart", paper_data)
    return X.to_numpy(), y.to_numpy()


@pytest.fixture(scope="session")
def inputs(paper_data):
    if not (folder := paper_data.parent / "inputs").is_dir():
        pytest.skip("the inputs that once went wrong are absent; they belong beside ESMOPT_DATA")
    return folder
