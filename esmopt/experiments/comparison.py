"""Any set of variants × data sets × splits × parameters, as one table."""

import os
import time
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from esmopt import metrics
from esmopt.checks import check_number
from esmopt.errors import InputError, unknown_name
from esmopt.experiments.evaluation import Split, make_splits, score_answers
from esmopt.experiments.runner import Cell, Row, run_cells
from esmopt.formulations import Formulation, Variant
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.solution import Status
from esmopt.solvers import Solver
from esmopt.solvers import variants as all_variants
from esmopt.solvers.base import ADVICE

_LABELS = ["dataset", "split", "variant", "formulation", "size", "solver"]
_RESULTS = ["status", "objective", "gap", "seconds", "iterations", "sampled"]
_SCORES = [*metrics.RejectionScores._fields, "accuracy", "chow", "aurc"]


def compare(
    X: ArrayLike | None = None,
    y: ArrayLike | None = None,
    variants: Iterable[Variant | str] | Mapping[str, Any] | None = None,
    *,
    datasets: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    param_grid: Any = None,
    splits: Any = 1,
    train_size: float | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    xi: float = metrics.DEFAULT_XI,
    reject_cost: float = metrics.DEFAULT_COST,
    time_limit: float | None = 60.0,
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
        One data set. For several, pass `datasets`, a dict of (X, y) by name.
    variants : list or dict, optional
        Variants or labels such as ``"compact/box/bundle"``; all of :func:`variants` by default.
        A dict names them, and may also hold scikit-learn classifiers.
    param_grid : dict or list of dict, optional
        Values for keys such as ``formulation__c1`` or ``solver__max_iter``. A key applies to the
        entries that have it, and becomes a column.
    splits : int or splitter
        The number of stratified random splits, or a scikit-learn splitter.
    train_size : float, optional
        The training share of a random split. By default the paper's: 50%, or 30% from 1,000 rows.
    threshold : float
        The ε at which a variant rejects.
    xi, reject_cost : float
        The cost of a rejection in AR, and in Chow's cost.
    time_limit : float or None
        Seconds for each solver that has no limit of its own.
    n_jobs : int, optional
        Processes, as in joblib.
    scheduler : str, optional
        The address of a Dask scheduler to run on instead.
    cache : path, optional
        A folder in which each finished cell is saved. Calling again resumes from it.
    progress : bool, optional
        Show a progress bar; by default only on a terminal.
    random_state : int
        Seeds the splits.

    Returns
    -------
    DataFrame
        One row for each cell. If its `status` is a failure, a limit or a faulty ellipsoid,
        `reason` explains it. `gap` is the objective's relative distance from the lowest one of
        the same `model` on the same split: objectives of different models are not comparable.
    """
    if (X is None) != (y is None) or (X is None) == (datasets is None):
        raise InputError("Pass either X and y, or datasets={name: (X, y)}.")
    for name, value in {"threshold": threshold, "xi": xi, "reject_cost": reject_cost}.items():
        check_number(name, value)
    entries = _expand(_named(variants), param_grid, time_limit)
    cells = []
    sets: Mapping[str, tuple[Any, Any]] = {"data": (X, y)} if datasets is None else datasets
    for name, data in sets.items():
        parts = enumerate(make_splits(*data, splits, train_size, random_state))
        for (number, split), (labels, entry) in product(parts, entries):
            arguments = (entry, split, threshold, xi, reject_cost)
            cells.append(Cell({"dataset": name, "split": number} | labels, _run_entry, arguments))
    if not cells:
        raise InputError("There is nothing to compare. Pass at least one variant and one split.")
    table = run_cells(cells, n_jobs=n_jobs, scheduler=scheduler, cache=cache, progress=progress)
    tuned = [key for grid in ParameterGrid(param_grid or {}).param_grid for key in sorted(grid)]
    columns = [*_LABELS, *dict.fromkeys(tuned), *_RESULTS, *_SCORES, "reason", "model"]
    table = table.reindex(columns=columns).astype({"iterations": "Int64", "sampled": "boolean"})
    lowest = table.groupby(["dataset", "split", "model"], dropna=False)["objective"].transform(
        "min"
    )
    gap = (table["objective"] - lowest) / lowest.abs().clip(lower=1e-12)
    return table.assign(gap=gap, reason=table["reason"].fillna(""))


def _named(variants: Any) -> list[tuple[str, Any]]:
    variants = all_variants() if variants is None else variants
    variants = [variants] if isinstance(variants, str | Variant) else variants
    named = variants.items() if isinstance(variants, Mapping) else [(None, v) for v in variants]
    entries = [(name, v if hasattr(v, "predict") else Variant.resolve(v)) for name, v in named]
    return [(name or getattr(entry, "label", repr(entry)), entry) for name, entry in entries]


def _expand(
    named: list[tuple[str, Any]], param_grid: Any, time_limit: float | None
) -> list[tuple[Row, Any]]:
    """Return each entry at each point of the grid that concerns it, with its labels."""
    grid = list(ParameterGrid(param_grid or {}))
    known = {key for _, entry in named for key in entry.get_params()}

    def applies(key: str, entry: Any) -> bool:
        # A part that is None or a name has fields too, although it does not list them.
        outer, params = key.partition("__")[0], entry.get_params()
        return key in params or (outer in params and isinstance(params[outer], str | None))

    for key in {key for point in grid for key in point}:
        if not any(applies(key, entry) for _, entry in named):
            raise unknown_name("parameter", key, sorted(known))
    entries = []
    for name, entry in named:
        points = [{k: v for k, v in point.items() if applies(k, entry)} for point in grid]
        for point in {repr(point): point for point in points}.values():
            if isinstance(entry, Variant):
                entries.append(_vary(name, entry, point, time_limit))
            else:
                entries.append(({"variant": name} | point, clone(entry).set_params(**point)))
    return entries


def _vary(name: str, variant: Variant, point: Row, time_limit: float | None) -> tuple[Row, Any]:
    """Apply a grid point. The parts stay apart, so that an impossible pairing gets its own row."""
    parts = variant.get_params(deep=False)
    for key in sorted(point):
        outer, _, inner = key.partition("__")
        part = parts[outer]
        parts[outer] = part.replace(**{inner: point[key]}) if inner else _resolve(outer, point[key])
    formulation, solver = parts["formulation"], cast(Solver, parts["solver"])
    names = {"formulation": formulation.name, "size": formulation.size.name, "solver": solver.name}
    name = "/".join(names.values()) if name == variant.label else name
    solver = solver.replace(time_limit=solver.time_limit or time_limit)
    return {"variant": name} | point | names | {"model": repr(formulation)}, (formulation, solver)


def _resolve(kind: str, part: Any) -> Any:
    return (Solver if kind == "solver" else Formulation).resolve(part)


def _run_entry(entry: Any, split: Split, threshold: float, xi: float, cost: float) -> list[Row]:
    if isinstance(entry, tuple):
        solution = Variant(*entry).fit(split.X_train, split.y_train)
        separation = solution.separation(split.X_test)
        answers = metrics.answer_by_margin(solution.classes, separation, threshold)
        confidence, reason = np.abs(separation), ADVICE.get(solution.status, "")
        if solution.stop is Status.TIME_LIMIT:
            reason = f"It ran out of time after {entry[1].time_limit:g} s. {reason}".strip()
        row = {
            "status": str(solution.status),
            "objective": solution.objective,
            "seconds": solution.seconds,
            "iterations": solution.n_iter,
            "sampled": solution.sampled,
            "reason": reason,
        }
    else:
        began = time.perf_counter()
        fitted = clone(entry).fit(split.X_train, split.y_train)
        row = {"status": "fitted", "seconds": time.perf_counter() - began}
        answers = metrics.predict_or_reject(fitted, split.X_test)
        confidence = metrics.confidence_of(fitted, split.X_test)
    return [row | score_answers(split.y_test, answers, confidence, xi, cost)]
