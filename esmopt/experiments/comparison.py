"""`compare`: every combination of variants, data sets, splits and parameters, as one table."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from esmopt import metrics
from esmopt._support.docstrings import documented
from esmopt.errors import InputError
from esmopt.experiments.cells import expand, named_entries
from esmopt.experiments.judging import Judge, checked_scorers
from esmopt.experiments.study import COLUMNS, Study, splits_of
from esmopt.formulations import Variant
from esmopt.selection.rules import Rule, Threshold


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
    rule: Rule | None = None,
    threshold: Threshold | None = None,
    xi: float = metrics.DEFAULT_XI,
    reject_cost: float = metrics.DEFAULT_COST,
    time_limit: float | None = 60.0,
    certify: bool = False,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    random_state: int = 0,
    tune: Any = None,
    tune_by: str = "aurc",
    folds: Any = 3,
    scoring: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    reject: str = "own",
    multi_class: str = "auto",
) -> pd.DataFrame:
    """Fit variants on training rows, and score them on held-out rows.

    Every variant is fitted on every split of every data set, at every point of `param_grid`. With
    `tune`, each first chooses its settings inside the training rows. Pass the result to
    :func:`summarize` for a table of means, ranks and tests.

    Parameters
    ----------
    X : array of shape (rows, columns)
        The rows of one data set. For several data sets, pass `datasets` instead.
    y : array of shape (rows,)
        Their labels, of two classes or more.
    variants : list or dict, optional
        A list of :class:`Variant` objects or of labels such as ``"compact/box/bundle"``. The
        default is all of :func:`variants`. A dict gives each a name, and may also hold scikit-learn
        classifiers.
    param_grid : dict or list of dict, optional
        Lists of values for keys such as ``formulation__loss``, ``solver__max_iter``, ``rule``,
        ``threshold`` or ``multi_class``, as for ``GridSearchCV``. A key applies to the variants
        that have that parameter, and becomes a column of the result. Each point gets its own row.
    splits : int or splitter
        The number of stratified random splits, or a scikit-learn splitter.
    train_size : float, optional
        The fraction of the rows that a random split trains on. The default is the paper's: 50%, or
        30% for 1,000 rows or more.
    rule : {"auto", "separation", "clearance"}, callable or None
        The score by which a variant classifies, as in :class:`VariantClassifier`. "auto" gives each
        formulation the one that suits it. None is the paper's r on two classes, and else "auto".
    threshold : float, "auto" or None
        A variant rejects a row if its best class leads by less than this, as in
        :class:`VariantClassifier`: the paper's ε.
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
    tune : dict, "auto", list or None
        Lists of values to choose from by cross-validation, with keys as in `param_grid`. "auto"
        gives each formulation a grid over its kernel's width and the weights that you left alone,
        which grows past an edge while the score clearly improves. Your own lists do not grow.
        A list, such as ``["auto", {"svc__C": [1, 10]}]``, offers the settings of all its items.
    tune_by : str
        The column by which to choose: a score such as "aurc" or "chow", or a key of `scoring`.
    folds : int or splitter
        The folds of the training rows, for tuning and for any calibration.
    scoring : dict or None
        More columns, as ``{name: scorer}``. A scorer is one of scikit-learn's, or its name.
    groups : array, dict or None
        A group for each row, or such an array for each data set. No split or fold divides a group.
    sample_weight : array, dict or None
        A weight for each row, or such an array for each data set. Fits and scores both use it.
    reject : {"own", "chow"}
        With "own", each entry rejects as it does itself, if at all. With "chow", every entry
        rejects a row if no class has a probability of 1 − `reject_cost`. An entry that has no
        probabilities is calibrated on the folds, as in :class:`RejectingClassifier`.
    multi_class : {"auto", "joint", "ovo"}
        One ellipsoid between all classes, or one for each pair, as in :class:`VariantClassifier`.
        With several ellipsoids, a row has their worst status and the sums of their objectives and
        bounds.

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
        - `chosen`: the settings that tuning chose. `reason` says if one is on the edge of its grid.
        - `seconds`, `cpu_seconds`: the wall time and the processor time of the search and the fit.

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
    judge = Judge(xi, reject_cost, reject, checked_scorers(scoring, COLUMNS))
    entries = named_entries(variants, rule, threshold, time_limit, multi_class)
    cells = expand(entries, param_grid, time_limit)
    study = Study(cells, judge, tune, tune_by, folds, random_state, certify, time_limit)
    sets: Mapping[str, tuple[Any, Any]] = {"data": (X, y)} if datasets is None else datasets
    parts = splits_of(sets, splits, train_size, random_state, sample_weight, groups)
    return study.run(parts, n_jobs=n_jobs, scheduler=scheduler, cache=cache, progress=progress)
