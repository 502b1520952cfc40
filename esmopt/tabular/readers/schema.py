"""Which column of a file plays which role, in training and afterwards."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from esmopt.errors import InputError
from esmopt.tabular.readers.cells import find_decimal, read_columns
from esmopt.tabular.readers.declared import declare_dates
from esmopt.tabular.readers.libsvm import SparseTable
from esmopt.tabular.readers.roles import guess_id, guess_label
from esmopt.tabular.readers.table import Table, default_names


@dataclass(frozen=True)
class Schema:
    """The training file's columns in order, their roles, and its `decimal` mark if it showed one.

    `named` is False if the file had no header. `formats` has the date format of each column for
    which the file declared one.
    """

    columns: list[str]
    features: list[str]
    label: str
    id: str | None
    named: bool
    decimal: str | None = None
    formats: dict[str, str] = field(default_factory=dict)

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
        labels = [table.names[column] for column, role in table.roles.items() if role == "label"]
        label = label or (labels[0] if len(labels) == 1 else None)
        named = {*kept, *map(table.select, filter(None, [label]))}
        drop = [
            *drop,
            *(
                table.names[c]
                for c, role in table.roles.items()
                if role != "label" and c not in named
            ),
        ]
        taken = {*named, *map(table.select, drop)}
        identifier = guess_id(table, taken) if id_column is None else table.select(id_column)
        if table.has_index and 0 not in {identifier, *taken}:
            drop = [*drop, table.names[0]]
        left_out = {identifier, *map(table.select, drop)}
        remaining = [column for column in range(len(table.names)) if column not in left_out]
        if len(remaining) < 2:
            raise InputError(
                f"{table.path} needs a label and at least one feature, but has "
                f"{len(remaining)} column to use. If that is wrong, name the --delimiter."
            )
        target = guess_label(table, remaining) if label is None else table.select(label)
        if target in left_out:
            raise InputError(
                f"{table.names[target]} is the label, so it cannot be an ID or dropped."
            )
        features = [column for column in remaining if column != target]
        if not isinstance(table, SparseTable):
            decimal = decimal or find_decimal(table, features)
        names = [table.names[column] for column in features]
        id_name = None if identifier is None else table.names[identifier]
        formats = {table.names[column]: pattern for column, pattern in table.formats.items()}
        return cls(
            table.names, names, table.names[target], id_name, table.has_header, decimal, formats
        )

    @classmethod
    def of(cls, model: Any, decimal: str | None = None) -> "Schema":
        """Return a model's schema. One fitted in Python expects its features, then the label."""
        if hasattr(model, "schema_"):
            return model.schema_
        named = hasattr(model, "feature_names_in_")
        numbered = default_names(range(1, model.n_features_in_ + 1))
        features = list(getattr(model, "feature_names_in_", numbered))
        return cls([*features, "label"], features, "label", None, named, decimal)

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
        if isinstance(table, SparseTable):
            values = table.features(self.features, self.columns)
            return pd.DataFrame(values, columns=self.features, copy=False)
        found = table.find_all(self.features)
        needed = {n: c for n, c in zip(self.features, found, strict=True) if kinds.get(n) != "drop"}
        places = {name: column for name, column in needed.items() if column is not None}
        if lacking := [name for name in needed if name not in places]:
            raise InputError(
                f"{table.path} lacks {len(lacking)} of the model's columns: "
                f"{', '.join(lacking[:8])}. Add or rename them."
            )
        for name, pattern in self.formats.items():
            if name in places and table.typed(places[name]) is None:
                declare_dates(table, places[name], pattern, insist=False)
        by_column = {column: kinds[name] for name, column in places.items() if name in kinds}
        numeric = [c for c in places.values() if by_column.get(c, "number") == "number"]
        mark = decimal or find_decimal(table, numeric, self.decimal)
        read = read_columns(table, list(places.values()), mark, by_column, missing)
        series = dict(zip(places, read, strict=True))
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
