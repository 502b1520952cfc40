"""The commands that use a model file: predict and evaluate."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from esmopt._support.atomic import atomic_write
from esmopt._typing import Floats
from esmopt.cli.common import check_output, report
from esmopt.cli.data import Data, new_data
from esmopt.cli.reports import describe_scores, score_rows
from esmopt.errors import InputError
from esmopt.io import load
from esmopt.tabular import ESMClassifier
from esmopt.tabular.prediction import fitted_model
from esmopt.tabular.readers.output import write_csv
from esmopt.tabular.readers.table import ReadOptions
from esmopt.tabular.rejection import Answers

_BATCH_ROWS = 20_000


def predict(arguments: Namespace) -> None:
    """Write one row of CSV for each row of DATA."""
    check_output(arguments.output, arguments.data, arguments.model)
    model = _load_model(arguments.model)
    data = new_data(arguments, model, is_labelled=False)
    table, name = data.table, data.schema.id
    column = table.find(name) if name else None
    if arguments.id is not None:
        name = table.names[column := table.select(arguments.id)]
    ids = None if column is None else table.texts(column)
    batches = _answers(model, data, arguments)
    output = atomic_write(arguments.output) if arguments.output else nullcontext(sys.stdout.buffer)
    with output as stream:
        for rows, cells, answers in batches:
            frame = answers.frame(model.classes_)
            if arguments.explain:
                places = fitted_model(model).unfamiliar(cells)
                frame["unfamiliar_column"] = np.array(data.schema.features)[places]
            if ids is not None:
                frame.insert(0, f"{name}_id" if name in frame else name, ids[rows])
            write_csv(frame, stream, header=rows.start == 0, exact=("prediction",))


def evaluate(arguments: Namespace) -> None:
    """Score a model on labelled rows."""
    model = _load_model(arguments.model)
    data = new_data(arguments, model, is_labelled=True)
    answers = Answers.joined(part for *_, part in _answers(model, data, arguments))
    scores = score_rows(model, answers, data.y)
    report(arguments, f"On {len(data.y):,} rows:\n{describe_scores(scores)}", scores)


def _answers(
    model: ESMClassifier, data: Data, arguments: Namespace
) -> Iterator[tuple[slice, Floats, Answers]]:
    """Read every cell now, so that a fault comes before any answer. Then answer in batches."""
    stages = fitted_model(model)
    with data.located():
        cells = stages.encoder.read(data.X)
    stages.warn_of_empty_columns(cells)

    def batches() -> Iterator[tuple[slice, Floats, Answers]]:
        is_outlier = np.zeros(len(cells), dtype=bool)
        with ReadOptions(progress=not arguments.quiet).bar("predicting", len(cells)) as bar:
            for start in range(0, len(cells), _BATCH_ROWS):
                rows = slice(start, start + _BATCH_ROWS)
                answers = stages.answer(cells[rows])
                is_outlier[rows] = answers.reasons == "outlier"
                yield rows, cells[rows], answers
                bar.update(len(cells[rows]))
        stages.warn_of_many_outliers(cells, is_outlier)

    return batches()


def _load_model(path: str) -> ESMClassifier:
    if not isinstance(model := load(path), ESMClassifier):
        raise InputError(
            f"{path} holds a {type(model).__name__}, which has no encoder. Pass a model "
            "that `esmopt fit` wrote, or open this file with esmopt.load."
        )
    return model
