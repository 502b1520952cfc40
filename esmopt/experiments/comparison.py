"""`compare`: every combination of variants, data sets, splits and parameters, as one table."""

import os
import time
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from esmopt import metrics
from esmopt._support.checks import check_number
from esmopt._support.docstrings import documented
from esmopt.errors import InputError, held_warnings
from esmopt.experiments.entries import RULES, Plan, Rule, certifiers, expand
from esmopt.experiments.evaluation import Split, make_splits, score_classifier, score_margins
from esmopt.experiments.runner import Case, Row, run_cases
from esmopt.formulations import Variant
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.solution import Status

_LABELS = ["dataset", "split", "variant", "formulation", "size", "solver"]
_RESULTS = ["status", "objective", "gap", "seconds", "iterations", "sampled"]
_SCORES = [*metrics.RejectionScores._fields, "accuracy", "chow", "aurc"]
_DETAILS = ["reason", "model", "lower_bound"]


@documented()
def compare(
    X: ArrayLike | None = None,
    y: ArrayLike | None = None,
    variants: Iterable[Variant | str] | Mapping[str, Any] | None = None,
    *,
    datasets: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    param_grid: Any = None,
    splits: Any = 1,
    train_size: float | None = None,
    rule: Rule = "separation",
    threshold: float = DEFAULT_THRESHOLD,
    xi: float = metrics.DEFAULT_XI,
    reject_cost: float = metrics.DEFAULT_COST,
    time_limit: float | None = 60.0,
    certify: bool = False,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    random_state: int = 0,
) -> pd.DataFrame:
    """Fit variants on training rows, and score them on held-out rows.

    Every variant is fitted on every split of every data set, at every point of `param_grid`. Pass
    the result to :func:`summarize` for a table of means, ranks and tests.

    Parameters
    ----------
    X : array of shape (rows, columns)
        The rows of one data set. For several data sets, pass `datasets` instead.
    y : array of shape (rows,)
        Their labels, of two classes.
    variants : list or dict, optional
        A list of :class:`Variant` objects or of labels such as ``"compact/box/bundle"``. The
        default is all of :func:`variants`. A dict gives each a name, and may also hold scikit-learn
        classifiers.
    param_grid : dict or list of dict, optional
        Lists of values for keys such as ``formulation__loss``, ``solver__max_iter``, ``rule`` or
        ``threshold``, as for ``GridSearchCV``. A key applies to the variants that have that
        parameter, and becomes a column of the result.
    splits : int or splitter
        The number of stratified random splits, or a scikit-learn splitter.
    train_size : float, optional
        The fraction of the rows that a random split trains on. The default is the paper's: 50%, or
        30% for 1,000 rows or more.
    rule : {"separation", "clearance"} or callable
        The score by which a variant classifies: :meth:`Solution.separation` (the paper's r),
        :meth:`Solution.clearance`, or your own ``rule(solution, Z)``. A positive score predicts the
        class that sorts last.
    threshold : float
        A variant rejects a row if its score is 0, or is below this in absolute value: the paper's
        ε.
    xi : float
        The cost of a rejection in the column `AR` = WC − xi · R.
    reject_cost : float
        The cost of a rejection in the column `chow` = MC + reject_cost · R.
    time_limit : float or None
        The time limit in seconds for each solver that has none of its own.
    certify : bool
        Also run :class:`GlobalSolver` on each formulation that it supports, and measure `gap` from
        the proven lower bound wherever there is one.
    datasets : dict
        Several data sets, as ``{name: (X, y)}``, in place of `X` and `y`.

    Returns
    -------
    DataFrame
        One row for each fit, with these main columns:

        - `status`, `reason`: the solution's status, or why the fit failed.
        - `objective`, `gap`: the objective, and its relative distance from the lowest one for the
          same `model` and split. Objectives of different models are not comparable.
        - `WC`, `MC`, `R`: the fractions of test rows that are right, wrong and rejected.
        - `A`, `accuracy`: the accuracy on the accepted rows, and on all rows with none rejected.
        - `AR`, `chow`, `aurc`: the other scores of :mod:`esmopt.metrics`.

    Examples
    --------
    >>> from esmopt import datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> table = compare(X, y, ["compact/box/smooth", "compact/logdet/smooth"], splits=1)
    >>> table["status"].tolist()
    ['converged', 'converged']
    """
    if (X is None) != (y is None) or (X is None) == (datasets is None):
        raise InputError("Pass either X and y, or datasets={name: (X, y)}.")
    for name, value in {"threshold": threshold, "xi": xi, "reject_cost": reject_cost}.items():
        check_number(name, value)
    entries = expand(variants, param_grid, time_limit, {"rule": rule, "threshold": threshold})
    entries += certifiers(entries, time_limit) if certify else []
    cases = []
    sets: Mapping[str, tuple[Any, Any]] = {"data": (X, y)} if datasets is None else datasets
    for name, data in sets.items():
        parts = enumerate(make_splits(*data, splits, train_size, random_state))
        for (number, split), (labels, entry) in product(parts, entries):
            arguments = (entry, split, xi, reject_cost)
            cases.append(Case({"dataset": name, "split": number} | labels, _run_entry, arguments))
    if not cases:
        raise InputError("There is nothing to compare. Pass at least one variant and one split.")
    table = run_cases(cases, n_jobs=n_jobs, scheduler=scheduler, cache=cache, progress=progress)
    return _arranged(table, param_grid, certify)


