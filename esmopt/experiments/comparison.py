"""Any set of variants × data sets × splits × parameters, as one table."""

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

    Parameters
    ----------
    X, y : arrays
        One data set: its rows and their two labels.
    variants : list or dict, optional
        Variants or labels such as ``"compact/box/bundle"``; all of :func:`variants` by default.
        A dict names them, and may also hold scikit-learn classifiers.
    param_grid : dict or list of dict, optional
        Values for keys such as ``formulation__loss``, ``solver__max_iter``, ``rule`` or
        ``threshold``. A key applies to the entries that have it, and becomes a column.
    splits : int or splitter
        The number of stratified random splits, or a scikit-learn splitter.
    train_size : float, optional
        The training share of a random split. By default the paper's: 50%, or 30% from 1,000 rows.
    rule : {"separation", "clearance"} or callable
        How a variant scores rows: by the paper's r, by :meth:`Solution.clearance`, or by
        ``rule(solution, Z)``. A positive score stands for the later class.
    threshold : float
        The ε: a variant rejects a score that is nearer 0 than this, or is 0.
    xi, reject_cost : float
        The cost of a rejection in AR, and in Chow's cost.
    time_limit : float or None
        Seconds for each solver that has no limit of its own.
    certify : bool
        Add a row of :class:`GlobalSolver` for each model that it takes, and measure `gap` from
        its lower bound wherever there is one.
    datasets : dict
        Several (X, y) by name, in place of `X` and `y`.

    Returns
    -------
    DataFrame
        One row for each case. If its `status` is a failure, a limit or a faulty ellipsoid,
        `reason` explains it. `gap` is the objective's relative distance from the lowest one of
        the same `model` on the same split: objectives of different models are not comparable.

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
    """Put the columns in order, and measure each objective against the lowest of its model."""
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
