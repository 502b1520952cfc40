"""Choosing a reader from a file's content, after unpacking it."""

import bz2
import gzip
import lzma
import os
import re
import sys
import tempfile
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

from esmopt.errors import InputError
from esmopt.tables.arff import is_arff, read_arff
from esmopt.tables.libsvm import is_libsvm, read_libsvm
from esmopt.tables.parquet import read_parquet
from esmopt.tables.table import ReadOptions, Table, check_limits
from esmopt.tables.text import TextFile, read_delimited
from esmopt.tables.workbook import read_workbook

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ": lzma}


def read_table(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Read delimited text, xlsx, Parquet, ARFF or LIBSVM, packed or not. "-" is standard input."""
    name, options = Path("standard input" if path == "-" else path), options or ReadOptions()
    if path != "-" and (name.is_dir() or not name.exists()):
        problem = "is a folder" if name.exists() else "does not exist"
        raise InputError(f"{name} {problem}. Pass the path of a data file.")
    if path != "-" and name.is_file() and not _packer(name):
        return _read_plain(name, options)
    # The readers pass over a file more than once, so a stream is kept in one first.
    with tempfile.TemporaryDirectory() as folder:
        source, plain = Path(folder, "packed"), Path(folder, f"plain{Path(name.stem).suffix}")
        if path != "-" and name.is_file():
            source = name
        else:
            with nullcontext(sys.stdin.buffer) if path == "-" else name.open("rb") as stream:
                _copy(stream, source, name)
        _unpack(source, plain, name)
        try:
            table = _read_plain(plain, options)
        except InputError as error:
            raise type(error)(str(error).replace(str(plain), str(name))) from error
    table.path = name
    return table


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(100)


def _packer(path: Path) -> Any:
    start = _start(path)
    return next((packer for magic, packer in _PACKERS.items() if re.match(magic, start)), None)


def _unpack(source: Path, target: Path, name: Path) -> None:
    packer = _packer(source)
    try:
        with packer.open(source) if packer else source.open("rb") as stream:
            _copy(stream, target, name)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        # gzip and bz2 report damage as an OSError with no number. A full disk has one.
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{name} cannot be unpacked ({error}). Fetch it again.") from error


def _copy(stream: IO[bytes], target: Path, name: Path) -> None:
    with target.open("wb") as out:
        while block := stream.read(2**20):
            check_limits(name, n_bytes=out.tell() + len(block))
            out.write(block)


def _read_plain(path: Path, options: ReadOptions) -> Table:
    check_limits(path, n_bytes=path.stat().st_size)
    start = _start(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old .xls or an encrypted Excel file. Save it as xlsx or CSV."
        )
    if start.startswith(b"PK\x03\x04"):
        if b"opendocument" in start or path.suffix.lower() == ".ods":
            raise InputError(f"{path} is an OpenDocument (.ods) file. Save it as xlsx or CSV.")
        return read_workbook(path, options)
    if start.startswith(b"PAR1\x15"):
        return read_parquet(path, options)
    file = TextFile.inspect(path, options.encoding)
    if is_arff(file):
        return read_arff(file, options)
    named = path.suffix.lower() in (".libsvm", ".svm", ".svmlight")
    sample = file.sample(options.skip_rows)
    # A test file may hold only labels, because all its values are zero.
    has_rows = any(line.partition("#")[0].strip() for line in sample)
    if options.delimiter is None and has_rows and (named or is_libsvm(sample)):
        return read_libsvm(file, options)
    return read_delimited(file, options)
