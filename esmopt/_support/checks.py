"""Checks on the arrays and numbers that users pass in."""

import inspect
import math
import numbers
from collections.abc import Collection
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from esmopt._support.sparse_rows import SparseRows, check_cells
from esmopt._typing import Floats, Integers, Labels, Names
from esmopt.errors import ColumnWarning, InputError, TooLargeError, a_few, unknown_name, warn

MAX_CLASSES = 100
"""The most classes. One against one, they need 4,950 ellipsoids."""

MAX_MAGNITUDE = 1e150
"""Past this size, the square of a value overflows."""


def check_unmasked(values: Any, name: str) -> None:
    """Raise for a masked cell, whose hidden value NumPy would otherwise treat as data."""
    if np.ma.is_masked(values := with_masks(values)):
        place = zip(("row", "column"), np.argwhere(np.atleast_1d(values.mask))[0], strict=False)
        raise InputError(
            f"{name} has a masked cell at {', '.join(f'{axis} {at}' for axis, at in place)}, which "
            "is a missing value. Fill it or drop that row. ESMClassifier fills missing cells of X."
        )


def with_masks(values: Any) -> Any:
    """Return a list of masked rows as one masked array, and anything else as it is."""
    is_listed = isinstance(values, list | tuple)
    if is_listed and any(np.ma.isMaskedArray(row) for row in values):
        return np.ma.stack(values)
    return values


