"""Which column of a file plays which role, in training and afterwards."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from esmopt._typing import Floats
from esmopt.encoding.columns import is_counter
from esmopt.errors import InputError
from esmopt.tables.cells import find_decimal, read_columns
from esmopt.tables.labels import label_key
from esmopt.tables.libsvm import SparseTable
from esmopt.tables.table import Table, check_limits, default_names

_LABEL_NAMES = ("label", "class", "target")
_MAX_GUESSED_CLASSES = 20


@dataclass(frozen=True)
class Schema:
    """The training file's columns in order, their roles, and its `decimal` mark if it showed one.

    `named` is False without a header.
    """

    columns: list[str]
    features: list[str]
    label: str
    id: str | None
    named: bool
    decimal: str | None = None

    @classmethod
    def choose(
        cls,
        table: Table,
        label: str | None,
        id_column: str | None,
        drop: Sequence[str],
        kept: Collection[int] = (),
        decimal: str | None = None,
    ) -> "Schema":
        """Assign roles as the user asks, and guess the rest. `kept` columns are never the ID."""
        taken = {*kept, *map(table.select, [*drop, *filter(None, [label])])}
        identifier = _guess_id(table, taken) if id_column is None else table.select(id_column)
        if table.has_index and 0 not in {identifier, *taken}:
            drop = [*drop, table.names[0]]
        left_out = {identifier, *map(table.select, drop)}
        remaining = [column for column in range(len(table.names)) if column not in left_out]
        if len(remaining) < 2:
            raise InputError(
                f"{table.path} needs a label and at least one feature, but has "
                f"{len(remaining)} column to use. If that is wrong, name the --delimiter."
            )
        target = _guess_label(table, remaining) if label is None else table.select(label)
        if target in left_out:
            raise InputError(
                f"{table.names[target]} is the label, so it cannot be an ID or dropped."
            )
        features = [column for column in remaining if column != target]
        if not isinstance(table, SparseTable):
            decimal = decimal or find_decimal(table, features)
        names = [table.names[column] for column in features]
        id_name = None if identifier is None else table.names[identifier]
        return cls(table.names, names, table.names[target], id_name, table.has_header, decimal)

    @classmethod
    def of(cls, model: Any) -> "Schema":
        """Return a model's schema. One fitted in Python expects its features, then the label."""
        if hasattr(model, "schema_"):
            return model.schema_
        named = hasattr(model, "feature_names_in_")
        features = (
            list(model.feature_names_in_)
            if named
            else default_names(range(1, model.n_features_in_ + 1))
        )
        return cls([*features, "label"], features, "label", None, named)

    def align(self, table: Table) -> None:
        """Where either file has no header, give the table's columns their names by position."""
        if isinstance(table, SparseTable):
            return
        if table.has_index and "x1" in self.features and table.find("x1") is None:
            # A model of file version 1 may have taken an unnamed first column as a feature.
            table.names = ["x1", *table.names[1:]]
        if table.has_header and (self.named or None not in table.find_all(self.features)):
            return
        unlabelled = [name for name in self.columns if name != self.label]
        for layout in (self.columns, unlabelled, self.features):
            if len(layout) == len(table.names):
                table.names = layout
                return
        raise InputError(
            f"{table.path} has {len(table.names)} columns that cannot be matched by name. Give it "
            f"the training file's {len(self.columns)} columns in order, with or without the label."
        )

    def features_of(
        self,
        table: Table,
        kinds: Mapping[str, str],
        missing: Sequence[str] = (),
        decimal: str | None = None,
    ) -> pd.DataFrame:
        """Return an aligned table's features, in the training order, for the encoder to read.

        `kinds` has those that are known, and a column whose kind is "drop" need not be there.
        """
        found = table.find_all(self.features)
        if isinstance(table, SparseTable):
            values = self._sparse_features(table, found, [c for c in found if c is not None])
            return pd.DataFrame(values, columns=self.features, copy=False)
        needed = {n: c for n, c in zip(self.features, found, strict=True) if kinds.get(n) != "drop"}
        places = {name: column for name, column in needed.items() if column is not None}
        if lacking := [name for name in needed if name not in places]:
            raise InputError(
                f"{table.path} lacks {len(lacking)} of the model's columns: "
                f"{', '.join(lacking[:8])}. Add or rename them."
            )
        by_column = {column: kinds[name] for name, column in places.items() if name in kinds}
        numeric = [c for c in places.values() if by_column.get(c, "number") == "number"]
        mark = decimal or find_decimal(table, numeric, self.decimal)
        series = dict(
            zip(
                places,
                read_columns(table, list(places.values()), mark, by_column, missing),
                strict=True,
            )
        )
        blank = pd.Series(np.nan, range(len(table.lines)))
        return pd.DataFrame({name: series.get(name, blank) for name in self.features}, copy=False)

    def label_column(self, table: Table, label: str | None = None) -> int:
        """Return the column of an aligned table that has the labels."""
        column = 0 if isinstance(table, SparseTable) else table.find(self.label)
        column = column if label is None else table.select(label)
        if column is None:
            raise InputError(
                f"{table.path} has no column {self.label!r}. Name the labels with --label."
            )
        return column

    def _sparse_features(
        self, table: SparseTable, found: list[int | None], present: list[int]
    ) -> Floats:
        """An index that a LIBSVM file never mentions is a column of zeros."""
        if not all(name[:1] == "x" and name[1:].isdecimal() for name in self.features):
            raise InputError(
                f"{table.path} is LIBSVM, but the model's columns have names. Use CSV."
            )
        unknown = sorted(set(table.names[1:]) - set(self.columns), key=lambda name: int(name[1:]))
        # Shifted up by one, a file has no index 0 and one index too many.
        if "x0" in unknown or (
            "x0" in self.columns
            and "x0" not in table.names
            and unknown[:1] == [f"x{len(self.columns) - 1}"]
        ):
            own, trained = (0, 1) if "x0" in unknown else (1, 0)
            raise InputError(
                f"{table.path} has the index base {own}: it counts from {own}, but the training "
                f"file counted from {trained}. Write both in the same way."
            )
        if unknown:
            table.notes.append(
                f"Ignored {len(unknown)} indices that training lacked, from {unknown[0][1:]}."
            )
        if len(present) == len(found):
            return table.numbers(present)
        check_limits(table.path, len(table.lines), len(found))
        values = np.zeros((len(table.lines), len(found)))
        if present:
            values[:, [column is not None for column in found]] = table.numbers(present)
        return values


