"""Which column of a file plays which role, in training and afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from esmopt._typing import Floats, Labels
from esmopt.errors import InputError
from esmopt.io.labels import label_key, read_labels
from esmopt.io.libsvm import SparseTable
from esmopt.io.table import Table, check_limits, default_names

_LABEL_NAMES = ("label", "class", "target")
_MAX_GUESSED_CLASSES = 20


@dataclass(frozen=True)
class Schema:
    """The training file's columns in order, and their roles. `named` is False without a header."""

    columns: list[str]
    features: list[str]
    label: str
    id: str | None
    named: bool

    @classmethod
    def choose(
        cls, table: Table, label: str | None, id_column: str | None, drop: Sequence[str]
    ) -> "Schema":
        """Assign roles as the user asks. The label is by default so named, or else the last."""
        identifier = None if id_column is None else table.select(id_column)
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
        features = [table.names[column] for column in remaining if column != target]
        id_name = None if identifier is None else table.names[identifier]
        return cls(table.names, features, table.names[target], id_name, table.has_header)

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

    def features_of(self, table: Table) -> Floats:
        """Return an aligned table's features, in the training order."""
        found = table.find_all(self.features)
        present = [column for column in found if column is not None]
        if isinstance(table, SparseTable):
            return self._sparse_features(table, found, present)
        if missing := [n for n, column in zip(self.features, found, strict=True) if column is None]:
            raise InputError(
                f"{table.path} lacks {len(missing)} of the model's columns: "
                f"{', '.join(missing[:8])}. Add or rename them."
            )
        return table.numbers(present)

    def labels_of(
        self, table: Table, classes: Labels | None = None, label: str | None = None
    ) -> Labels:
        """Return an aligned table's labels."""
        column = 0 if isinstance(table, SparseTable) else table.find(self.label)
        column = column if label is None else table.select(label)
        if column is None:
            raise InputError(
                f"{table.path} has no column {self.label!r}. Name the labels with --label."
            )
        return read_labels(table, column, classes)

    def _sparse_features(self, table: Table, found: list[int | None], present: list[int]) -> Floats:
        """An index that a LIBSVM file never mentions is a column of zeros."""
        if not all(name[:1] == "x" and name[1:].isdecimal() for name in self.features):
            raise InputError(
                f"{table.path} is LIBSVM, but the model's columns have names. Use CSV."
            )
        unknown = sorted(set(table.names[1:]) - set(self.columns), key=lambda name: int(name[1:]))
        if "x0" in unknown:
            raise InputError(
                f"{table.path} counts its indices from 0, but the training file counted from 1. "
                "Write both in the same way."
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


def _guess_label(table: Table, remaining: list[int]) -> int:
    named = [column for column in table.find_all(_LABEL_NAMES) if column in remaining]
    if len(named) > 1:
        names = " and ".join(table.names[column] for column in named if column is not None)
        raise InputError(f"{table.path}: both {names} could be the label. Pick one with --label.")
    if named and named[0] is not None:
        return named[0]
    distinct = len(set(map(label_key, set(table.texts(remaining[-1])))))
    if distinct > min(_MAX_GUESSED_CLASSES, max(len(table.lines) // 2, 3)):
        binary = [table.names[c] for c in remaining[:200] if len(set(table.texts(c))) == 2]
        example = f", as in --label {binary[0]!r}" if binary else " with --label"
        raise InputError(
            f"{table.path}: the last column, {table.names[remaining[-1]]}, has {distinct:,} "
            f"different values and does not look like labels. Name the label column{example}."
        )
    return remaining[-1]
