"""Files that declare their types, one grammar for files and frames, and limits that come first."""

import csv
import gzip
import io
import lzma
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import clouds

from esmopt import ESMClassifier, load, save
from esmopt.cli import main
from esmopt.cli.data import training_data
from esmopt.cli.parser import build_parser
from esmopt.errors import InputError
from esmopt.tabular.encoding import Encoder
from esmopt.tabular.readers.output import write_csv


def read(path, content=None):
    if content is not None:
        path.write_text(content, encoding="utf-8")
    data = training_data(build_parser().parse_args(["fit", str(path), "-o", "m"]))
    return data, *data.encoder([])


def arff(kind, cells, tail=""):
    rows = "".join(f"{i}.5,{cell},{'pq'[i % 2]}{tail}\n" for i, cell in enumerate(cells))
    return (
        f"@relation r\n@attribute a real\n@attribute b {kind}\n@attribute y {{p,q}}\n@data\n{rows}"
    )


def days(cells, **options):
    return Encoder.fit(pd.DataFrame({"when": cells}), **options)[1].ravel()


def stamp(text):
    return np.datetime64(text, "ms").astype(float) / 86400e3


@pytest.mark.parametrize(
    ("pattern", "cell", "expected"),
    [
        ('"yy-MM-dd"', "16-01-04", "2016-01-04"),
        ("yyyyMMdd", "20160104", "2016-01-04"),
        ("", "2016-01-04T10:30:00", "2016-01-04T10:30"),
        ("'MM/dd/yyyy hh:mm a'", "'01/04/2016 12:30 AM'", "2016-01-04T00:30"),
        ('"EEE, d MMM yyyy HH:mm Z"', "'Mon, 4 Jan 2016 10:30 +0200'", "2016-01-04T08:30"),
        (
            "\"yyyy-MM-dd'T'HH:mm:ss.SSS\" % note",
            "2016-01-04T10:30:00.250",
            "2016-01-04T10:30:00.25",
        ),
    ],
)
def test_arff_dates_have_their_declared_format(tmp_path, pattern, cell, expected):
    _, encoder, cells = read(tmp_path / "a", arff(f"date {pattern}", [cell, "?", cell, cell]))
    assert encoder.columns[1].kind == "date"
    assert_allclose(cells[:2, 1], [stamp(expected), np.nan], rtol=1e-14)


