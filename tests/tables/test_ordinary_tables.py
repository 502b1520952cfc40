"""Tables as people save them: totals, units, quotes, merged cells, durations and look-alikes."""

import datetime
import io
import unicodedata
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esmopt import ESMClassifier
from esmopt.cli.data import training_data
from esmopt.cli.parser import build_parser
from esmopt.encoding import Encoder
from esmopt.encoding.columns import Column
from esmopt.errors import ColumnWarning, InputError

HEADER, ROWS = "id,a,b,label", [f"{i + 1},{i % 7}.5,{i * i % 11},{'pq'[i % 2]}" for i in range(30)]
A, B = sum(i % 7 + 0.5 for i in range(30)), sum(i * i % 11 for i in range(30))


def read(path, lines=None):
    if lines is not None:
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    data = training_data(build_parser().parse_args(["fit", str(path), "-o", "m"]))
    return data, *data.encoder([])


def workbook(path, rows, merges=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, *ROWS, f",{A},{B},Total"],
        [HEADER, *ROWS, f"Grand total:,{A},{B},"],
        [HEADER, *ROWS, f",{A},{B},"],
        [HEADER, *ROWS, "", f"SUM,{A},{B},", f"Average,{A / 30:.2f},{B / 30:.2f},"],
        [HEADER, *ROWS[:1], "Subtotal,0.5,0,", *ROWS[1:], f"Total,{A},{B},"],
        [HEADER, ",cm,cm,", *ROWS],
        [HEADER, "-,[kg],m/s,-", *ROWS],
        [HEADER, ",-,-,", *ROWS],
        [HEADER, ",furlongs", *ROWS],
    ],
)
def test_a_row_that_is_not_data_is_left_out_with_a_note(tmp_path, lines):
    plain, (data, _, cells) = read(tmp_path / "a", [HEADER, *ROWS]), read(tmp_path / "b", lines)
    assert_array_equal(cells, plain[2])
    assert any(note.startswith("Skipped row") for note in data.table.notes)
    assert (data.y.tolist(), data.schema.id) == (plain[0].y.tolist(), "id")


def test_totals_are_no_data_in_parquet_or_in_python(tmp_path):
    frame = pd.read_csv(io.StringIO("\n".join([HEADER, *ROWS, f",{A},{B},Total"])))
    frame.to_parquet(tmp_path / "a")
    assert read(tmp_path / "a")[0].y.tolist() == ["p", "q"] * 15
    with pytest.raises(InputError, match="row 30 sums up other rows"):
        ESMClassifier().fit(frame[["a", "b"]], frame["label"])


@pytest.mark.parametrize("label", ["total", "average"])
def test_a_class_with_such_a_name_stays(tmp_path, label):
    data = read(tmp_path / "a", [HEADER, *ROWS, f"31,6.5,1,{label}"])[0]
    assert (len(data.y), data.y[-1]) == (31, label)


def test_single_quotes_read_like_double_ones(tmp_path):
    rows = [line.replace("p", "it's, p").replace(",", ";", 3).split(";") for line in ROWS]
    files = {
        quote: [",".join(quote + c.replace(quote, 2 * quote) + quote for c in row) for row in rows]
        for quote in "'\""
    }
    single, double = (read(tmp_path / "a", lines) for lines in files.values())
    assert_array_equal(single[2], double[2])
    assert set(single[0].y) == {"it's, p", "q"}


def test_a_nul_byte_is_named_with_its_row(tmp_path):
    with pytest.raises(InputError, match="row 4 has a NUL byte"):
        read(tmp_path / "a", [HEADER, *ROWS[:2], ROWS[2] + "\0", *ROWS[3:]])


