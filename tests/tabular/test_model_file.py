import contextlib
import copy
import errno
import json
import os
import pickle
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.model_selection import KFold

from esmopt import (
    ESMClassifier,
    ESMClassifierCV,
    Formulation,
    LogDet,
    MidpointFormulation,
    load,
    save,
)
from esmopt.errors import InputError, TooLargeError
from esmopt.io import archive

DATA = Path(__file__).parents[1] / "data"
FIXTURE = DATA / "version1.esm"
IRIS = load_iris(as_frame=True)

CASES = {
    "learned": (ESMClassifier(), IRIS.data.where(IRIS.data != 5.0), IRIS.target),
    "multiclass": (
        ESMClassifier(n_components=6),
        IRIS.data,
        pd.Series(IRIS.target_names[IRIS.target]),
    ),
    "poly": (
        ESMClassifier(kernel="poly", coverage=0.8, class_weight={True: 2}),
        clouds()[0],
        clouds()[1] == 1,
    ),
    "linear": (ESMClassifier(kernel="linear", outlier_margin=None), clouds()[0], clouds()[1] * 2.0),
    "paper": (ESMClassifier.paper(), *clouds()),
    "wide": (ESMClassifier("compact", cv=2), *clouds(8, 20)),
    "convex": (ESMClassifier("convex", calibrate=False, outlier_margin=None), *clouds(8)),
    "search": (ESMClassifierCV(param_grid={"gamma": (0.1, 1.0)}, cv=2), *clouds()),
}


@pytest.mark.parametrize("case", CASES)
def test_round_trip_is_identical(tmp_path, case):
    model, X, y = CASES[case]
    model = clone(model).fit(X, y)
    save(model, tmp_path / "a")
    loaded = load(tmp_path / "a")
    pd.testing.assert_frame_equal(
        loaded.predict_frame(1.3 * X), model.predict_frame(1.3 * X), check_exact=True
    )
    assert_array_equal(loaded.decision_function(X), model.decision_function(X))
    assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
    assert loaded.solutions_[0].history == model.solutions_[0].history
    save(loaded, tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_a_model_with_users_code_loads_without_it(tmp_path):
    class Mine(LogDet):
        pass

    X, y = clouds()
    model = ESMClassifier(Formulation(Mine()), cv=KFold(2)).fit(X, y)
    save(model, tmp_path / "a")
    assert_array_equal(load(tmp_path / "a").predict_proba(X), model.predict_proba(X))


def assert_answers_as_recorded(model, expected):
    found = model.predict_frame(X := expected[model.feature_names_in_])
    for column in ("prediction", "rejected", "reason"):
        assert found[column].tolist() == expected[column].fillna("").tolist()
    assert_allclose(found["score"], expected["score"], atol=1e-9)
    # A training row's novelty is 0, and its rounding error depends on the processor.
    assert_allclose(model.novelty(X), expected["novelty"], rtol=1e-6, atol=1e-13)


def test_version_1_still_opens():
    expected, model = pd.read_csv(DATA / "version1.csv", keep_default_na=False), load(FIXTURE)
    found = model.predict_frame(expected[model.feature_names_in_])
    for column in ("prediction", "rejected", "reason"):
        assert found[column].tolist() == expected[column].tolist()
    assert_allclose(found["score"], expected["score"], atol=1e-9)
    assert model.schema_.id == "flower"
    assert model.n_components == 4


def test_version_1_keeps_its_answers_when_saved_again(tmp_path):
    save(old := load(FIXTURE), tmp_path / "a")
    X = pd.read_csv(DATA / "version1.csv")[old.feature_names_in_]
    pd.testing.assert_frame_equal(load(tmp_path / "a").predict_frame(X), old.predict_frame(X))
    assert old.novelty(10 * X).min() > np.median(old.novelty(X))
    with pytest.raises(InputError, match="refit"):
        old.predict(X.where(X > 2))


@pytest.mark.filterwarnings("ignore::esmopt.errors.ColumnWarning")
def test_version_2_still_opens():
    expected, model = pd.read_csv(DATA / "version2.csv"), load(DATA / "version2.esm")
    assert_answers_as_recorded(model, expected)
    assert set(model.columns_["kind"]) == {"number", "category", "day-first", "drop"}
    assert (model.schema_.id, model.schema_.decimal) == ("row", ",")


def edited(path, edit, original=FIXTURE):
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name == "model.json":
                edit(document := json.loads(content))
                content = json.dumps(document)
            target.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(version=6), "newer.*Upgrade"),
        (lambda d: d.update(format="other"), "not an esmopt model"),
        (lambda d: d["solutions"].pop(), "damaged"),
        (
            lambda d: d["solutions"][0]["positives"].update(weights=d["spreads"]),
            "wrong type or shape",
        ),
    ],
)
def test_wrong_contents_get_a_clear_error(tmp_path, edit, message):
    with pytest.raises(InputError, match=message):
        load(edited(tmp_path / "a", edit))


