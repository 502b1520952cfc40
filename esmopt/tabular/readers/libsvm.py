"""Reading the sparse LIBSVM format: a label, then index:value pairs."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from esmopt._typing import Floats, Labels
from esmopt.errors import InputError, TooLargeError
from esmopt.tabular.readers.table import (
    MAX_COLUMNS,
    ReadOptions,
    Table,
    check_limits,
    default_names,
)
from esmopt.tabular.readers.text import TextFile

MAX_INDEX = 2_000_000_000

_ROW = re.compile(r"\s*([^\s:;]+\s+)?(qid:\d+\s+)?-?\d+:[^\s:,;]+(\s+\S+:\S*|\s*#.*|\s*$)")
_BATCH_ROWS = 20_000


@dataclass
class SparseTable(Table):
    """The label, then a column for each index. It is named by the index as written: x0, x1, …"""

    labels: Labels
    matrix: sparse.csr_array

    def strings(self, column: int) -> pa.ChunkedArray:
        texts = self.labels if column == 0 else self.numbers([column]).ravel().astype(str)
        return pa.chunked_array([pa.array(texts, pa.string())])

    def numbers(self, columns: Sequence[int]) -> Floats:
        """Return some columns, made dense."""
        if 0 in columns:
            raise InputError(
                f"{self.path}: in a LIBSVM file the label comes first. Leave out --label."
            )
        check_limits(self.path, len(self.lines), len(columns))
        return self.matrix[:, np.subtract(columns, 1)].toarray()

    def features(self, names: Sequence[str], trained: Sequence[str]) -> Floats:
        """Return the model's features `names`, given the columns of the file it was `trained` on.

        An index that this file never mentions is a column of zeros.
        """
        if not all(name[:1] == "x" and name[1:].isdecimal() for name in names):
            raise InputError(
                f"{self.path} is a LIBSVM file, whose columns are numbered, but the model's "
                "columns have names. Pass a CSV file with those names."
            )
        unknown = sorted(int(name[1:]) for name in set(self.names[1:]) - set(trained))
        # Shifted up by one, a file has no index 0 and one index too many.
        lacks_zero = "x0" in trained and "x0" not in self.names
        if 0 in unknown or (lacks_zero and unknown[:1] == [len(trained) - 1]):
            base = int(lacks_zero)
            raise InputError(
                f"{self.path} has the index base {base}: it counts from {base}, but the training "
                f"file counted from {1 - base}. Write both in the same way."
            )
        if unknown:
            note = (
                f"Ignored {len(unknown)} indices that training lacked, starting with {unknown[0]}."
            )
            self.notes.append(note)
        found = self.find_all(names)
        present = [column for column in found if column is not None]
        if len(present) == len(found):
            return self.numbers(present)
        check_limits(self.path, len(self.lines), len(found))
        values = np.zeros((len(self.lines), len(found)))
        if present:
            values[:, [column is not None for column in found]] = self.numbers(present)
        return values


def is_libsvm(sample: list[str]) -> bool:
    """Tell whether some first lines are index:value pairs, and none is a plain row of numbers."""
    rows = [line for line in sample if len(line.partition("#")[0].split()) > 1 or ":" in line]
    return 2 * sum(bool(_ROW.match(line)) for line in rows) > len(rows)


def read_libsvm(file: TextFile, options: ReadOptions) -> SparseTable:
    """Read the file. If its indices run past the column limit, keep only those that occur."""
    rows, lines, labels, parts = _rows(file, options.skip_rows), [], [], []
    with options.bar("reading", file.n_lines) as bar:
        while batch := list(islice(rows, _BATCH_ROWS)):
            lines += [number for number, _, _ in batch]
            labels += [label for _, label, _ in batch]
            for number, label, _ in batch:
                if "," in label:
                    raise InputError(
                        f"{file.path}, row {number} has the labels {label}, so the file is "
                        "multi-label. Give each row one class, in a file for each label."
                    )
            parts.append(_parse(file.path, batch))
            bar.update(len(batch))
    values = sparse.vstack(parts, format="csr")
    indices = np.unique(values.indices)
    if len(indices) and indices[-1] < MAX_COLUMNS:
        indices = np.arange(min(indices[0], 1), indices[-1] + 1)
    check_limits(file.path, len(lines), len(indices))
    columns = np.searchsorted(indices, values.indices)
    values = sparse.csr_array((values.data, columns, values.indptr), (len(lines), len(indices)))
    names = ["label", *default_names(indices.tolist())]
    return SparseTable(file.path, names, np.array(lines), True, np.array(labels, object), values)


def _rows(file: TextFile, skip_rows: int) -> Iterator[tuple[int, str, str]]:
    """Yield each row's number, its label (empty if it has none) and its pairs."""
    for number, line in islice(enumerate(file.lines(), 1), skip_rows, None):
        if words := line.partition("#")[0].split(None, 1):
            label = "" if ":" in words[0] else words.pop(0)
            yield number, label, " ".join(words).strip()


def _parse(path: Path, batch: list[tuple[int, str, str]]) -> sparse.csr_array:
    text = "".join(f"0 {pairs}\n" for _, _, pairs in batch)
    try:
        values = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)[0]
        if values.shape[1] > MAX_INDEX + 1:
            raise OverflowError
    except (ValueError, OverflowError) as error:
        if len(batch) > 1:
            # The reader names no line, so halve the batch until one is left.
            _parse(path, batch[: len(batch) // 2])
            _parse(path, batch[len(batch) // 2 :])
        place = f"{path}, row {batch[0][0]}"
        if isinstance(error, OverflowError):
            raise TooLargeError(
                f"{place} has an index past the limit of {MAX_INDEX:,}. Renumber the columns."
            ) from error
        raise InputError(
            f"{place} is not valid LIBSVM ({error}). Write index:value pairs with rising indices."
        ) from error
    shape = len(batch), MAX_INDEX + 1
    return sparse.csr_array((values.data, values.indices, values.indptr), shape)
