"""Scores for training rows from models that did not see them."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from esmopt._typing import Floats, Integers, Mask
from esmopt.checks import check_count
from esmopt.errors import InputError, held_warnings
from esmopt.estimators.machine import Machine, Recipe, Rows, fit_path
from esmopt.estimators.outliers import OutlierGate
from esmopt.geometry.separation import Placement

Fold = tuple[Integers, Integers]

_MANY_ROWS = 5000
_MAX_HELD_OUT = 10_000


class HeldOut(NamedTuple):
    """Rows by index, with their placements and their radii in the outlier gate."""

    rows: Integers
    placement: Placement
    radii: Floats

    @classmethod
    def score(cls, machine: Machine, rows: Rows, fold: Fold) -> "HeldOut":
        """Score a fold's test rows with a machine fitted on its training rows."""
        train, test = fold
        gate = OutlierGate.around(rows.X[train], rows.weights[train])
        return cls(test, machine.place(rows.X[test]), gate.radii(rows.X[test]))

    @classmethod
    def join(cls, parts: Sequence["HeldOut"]) -> "HeldOut":
        """Pool several folds."""
        indices, placements, radii = zip(*parts, strict=True)
        pooled = Placement(*np.concatenate(placements, axis=1))
        return cls(np.concatenate(indices), pooled, np.concatenate(radii))


def set_aside(rows: Rows, share: float, rng: np.random.Generator) -> Mask:
    """Draw rows independently of their labels, but leave at least one of each class."""
    usable = rows.weights > 0
    chosen = usable & (rng.random(len(usable)) < share) if share else np.zeros_like(usable)
    for code in np.setdiff1d(rows.codes[chosen], rows.codes[usable & ~chosen]):
        chosen[np.argmax(chosen & (rows.codes == code))] = False
    return chosen


def unscored_rows(rows: Rows, folds: list[Fold]) -> Integers:
    """Return the rows of the classes that no fold holds out, which must be scored in sample."""
    scored = [code for _, test in folds for code in np.unique(rows.codes[test])]
    return np.flatnonzero(~np.isin(rows.codes, scored))


def make_folds(cv: Any, rows: Rows, kept: Integers, rng: np.random.Generator) -> list[Fold]:
    """Return the folds whose training part has every class.

    `kept` gives each row of the user's data its index in `rows`, or −1 if it was left out.
    """
    if isinstance(cv, numbers.Integral):
        check_count("cv", cv, 2)
        return _stratified_folds(int(cv), rows.codes, rng)
    codes = rows.codes[kept]
    folds = [
        (kept[train][kept[train] >= 0], kept[test][kept[test] >= 0])
        for train, test in check_cv(cv).split(rows.X[kept], codes)
    ]
    n_classes = rows.codes.max() + 1
    usable = [(a, b) for a, b in folds if len(b) and len(np.unique(rows.codes[a])) == n_classes]
    if not usable:
        raise InputError(
            "Every fold of cv trains on one class only, or lacks a class. "
            "Pass a number as cv, or a stratified or shuffled splitter."
        )
    return usable


def score_fold(recipes: Sequence[Recipe], rows: Rows, fold: Fold, seed: int) -> list[HeldOut]:
    """Fit a path of recipes on a fold, and score its test rows with each."""
    with held_warnings():
        path = fit_path(recipes, rows.take(fold[0]), seed)
        return [HeldOut.score(machine, rows, fold) for machine in path]


def _stratified_folds(n_folds: int, codes: Integers, rng: np.random.Generator) -> list[Fold]:
    """Deal each class out in turn. A class's only row is never held out; many rows get one fold."""
    order = rng.permutation(len(codes))
    order = order[np.argsort(codes[order], kind="stable")]
    order = order[np.bincount(codes)[codes[order]] > 1]
    many = len(codes) > _MANY_ROWS
    hands = max(n_folds, len(codes) // _MAX_HELD_OUT) if many else n_folds
    tests = [np.sort(order[hand::hands]) for hand in range(1 if many else hands)]
    return [(np.delete(np.arange(len(codes)), test), test) for test in tests if len(test)]
