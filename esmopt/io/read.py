"""Choosing a reader from a file's content."""

import os
from pathlib import Path

from esmopt.errors import InputError
from esmopt.io.libsvm import is_libsvm, read_libsvm
from esmopt.io.parquet import read_parquet
from esmopt.io.table import ReadOptions, Table, check_limits
from esmopt.io.text import TextFile, read_delimited
from esmopt.io.workbook import read_workbook

_UNSUPPORTED = {
    b"\x1f\x8b": "is compressed. Unpack it first",
    b"BZh9": "is compressed. Unpack it first",
    b"\xfd7zXZ": "is compressed. Unpack it first",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as xlsx or CSV",
}


def read_table(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Read a CSV, TSV, whitespace-separated, xlsx, Parquet or LIBSVM file."""
    path, options = Path(path), options or ReadOptions()
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Pass the path of a data file.")
    check_limits(path, n_bytes=path.stat().st_size)
    with path.open("rb") as stream:
        start = stream.read(8)
    for magic, problem in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise InputError(f"{path} {problem}.")
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, options)
    if start.startswith(b"PAR1\x15"):
        return read_parquet(path, options)
    file = TextFile.inspect(path, options.encoding)
    named = path.suffix.lower() in (".libsvm", ".svm", ".svmlight")
    sample = file.sample(options.skip_rows)
    # A test file may hold only labels, because all its values are zero.
    has_rows = any(line.partition("#")[0].strip() for line in sample)
    if options.delimiter is None and has_rows and (named or is_libsvm(sample)):
        return read_libsvm(file, options)
    return read_delimited(file, options)
