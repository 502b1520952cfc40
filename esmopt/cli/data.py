"""Reading DATA for a command, with every message in the command line's own terms."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.cli.messages import note
from esmopt.errors import InputError, held_warnings
from esmopt.tabular.encoding import ColumnError, Encoder
from esmopt.tabular.encoding.columns import EMPTY
from esmopt.tabular.encoding.faults import PYTHON_REMEDIES, Fault
from esmopt.tabular.prediction import fitted_model
from esmopt.tabular.readers.labels import find_labelled, match_labels, read_labels
from esmopt.tabular.readers.read import read_table
from esmopt.tabular.readers.schema import Schema
from esmopt.tabular.readers.table import ReadOptions, Table

_KIND_OPTIONS = {
    "numeric": "number",
    "categorical": "category",
    "day_first": "day-first",
    "month_first": "month-first",
}
_REMEDIES = PYTHON_REMEDIES | {
    "word": "Correct it, or pass --missing {text!r}, --categorical {name!r} or --drop {name!r}.",
    "value": "Correct it, or pass --drop {name!r}.",
    "order": "Pass --day-first {name!r} or --month-first {name!r}.",
}


@dataclass(frozen=True, eq=False)
class Data:
    """A file's features, its labels if they were asked for, and each row's place in the `table`."""

    table: Table
    schema: Schema
    X: pd.DataFrame
    y: Labels
    rows: Integers
    kinds: dict[str, str]

    @contextmanager
    def located(self) -> Iterator[None]:
        """Re-raise the encoder's errors with the file's row and column numbers."""
        try:
            yield
        except ColumnError as error:
            faults = [self._named(fault) for fault in error.faults]
            text = ColumnError(faults).describe(self._place, _REMEDIES)
            if hint := "".join({self.table.header_hint(self.rows[fault.row]) for fault in faults}):
                text = f"{text.removesuffix('.')}{hint}."
            listed = f"{len(faults)} columns cannot be used.\n{text}".replace("\n", "\n  ")
            raise InputError(listed if len(faults) > 1 else text) from error

    def encoder(self, missing: list[str]) -> tuple[Encoder, Floats]:
        """Fit the encoder, and say what it left out."""
        with self.located(), held_warnings():
            encoder, cells = Encoder.fit(self.X, self.kinds, missing)
        for column in encoder.left_out:
            advice = "" if column.note == EMPTY else " To keep it, pass --categorical or --numeric."
            note(f"Left out {column.name}: {column.note}.{advice}")
        return encoder, cells

    def _named(self, fault: Fault) -> Fault:
        """Replace a column's position by its name, for a model that was fitted on an array."""
        is_known = fault.name in self.schema.features
        return fault if is_known else fault._replace(name=self.schema.features[int(fault.name)])

    def _place(self, fault: Fault) -> str:
        return self.table.place(self.rows[fault.row], self.table.select(fault.name))


def training_data(arguments: Namespace) -> Data:
    """Read DATA with the roles and kinds that the user gave its columns."""
    named = [arguments.label] if arguments.label and not arguments.label.isdecimal() else []
    table = _open(arguments, named)
    given = {
        table.select(name): kind
        for option, kind in _KIND_OPTIONS.items()
        for name in getattr(arguments, option)
    }
    groups = [arguments.groups] if getattr(arguments, "groups", None) else []
    dropped = arguments.drop + groups
    schema = Schema.choose(table, arguments.label, arguments.id, dropped, given, arguments.decimal)
    kinds = {table.names[column]: kind for column, kind in (table.kinds | given).items()}
    kinds = {name: kind for name, kind in kinds.items() if name in schema.features}
    column = schema.label_column(table)
    is_labelled = find_labelled(table, column, arguments.missing, arguments.drop_unlabelled)
    y = read_labels(table, column, is_labelled)
    _check_classes(y, f"{table.path}: {schema.label}")
    X = schema.features_of(table, kinds, arguments.missing, schema.decimal or ".")
    return _gathered(table, schema, X, y, is_labelled, kinds)


def new_data(arguments: Namespace, model: Any, is_labelled: bool) -> Data:
    """Read DATA as the model's training file was read."""
    encoder = fitted_model(model).encoder
    schema = Schema.of(model, encoder.decimal)
    kinds = dict(zip(schema.features, (column.kind for column in encoder.columns), strict=True))
    needed = [name for name, kind in kinds.items() if kind != "drop" and schema.named]
    table = _open(arguments, needed, keeps_empty=not is_labelled)
    schema.align(table)
    y, rows = np.empty(0), np.ones(len(table.lines), dtype=bool)
    if is_labelled:
        column = schema.label_column(table, arguments.label)
        rows = find_labelled(table, column, encoder.missing, arguments.drop_unlabelled)
        y = match_labels(table, column, rows, model.classes_)
    X = schema.features_of(table, kinds, encoder.missing, arguments.decimal)
    return _gathered(table, schema, X, y, rows, kinds)


def _check_classes(y: Labels, source: str) -> None:
    labels, counts = np.unique(y, return_counts=True)
    if len(labels) < 2:
        raise InputError(f"{source} has only one class. Name another --label.")
    if len(labels) > max(len(y) / 2, 3):
        raise InputError(
            f"{source} has {len(labels):,} values in {len(y):,} rows, too many to be classes. "
            "Name another --label."
        )
    if lonely := labels[counts == 1].tolist():
        note(f"Only one row has the label {lonely[0]!r}. If that is a typing error, correct it.")


def _gathered(
    table: Table, schema: Schema, X: pd.DataFrame, y: Labels, kept: Mask, kinds: dict[str, str]
) -> Data:
    if not kept.all():
        X = X[kept]
        table.notes.append(f"Left out {np.sum(~kept):,} rows that have no label.")
    for text in table.notes:
        note(text)
    return Data(table, schema, X, y, np.flatnonzero(kept), kinds)


def _open(arguments: Namespace, known_names: list[str], keeps_empty: bool = False) -> Table:
    options = ReadOptions(
        delimiter=arguments.delimiter,
        encoding=arguments.encoding,
        header=arguments.header,
        skip_rows=arguments.skip_rows,
        sheet=arguments.sheet,
        known_names=known_names,
        progress=not arguments.quiet,
        keeps_empty=keeps_empty,
    )
    return read_table(arguments.data, options)
