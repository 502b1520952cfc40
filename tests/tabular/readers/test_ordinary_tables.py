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
from esmopt.cli import main
from esmopt.cli.data import training_data
from esmopt.cli.parser import build_parser
from esmopt.errors import ColumnWarning, InputError, held_warnings
from esmopt.tabular.encoding import Encoder
from esmopt.tabular.encoding.columns import Column
from esmopt.tabular.readers.read import read_table
from esmopt.tabular.readers.table import ReadOptions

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


WORDS = [f"{['red', 'green'][i % 2]},{'sml'[i % 3]},{'pq'[i // 2 % 2]}" for i in range(30)]
TOTALS = [
    f"Total,{sum(i % 7 + 0.5 for i in r)},{sum(i * i % 11 for i in r)},"
    for r in (range(15), range(15, 30))
]


def joined(header, rows, again=None):
    return [*header, *rows[:10], *(again or header), *rows[10:20], *(again or header), *rows[20:]]


@pytest.mark.parametrize(
    ("clean", "lines"),
    [
        ([HEADER, *ROWS], joined([HEADER], ROWS)),
        ([HEADER, *ROWS], joined([HEADER], ROWS, ['\ufeffID, A ,"b",Label'])),
        (
            [HEADER, *ROWS],
            joined(["Export 1", HEADER, ",cm,cm,"], ROWS, ["", "Export 2", HEADER, ",cm,cm,"]),
        ),
        ([HEADER, *ROWS], [HEADER, HEADER, *ROWS, HEADER]),
        ([HEADER, *ROWS], [HEADER, *ROWS[:15], TOTALS[0], HEADER, *ROWS[15:], TOTALS[1]]),
        ([",a,b,label", *ROWS], joined([",a,b,label"], ROWS)),
        (["a,b,label", *ROWS], joined(["a,b,label"], ROWS)),
        (["colour,size,class", *WORDS], joined(["colour,size,class"], WORDS)),
        ([HEADER, *ROWS], ["```csv", HEADER, *ROWS, "```"]),
        ([HEADER, *ROWS], [HEADER, *ROWS, "```", ""]),
        (
            [HEADER, *ROWS],
            ["Here is the table:", "~~~", HEADER, *ROWS, "~~~", "Ask if you need more."],
        ),
        ([HEADER, *ROWS], ["```", *joined([HEADER], ROWS, ["```", "", "``` csv", HEADER]), "```"]),
        (["colour,size,class", *WORDS], ["```", "colour,size,class", *WORDS, "```"]),
        (["1 1:2.5", "0 2:1"] * 5, ["```text", *["1 1:2.5", "0 2:1"] * 5, "```"]),
    ],
)
def test_joined_and_pasted_tables_read_as_the_clean_one(tmp_path, clean, lines):
    plain, (data, _, cells) = read(tmp_path / "a", clean), read(tmp_path / "b", lines)
    assert_array_equal(cells, plain[2])
    assert (data.y.tolist(), data.schema) == (plain[0].y.tolist(), plain[0].schema)
    assert any(note.startswith("Skipped row") for note in data.table.notes)


def test_a_repeated_header_is_left_out_of_every_format_and_of_predictions(tmp_path, capsys):
    lines = joined(["colour,size,class"], WORDS)
    cells = [line.split(",") for line in lines]
    pd.DataFrame(cells[1:], columns=cells[0]).to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.csv").write_text("\n".join(["```", *lines, "```"]))
    workbook(tmp_path / "a.xlsx", [["```csv"], *cells, ["```"]])
    assert main(["fit", str(tmp_path / "a.csv"), "-o", str(tmp_path / "m")]) == 0
    for name in ("a.parquet", "a.xlsx", "a.csv"):
        assert read(tmp_path / name)[0].y.tolist() == [line[-1] for line in WORDS]
        capsys.readouterr()
        assert main(["predict", str(tmp_path / "m"), str(tmp_path / name)]) == 0
        out, err = capsys.readouterr()
        assert (len(out.splitlines()), "repeats the top" in err) == (31, True)


def test_a_header_that_returns_in_another_order_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 12 repeats the header.*another order"):
        read(tmp_path / "a", joined([HEADER], ROWS, ["id,b,a,label"]))


@pytest.mark.parametrize("column", range(4))
def test_a_header_that_returns_with_one_name_changed_is_no_row(tmp_path, column):
    def changed(name):
        return [",".join(name if n == column else own for n, own in enumerate(HEADER.split(",")))]

    with pytest.raises(InputError, match=r"row 12 repeats the header with 'other' in place of"):
        read(tmp_path / "a", joined([HEADER], ROWS, changed("other")))
    data = read(tmp_path / "a", joined([HEADER], ROWS, changed("")))[0]
    assert data.y.tolist() == [line.split(",")[-1] for line in ROWS]
    assert any("rows 12, 23: each repeats" in note for note in data.table.notes)


def test_rows_that_only_look_like_a_header_or_a_fence_are_data(tmp_path):
    ticks = ["tea,milk", *["tea,milk", "tea,no", "no,milk", "no,no"] * 5]
    (tmp_path / "a").write_text("\n".join(ticks))
    assert len(read_table(tmp_path / "a", ReadOptions(header=True)).lines) == 20
    ticks = ["tea,milk,label", "tea,milk,yes", *["tea,,no", ",,yes"] * 5]
    (tmp_path / "a").write_text("\n".join(ticks))
    assert len(read_table(tmp_path / "a", ReadOptions(header=True)).lines) == 11
    (tmp_path / "b").write_text('n,text\n1,"see\n```\nthis code here\n```\n"\n2,other\n')
    assert read_table(tmp_path / "b").texts(1)[0].count("```") == 2
    assert not read(tmp_path / "c", WORDS)[0].table.has_header


@pytest.mark.parametrize("n_without", [1, 5])
def test_a_merged_range_is_filled_before_the_first_number(tmp_path, n_without):
    rows = [
        [[None, "hill", "dale"][(i == 0) + 2 * (i == 5)], i + 0.5, "pq"[i % 2]] for i in range(10)
    ]
    for row in rows[:n_without]:
        row[1] = "NA"
    top = [["Farms"], ["farm", "mass", "label"]]
    table = read_table(workbook(tmp_path / "a.xlsx", top + rows, ["A1:C1", "A3:A7", "A8:A12"]))
    assert (table.names, table.texts(0).tolist()) == (top[1], ["hill"] * 5 + ["dale"] * 5)


@pytest.mark.parametrize(
    ("labels", "are_twins"), [(["Ripe", "RIPE"], True), (["1", "1.0"], True), (["AA", "Aa"], False)]
)
def test_labels_that_the_command_line_would_merge_get_a_warning(labels, are_twins):
    with held_warnings() as caught:
        ESMClassifier().fit(np.arange(30.0)[:, None] % 3, [*labels, "other"] * 10)
    assert any("separate classes" in str(warning) for warning in caught) == are_twins


def test_the_joined_and_pasted_inputs(inputs):
    data = read(inputs / "repeated_header.csv")[0]
    assert (data.table.names, set(data.y)) == (["colour", "size", "class"], {"ripe", "unripe"})
    assert "" not in read_table(inputs / "merged_first_row.xlsx").texts(0)
    assert set(read(inputs / "fenced.csv")[0].y) == {"tall", "short"}