@pytest.mark.parametrize(
    ("kind", "cells", "levels"),
    [
        ("{EU, NA, 'a}b'}", ["EU", "NA", "?", "'a}b'"], {"EU", "NA", "a}b"}),
        ("{'?', null}", ["'?'", "null", "?", "null"], {"?", "null"}),
        ("string", ["01", "1", "001", "?"], {"01", "1", "001"}),
    ],
)
def test_arff_levels_are_as_declared(tmp_path, kind, cells, levels):
    _, encoder, found = read(tmp_path / "a", arff(kind, cells))
    assert set(encoder.columns[1].levels) == levels
    assert np.isnan(found[:, 1]).tolist() == [cell == "?" for cell in cells]
    new = pd.DataFrame({"a": 0.0, "b": sorted(levels)})
    assert np.all(encoder.read(new)[:, 1] >= 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (arff("{u,v}", "uvwu"), r"row 8, column 2 \(b\): 'w' is not a declared level"),
        (arff("date yyyyMMdd", ["20160104", "20161304"]), "row 7.*declared format"),
        (arff("date yyyy-ww", ["2016-01"] * 4), "date format 'yyyy-ww'"),
        (arff("real", "1234", ",{-1}"), "row 6 has the weight '-1'"),
        (
            "a,b,y\n" + "".join(f"1.5,{500 + i if i % 2 else '<500'},{i % 2}\n" for i in range(14)),
            "row 2.*'<500'",
        ),
        ("on,a,y\n2024-01-01,oops,p\n" + "2024-01-02,1.5,q\n" * 5, "row 2, column 2.*'oops'"),
        ("a\tb\ty\nc\tu v\td\n\t\tclass\n1\tu\tp\n2\tw\tq\n", "row 5.*not a declared level"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_cell_against_its_type_is_located(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a", content)


def test_arff_weights_reach_the_fit_and_formats_reach_new_files(tmp_path, capsys):
    rng = np.random.default_rng(0)
    weights, years = rng.integers(1, 5, 40), 10 + np.arange(40) % 2 * 10
    header, _, rows = arff("date yy-MM-dd", [f"{year}-01-02" for year in years]).partition(
        "@data\n"
    )
    rows = "".join(
        f"{row}, {{{weight}}}\n" for row, weight in zip(rows.split(), weights, strict=True)
    )
    data = read(path := tmp_path / "a", f"{header}@data\n{rows}")[0]
    model = str(tmp_path / "m")
    assert main(["fit", str(path), "-o", model]) == 0
    expected = ESMClassifier().fit(data.X, data.y, sample_weight=weights)
    assert_array_equal(load(model).predict_proba(data.X), expected.predict_proba(data.X))
    path.write_text("a,b\n3,10-01-02\n3,20-01-02\n")
    capsys.readouterr()
    assert main(["predict", model, str(path)]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["prediction"].tolist() == ["p", "q"]


def test_oranges_header_gives_types_and_roles(tmp_path):
    top = "y\tcode\tsize\tnote\tw\nd\tdiscrete\tc\ts\tc\nclass\t\tunit=cm\tmeta\tweight\n"
    data, encoder, cells = read(tmp_path / "a", top + "NA\t1\t0.5\tx\t2\nEU\t?\t1.5\ty\t3\n" * 2)
    assert [(c.name, c.kind) for c in encoder.columns] == [("code", "category"), ("size", "number")]
    assert (data.y[:2].tolist(), data.table.weights[:2].tolist()) == (["NA", "EU"], [2, 3])
    assert_array_equal(cells[:2], [[0, 0.5], [np.nan, 1.5]])
    assert len(read(tmp_path / "a", "cap,stem,y\nc,d,s\nc,m,w\nc,d,s\nc,m,w\n")[0].y) == 4


def test_stored_text_keeps_its_codes_apart(tmp_path):
    frame = pd.DataFrame({"a": np.arange(6) / 2, "b": ["01", "1", "001"] * 2, "y": list("pq") * 3})
    frame.to_parquet(tmp_path / "a")
    frame.to_excel(tmp_path / "b.xlsx", index=False, engine=openpyxl.__name__)
    encoders = read(tmp_path / "a")[1], read(tmp_path / "b.xlsx")[1], Encoder.fit(frame)[0]
    assert [e.columns[1].levels for e in encoders] == [["001", "01", "1"]] * 3
    frame.assign(b=["10", "20"] * 3).to_parquet(tmp_path / "a")
    assert read(tmp_path / "a")[1].columns[1].levels == ["10", "20"]
    regions = pd.DataFrame({"b": pd.Categorical(["NA", "EU", None])})
    assert Encoder.fit(regions)[0].columns[0].levels == ["EU", "NA"]


FORMATS = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%m/%d/%y %I:%M %p",
    "%d %b %Y",
    "%B %d, %Y",
    "%Y/%m/%d %H:%M EST",
]


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    marks=st.sampled_from(
        [(".", ""), (".", " "), (".", ","), (",", "."), (",", "\u202f"), (".", "'")]
    ),
    form=st.sampled_from(FORMATS),
    blank=st.sampled_from(["", "NA", "?"]),
    dtype=st.sampled_from([str, object]),
)
def test_a_file_and_its_frame_are_read_alike(tmp_path_factory, seed, marks, form, blank, dtype):
    rng, swap = np.random.default_rng(seed), str.maketrans(dict(zip(".,", marks, strict=True)))
    numbers = (rng.normal(size=30) * 1e4).round(2), rng.integers(1000, 9999, 30)
    dates = pd.Timestamp("1969-02-20") + pd.to_timedelta(rng.integers(36_000, size=30), "D")
    columns = {
        "x": [f"{x:,.2f}".translate(swap) for x in numbers[0]],
        "n": [f"{n:,}".translate(swap) for n in numbers[1]],
        "when": dates.strftime(form),
        "word": rng.choice(["red", "Blue", "true"], 30),
    }
    frame = pd.DataFrame(columns)
    frame.iloc[7] = blank
    path = tmp_path_factory.mktemp("alike") / "a.csv"
    frame.assign(y=np.arange(30) % 2).to_csv(path, sep=";", index=False)
    _, encoder, cells = read(path)
    other, same = Encoder.fit(pd.read_csv(path, sep=";", dtype=dtype).drop(columns="y"))
    assert other.columns == encoder.columns
    assert_array_equal(same, cells)
    truth = np.column_stack([*numbers, (dates - pd.Timestamp(0)).days])
    assert_array_equal(np.delete(cells[:, :3], 7, axis=0), np.delete(truth, 7, axis=0))


def test_a_frames_mark_is_kept_for_cells_that_new_rows_do_not_settle():
    encoder = Encoder.fit(pd.DataFrame({"x": ["0,5", "1.250,5", 2.25]}))[0]
    cells = [
        encoder.read(pd.DataFrame({"x": x})).ravel() for x in (["1.250", 2.25], ["1.250", "0.5"])
    ]
    assert_array_equal(cells, [[1250, 2.25], [1.25, 0.5]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3 Jan 70", "1970-01-03"),
        ("Jan 3, 68", "2068-01-03"),
        ("2024-01-03 10:00 GMT+2", "2024-01-03T08:00"),
        ("2024-01-03T10:00:00-0530", "2024-01-03T15:30"),
        ("2024-01-03T10:00:00.5Z", "2024-01-03T10:00:00.5"),
        ("2024-01-03 10:00:00 EST", "2024-01-03T10:00"),
        ("1500-06-01", "1500-06-01"),
        ("9999-12-31", "9999-12-31"),
    ],
)
def test_dates_read_as_people_mean_them(text, expected):
    assert_allclose(days([text]), stamp(expected), rtol=1e-14)
    assert_allclose(days(np.array([expected], "datetime64[ms]")), stamp(expected), rtol=1e-14)


@pytest.mark.parametrize(
    "cell",
    ["today", "now", "2024", "20240103", 19000, "2024-01-03 10:00 PST", "2024-01-03 10:00 or so"],
)
def test_what_is_no_date_is_refused_among_dates(cell):
    known = [f"2024-01-{day} 10:00 EST" for day in range(10, 28)]
    with pytest.raises(InputError, match="row 18"):
        days([*known, cell])
    with pytest.raises(InputError, match="row 0"):
        Encoder.fit(pd.DataFrame({"when": known}))[0].read(pd.DataFrame({"when": [cell]}))


def test_digits_are_dates_where_the_user_says_so():
    assert days(["19700103", "19700114"], kinds={"when": "date"}).tolist() == [2, 13]


def test_labels_read_back_equal(tmp_path, capsys):
    (X, y), labels = clouds(distance=9), np.array([1000000.0, 1234567.0])
    save(ESMClassifier(cv=2).fit(X, labels[y]), model := tmp_path / "m")
    np.savetxt(new := tmp_path / "new", X)
    assert main(["predict", str(model), str(new)]) == 0
    assert_array_equal(pd.read_csv(io.StringIO(capsys.readouterr().out))["prediction"], labels[y])


def test_a_lone_label_leaves_the_report(tmp_path, capsys):
    X, y = clouds(40)
    pd.DataFrame(X, columns=["a", "b"]).assign(y=["\x1b[2J", *np.where(y[1:], "p", "q")]).to_csv(
        path := tmp_path / "a", index=False
    )
    assert main(["fit", str(path), "-o", str(tmp_path / "m")]) == 0
    out, err = capsys.readouterr()
    assert "held out of a trial fit" in out and "Only one row" in err
    assert "\x1b" not in out + err


@pytest.mark.parametrize("code", [*range(32), *range(127, 160), 0x2028, 59], ids=hex)
def test_no_character_starts_a_row_or_a_formula(code):
    texts, stream = [f"a{chr(code)}=1+1", f"{chr(code)}=1+1"], io.BytesIO()
    write_csv(pd.DataFrame({texts[0]: texts, "n": 1}), stream, header=True)
    rows = list(csv.reader(io.StringIO(stream.getvalue().decode(), newline="")))
    second = texts[1] if code == 59 else f"'{texts[1]}"
    assert rows == [[texts[0], "n"], [texts[0], "1"], [second, "1"]]
    assert stream.getvalue().startswith(b'"') or code == 0


def swollen(kind, path):
    if kind in ("gzip", "xz"):
        packer = gzip if kind == "gzip" else lzma
        return path.write_bytes(packer.compress(b"1,2,3,4,5,6,7,8\n" * 2**17) * 3000)
    if kind == "prefixes":
        cells = pa.chunked_array([pa.array(["x" * 2**16] * 500)] * 12)
        options = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
        return pq.write_table(pa.table({"a": cells}), path, **options)
    cells = pa.DictionaryArray.from_arrays(np.zeros(50_000, np.int32), ["x" * 100_000])
    cells = pa.ListArray.from_arrays([0, 50_000], cells) if kind == "list" else cells
    return pq.write_table(pa.table({"a": cells}), path, store_schema=False)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on resources")
@pytest.mark.parametrize("kind", ["gzip", "xz", "dictionary", "list", "prefixes"])
@pytest.mark.slow
def test_a_small_file_that_swells_is_refused_first(tmp_path, kind):
    swollen(kind, path := tmp_path / "a")
    code = (
        "import resource as r, sys; from esmopt.tabular.readers.read import read_table\n"
        "for what, most in (r.RLIMIT_DATA, 2**31), (r.RLIMIT_FSIZE, 2**20), (r.RLIMIT_CPU, 60):\n"
        "    r.setrlimit(what, (most, most))\n"
        "read_table(sys.argv[1])"
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert "TooLargeError" in done.stderr.splitlines()[-1]