def _guess_id(table: Table, taken: Collection[int]) -> int | None:
    """Return a column that only names or numbers the rows, and say so."""
    if isinstance(table, SparseTable) or len(table.names) < 3:
        return None
    for column, name in enumerate(table.names[:-1][:50]):
        is_index = column == 0 and table.has_index
        if column not in taken and (is_index or _counts_rows(table, column)):
            why = "it is the file's index" if is_index else "it numbers the rows"
            table.notes.append(
                f"Took column {column + 1} ({name}) as the ID: {why}. "
                f"To learn from it, pass --numeric {column + 1}."
            )
            return column
    return None


def _counts_rows(table: Table, column: int) -> bool:
    # Writing stored numbers as text, only to refuse them, would take most of a read.
    name, typed = table.names[column], table.typed(column)
    if typed is not None and typed.dtype.kind == "f" and not is_counter(name, typed.to_numpy()):
        return False
    cells = table.strings(column)
    if not pc.all(pc.match_substring_regex(cells, r"^\d{1,15}(\.0+)?$")).as_py():
        return False
    return is_counter(name, cells.cast("float64").to_numpy())


def _guess_label(table: Table, remaining: list[int]) -> int:
    named = [column for column in table.find_all(_LABEL_NAMES) if column in remaining]
    if len(named) > 1:
        names = " and ".join(table.names[column] for column in named if column is not None)
        raise InputError(f"{table.path}: both {names} could be the label. Pick one with --label.")
    if named and named[0] is not None:
        return named[0]
    distinct = set(table.texts(remaining[-1]))
    n_labels = len(set(map(label_key, distinct)))
    if len(distinct) == 1 or n_labels > min(_MAX_GUESSED_CLASSES, max(len(table.lines) // 2, 3)):
        binary = [table.names[c] for c in remaining[:200] if len(set(table.texts(c))) == 2]
        example = f", as in --label {binary[0]!r}" if binary else " with --label"
        problem = "is constant" if len(distinct) == 1 else f"has {n_labels:,} different values"
        raise InputError(
            f"{table.path}: the last column, {table.names[remaining[-1]]}, {problem} and does not "
            f"look like labels. Name the label column{example}."
        )
    return remaining[-1]
