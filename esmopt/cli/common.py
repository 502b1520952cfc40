"""What the commands share: reading DATA, and printing."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Floats, Labels
from esmopt.errors import InputError
from esmopt.io.read import read_table
from esmopt.io.schema import Schema
from esmopt.io.table import ReadOptions, Table


def open_data(arguments: Namespace, schema: Schema | None = None) -> Table:
    """Read DATA, with its columns aligned to a model's `schema` if there is one."""
    options = ReadOptions(
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        header=arguments.header,
        skip_rows=arguments.skip_rows,
        sheet=arguments.sheet,
        known_names=schema.features if schema and schema.named else (),
        progress=not arguments.quiet,
    )
    table = read_table(arguments.data, options)
    if schema is not None:
        schema.align(table)
    return table


def features_of(table: Table, schema: Schema) -> Floats:
    """Return the features, and tell the user what reading left out."""
    X = schema.features_of(table)
    for text in table.notes:
        note(text)
    return X


def training_data(arguments: Namespace) -> tuple[Floats, Labels, Schema]:
    """Read DATA with the roles that the user gave its columns."""
    table = open_data(arguments)
    schema = Schema.choose(table, arguments.label, arguments.id, arguments.drop)
    y = schema.labels_of(table)
    labels, counts = np.unique(y, return_counts=True)
    if len(labels) > max(len(y) / 2, 3):
        raise InputError(
            f"{table.path}: {schema.label} has {len(labels):,} values in {len(y):,} rows, too many "
            "to be classes. Name another --label."
        )
    if lonely := labels[counts == 1].tolist():
        note(f"Only one row has the label {lonely[0]!r}. If that is a typing error, correct it.")
    return features_of(table, schema), y, schema


def check_output(output: str | None, *inputs: str | None) -> None:
    """Refuse, before any work is done, an output that cannot be written or is also an input."""
    if output is None:
        return
    path = Path(output)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{output} is not a file in an existing folder. Choose another -o.")
    if path.exists() and any(
        name and Path(name).exists() and path.samefile(name) for name in inputs
    ):
        raise InputError(f"{output} is also an input, and would be lost. Choose another -o.")


def note(text: str) -> None:
    """Tell the user something, apart from the results."""
    print(f"esmopt: {text}", file=sys.stderr)


def report(arguments: Namespace, text: str, data: Any) -> None:
    """Print a report as text, or as JSON if that was asked for."""
    if arguments.json:
        print(json.dumps(data, indent=2, default=_plain))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding))


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return json.loads(value.to_json(orient="records", double_precision=15))
    return value.tolist()
