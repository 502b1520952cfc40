"""The cross-validation folds. A *family* is a set of rows that must be held out together.

It is a group of the user's, together with any rows that are identical to its rows.
"""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import check_cv
from sklearn.preprocessing import normalize

from esmopt._support.checks import check_count, check_rows
from esmopt._support.rows import Fold, LabelledRows
from esmopt._support.sparse_rows import SparseRows, count_nonzero, distinct_rows, squared_lengths
from esmopt._typing import Floats, Integers, Mask
from esmopt.errors import InputError

_MANY_ROWS = 5000
"""Above this many rows, one fold is enough to calibrate on."""

MAX_HELD_OUT = 10_000
"""The most rows that this one fold holds out."""

_RAREST_WORD = 2
"""A word of more texts than this is seldom unknown to a fold."""

_FEW_VALUES = 20
"""A column with more distinct values than this is a measurement, so identical rows are copies."""


def find_families(cells: Floats, groups: Any, used: Integers | slice = slice(None)) -> Integers:
    """Return the family number of each `used` row, and −1 for the other rows."""
    links = []
    if groups is not None:
        names = np.asarray(groups, dtype=object)
        if names.shape != (len(cells),):
            raise InputError(
                f"There are {len(cells)} rows but groups has shape {names.shape}. "
                "Pass one group for each row."
            )
        links.append(pd.factorize(names[used])[0])
        if links[0].min() < 0:
            row = np.arange(len(cells))[used][links[0].argmin()]
            raise InputError(f"groups is missing at row {row}. Give it a group.")
    families, cells = np.full(len(cells), -1), cells[used]
    copies = np.arange(n := len(cells))
    if isinstance(cells, SparseRows):
        copies = pd.factorize(distinct_rows(cells)[1])[0]
    elif not _repeats_naturally(cells):
        frame = pd.DataFrame(cells, copy=False)
        copies = pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
    # Each row is an edge from its group to its set of copies.
    graph = sparse.coo_array(
        (np.ones(n), (links[0] if links else copies, copies + n)), (2 * n, 2 * n)
    )
    families[used] = pd.factorize(connected_components(graph, directed=False)[1][copies + n])[0]
    return families


def _repeats_naturally(cells: Floats) -> bool:
    """Tell whether the columns allow so few combinations that new rows will repeat them too."""
    combinations = 1
    for column in cells.T:
        n_values = len(pd.unique(column))
        if n_values > _FEW_VALUES or (combinations := combinations * n_values) > len(cells):
            return False
    return True


def set_aside(codes: Integers, families: Integers, share: float, rng: np.random.Generator) -> Mask:
    """Mark a random fraction `share` of the families, but leave at least one of each class."""
    chosen = (rng.random(families.max() + 1) < share)[families]
    for code in np.setdiff1d(codes, codes[~chosen]):
        chosen[families == families[np.argmax(codes == code)]] = False
    return chosen


def stratified_folds(
    n_folds: int, codes: Integers, families: Integers, rng: np.random.Generator
) -> list[Fold]:
    """Return stratified folds that keep each family together. Large data get only one fold.

    A family with several classes counts for its rarest. A family is not held out if that would
    leave a class with no training row.
    """
    _, families = np.unique(families, return_inverse=True)
    rarity = np.argsort(np.argsort(np.bincount(codes), kind="stable"))[codes]
    rarest = np.full(families.max() + 1, rarity.max())
    np.minimum.at(rarest, families, rarity)
    order = rng.permutation(len(rarest))
    order = order[np.argsort(rarest[order], kind="stable")]
    many = len(codes) > _MANY_ROWS and len(order) > _MANY_ROWS // 10
    n_hands = max(n_folds, math.ceil(len(codes) / MAX_HELD_OUT)) if many else n_folds
    hands, folds = (np.argsort(order) % n_hands)[families], []
    for hand in range(1 if many else n_hands):
        held = hands == hand
        for code in np.setdiff1d(codes, codes[~held]):
            held &= ~np.isin(families, families[codes == code])
        if held.any():
            folds.append((np.flatnonzero(~held), np.flatnonzero(held)))
    return folds


