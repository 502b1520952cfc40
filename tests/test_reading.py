import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esmopt import datasets
from esmopt.errors import InputError, TooLargeError
from esmopt.io import table as limits
from esmopt.io.output import write_csv
from esmopt.io.read import read_table
from esmopt.io.schema import Schema
from esmopt.io.table import ReadOptions

HEADER = "Größe,weight,kind\n"
BODY = "1.5,-20,café\n2.25,1e3,tea\n0.125,7,café\n4,8.5,tea\n5,9,café\n6,10,tea\n"
CLEAN = HEADER + BODY
VALUES = [[1.5, -20], [2.25, 1000], [0.125, 7], [4, 8.5], [5, 9], [6, 10]]
LABELS = ["café", "tea"] * 3


@pytest.fixture
def read(tmp_path):
    def read(content, label=None, **options):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(path, ReadOptions(**options))
        schema = Schema.choose(table, label, None, [])
        return schema.features_of(table), schema.labels_of(table), schema

    return read


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


ROWS = [[*values, label] for values, label in zip(VALUES, LABELS, strict=True)]
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "whitespace": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1e3", "1.000,0"),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "padded": CLEAN.replace(",", " , "),
    "re-cased label": CLEAN.replace("9,café", "9,CAFÉ "),
    "blank rows": "\n" + CLEAN.replace("tea\n", "tea\n\n,,\n"),
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,,\n" + CLEAN,
    "no header": BODY,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the body": HEADER + BODY.replace("\n", ",\n"),
    "quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "xlsx": workbook([["Survey"], [], ["a", "b", "kind"], *ROWS]),
    "xlsx with a margin": workbook([[None, *row] for row in [["a", "b", "kind"], *ROWS]]),
    "parquet": pd.DataFrame(
        ROWS, columns=["a", "b", "kind"], index=[3, 1, 4, 1, 5, 9]
    ).to_parquet(),
    "libsvm": "".join(f"{label} 1:{a} 2:{b} # note\r\n" for a, b, label in ROWS).encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(read, form):
    X, y, _ = read(FORMS[form])
    assert_array_equal(X, VALUES)
    assert_array_equal(y, LABELS)


