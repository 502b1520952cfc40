"""`reproduce`: the paper's experiment, with esmopt's classifiers and tuned baselines added."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from esmopt import metrics
from esmopt._support.checks import check_choice
from esmopt._support.docstrings import documented
from esmopt._typing import Floats, Labels
from esmopt.experiments import baselines
from esmopt.experiments.evaluation import Split, make_splits, score_answers
from esmopt.experiments.grids import described
from esmopt.experiments.paper_methods import (
    COSTS,
    EFFORTS,
    SVM_KERNELS,
    kernel_esm,
    paper_esm,
    paper_svm,
)
from esmopt.experiments.runner import Case, Row, run_cases

_FIVE = list(metrics.RejectionScores._fields)
_TUNED_FOR_AR = "ESMClassifierCV (AR)"


def _esm_classifier(X: Floats, y: Labels, n_folds: int, **options: Any) -> Any:
    from esmopt.tabular import ESMClassifierCV

    return ESMClassifierCV(cv=n_folds, **options).fit(X, y)


_CALIBRATED = {
    "ESMClassifierCV": _esm_classifier,
    "calibrated SVC": baselines.calibrated_svc,
    "logistic regression": baselines.logistic_regression,
    "gradient boosting": baselines.gradient_boosting,
}


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """The results of :func:`reproduce`. Print it for the report, or pass it to `summarize`.

    Attributes
    ----------
    results : DataFrame
        One row for each data set, split, method and rejection cost ξ. `chow` is MC + ξ·R.
    published : DataFrame or None
        The paper's figures, if they were given.
    """

    results: pd.DataFrame
    published: pd.DataFrame | None

    @property
    def table(self) -> pd.DataFrame:
        """The means over splits, with AR's standard deviation and the published figures."""
        keys, scores = ["dataset", "xi", "method"], [*_FIVE, "accuracy", "chow", "aurc"]
        groups = self.results.reindex(columns=keys + scores).groupby(keys, sort=False)
        table = groups.mean().assign(AR_sd=groups["AR"].std()).reset_index()
        published = pd.DataFrame(columns=keys + _FIVE) if self.published is None else self.published
        published = published.astype(dict.fromkeys(["xi", *_FIVE], float))
        return table.merge(published, "left", on=keys, suffixes=("", "_published"))

    def __repr__(self) -> str:
        table, published = self.table, [f"{score}_published" for score in _FIVE]
        is_calibrated = table["method"].isin(_CALIBRATED)
        paper = table[~is_calibrated].set_index(["xi", "dataset", "method"])
        paper = paper.sort_index(level=[0, 1], sort_remaining=False)
        paper = paper[["AR", "AR_sd", *_FIVE[1:], *published]]
        paper.columns = [name.replace("_published", "*") for name in paper.columns]
        costs = table.pivot_table("chow", "method", "xi", sort=False).add_prefix("Chow ")
        forced = table[table["xi"] == COSTS[0]].groupby("method", sort=False)[["accuracy", "aurc"]]
        sections = {
            "The paper's scores (* as published)": paper,
            "Means over the data sets": paper.groupby(["xi", "method"], sort=False).mean(),
            "Chow's cost at each ξ, forced accuracy and AURC": costs.join(forced.mean()),
        }
        if "reason" in self.results:
            failed = self.results.dropna(subset="reason").set_index(["dataset", "split", "method"])
            sections["Failed, and missing from the means"] = failed[["reason"]]
        return "\n\n".join(
            f"{title}\n{frame.to_string(na_rep='-', float_format='{:.3f}'.format)}"
            for title, frame in sections.items()
        )


@documented()
def reproduce(
    datasets: Mapping[str, tuple[ArrayLike, ArrayLike]],
    published: pd.DataFrame | None = None,
    *,
    effort: str = "hour",
    n_jobs: int | None = None,
    scheduler: str | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    random_state: int = 0,
) -> Reproduction:
    """Repeat the main experiment of "The Ellipsoidal Separation Machine".

    It runs the paper's ESM and its three SVMs, and also the proven kernel ESM,
    :class:`~esmopt.ESMClassifierCV` and three calibrated baselines. Every method is tuned by
    cross-validation on the training rows only.

    Parameters
    ----------
    datasets : dict
        The data sets, as ``{name: (X, y)}``. :func:`esmopt.datasets.load` gives the paper's.
    published : DataFrame, optional
        The paper's results, to show beside these. :func:`esmopt.datasets.load_published` reads
        them.
    effort : {"quick", "hour", "full"}
        The number of splits and the size of the grids. On the paper's 16 sets, "quick" and "hour"
        take minutes. "full" has the paper's own grids, and needs a cluster.

    Returns
    -------
    Reproduction
    """
    check_choice("effort", effort, EFFORTS)
    level = EFFORTS[effort]
    n_folds = 2 if effort == "quick" else 5
    methods: dict[str, tuple[Any, ...]] = {"ESM": (paper_esm, level)}
    methods |= {name: (paper_svm, level, kernel) for name, kernel in SVM_KERNELS.items()}
    methods |= {"kernel ESM": (kernel_esm, level)}
    methods |= {_TUNED_FOR_AR: (_tuned_for_ar, n_folds)}
    methods |= {name: (_with_chow_rule, fit, n_folds) for name, fit in _CALIBRATED.items()}
    cases = [
        Case({"dataset": name, "split": number, "method": method}, function, (split, *arguments))
        for name, (X, y) in datasets.items()
        for number, split in enumerate(make_splits(X, y, level.n_splits, None, random_state))
        for method, (function, *arguments) in methods.items()
    ]
    results = run_cases(cases, n_jobs=n_jobs, scheduler=scheduler, cache=cache, progress=progress)
    return Reproduction(results, published)


def _tuned_for_ar(split: Split, n_folds: int) -> list[Row]:
    # AR is highest with no rejections at any ξ, so one search serves all three.
    model = _esm_classifier(
        split.X_train, split.y_train, n_folds, scoring="ar", outlier_margin=None
    )
    answers, confidence = model.predict_or_reject(split.X_test), model.confidence(split.X_test)
    return _rows(model, split, dict.fromkeys(COSTS, answers), confidence)


def _with_chow_rule(split: Split, fit: Callable[..., Any], n_folds: int) -> list[Row]:
    model = fit(split.X_train, split.y_train, n_folds)
    predictions = model.predict(split.X_test)
    confidence = metrics.confidence_of(model, split.X_test)
    answers = {xi: np.ma.array(predictions, mask=confidence < 1 - xi) for xi in COSTS}
    return _rows(model, split, answers, confidence)


def _rows(model: Any, split: Split, answers: dict[float, Any], confidence: Floats) -> list[Row]:
    """Score the answers at each ξ, and name the settings that the classifier's own search chose."""
    chosen = described(
        {key.rpartition("__")[2]: value for key, value in model.best_params_.items()}
    )
    return [
        {"xi": xi, **score_answers(split.y_test, own, confidence, xi, xi), "chosen": chosen}
        for xi, own in answers.items()
    ]
