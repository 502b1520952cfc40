import bz2
import gzip
import io
import shlex
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esmopt import datasets
from esmopt.cli.data import training_data
from esmopt.cli.parser import build_parser
from esmopt.errors import InputError, TooLargeError
from esmopt.tabular.readers import table as limits
from esmopt.tabular.readers.output import write_csv
from esmopt.tabular.readers.read import read_table
from esmopt.tabular.readers.table import ReadOptions

HEADER = "Größe,weight,kind\n"
BODY = "1.5,-20,café\n2.25,1e3,tea\n0.125,7,café\n4,8.5,tea\n5,9,café\n6,10,tea\n"
CLEAN = HEADER + BODY
VALUES = [[1.5, -20], [2.25, 1000], [0.125, 7], [4, 8.5], [5, 9], [6, 10]]
LABELS = ["café", "tea"] * 3


@pytest.fixture
def read(tmp_path):
    def read(content, options=""):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        arguments = build_parser().parse_args(["fit", str(path), "-o", "m", *shlex.split(options)])
        data = training_data(arguments)
        return data.encoder(arguments.missing)[1], data.y, data.schema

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
ARFF = "@RELATION r\n@attribute 'a b' real\n@attribute w numeric\n@attribute y {café,tea}\n@data\n"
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
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2 at its lowest level": bz2.compress(CLEAN.encode(), 1),
    "units": HEADER + "cm,kg,\n" + BODY,
    "row names": "," + HEADER + "".join(f"r{i},{line}\n" for i, line in enumerate(BODY.split())),
    "R's short header": HEADER + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.split())),
    "pandas index": pd.DataFrame(ROWS, columns=list("aby")).rename_axis("who").to_parquet(),
    "arff": ARFF + "% note\n" + BODY.replace("tea", "'tea' % note"),
    "sparse arff": ARFF
    + "".join(f"{{0 {a}, 1 {b}{', 2 tea' * (y == 'tea')}}}\n" for a, b, y in ROWS),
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
        ("\n" + CLEAN.replace("8.5", "8.5x"), r"row 6, column 2 \(weight\): '8.5x'.*--missing"),
        (CLEAN.replace("8.5", "x").replace("2.25", "y"), r"(?s)2 columns.*row 3, .*row 5, "),
        (CLEAN.replace(",", ";").replace(".", ",").replace("8,5", "8.5"), r"row 5.*'8\.5'"),
        (CLEAN.replace("8.5,tea", "8.5,NA"), "row 5, column 3.*--drop-unlabelled"),
        (
            CLEAN.replace("\n", ",ok\n").replace("kind,ok", "kind,remark"),
            "constant.*--label 'kind'",
        ),
        (workbook([["a", "b", "y"], *ROWS, ["=1+1", "=2", "=A1"]]), "A8.*Open the workbook"),
        ("1 1:2\n1,0 1:3\n", "multi-label"),
        (ARFF + "1,2\n", "row 6 does not fit"),
        (gzip.compress(CLEAN.encode())[:-9], "data cannot be unpacked"),
        (bz2.compress(CLEAN.encode())[:20] + bytes(200), "data cannot be unpacked"),
        (gzip.compress(HEADER.encode()), "data has a header but no rows"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (CLEAN.replace("-20", "oops"), r"row 2, column 2 \(weight\): 'oops'"),
        (CLEAN.replace("8.5", "inf"), "row 5, column 2"),
        (CLEAN.replace("8.5,tea", "8.5"), "row 5, column 3.*label is missing"),
        (CLEAN.replace("8.5", "8,5"), "row 5 has 4 cells"),
        (CLEAN.replace("2.25", '"2.25'), "row 3.*quotation"),
        (CLEAN.replace("Größe", "weight"), "both named 'weight'"),
        ("1,2\n" + BODY.replace("\n", ",1\n"), "--skip-rows 1"),
        ("a\ty\n1,234\t0\n5,678\t1\n9\t0\n", "--decimal"),
        ("400,500,kind\n" + BODY, "--header"),
        (CLEAN.replace("Größe", "размер").replace("é", "e").encode("cp1251"), "row 1.*--encoding"),
        (HEADER, "no rows"),
        ("", "no rows"),
        (b"\x00\x01\x02\xff" * 9, "not text"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (b"PAR1\x15junk", "not a readable Parquet"),
        (workbook(ROWS, ROWS), "--sheet"),
        ("1 1:2\n0 1:3\n\n1 2:x\n", "row 4 is not valid LIBSVM"),
        ("1 1:2\n0 1:3\n1 1:inf\n", "row 3.*'inf'"),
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
        assert schema.features_of(table, {}).to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("training", "expected"), [("0:1 3:1", [0, 5, 0, 0]), ("1:1 3:1", [5, 0, 0])]
)
def test_a_narrower_libsvm_file_uses_the_training_base(read, tmp_path, training, expected):
    schema, path = read(f"1 {training}\n-1 2:1\n")[2], tmp_path / "new"
    path.write_text("1:5\n")
    assert schema.features_of(read_table(path), {}).to_numpy().tolist() == [expected]


def test_a_libsvm_file_with_another_base_is_refused(read, tmp_path):
    for training, new in (("0:1 2:1", "1:1 3:1"), ("1:1 3:1", "0:1 2:1")):
        schema = read(f"1 {training}\n-1 2:1\n")[2]
        (tmp_path / "new").write_text(f"1 {new}\n")
        with pytest.raises(InputError, match="index base"):
            schema.features_of(read_table(tmp_path / "new"), {})


def test_new_files_keep_the_training_files_marks(read, tmp_path):
    schema, path = read("a\tb\ty\n12.503\t0,6\tlow\n24.420\t0,4\thigh\n")[2], tmp_path / "new"

    def first_row(rows):
        path.write_text(f"a\tb\n{rows}")
        return schema.features_of(read_table(path), {}).iloc[0].tolist()

    assert first_row("24.420\t1\n") == first_row("24.420\t1\n1\t0,5\n") == [24420, 1]
    assert first_row("2.5\t1\n") == [2.5, 1]
    assert first_row("24.420\t1\n1\t0.5\n") == [24.42, 1]


def test_a_workbooks_numbers_are_never_parsed_as_text(read):
    rows = [["a", "b", "y"], [1.002, "1,5", "p"], ["2,5", "2,5", "q"], [3, "0,5", "p"], [7, 1, "q"]]
    assert read(workbook(rows))[0].tolist() == [[1.002, 1.5], [2.5, 2.5], [3, 0.5], [7, 1]]


@pytest.mark.parametrize("mark", ["", "NA", "NaN", "?", "#N/A", "null", "unknown"])
def test_missing_cells(read, mark):
    X = read(CLEAN.replace("1.5", mark).replace("8.5", mark), "--missing unknown")[0]
    assert np.argwhere(np.isnan(X)).tolist() == [[0, 0], [3, 1]]


def test_labels_that_differ_in_case_alone(read):
    def classes(*labels):
        return set(read("a,y\n" + "".join(f"{i}.5,{y}\n" for i, y in enumerate(labels * 3)))[1])

    assert classes("AA", "Aa", "aa") == {"AA", "Aa", "aa"}
    assert classes("AA", "Aa", "aa", "BB") == {"AA", "Aa", "aa", "BB"}
    assert classes("no", "no", "No", "yes") == {"no", "yes"}


def test_headers_without_numbers_or_made_of_them(read):
    words = "x,s,e\nx,t,p\nb,s,e\nb,t,p\n"
    assert [len(read(text)[1]) for text in (words, "cap,stem,kind\n" + words)] == [4, 4]
    assert read("400,500,kind\n" + BODY, "--label kind")[2].features == ["400", "500"]


def test_row_numbers_are_the_id_unless_kept(read):
    text = "a,n,y\n" + "".join(f"{i % 3}.5,{i + 1},{i % 2}\n" for i in range(12))
    assert [(s.id, s.features) for s in (read(text)[2], read(text, "--numeric n")[2])] == [
        ("n", ["a"]),
        (None, ["a", "n"]),
    ]


def test_uuids_come_through_as_text(tmp_path):
    name = uuid.UUID(int=2**127 + 5)
    pq.write_table(pa.table({"id": pa.array([name.bytes], pa.binary(16))}), tmp_path / "a")
    assert read_table(tmp_path / "a").texts(0).tolist() == [str(name)]


def test_an_ods_file_is_refused_by_name(read):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(InputError, match=r"\.ods"):
        read(stream.getvalue())


def test_limits_count_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2000)
    with pytest.raises(TooLargeError, match="bytes"):
        read(gzip.compress((HEADER + BODY * 100).encode()))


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
        '"\'\tq"',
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
    "breast_wisconsin": ("--skip-rows 1", "--skip-rows 1"),
    "gallstone": ("--label 'Gallstone Status'", "--label 'Gallstone Status'"),
}


@pytest.mark.parametrize("file", RAW)
def test_real_files_equal_their_clean_copies(read, paper_data, file):
    content, (advice, options) = (
        (paper_data / "raw" / file).read_bytes(),
        NEEDS.get(RAW[file], (None, "")),
    )
    if advice:
        with pytest.raises(InputError, match=advice):
            read(content)
    (X, y, _), (clean, labels) = read(content, options), datasets.load(RAW[file], paper_data)
    assert_allclose(X, clean)
    assert np.count_nonzero(pd.crosstab(y, labels)) == 2