def test_truncated_and_foreign_files_get_a_clear_error(tmp_path):
    whole = FIXTURE.read_bytes()
    np.savez(tmp_path / "b.npz", a=[1])
    flipped = whole[:100] + bytes([whole[100] ^ 255]) + whole[101:]
    for content in (
        b"",
        whole[:500],
        whole[:-5],
        flipped,
        pickle.dumps({}),
        (tmp_path / "b.npz").read_bytes(),
    ):
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(InputError, match="not an esmopt model, or is truncated"):
            load(tmp_path / "a")


def test_unpacked_size_is_limited_both_ways(tmp_path, monkeypatch):
    model = load(FIXTURE)
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 1000)
    for call in (lambda: load(FIXTURE), lambda: save(model, tmp_path / "a")):
        with pytest.raises(TooLargeError, match="unpacks to"):
            call()


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        save(load(FIXTURE), tmp_path / "a")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a", "old")]


@pytest.mark.filterwarnings("ignore::esmopt.errors.ColumnWarning")
def test_a_version_2_file_with_spacings_answers_as_it_did(tmp_path):
    expected, model = (
        pd.read_csv(DATA / "version2-spacings.csv"),
        load(DATA / "version2-spacings.esm"),
    )
    save(model, tmp_path / "again")
    for opened in (model, load(tmp_path / "again")):
        assert_answers_as_recorded(opened, expected)


def places(node):
    """Yield each value of a JSON document as its container and its key."""
    for key in node if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def damage(document, rng):
    found = list(places(document))
    node, key = found[rng.integers(len(found))]
    other, name = found[rng.integers(len(found))]
    values = [None, 0, -1, 7, 1e308, np.nan, np.inf, "x", "", [], {}, True, [0], 0.5]
    choice = rng.integers(len(values) + 3)
    if choice == len(values):
        del node[key]
    else:
        node[key] = values[choice] if choice < len(values) else copy.deepcopy(other[name])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["version1", "version2-spacings", "version3", "version4"])
@pytest.mark.slow
def test_a_damaged_file_is_refused_or_still_answers(tmp_path, name):
    original, n_refused = DATA / f"{name}.esm", 0
    X = pd.read_csv(DATA / f"{name}.csv")[load(original).feature_names_in_]
    for seed in range(int(os.environ.get("ESMOPT_EDITS", 150))):
        edit = partial(damage, rng=np.random.default_rng(seed))
        try:
            model = load(edited(tmp_path / "a", edit, original))
        except InputError as error:
            assert str(tmp_path / "a") in str(error)
            n_refused += 1
            continue
        # An edit may also give a sound model of other columns, which refuses these rows by name.
        with contextlib.suppress(InputError):
            rows = X.set_axis(getattr(model, "feature_names_in_", X.columns), axis=1)
            scores = model.predict_frame(rows)["score"], model.novelty(rows), model.separation(rows)
            assert all(np.isfinite(score).all() for score in scores), seed
            assert len(model.unfamiliar_column(rows)) == len(model.predict(rows))
    assert n_refused > 30


@pytest.mark.filterwarnings("ignore::esmopt.errors.ColumnWarning")
def test_version_3_still_opens():
    expected, model = pd.read_csv(DATA / "version3.csv"), load(DATA / "version3.esm")
    assert_answers_as_recorded(model, expected)
    X = expected[model.feature_names_in_]
    assert model.unfamiliar_column(X).tolist() == expected["unfamiliar_column"].tolist()


def test_version_4_still_opens():
    expected, model = pd.read_csv(DATA / "version4.csv"), load(DATA / "version4.esm")
    assert_answers_as_recorded(model, expected)
    assert model.formulation == MidpointFormulation(kernel="rbf", landmarks=12)
    assert all(s.landmarks == 12 and 0 <= s.gap <= 1e-3 for s in model.solutions_)
