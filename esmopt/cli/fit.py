"""The command that makes a model file."""

import re
import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from esmopt._typing import Floats, Integers, Labels
from esmopt.cli.common import check_output, report
from esmopt.cli.data import Data, training_data
from esmopt.cli.messages import note
from esmopt.cli.reports import (
    describe_columns,
    describe_proof,
    describe_scores,
    proof_of,
    score_rows,
)
from esmopt.errors import ColumnWarning, RejectionWarning, held_warnings
from esmopt.formulations import MidpointFormulation
from esmopt.io import save
from esmopt.parts.kernels import Kernel
from esmopt.parts.norms import NuclearNorm
from esmopt.selection.folds import find_families, stratified_folds
from esmopt.tabular import ESMClassifier, ESMClassifierCV
from esmopt.tabular.classifier import check_parameters
from esmopt.tabular.encoding import Encoder
from esmopt.tabular.prediction import fitted_model
from esmopt.tabular.settings import POLICIES

_TRIAL_FOLDS = 4


def fit(arguments: Namespace) -> None:
    """Report on the held-out rows of a trial fit, then fit on all rows and save."""
    check_output(arguments.output, arguments.data)
    # A wrong option is refused before a long file is read.
    check_parameters(_unfitted(arguments))
    data = training_data(arguments)
    groups = None
    if arguments.groups is not None:
        groups = data.table.texts(data.table.select(arguments.groups))[data.rows]
    fitter = _Fitter(arguments, data, groups, set())
    scores = fitter.trial(*data.encoder(arguments.missing))
    model = fitter.fit(slice(None), "2/2", data.kinds)
    model.schema_ = data.schema
    if not data.schema.named:
        del model.feature_names_in_
    save(model, arguments.output)
    _report(arguments, data, model, scores)


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Fits of the classifier that the options describe, on some of a file's rows."""

    arguments: Namespace
    data: Data
    groups: Labels | None
    said: set[str]

    def fit(self, rows: Integers | slice, step: str, kinds: dict[str, str]) -> ESMClassifier:
        """Fit on some rows, with the columns of these `kinds`."""
        X, y = self.data.X.iloc[rows], self.data.y[rows]
        weights = self.data.table.weights
        weights = None if weights is None else weights[self.data.rows][rows]
        is_long = self.arguments.tune or len(self.data.y) * len(np.unique(y)) > 2000
        if is_long and not self.arguments.quiet:
            note(f"{step} Fitting on {len(y):,} rows")
        model = _unfitted(self.arguments).set_params(columns=kinds or None)
        with held_warnings() as held:
            model.fit(X, y, weights, groups=None if self.groups is None else self.groups[rows])
        for text in dict.fromkeys(_restated(w) for w in held if not isinstance(w, ColumnWarning)):
            # The trial fit and the final one often have the same fault, with other figures.
            if (kind := re.sub(r"[0-9.,]+", "", text)) not in self.said:
                warnings.warn(text, stacklevel=1)
            self.said.add(kind)
        return model

    def trial(self, encoder: Encoder, cells: Floats) -> dict[str, Any] | None:
        """Return the scores on rows that a fit did not see, or None if there are too few."""
        _, codes, counts = np.unique(self.data.y, return_inverse=True, return_counts=True)
        rng = np.random.default_rng(self.arguments.seed)
        folds = stratified_folds(_TRIAL_FOLDS, codes, find_families(cells, self.groups), rng)
        if np.sum(counts >= _TRIAL_FOLDS) < 2 or not folds:
            return None
        train, test = folds[0]
        # It must read the columns as the final fit does, whatever its share of the rows shows.
        model = self.fit(train, "1/2", {column.name: column.kind for column in encoder.columns})
        with held_warnings():
            stages = fitted_model(model)
            answers = stages.answer(stages.encoder.read(self.data.X.iloc[test]))
        return score_rows(model, answers, self.data.y[test])


def _restated(warning: Warning) -> str:
    """Replace a solver's advice, which names weights that this command has no option for."""
    if isinstance(warning, RejectionWarning):
        return str(warning)
    return f"{str(warning).partition('. ')[0]}. Try another --kernel, or --tune."


def _unfitted(arguments: Namespace) -> ESMClassifier:
    model = ESMClassifierCV(n_jobs=arguments.jobs) if arguments.tune else ESMClassifier()
    if arguments.proven:
        kernel = Kernel.resolve(arguments.kernel or "learned")
        model.set_params(
            formulation=MidpointFormulation(kernel=kernel, norm=NuclearNorm()), multi_class="auto"
        )
    else:
        model.set_params(kernel=arguments.kernel or "auto")
    return model.set_params(
        class_weight="balanced" if arguments.balanced else None,
        missing_values=arguments.missing or None,
        progress=False if arguments.quiet else arguments.tune or None,
        random_state=arguments.seed,
        **{
            name: getattr(arguments, name)
            for name in (*POLICIES, "outlier_rate", "confidence_level")
        },
    )


def _report(
    arguments: Namespace, data: Data, model: ESMClassifier, scores: dict[str, Any] | None
) -> None:
    columns = model.columns_.assign(importance=getattr(model, "feature_importances_", np.nan))
    n_used, label = int(np.sum(columns["kind"] != "drop")), data.schema.label
    classes, counts = np.unique(data.y, return_counts=True)
    sizes = dict(zip(map(str, classes), counts.tolist(), strict=True))
    listed = ", ".join(f"{name} ({count:,})" for name, count in sizes.items())
    held_out = f"No held-out report, which needs two classes of {_TRIAL_FOLDS} rows or more."
    if scores is not None:
        held_out = f"On {scores['rows']:,} rows held out of a trial fit:\n{describe_scores(scores)}"
    proof = proof_of(model.solutions_) if arguments.proven else None
    lines = [
        f"{len(data.y):,} rows, {n_used:,} features. Label {label}: {listed}.",
        describe_columns(columns),
        held_out,
        *([describe_proof(proof)] if proof else []),
        f"Saved {arguments.output}",
    ]
    summary = {
        "rows": len(data.y),
        "features": n_used,
        "label": label,
        "id": data.schema.id,
        "classes": sizes,
        "columns": columns,
        "held_out": scores,
        "model": arguments.output,
    }
    report(arguments, "\n".join(lines), summary | ({"proof": proof} if proof else {}))
