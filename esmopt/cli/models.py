"""The commands that make and use a model file: fit, predict and evaluate."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from esmopt._typing import Floats, Labels
from esmopt.atomic import atomic_write
from esmopt.checks import check_labels
from esmopt.cli.common import check_output, features_of, note, open_data, report, training_data
from esmopt.estimators import ESMClassifier, ESMClassifierCV
from esmopt.estimators.classifier import RULES
from esmopt.experiments.evaluation import make_splits, score_answers
from esmopt.io import load, save
from esmopt.io.output import write_csv
from esmopt.io.schema import Schema
from esmopt.io.table import ReadOptions
from esmopt.metrics import DEFAULT_COST, DEFAULT_XI

_BATCH_ROWS = 20_000
_FEWEST_TO_HOLD_OUT = 4


def fit(arguments: Namespace) -> None:
    """Report on a held-out quarter of the rows, then fit on them all and save."""
    check_output(arguments.output, arguments.data)
    X, y, schema = training_data(arguments)
    classes, codes = check_labels(y, len(y))
    model = (
        ESMClassifierCV(n_jobs=arguments.jobs, progress=not arguments.quiet)
        if arguments.tune
        else ESMClassifier()
    )
    model.set_params(
        kernel=arguments.kernel or "auto",
        class_weight="balanced" if arguments.balanced else None,
        random_state=arguments.seed,
        **{rule: getattr(arguments, rule) for rule in RULES},
    )

    def talk(text: str) -> None:
        if not arguments.quiet and (arguments.tune or len(y) * len(classes) > 2000):
            note(text)

    counts = np.bincount(codes)
    scores, held_out = (
        None,
        f"No held-out report: a class has fewer than {_FEWEST_TO_HOLD_OUT} rows.",
    )
    if counts.min() >= _FEWEST_TO_HOLD_OUT:
        split = make_splits(X, y, 1, 0.75, arguments.seed)[0]
        talk(f"1/2 Fitting on {len(split.y_train):,} rows, for the held-out report")
        trial = clone(model).fit(split.X_train, split.y_train)
        scores = _scores(trial, split.X_test, split.y_test, arguments)
        held_out = f"On {scores['rows']:,} rows held out of a trial fit:\n{_describe(scores)}"
    talk(f"2/2 Fitting on all {len(y):,} rows")
    model.fit(X, y).schema_ = schema
    if schema.named:
        model.feature_names_in_ = np.array(schema.features, dtype=object)
    save(model, arguments.output)
    sizes = dict(zip(map(str, classes), counts.tolist(), strict=True))
    listed = ", ".join(f"{label} ({count:,})" for label, count in sizes.items())
    shape = f"{len(y):,} rows, {X.shape[1]:,} features."
    text = f"{shape} Label {schema.label}: {listed}.\n{held_out}\nSaved {arguments.output}"
    summary = {"rows": len(y), "features": X.shape[1], "label": schema.label, "classes": sizes}
    report(arguments, text, summary | {"held_out": scores, "model": arguments.output})


def predict(arguments: Namespace) -> None:
    """Write one row of CSV for each row of DATA."""
    check_output(arguments.output, arguments.data, arguments.model)
    model = load(arguments.model)
    schema = Schema.of(model)
    table = open_data(arguments, schema)
    X, column = features_of(table, schema), table.find(schema.id) if schema.id else None
    column = column if arguments.id is None else table.select(arguments.id)
    ids = None if column is None else table.texts(column)
    with (
        atomic_write(arguments.output)
        if arguments.output
        else nullcontext(sys.stdout.buffer) as stream
    ):
        for rows, frame in _answers(model, X, arguments):
            if column is not None and ids is not None:
                name = table.names[column] if arguments.id else str(schema.id)
                frame.insert(0, f"{name}_id" if name in frame else name, ids[rows])
            write_csv(frame, stream, header=rows.start == 0)


def evaluate(arguments: Namespace) -> None:
    """Score a model on labelled rows."""
    model = load(arguments.model)
    schema = Schema.of(model)
    table = open_data(arguments, schema)
    y = schema.labels_of(table, model.classes_, arguments.label)
    scores = _scores(model, features_of(table, schema), y, arguments)
    report(arguments, f"On {len(y):,} rows:\n{_describe(scores)}", scores)


def _answers(
    model: ESMClassifier, X: Floats, arguments: Namespace
) -> Iterator[tuple[slice, pd.DataFrame]]:
    names = getattr(model, "feature_names_in_", None)
    with ReadOptions(progress=not arguments.quiet).bar("predicting", len(X)) as bar:
        for start in range(0, len(X), _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            yield (
                rows,
                model.predict_frame(
                    X[rows] if names is None else pd.DataFrame(X[rows], columns=names)
                ),
            )
            bar.update(len(X[rows]))


def _scores(model: ESMClassifier, X: Floats, y: Labels, arguments: Namespace) -> dict[str, Any]:
    frame = pd.concat([part for _, part in _answers(model, X, arguments)])
    answers = np.ma.array(frame["prediction"].to_numpy(), mask=frame["rejected"].to_numpy())
    cost = DEFAULT_COST if model.reject_cost is None else model.reject_cost
    scores = score_answers(y, answers, frame["score"].to_numpy(), DEFAULT_XI, cost)
    outliers = float((frame["reason"] == "outlier").mean())
    return {"rows": len(y), **scores, "outliers": outliers, "xi": DEFAULT_XI, "reject_cost": cost}


def _describe(scores: dict[str, Any]) -> str:
    lines = {
        "rejected": f"{scores['R']:.1%} ({scores['outliers']:.1%} as outliers)",
        "accuracy on the rest": f"{scores['A']:.1%}" if scores["WC"] + scores["MC"] else "-",
        "accuracy if forced": f"{scores['accuracy']:.1%}",
        "Chow's cost": f"{scores['chow']:.3f} (a rejection costs {scores['reject_cost']:g})",
        "AURC": f"{scores['aurc']:.3f}",
    }
    return "\n".join(f"  {name:<22}{value}" for name, value in lines.items())
