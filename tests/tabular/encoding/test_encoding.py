import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds

from esmopt import ESMClassifier, Formulation
from esmopt.errors import ColumnWarning, InputError
from esmopt.tabular.encoding import ColumnError, Encoder


def features(columns, new=None, **options):
    encoder, cells = Encoder.fit(pd.DataFrame(columns), **options)
    return encoder.expand(cells if new is None else encoder.read(pd.DataFrame(new))).tolist()


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, "", " NA", "?", "#N/A", "NaN"])
def test_a_missing_cell_is_filled_and_marked(blank):
    columns = {"n": [1, blank, 2, 9], "c": ["a", "a", blank, "b"]}
    assert features(columns) == [[1, 0, 1, 0, 0], [2, 1, 1, 0, 0], [2, 0, 0, 0, 1], [9, 0, 0, 1, 0]]
    assert features({"n": [1.0, 2, 9], "c": list("bab")}, {"n": [blank], "c": [blank]}) == [
        [2, 1, 0]
    ]


def test_every_spelling_of_a_value_is_one():
    flags = pd.array([True, None, False], "boolean")
    assert features({"f": flags}, {"f": ["TRUE", "false", 1]}) == [[1, 0], [0, 0], [1, 0]]
    codes = pd.Categorical([1, 1, 1, 2, 2])
    assert features({"c": codes}, {"c": ["1", 2.0, "2.0"]}) == [[1, 0], [0, 1], [0, 1]]
    assert features({"c": ["AA", "AA", "aa", "aa"]}, {"c": ["aa", " AA"]}) == [[0, 1], [1, 0]]
    assert features({"c": ["Yes", "Yes", "No", "No"]}, {"c": ["yes"]}) == [[0, 1]]


@pytest.mark.parametrize(
    "dates",
    [
        ["1970-01-03", "1970-01-14"],
        ["03/01/1970", "14/01/1970"],
        ["1/3/70", "1/14/70"],
        ["3.1.1970 00:00", "14.1.1970 0:00"],
        ["3 Jan 1970", "January 14, 1970"],
        ["1970-01-03T01:00+01:00", "1970/01/14"],
        pd.to_datetime(["1970-01-03", "1970-01-14"]),
        pd.to_datetime(["1970-01-03", "1970-01-14"]).date,
        pd.to_timedelta([2, 13], "D"),
    ],
)
def test_dates_become_days(dates):
    assert features({"when": dates}) == [[2], [13]]


def test_periods_are_dates():
    encoder, cells = Encoder.fit(
        pd.DataFrame({"month": pd.period_range("1970", periods=3, freq="M")})
    )
    assert (encoder.columns[0].kind, cells.ravel().tolist()) == ("date", [0, 31, 59])


@pytest.mark.parametrize("cell", ["oops", np.inf, [1]], ids=str)
def test_advice_on_new_rows_names_no_option_of_the_fit(cell):
    encoder = Encoder.fit(pd.DataFrame({"size": [1.5, 2.5]}))[0]
    with pytest.raises(ColumnError, match=r"row 1, column 'size'.* or leave the cell empty\.$"):
        encoder.read(pd.DataFrame({"size": [1.5, cell]}))


def test_the_order_of_day_and_month_is_never_guessed():
    unclear = {"when": ["01/02/1970", "03/01/1970"]}
    with pytest.raises(InputError, match=r"row 0, column 'when'.*day-first"):
        features(unclear)
    assert features(unclear, kinds={"when": "month-first"}) == [[1], [59]]
    assert features({"when": ["01/02/1970", "14/01/1970"]}, unclear) == [[31], [2]]
    for training, new in (("14/01/1970", "01/14/1970"), ("1970-01-14", "01/02/1970")):
        with pytest.raises(InputError, match="is not a"):
            features({"when": [training]}, {"when": [new]})
    with pytest.raises(InputError, match="1970-14-01"):
        features({"when": ["1970-01-02", "1970-14-01"]})


def test_stray_words_are_all_listed_and_each_has_an_option():
    columns = {"a": [1.5, 2, "oops", 4], "b": ["1,500", "2", "3", "4"], "c": [1, np.inf, 2, 3]}
    with pytest.raises(
        InputError, match=r"(?s)row 2, column 'a'.*row 0, column 'b'.*row 1, column 'c'"
    ):
        features(columns)
    assert features(columns, kinds={"b": "category", 2: "drop"}, missing=["oops"])[2] == [
        2,
        1,
        0,
        0,
        1,
        0,
    ]
    assert features({"n": [-999, 1, 3]}, missing=[-999])[0] == [2, 1]
    assert len(features({"doors": ["2", "3", "4", "more"] * 5})[0]) == 4
    with pytest.raises(InputError, match="Did you mean 'category'"):
        features(columns, kinds={"a": "categorical"})


