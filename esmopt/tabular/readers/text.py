"""Opening a text file in its own encoding, and reading it if it is delimited."""

import codecs
import csv
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple, NoReturn, TextIO

from esmopt.errors import InputError, TooLargeError
from esmopt.tabular.readers.fences import MARKS, find_fences
from esmopt.tabular.readers.grid import SAMPLE_ROWS, TextTable, build_table
from esmopt.tabular.readers.header import Line, looks_numeric
from esmopt.tabular.readers.table import MAX_COLUMNS, ReadOptions, check_limits

_MAX_LINE = 16 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Each delimiter, with the decimal mark that goes with it. A space stands for any whitespace.
_DELIMITERS = {"\t": ".", ";": ",", "|": ".", ",": ".", " ": "."}

# Other code pages, read as Windows-1252, give long runs of accented letters; UTF-8 gives Ã and Â.
_GARBLED = re.compile(r"[^\x00-\x7f]{4}|[ÂÃ][\x80-\xbf]")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_IN_SINGLE_QUOTES = re.compile(r"(?<![^,;|\s])'(?:[^']|'')*'(?![^,;|\s])")


class TextFile(NamedTuple):
    """An open file that is known to decode, with its number of lines. One pass runs at a time.

    `fences` has the numbers of the lines that belong to Markdown around the table.
    """

    path: Path
    source: IO[bytes]
    encoding: str
    n_lines: int
    fences: frozenset[int] = frozenset()

    @classmethod
    def inspect(cls, path: Path, source: IO[bytes], encoding: str | None) -> "TextFile":
        """Find the encoding and count the lines, without holding the file in memory."""
        for candidate in [encoding] if encoding else _likely_encodings(source):
            try:
                n_lines, has_mark = 0, False
                with _reopen(source, candidate) as stream:
                    while block := stream.read(2**20):
                        if "\0" in block:
                            _refuse_nul(path, block, n_lines)
                        if not encoding and candidate == "cp1252":
                            _check_western(path, block, n_lines)
                        has_mark = has_mark or any(m[0] in block and m in block for m in MARKS)
                        n_lines += block.count("\n")
                        check_limits(path, n_rows=n_lines - 1)
                file = cls(path, source, candidate, n_lines)
                return file._replace(fences=find_fences(file.lines())) if has_mark else file
            except UnicodeError:
                continue
            except LookupError as error:
                raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from error
        raise InputError(
            f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Name its "
            "--encoding, or save it as CSV, xlsx, Parquet or LIBSVM."
        )

    def lines(self) -> Iterator[str]:
        """Yield the lines, without byte-order marks, an end-of-file character or fences."""
        with _reopen(self.source, self.encoding) as stream:
            lines = (line.strip("\ufeff\x1a") for line in self._bounded(stream))
            if self.fences:
                lines = ("\n" if n in self.fences else line for n, line in enumerate(lines, 1))
            yield from lines

    def sample(self, skip_rows: int) -> list[str]:
        """Return the first lines that are not blank."""
        return list(islice(filter(str.strip, islice(self.lines(), skip_rows, None)), SAMPLE_ROWS))

    def _bounded(self, stream: TextIO) -> Iterator[str]:
        for line in iter(partial(stream.readline, _MAX_LINE), ""):
            if len(line) == _MAX_LINE:
                raise TooLargeError(
                    f"{self.path} has a line past the limit of {_MAX_LINE:,} characters. "
                    f"Use at most {MAX_COLUMNS:,} columns."
                )
            yield line


def read_delimited(file: TextFile, options: ReadOptions) -> TextTable:
    """Read cells separated by a comma, tab, semicolon, bar or whitespace."""
    sample = file.sample(options.skip_rows)
    widest = max((line.count(d) for line in sample for d in "\t;|,"), default=0)
    check_limits(file.path, n_columns=widest // 2)
    quote = _quote_of(sample)
    delimiter = options.delimiter or max(_DELIMITERS, key=partial(_fit_of, sample, quote))
    rows = _split(file.lines(), delimiter, quote, options.skip_rows, file.path)
    return build_table(file.path, rows, file.n_lines, _DELIMITERS.get(delimiter), options)


def _check_western(path: Path, block: str, lines_before: int) -> None:
    if garbled := _GARBLED.search(block):
        row = lines_before + block.count("\n", 0, garbled.start()) + 1
        raise InputError(
            f"{path} is not valid UTF-8, and as Windows-1252 row {row} would read {garbled[0]!r}. "
            "Name its --encoding, such as cp1251, gbk or cp1252."
        )


def _refuse_nul(path: Path, block: str, lines_before: int) -> NoReturn:
    """Raise an error that locates a NUL byte in text. Many NULs mean a wrong encoding instead."""
    if 4 * block.count("\0") > len(block) or _CONTROL.search(block):
        raise UnicodeError
    row = lines_before + block.count("\n", 0, block.index("\0")) + 1
    raise InputError(
        f"{path}, row {row} has a NUL byte, so the file may be damaged. Delete the byte, or export "
        "the file again."
    )


def _quote_of(sample: list[str]) -> str:
    """Return ' if most lines have cells in single quotes, and no quote stands anywhere else."""
    rests = [_IN_SINGLE_QUOTES.subn("", line.strip()) for line in sample]
    is_usual = 2 * sum(count > 0 for _, count in rests) > len(rests)
    return "'" if is_usual and not any("'" in rest or '"' in rest for rest, _ in rests) else '"'


def _reopen(source: IO[bytes], encoding: str) -> TextIO:
    """Return a view from the start. It holds no handle of its own, so none can stay open."""
    os.lseek(source.fileno(), 0, os.SEEK_SET)
    return open(source.fileno(), encoding=encoding, closefd=False)


def _likely_encodings(source: IO[bytes]) -> list[str]:
    source.seek(0)
    start = source.read(200)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return [encoding]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return [encoding]
    return ["utf-8", "cp1252"]


def _split(
    lines: Iterable[str], delimiter: str, quote: str, skip_rows: int, path: Path
) -> Iterator[Line]:
    lines = islice(lines, skip_rows, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True)
    number = skip_rows + 1
    try:
        for cells in reader:
            ended = skip_rows + reader.line_num
            if ended > number and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation runs over what looks like further rows")
            yield number, cells
            number = ended + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Check the quotation marks.") from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    return any("\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 1) for cell in cells)


def _fit_of(sample: list[str], quote: str, delimiter: str) -> float:
    """Rate a delimiter by how even the rows are and how many cells are numbers."""
    try:
        rows = [cells for _, cells in _split(sample, delimiter, quote, 0, Path())]
    except InputError:
        rows = [line.split(delimiter) for line in sample]
    top, rows = rows[:1], rows[len(rows) // 3 :]
    filled = [cell for cells in rows for cell in cells[:200] if cell.strip()]
    if not filled:
        return 0.0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    numbers = sum(map(looks_numeric, filled)) / len(filled)
    # An unsplit line such as 1,2,3 passes for a number, so one column is the last resort.
    # The first row, which is often a header, breaks a tie.
    return count / len(rows) + numbers + 1e-3 * (len(top[0]) == width) if width > 1 else 0.0
