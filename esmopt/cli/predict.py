"""The commands that make and use a model file: fit, predict and evaluate."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Integers
from esmopt.atomic import atomic_write
from esmopt.cli.common import check_output, note, report
from esmopt.cli.data import Data, new_data, training_data
from esmopt.cli.reports import describe_columns, describe_scores
from esmopt.errors import ColumnWarning, held_warnings
from esmopt.estimators import ESMClassifier, ESMClassifierCV
from esmopt.estimators.folds import find_units, stratified_folds
from esmopt.estimators.settings import RULES, Settings
from esmopt.experiments.evaluation import score_answers
from esmopt.io import load, save
from esmopt.metrics import DEFAULT_COST, DEFAULT_XI
from esmopt.tables.output import write_csv
from esmopt.tables.table import ReadOptions

_BATCH_ROWS = 20_000
_FEWEST_TO_HOLD_OUT = 4


def fit(arguments: Namespace) -> None:
    """Report on a held-out quarter of the rows, then fit on them all and save."""
    check_output(arguments.output, arguments.data)
    Settings.of(_unfitted(arguments).get_params(deep=False))
    data = training_data(arguments)
    (encoder, cells), schema = data.encoder(arguments.missing), data.schema
    classes, codes, counts = np.unique(data.y, return_inverse=True, return_counts=True)
    groups = (
        None
        if arguments.groups is None
        else data.table.texts(data.table.select(arguments.groups))[data.rows]
    )
    # The trial must read the columns as the final fit does, whatever its share of the rows shows.
    kinds = {column.name: column.kind for column in encoder.columns}

    def fitted(rows: Integers | slice, step: str, columns: dict[str, str]) -> ESMClassifier:
        if not arguments.quiet and (arguments.tune or len(codes) * len(classes) > 2000):
            note(f"{step} Fitting on {len(codes[rows]):,} rows")
        model = _unfitted(arguments).set_params(columns=columns or None)
        with held_warnings() as held:
            model.fit(
                data.X.iloc[rows], data.y[rows], groups=None if groups is None else groups[rows]
            )
        for cause in {str(w).partition(". ")[0] for w in held if not isinstance(w, ColumnWarning)}:
            warnings.warn(f"{cause}. Try another --kernel, or --tune.", stacklevel=1)
        return model

    scores = None
    held_out = f"No held-out report: a class has fewer than {_FEWEST_TO_HOLD_OUT} rows."
    folds = stratified_folds(
        4, codes, find_units(cells, groups), np.random.default_rng(arguments.seed)
    )
    if counts.min() >= _FEWEST_TO_HOLD_OUT and folds:
        train, test = folds[0]
        trial = fitted(train, "1/2", kinds)
        with held_warnings():
            scores = _scores(trial, trial.predict_frame(data.X.iloc[test]), data.y[test])
        held_out = f"On {len(test):,} rows held out of a trial fit:\n{describe_scores(scores)}"
    model = fitted(slice(None), "2/2", data.kinds)
    model.schema_ = schema
    if not schema.named:
        del model.feature_names_in_
    save(model, arguments.output)

    columns = model.columns_.assign(importance=getattr(model, "feature_importances_", np.nan))
    sizes = dict(zip(map(str, classes), counts.tolist(), strict=True))
    listed = ", ".join(f"{label} ({count:,})" for label, count in sizes.items())
    n_used = int(np.sum(columns["kind"] != "drop"))
    shape = f"{len(codes):,} rows, {n_used:,} features. Label {schema.label}: {listed}."
    summary = {"rows": len(codes), "features": n_used, "label": schema.label, "id": schema.id}
    summary |= {"classes": sizes, "columns": columns, "held_out": scores, "model": arguments.output}
    report(
        arguments,
        "\n".join([shape, describe_columns(columns), held_out, f"Saved {arguments.output}"]),
        summary,
    )


def predict(arguments: Namespace) -> None:
    """Write one row of CSV for each row of DATA."""
    check_output(arguments.output, arguments.data, arguments.model)
    model = load(arguments.model)
    data = new_data(arguments, model, is_labelled=False)
    table, name = data.table, data.schema.id
    column = table.find(name) if name else None
    if arguments.id is not None:
        name = table.names[column := table.select(arguments.id)]
    ids = None if column is None else table.texts(column)
    frames = _answers(model, data, arguments)
    with (
        atomic_write(arguments.output)
        if arguments.output
        else nullcontext(sys.stdout.buffer) as stream
    ):
        for rows, frame in frames:
            if ids is not None:
                frame.insert(0, f"{name}_id" if name in frame else name, ids[rows])
            write_csv(frame, stream, header=rows.start == 0)


def evaluate(arguments: Namespace) -> None:
    """Score a model on labelled rows."""
    model = load(arguments.model)
    data = new_data(arguments, model, is_labelled=True)
    scores = _scores(
        model, pd.concat([part for _, part in _answers(model, data, arguments)]), data.y
    )
    report(arguments, f"On {len(data.y):,} rows:\n{describe_scores(scores)}", scores)


def _unfitted(arguments: Namespace) -> ESMClassifier:
    model = ESMClassifierCV(n_jobs=arguments.jobs) if arguments.tune else ESMClassifier()
    return model.set_params(
        kernel=arguments.kernel or "auto",
        class_weight="balanced" if arguments.balanced else None,
        missing_values=arguments.missing or None,
        progress=False if arguments.quiet else arguments.tune or None,
        random_state=arguments.seed,
        **{name: getattr(arguments, name) for name in (*RULES, "outlier_rate", "confidence_level")},
    )


def _answers(
    model: ESMClassifier, data: Data, arguments: Namespace
) -> Iterator[tuple[slice, pd.DataFrame]]:
    """Read every cell now, so that a fault comes before any answer. Then answer in batches."""
    with data.located():
        cells = model._model.encoder.read(data.X)

    def batches() -> Iterator[tuple[slice, pd.DataFrame]]:
        with ReadOptions(progress=not arguments.quiet).bar("predicting", len(cells)) as bar:
            for start in range(0, len(cells), _BATCH_ROWS):
                rows = slice(start, start + _BATCH_ROWS)
                yield rows, model._model.answer(cells[rows]).frame(model.classes_)
                bar.update(len(cells[rows]))

    return batches()


def _scores(model: ESMClassifier, frame: pd.DataFrame, y: np.ndarray) -> dict[str, Any]:
    answers = np.ma.array(frame["prediction"].to_numpy(), mask=frame["rejected"].to_numpy())
    cost = DEFAULT_COST if model.reject_cost is None else model.reject_cost
    confidence = frame["score"].to_numpy()
    is_tied = (confidence == 0) & (not model.calibrate and len(model.classes_) == 2)
    scores = score_answers(y, answers, confidence, DEFAULT_XI, cost, is_tied)
    outliers = float((frame["reason"] == "outlier").mean())
    return {"rows": len(y), **scores, "outliers": outliers, "xi": DEFAULT_XI, "reject_cost": cost}
