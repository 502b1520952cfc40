"""From the cells of a comparison to its cases, and from their rows to one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from esmopt._support.checks import check_choice, check_count
from esmopt._support.names import is_same
from esmopt.errors import IncompatibleError, InputError
from esmopt.experiments.cells import Cell, certifiers
from esmopt.experiments.entries import DECIDING, Plan, check_keys
from esmopt.experiments.evaluation import Split, make_splits
from esmopt.experiments.grids import Grids, checked_tune, fields_set, grids_for
from esmopt.experiments.judging import SCORES, Judge
from esmopt.experiments.runner import Case, Row, run_cases
from esmopt.experiments.trial import Tuning, run_entry
from esmopt.experiments.tuning import fit_key

_LABELS = ("dataset", "split", "variant", "formulation", "size", "solver")
_RESULTS = ("status", "objective", "gap", "seconds", "cpu_seconds", "iterations", "sampled")
_DETAILS = ("reason", "model", "lower_bound", "chosen", "rejects")
COLUMNS = (*_LABELS, *_RESULTS, *SCORES, *_DETAILS)
"""The columns of every table. The grid's come before `status`, and further scores after `aurc`."""

Parts = list[tuple[Row, Split]]


def splits_of(
    sets: Mapping[str, tuple[Any, Any]],
    splits: Any,
    train_size: float | None,
    seed: int,
    sample_weight: Any = None,
    groups: Any = None,
) -> Parts:
    """Return each split of each data set, with its labels."""
    for name, given in {"sample_weight": sample_weight, "groups": groups}.items():
        for key in given.keys() - sets.keys() if isinstance(given, Mapping) else ():
            raise InputError(f"{name} has the key {key!r}, which is not the name of a data set.")
    parts = []
    for name, (X, y) in sets.items():
        own = (g.get(name) if isinstance(g, Mapping) else g for g in (sample_weight, groups))
        found = make_splits(X, y, splits, train_size, seed, *own)
        parts += [({"dataset": name, "split": n}, split) for n, split in enumerate(found)]
    return parts