def column_names(X: Any) -> Names:
    """Return a data frame's column names. As in scikit-learn, only strings count as names."""
    names = tuple(getattr(X, "column_names" if hasattr(X, "num_rows") else "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def check_names(names: Names, fitted: Names, name: str) -> None:
    """Check column names as scikit-learn does: raise if they differ, warn if one side has none."""
    if names == fitted:
        return
    if names is None or fitted is None:
        has, was = ("does not have valid", "with") if names is None else ("has", "without")
        message = (
            f"{name} {has} feature names, but the ellipsoid was fitted {was} feature names. "
            "The columns are matched by position."
        )
        warn(ColumnWarning(message))
        return
    faults = [
        f"{kind}: {a_few([repr(n) for n in ours if n not in theirs])}"
        for kind, ours, theirs in (("new", names, fitted), ("missing", fitted, names))
        if set(ours) - set(theirs)
    ]
    raise InputError(
        f"The feature names of {name} should match those that were passed during fit "
        f"({'; '.join(faults) or 'they are in another order'}). Select the columns in the "
        f"order {a_few(list(map(repr, fitted)))}."
    )


def check_points(X: Any, n_features: int | None = None, name: str = "X") -> Floats:
    """Return `X` as a dense, finite, two-dimensional array of floats."""
    if sparse.issparse(X):
        check_cells(X.shape[0], X.shape[-1], name)
        X = X.toarray()
    X = np.asarray(X) if isinstance(X, SparseRows) else X
    check_unmasked(X, name)
    try:
        if np.iscomplexobj(X):
            raise TypeError("it has complex values")
        points = np.asarray(X, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a table of real numbers ({error}). Encode or drop other columns, "
            "or use ESMClassifier, whose encoder takes text, dates and missing cells."
        ) from error
    if points.ndim != 2 or points.shape[1] == 0:
        raise InputError(
            f"{name} must have shape (rows, columns), not {points.shape}. "
            "Use reshape(-1, 1) for one column or reshape(1, -1) for one row."
        )
    if n_features is not None and points.shape[1] != n_features:
        raise InputError(
            f"{name} has {points.shape[1]} columns, but the model has {n_features}. "
            "Pass the columns that it was fitted on."
        )
    if points.size and not -MAX_MAGNITUDE < points.min() <= points.max() < MAX_MAGNITUDE:
        row, column = np.argwhere(~(np.abs(points) < MAX_MAGNITUDE))[0]
        raise _unusable(name, points[row, column], row, column)
    return points


def check_rows(
    X: Any, n_features: int | None = None, name: str = "X", keeps_sparse: bool = True
) -> Floats:
    """Do what :func:`check_points` does, but return a sparse matrix as :class:`SparseRows`."""
    if keeps_sparse and isinstance(X, SparseRows):
        return cast(Floats, X)
    if not (keeps_sparse and sparse.issparse(X) and X.ndim == 2):
        return check_points(X, n_features, name)
    check_points(np.empty((0, X.shape[1]), X.dtype), n_features, name)
    matrix = sparse.csr_array(X, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for place in np.flatnonzero(~(np.abs(matrix.data) < MAX_MAGNITUDE)):
        row = np.searchsorted(matrix.indptr, place, "right") - 1
        raise _unusable(name, matrix.data[place], row, matrix.indices[place])
    return cast(Floats, SparseRows(matrix))


def _unusable(name: str, value: float, row: Any, column: Any) -> InputError:
    found = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
    return InputError(
        f"{name} contains {found} at row {row}, column {column}. "
        "Impute, rescale or drop such values. ESMClassifier's encoder fills missing cells."
    )


def check_labels(y: Any, n_rows: int) -> tuple[Labels, Integers]:
    """Return the sorted classes in `y`, and each row's index among them."""
    check_unmasked(y, "y")
    labels = np.asarray(y)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.shape != (n_rows,):
        raise InputError(
            f"X has {n_rows} rows but y has shape {labels.shape}. Pass one label for each row."
        )
    try:
        if np.any(missing := labels != labels):
            raise InputError(f"y contains NaN at row {missing.argmax()}. Label or drop that row.")
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise InputError(
            "y has missing labels or labels of several types. Give every row a label of one type."
        ) from error
    if len(classes) < 2:
        raise InputError(
            f"y has only one class or none ({classes.tolist()}). Pass rows of at least two classes."
        )
    return classes, codes


def check_row_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    """Return one finite, non-negative weight for each row."""
    check_unmasked(sample_weight, "sample_weight")
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise InputError(
            f"There are {n_rows} rows but sample_weight has shape {weights.shape}. "
            "Pass one weight for each row."
        )
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError("sample_weight has a negative or non-finite value. Use weights ≥ 0.")
    if not weights.any():
        raise InputError("Every sample weight is zero. Give some rows a positive weight.")
    return weights


def takes_weights(scorer: Any) -> bool:
    """Tell whether a scorer, or the metric inside one of scikit-learn's, has `sample_weight`."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)


def check_classes_weighted(classes: Labels, codes: Integers, weights: Floats) -> None:
    """Raise if every row of some class has the weight 0."""
    if absent := classes[np.bincount(codes, weights, len(classes)) == 0].tolist():
        raise InputError(
            f"The weights are zero for all of class {absent[0]!r}. "
            "Give some of its rows a positive weight, or drop them."
        )


def check_number(
    name: str, value: object, *, positive: bool = False, at_most: float = math.inf
) -> None:
    """Require a finite number from 0 to `at_most`. With `positive`, 0 is not allowed."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and 0 <= number <= at_most and not (positive and number == 0):
            return
    wanted = "a positive number" if positive else "a non-negative number"
    bound = f" of at most {at_most:g}" if math.isfinite(at_most) else ""
    raise InputError(f"{name} must be {wanted}{bound}, not {value!r}.")


def check_count(name: str, value: object, at_least: int = 1) -> None:
    """Require a whole number that is `at_least` the given one."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < at_least:
        raise InputError(f"{name} must be a whole number of at least {at_least}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)


def check_class_count(n_classes: int) -> None:
    """Refuse more classes than any model here takes."""
    if n_classes > MAX_CLASSES:
        raise TooLargeError(
            f"y has {n_classes:,} classes, past the limit of {MAX_CLASSES}. Check that y is the "
            "label column, or merge rare classes."
        )


def check_classes(
    X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, keeps_sparse: bool = False
) -> tuple[Floats, Labels, Floats, list[Integers]]:
    """Check labelled data. Return X, the classes, the weights, and each class's row indices.

    Those run from the last label to the first, so a positive class comes first. Rows of weight 0
    are in none.
    """
    points = check_rows(X, keeps_sparse=keeps_sparse)
    classes, codes = check_labels(y, len(points))
    weights = check_row_weights(sample_weight, len(points))
    check_classes_weighted(classes, codes, weights)
    check_class_count(len(classes))
    members = [np.flatnonzero((codes == code) & (weights > 0)) for code in range(len(classes))]
    return points, classes, weights, members[::-1]
