"""Choosing a reader from a file's content, after decompressing it."""

import bz2
import gzip
import lzma
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from esmopt.errors import InputError
from esmopt.tabular.readers.arff import is_arff, read_arff
from esmopt.tabular.readers.libsvm import is_libsvm, read_libsvm
from esmopt.tabular.readers.parquet import read_parquet
from esmopt.tabular.readers.table import MAX_GROWTH, ReadOptions, Table, check_growth, check_limits
from esmopt.tabular.readers.text import TextFile, read_delimited
from esmopt.tabular.readers.workbook import read_workbook

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_BLOCK = 2**22


def read_table(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Read delimited text, xlsx, Parquet, ARFF or LIBSVM, packed or not. "-" is standard input."""
    name = Path("standard input" if path == "-" else path)
    if path != "-" and (name.is_dir() or not name.exists()):
        problem = "is a folder" if name.exists() else "does not exist"
        raise InputError(f"{name} {problem}. Pass the path of a data file.")
    with ExitStack() as stack:

        def kept(blocks: Iterator[bytes]) -> IO[bytes]:
            """The readers pass over a file several times. This one has no name to leave behind."""
            file = stack.enter_context(TemporaryFile())
            for block in blocks:
                check_limits(name, n_bytes=file.tell() + len(block))
                file.write(block)
            return file

        stream = sys.stdin.buffer if path == "-" else stack.enter_context(name.open("rb"))
        if path == "-" or not name.is_file():
            stream = kept(iter(partial(stream.read, _BLOCK), b""))
        start, suffix = _start(stream), name.suffix
        if packer := next((p for magic, p in _PACKERS.items() if re.match(magic, start)), None):
            # Nothing is written until the file has shown that it grows as tables do.
            for count, _ in enumerate(_unpacked(name, stream, packer), 1):
                if count * _BLOCK <= MAX_GROWTH * stream.tell():
                    break
            stream, suffix = kept(_unpacked(name, stream, packer)), Path(name.stem).suffix
        return _read_plain(name, stream, suffix.lower(), options or ReadOptions())


def _start(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    return stream.read(100)


def _unpacked(name: Path, stream: IO[bytes], packer: Any) -> Iterator[bytes]:
    stream.seek(0)
    try:
        with packer.open(stream) as plain:
            while block := plain.read(_BLOCK):
                check_growth(name, stream.tell(), plain.tell())
                yield block
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}), so it is probably truncated or damaged. "
            "Download or copy it again."
        ) from error


def _read_plain(path: Path, stream: IO[bytes], suffix: str, options: ReadOptions) -> Table:
    check_limits(path, n_bytes=stream.seek(0, os.SEEK_END))
    start = _start(stream)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old .xls or an encrypted Excel file. Save it as xlsx or CSV."
        )
    if start.startswith(b"PK\x03\x04"):
        if b"opendocument" in start or suffix == ".ods":
            raise InputError(f"{path} is an OpenDocument (.ods) file. Save it as xlsx or CSV.")
        return read_workbook(path, stream, options)
    if start.startswith(b"PAR1\x15"):
        return read_parquet(path, stream, options)
    file = TextFile.inspect(path, stream, options.encoding)
    table = _read_text(file, suffix, options)
    if file.fences:
        table.note_skipped(sorted(file.fences), "is a Markdown fence or text outside one")
    return table


def _read_text(file: TextFile, suffix: str, options: ReadOptions) -> Table:
    if is_arff(file):
        return read_arff(file, options)
    named, sample = suffix in (".libsvm", ".svm", ".svmlight"), file.sample(options.skip_rows)
    # A test file may hold only labels, because all its values are zero.
    has_rows = any(line.partition("#")[0].strip() for line in sample)
    if options.delimiter is None and has_rows and (named or is_libsvm(sample)):
        return read_libsvm(file, options)
    return read_delimited(file, options)