def test_merged_cells_have_the_value_that_they_show(tmp_path):
    body = [[f"site {i // 3}", i % 5 + 0.5, i % 4 + 0.5, "pq"[i // 6]] for i in range(12)]
    rows = [["A title"], ["site", "a", "b", "label"], *body]
    merges = ["A1:D1", "A3:A5", "A6:A8", "D3:D8", "D9:D14", "B4:C4"]
    plain, merged = (read(workbook(tmp_path / "a.xlsx", rows, own)) for own in ((), merges))
    assert_array_equal(merged[2], plain[2])
    assert merged[0].y.tolist() == plain[0].y.tolist()


LENGTHS = [datetime.timedelta(hours=7 * i * i, minutes=i) for i in range(12)]
WRITERS = {
    "pandas": lambda t: str(pd.Timedelta(t)),
    "python": str,
    "iso": lambda t: pd.Timedelta(t).isoformat(),
    "spreadsheet": lambda t: f"{t // datetime.timedelta(hours=1)}:{t.seconds // 60 % 60:02}:00",
}


@pytest.mark.parametrize("form", [*WRITERS, "cells"])
def test_durations_of_any_length_are_numbers_in_every_form(tmp_path, form):
    rows = [[WRITERS.get(form, lambda t: t)(t), i % 3, "pq"[i % 2]] for i, t in enumerate(LENGTHS)]
    rows = [["wait", "a", "label"], *rows]
    if form == "cells":
        _, encoder, cells = read(workbook(tmp_path / "a.xlsx", rows))
    else:
        _, encoder, cells = read(tmp_path / "a", [";".join(map(str, row)) for row in rows])
    assert encoder.columns[0].kind == "number"
    assert_allclose(cells[:, 0], [t / datetime.timedelta(days=1) for t in LENGTHS])
    for new in (LENGTHS, *([write(t) for t in LENGTHS] for write in WRITERS.values())):
        assert_allclose(encoder.read(pd.DataFrame({"wait": new, "a": 0}))[:, 0], cells[:, 0])


def test_a_column_of_hours_takes_longer_ones_and_typed_ones():
    encoder, cells = Encoder.fit(pd.DataFrame({"wait": ["1:30", "23:00", "47:15"]}))
    assert cells[:, 0].tolist() == [1.5, 23, 47.25]
    for new in (["100:00:00"], [datetime.timedelta(hours=100)]):
        assert encoder.read(pd.DataFrame({"wait": new}))[0, 0] == pytest.approx(100)


@pytest.mark.parametrize("ending", ["arff", "parquet", "xlsx"])
def test_declared_strings_are_not_merged_as_numbers(tmp_path, ending):
    rows, path = [[i % 5, ["2", "2.0", "2.00"][i % 3], "pq"[i % 2]] for i in range(12)], tmp_path
    frame, path = pd.DataFrame(rows, columns=["a", "v", "y"]), path / f"a.{ending}"
    if ending == "arff":
        start = "@relation r\n@attribute a real\n@attribute v string\n@attribute y {p,q}\n@data\n"
        path.write_text(start + frame.to_csv(header=False, index=False))
    else:
        getattr(frame, "to_excel" if ending == "xlsx" else "to_parquet")(path, index=False)
    _, encoder, cells = read(path)
    assert encoder.columns[1].levels == ["2", "2.0", "2.00"]
    assert_array_equal(encoder.read(frame[["a", "v"]]), cells)


def test_text_that_looks_the_same_is_one_level():
    dish = "Café au lait"
    twins = [unicodedata.normalize("NFD", dish), *(dish.replace(" ", s) for s in ("  ", "\xa0"))]
    twins += ["Café\u200b au\tlait"]
    encoder, cells = Encoder.fit(pd.DataFrame({"dish": [dish, *twins, "bun", "bun"]}))
    assert (encoder.columns[0].levels, cells[:5, 0].tolist()) == ([dish, "bun"], [0] * 5)


def test_a_stored_model_keeps_the_levels_that_it_knows():
    levels = ["a b", "a  b", "e\u0301", "'red'"]
    encoder = Encoder([Column("x", "category", 0.0, levels=levels, n_shown=4)], [])
    new = pd.DataFrame({"x": [*levels, "a\tb", "é", "red"]})
    assert encoder.read(new)[:, 0].tolist() == [0, 1, 2, 3, 0, 2, 3]


def test_typed_dates_are_refused_where_training_had_numbers():
    days, dates = np.arange(44000, 44060, 3), pd.date_range("2020-06-18", periods=20)
    for X in (pd.DataFrame({"made": days}), days[:, None] * 1.0):
        with pytest.raises(InputError, match="held plain numbers in training"):
            Encoder.fit(X)[0].read(pd.DataFrame({"made": dates}))
    encoder, cells = Encoder.fit(typed := pd.DataFrame({"made": dates}), {"made": "number"})
    assert_array_equal(encoder.read(typed), cells)


@pytest.mark.parametrize("n_dates", [20, 50, 80])
def test_dates_among_numbers_are_no_category(n_dates):
    dates = pd.date_range("2021-01-01", periods=n_dates).strftime("%Y-%m-%d")
    with pytest.raises(InputError, match="column 'made'"):
        Encoder.fit(pd.DataFrame({"made": [*dates, *map(str, range(44000, 44100 - n_dates))] * 2}))


@pytest.mark.parametrize(
    ("first", "last", "new", "is_far"),
    [
        (26, 70, 4336, True),
        (26, 70, 0.43, True),
        (26, 70, 200, False),
        (1.7e9, 1.7001e9, 1.8e9, False),
    ],
)
def test_a_serial_is_forgiven_only_what_time_explains(first, last, new, is_far):
    encoder, cells = Encoder.fit(pd.DataFrame({"load": np.linspace(first, last, 50)}))
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always", ColumnWarning)
        encoder.with_roles(cells, "learned").read(pd.DataFrame({"load": [new]}))
    assert ["column load" in str(warning.message) for warning in found] == [True] * is_far