@dataclass
class Study:
    """The cells of a comparison, and how to tune and judge them.

    With `keeps_own`, a grid leaves alone the fields that a cell's formulation has set.
    """

    cells: list[Cell]
    judge: Judge
    tune: Any
    tune_by: str
    folds: Any
    seed: int
    certify: bool = False
    time_limit: float | None = None
    keeps_own: bool = False

    def __post_init__(self) -> None:
        self.tune = checked_tune(self.tune)
        check_choice("score to tune by", self.tune_by, (*SCORES, *self.judge.scorers))
        if isinstance(self.folds, int | np.integer):
            check_count("folds", self.folds, 2)
        elif not hasattr(self.folds, "split"):
            raise InputError(f"folds must be a number or a splitter, not {self.folds!r:.60}.")

    def run(self, parts: Parts, **running: Any) -> pd.DataFrame:
        """Return the table, with a row for each split and cell."""
        if not (parts and self.cells):
            raise InputError(
                "There is nothing to compare. Pass at least one variant and one split."
            )
        self._check_tune(parts[0][1])
        # A tuned model is known only after its search, which then proves the bound itself.
        fixed = [cell for cell in self.cells if not any(self._grids(cell, parts[0][1]))]
        cells = self.cells + (certifiers(fixed, self.time_limit) if self.certify else [])
        groups = _sharing_a_fit(cells)
        cases = [self._case([cells[n] for n in group], *part) for part in parts for group in groups]
        table = run_cases(cases, **running)
        within = np.argsort([number for group in groups for number in group])
        table = table.iloc[np.add.outer(len(cells) * np.arange(len(parts)), within).ravel()]
        return self._arranged(table.reset_index(drop=True), cells)

    def _taken(self, cell: Cell) -> frozenset[str]:
        is_kept = self.keeps_own and isinstance(cell.entry, Plan)
        own = fields_set(cell.entry.formulation) if is_kept else ()
        return frozenset([*cell.point, *(f"formulation__{name}" for name in own)])

    def _grids(self, cell: Cell, split: Split) -> Grids:
        return grids_for(cell.entry, self.tune, self._taken(cell), split.train)

    def _check_tune(self, split: Split) -> None:
        """Raise before any fit if a key is unknown or also a factor, or if a value is invalid."""
        grids = [grid for grid in self.tune if not is_same(grid, "auto")]
        wanted = {key for grid in grids for key in grid}
        for key in sorted(wanted & {key for cell in self.cells for key in cell.point}):
            raise InputError(f"{key!r} is in both param_grid and tune. Keep it in one of them.")
        used = (grids_for(cell.entry, grids, set(), split.train).given for cell in self.cells)
        keys = {key for settings in used for setting in settings for key in setting}
        check_keys(wanted, keys, [cell.entry for cell in self.cells])

    def _case(self, group: list[Cell], labels: Row, split: Split) -> Case:
        first, each = group[0], tuple(cell.labels for cell in group)
        if first.refusal:
            return Case(labels, _refuse, (first.refusal,), each)
        is_plan = isinstance(first.entry, Plan)
        decisions = [{k: v for k, v in c.point.items() if is_plan and k in DECIDING} for c in group]
        is_certifier = not any(first is cell for cell in self.cells)
        grids, taken = [] if is_certifier else self.tune, self._taken(first)
        tuning = Tuning(grids, taken, self.tune_by, self.folds, self.seed, self.certify)
        return Case(labels, run_entry, (first.entry, decisions, split, self.judge, tuning), each)

    def _arranged(self, table: pd.DataFrame, cells: list[Cell]) -> pd.DataFrame:
        """Order the columns, and compute each objective's gap from the lowest of its model."""
        factors = dict.fromkeys(key for cell in cells for key in cell.point if key not in _LABELS)
        columns = [*_LABELS, *factors, *_RESULTS, *SCORES, *self.judge.scorers, *_DETAILS]
        if "tuned" in table:
            is_tuned = table["tuned"].fillna("") != ""
            table["model"] = table["model"].where(
                ~is_tuned, table["model"] + " with " + table["tuned"]
            )
        if "is_joint" in table:
            # The sum over the pairs of classes is the objective of another problem.
            table["model"] += np.where(table["is_joint"].eq(True), ", one ellipsoid", "")
        types = {"iterations": "Int64", "sampled": "boolean", "lower_bound": float}
        table = table.reindex(columns=columns).astype(types)
        for key in factors:
            # A value of None must stay apart from NaN, which marks a key that does not apply.
            values = [cell.labels.get(key, np.nan) for cell in cells] * (len(table) // len(cells))
            if any(value is None for value in values):
                table[key] = pd.Series(values, dtype=object)
        alike = table.groupby(["dataset", "split", "model"], dropna=False)
        lowest = alike["objective"].transform("min")
        if self.certify:
            table["lower_bound"] = alike["lower_bound"].transform("max")
            lowest = table["lower_bound"].fillna(lowest)
        gap = (table["objective"] - lowest) / lowest.abs().clip(lower=1e-12)
        texts = {
            name: table[name].astype(object).fillna("").astype(str) for name in ("reason", "chosen")
        }
        return table.assign(gap=gap, **texts)


def _sharing_a_fit(cells: list[Cell]) -> list[list[int]]:
    """Return the cells' numbers, in groups that differ only in a variant's rule or threshold."""
    groups: list[tuple[Any, list[int]]] = []
    for number, (labels, entry, point, refusal) in enumerate(cells):
        fit = (*entry[:2], entry.multi_class) if isinstance(entry, Plan) and not refusal else number
        key = labels["variant"], fit_key(entry, point), fit
        if not (same := [members for other, members in groups if is_same(other, key)]):
            groups.append((key, []))
        (same[0] if same else groups[-1][1]).append(number)
    return [members for _, members in groups]


def _refuse(reason: str) -> list[Row]:
    raise IncompatibleError(reason)