@pytest.mark.parametrize("form", ["{} kg", "${}.50", "{}%"])
def test_amounts_with_a_unit_are_not_taken_for_names(form):
    with pytest.raises(InputError, match=r"row 0, column 'n'.*not a usable number"):
        features({"n": [form.format(i) for i in range(12)], "x": [0.5] * 12})


@pytest.mark.parametrize(("form", "kind"), [("{}.01.2024", "day-first"), ("1.{}.0", "category")])
def test_digits_with_points_are_not_taken_for_amounts(form, kind):
    cells = [form.format(13 + i % 12) for i in range(36)]
    encoder, _ = Encoder.fit(pd.DataFrame({"n": cells}))
    assert encoder.report()["kind"].tolist() == [kind]


def test_names_text_and_counters_are_left_out():
    columns = {
        "x": np.arange(20) / 2,
        "Unnamed: 0": np.arange(20) * 3,
        "n": np.arange(20) + 1,
        "name": [f"P{i}" for i in range(20)],
        "remark": [f"seen by the nurse on day {min(i, 14)}" for i in range(20)],
    }
    with pytest.warns(ColumnWarning, match=r"Unnamed: 0 \(it numbers.*n \(.*name \(.*free text"):
        assert features(columns)[3] == [1.5]
    with pytest.warns(ColumnWarning):
        assert features(columns, kinds={"n": "number"})[3] == [1.5, 4]


def test_very_many_levels_take_few_features():
    encoder, cells = Encoder.fit(pd.DataFrame({"zip": [f"z{i % 50_000}" for i in range(100_000)]}))
    assert encoder.width == 61
    assert_array_equal(encoder.expand(cells[:1000]).sum(axis=1), 1)


@pytest.fixture(scope="module")
def table():
    X, y = clouds(80, distance=1)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "colour": np.where(y, "red", "blue")})
    frame.loc[::7, "b"] = None
    return frame, y, ESMClassifier().fit(frame, y)


def test_an_unseen_category_is_noted_and_novel(table):
    frame, y, model = table
    assert model.score(frame, y) == 1
    with pytest.warns(ColumnWarning, match=r"colour \(such as 'green', in 80 of the rows\)"):
        assert np.all(model.novelty(frame.assign(colour="green")) > model.novelty(frame))


def test_a_row_with_no_values_is_rejected(table):
    rows = pd.DataFrame({"a": [None, 1.0], "b": np.nan, "colour": [None, "red"]})
    assert table[2].reject_reason(rows).tolist() == ["empty", ""]


def test_polars_and_lists_equal_pandas(table):
    polars, (frame, y, model) = pytest.importorskip("polars"), table
    other = polars.from_pandas(frame)
    fitted = ESMClassifier().fit(other, polars.Series(y))
    assert list(fitted.feature_names_in_) == list(frame)
    assert_allclose(fitted.predict_proba(other), model.predict_proba(frame))
    rows = frame.to_numpy().tolist()
    assert_allclose(ESMClassifier().fit(rows, y).predict_proba(rows), model.predict_proba(frame))


@pytest.mark.parametrize(("dtype", "kind"), [("boolean", "b"), ("Int64", "i"), ("category", "i")])
def test_labels_keep_their_type_and_a_missing_one_is_no_class(dtype, kind):
    X, y = clouds()
    labels = pd.Series(y).astype(dtype)
    assert ESMClassifier().fit(X, labels).predict(X).dtype.kind == kind
    labels[3] = None
    with pytest.raises(InputError, match=r"row 3.*drop_unlabelled"):
        ESMClassifier().fit(X, labels)
    model = ESMClassifier(drop_unlabelled=True).fit(X, labels)
    assert (model.classes_.tolist(), model.classes_.dtype.kind) == ([0, 1], kind)


def test_a_mask_can_be_filled_with_any_word():
    X, y = clouds()
    answers = ESMClassifier().fit(X, np.where(y, "good", "bad")).predict_or_reject([[99, 99]])
    assert answers.filled("rejected").tolist() == ["rejected"]


def test_a_formulation_stays_numeric_and_points_to_the_encoder(table):
    with pytest.raises(InputError, match="encoder"):
        Formulation().solve("smooth", *table[:2])