def test_numeric_labels_have_one_spelling(read):
    assert read("a,y\n1,+1\n2,1.0\n3,-1\n4,-1.000\n")[1].tolist() == [1, 1, -1, -1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("8.5", ""), r"row 5, column 2 \(weight\): the cell is empty"),
        ("\n" + CLEAN.replace("8.5", "n/a"), r"row 6, column 2 \(weight\): 'n/a'"),
        (CLEAN.replace("-20", "oops"), r"row 2, column 2 \(weight\): 'oops'"),
        (CLEAN.replace("8.5", "inf"), "row 5, column 2"),
        (CLEAN.replace("8.5,tea", "8.5"), "row 5, column 3.*label is missing"),
        (CLEAN.replace("8.5", "8,5"), "row 5 has 4 cells"),
        (CLEAN.replace("2.25", '"2.25'), "row 3.*quotation"),
        (CLEAN.replace("Größe", "weight"), "both named 'weight'"),
        ("1,2\n" + BODY.replace("\n", ",1\n"), "--skip-rows 1"),
        ("a\ty\n1,234\t0\n5,678\t1\n9\t0\n", "--decimal"),
        ("400,500,kind\n" + BODY, "--header"),
        (BODY.replace("1.5,-20", "?,"), "row 1, column 1"),
        (CLEAN.replace("Größe", "размер").replace("é", "e").encode("cp1251"), "row 1.*--encoding"),
        (HEADER, "no rows"),
        ("", "no rows"),
        (b"\x00\x01\x02\xff" * 9, "not text"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (b"PAR1\x15junk", "not a readable Parquet"),
        (workbook(ROWS, ROWS), "--sheet"),
        ("1 1:2\n0 1:3\n\n1 2:x\n", "row 4 is not valid LIBSVM"),
        ("1 1:2\n0 1:3\n1 1:nan\n", "row 3.*'nan'"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_mistakes_are_located(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_columns_are_matched_by_name_or_position(read, tmp_path):
    schema, path = read(CLEAN)[2], tmp_path / "new"
    for content in (" WEIGHT ,note,größe\n2,hi,1\n", "1,2\n", "1,2,tea\n"):
        path.write_text(content, encoding="utf-8")
        table = read_table(path, ReadOptions(known_names=schema.features))
        schema.align(table)
        assert schema.features_of(table).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("training", "expected"), [("0:1 3:1", [0, 5, 0, 0]), ("1:1 3:1", [5, 0, 0])]
)
def test_a_narrower_libsvm_file_uses_the_training_base(read, tmp_path, training, expected):
    schema, path = read(f"1 {training}\n-1 2:1\n")[2], tmp_path / "new"
    path.write_text("1:5\n")
    assert schema.features_of(read_table(path)).tolist() == [expected]


def test_libsvm_index_limit(read):
    X, _, schema = read("1 1:1 2000000000:2\n0 1:3\n")
    assert (X.tolist(), schema.features) == ([[1, 2], [3, 0]], ["x1", "x2000000000"])
    for index in (2_000_000_001, 10**30):
        with pytest.raises(TooLargeError, match=r"row 2.*2,000,000,000"):
            read(f"1 1:1\n0 {index}:2\n")


def test_size_limits(read, monkeypatch):
    with pytest.raises(TooLargeError, match="columns"):
        read("1," * 100_001 + "1\n")
    with pytest.raises(TooLargeError, match="500,000,000 values"):
        read("1 99999:1\n0 1:1\n" * 3000)
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    with pytest.raises(TooLargeError, match="rows"):
        read(CLEAN)


def test_output_cannot_become_a_formula():
    stream = io.BytesIO()
    write_csv(pd.DataFrame({"=id": ["=1+1", "@a", "-1+2", "+x", "\tq", "-1", "a=b"]}), stream, True)
    assert stream.getvalue().decode().split("\n")[:-1] == [
        "'=id",
        "'=1+1",
        "'@a",
        "'-1+2",
        "'+x",
        "'\tq",
        "-1",
        "a=b",
    ]


RAW = {
    "Mesothelioma_data_set.xlsx": "mesothelioma",
    "Meter_A.txt": "flowmeters",
    "a1a.txt": "a1a",
    "australian.txt": "australian",
    "breast-cancer.txt": "breast",
    "breast_cancer_wdbc.csv": "breast_wisconsin",
    "divorce.csv": "divorce",
    "fertility_Diagnosis.txt": "fertility",
    "gallstone_dataset-uci.csv": "gallstone",
    "heart.dat": "heart",
    "ionosphere.csv": "ionosphere",
    "liver-disorders.txt": "liver",
    "pima-indians-diabetes.csv": "diabetes",
    "sonar.csv": "sonar",
    "svmguide3.txt": "svmguide3",
    "w1a.txt": "w1a",
}
NEEDS = {
    "breast_wisconsin": ("--skip-rows 1", {"skip_rows": 1}),
    "gallstone": ("--label 'Gallstone Status'", {"label": "Gallstone Status"}),
}


@pytest.mark.parametrize("file", RAW)
def test_real_files_equal_their_clean_copies(read, paper_data, file):
    content, (advice, options) = (
        (paper_data / "raw" / file).read_bytes(),
        NEEDS.get(RAW[file], (None, {})),
    )
    if advice:
        with pytest.raises(InputError, match=advice):
            read(content)
    (X, y, _), (clean, labels) = read(content, **options), datasets.load(RAW[file], paper_data)
    assert_allclose(X, clean)
    assert np.count_nonzero(pd.crosstab(y, labels)) == 2