def _arranged(table: pd.DataFrame, param_grid: Any, certify: bool) -> pd.DataFrame:
    """Order the columns, and compute each objective's gap from the lowest of its model."""
    tuned = [key for grid in ParameterGrid(param_grid or {}).param_grid for key in sorted(grid)]
    columns = [*_LABELS, *dict.fromkeys(tuned), *_RESULTS, *_SCORES, *_DETAILS]
    types = {"iterations": "Int64", "sampled": "boolean", "lower_bound": float}
    table = table.reindex(columns=columns).astype(types)
    alike = table.groupby(["dataset", "split", "model"], dropna=False)
    lowest = alike["objective"].transform("min")
    if certify:
        table["lower_bound"] = alike["lower_bound"].transform("max")
        lowest = table["lower_bound"].fillna(lowest)
    gap = (table["objective"] - lowest) / lowest.abs().clip(lower=1e-12)
    return table.assign(gap=gap, reason=table["reason"].fillna(""))


def _run_entry(entry: Any, split: Split, xi: float, cost: float) -> list[Row]:
    if not isinstance(entry, Plan):
        began = time.perf_counter()
        fitted = clone(entry).fit(split.X_train, split.y_train)
        row: Row = {"status": "fitted", "seconds": time.perf_counter() - began}
        return [row | score_classifier(fitted, split.X_test, split.y_test, xi, cost)]
    with held_warnings() as held:
        solution = entry.formulation.solve(entry.solver, split.X_train, split.y_train)
    reasons = list(map(str, held))
    if solution.stop is Status.TIME_LIMIT:
        reasons.insert(0, f"It ran out of time after {entry.solver.time_limit:g} s.")
    rule = entry.rule if callable(entry.rule) else RULES[entry.rule]
    scores = np.asarray(rule(solution, split.X_test), dtype=float)
    if scores.shape != split.y_test.shape or np.isnan(scores).any():
        raise InputError("The rule must return one number, and no NaN, for each row.")
    row = {
        "status": str(solution.status),
        "objective": solution.objective,
        "lower_bound": solution.lower_bound,
        "seconds": solution.seconds,
        "iterations": solution.n_iter,
        "sampled": solution.sampled,
        "reason": " ".join(reasons),
    }
    return [row | score_margins(split.y_test, solution.classes, scores, entry.threshold, xi, cost)]