def is_fold_count(cv: Any) -> bool:
    """Tell whether `cv` is a number of folds or None, and not a splitter."""
    return cv is None or isinstance(cv, numbers.Integral)


def make_folds(
    cv: Any,
    cells: Floats,
    codes: Integers,
    groups: Any,
    families: Integers,
    used: Integers,
    rng: np.random.Generator,
) -> list[Fold]:
    """Return the folds whose training part has every class, as indices into the `used` rows.

    A splitter sees all rows. Its training part then loses any family that it also holds out.
    """
    if is_fold_count(cv):
        check_count("cv", n_folds := 5 if cv is None else cv, 2)
        return stratified_folds(int(n_folds), codes[used], families[used], rng)
    places = np.full(len(codes), -1)
    places[used] = np.arange(len(used))
    splits, usable, is_leaky = _split(check_cv(cv), cells, codes, groups), [], False
    for split in splits:
        train, test = (np.arange(len(codes))[part] for part in split)
        train, test = train[places[train] >= 0], test[places[test] >= 0]
        apart = train[~np.isin(families[train], families[test])]
        if len(test) and len(np.unique(codes[apart])) == codes.max() + 1:
            usable.append((places[apart], places[test]))
        is_leaky |= len(apart) < len(train) / 2
    if is_leaky:
        # So little would be left that the folds are better dealt afresh, family by family.
        return stratified_folds(max(min(len(splits), 10), 2), codes[used], families[used], rng)
    if not usable:
        raise InputError(
            "Every fold of cv trains on one class only, or lacks a class. "
            "Pass a number as cv, or a stratified or shuffled splitter."
        )
    return usable


def never_held_out(codes: Integers, folds: list[Fold]) -> Integers:
    """Return the rows of the classes that no fold holds out. The final model scores those."""
    scored = [code for _, test in folds for code in np.unique(codes[test])]
    return np.flatnonzero(~np.isin(codes, scored))


def with_new_texts(rows: LabelledRows, folds: list[Fold]) -> tuple[LabelledRows, list[Fold]]:
    """Return rows and folds whose held-out texts are like new ones. Other data stay as they are.

    If every row has the length 1, and every column is used but some by very few rows, the rows are
    texts and the vocabulary was made from them. A new text then loses its unknown words, and is
    scaled to the length 1 again, which can double its scores. The same is done to each held-out
    text, in a copy of weight 0.
    """
    lengths = squared_lengths(rows.X)
    has_unit_rows = np.allclose(lengths[lengths > 0], 1)
    if not (folds and has_unit_rows and 0 < count_nonzero(rows.X).min() <= _RAREST_WORD):
        return rows, folds
    matrix = sparse.csr_array(getattr(rows.X, "matrix", rows.X))
    known = (
        sparse.diags_array((matrix[train].count_nonzero(axis=0) > 0) * 1.0) for train, _ in folds
    )
    new = [normalize(matrix[test] @ own) for (_, test), own in zip(folds, known, strict=True)]
    X = check_rows(sparse.vstack([matrix, *new]), keeps_sparse=isinstance(rows.X, SparseRows))
    held = np.concatenate([test for _, test in folds])
    copies = np.split(
        len(lengths) + np.arange(len(held)), np.cumsum([own.shape[0] for own in new])[:-1]
    )
    joined = LabelledRows(
        X, np.append(rows.codes, rows.codes[held]), np.pad(rows.weights, (0, len(held)))
    )
    return joined, [(train, own) for (train, _), own in zip(folds, copies, strict=True)]


def split_by(splitter: Any, X: Floats, y: Any, groups: Any) -> list[Fold]:
    """Return a splitter's folds. It is given the groups unless it is known to ignore them."""
    # scikit-learn's splitters warn of groups that they do not use.
    kind = type(splitter)
    is_blind = kind.__module__.startswith("sklearn") and "Group" not in kind.__name__
    return list(splitter.split(X, y, *([] if is_blind or groups is None else [groups])))


def _split(splitter: Any, cells: Floats, codes: Integers, groups: Any) -> list[Fold]:
    try:
        return split_by(splitter, getattr(cells, "matrix", cells), codes, groups)
    except ValueError as error:
        raise InputError(
            f"cv cannot split the rows: {error} Pass groups to fit, or another cv."
        ) from error
