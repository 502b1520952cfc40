"""From a user's labels and weights to each row's class and weight."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from esmopt._support.checks import (
    check_class_count,
    check_classes_weighted,
    check_labels,
    check_row_weights,
)
from esmopt._support.rows import balance
from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.errors import ColumnWarning, InputError, a_few, warn
from esmopt.tabular.encoding.frames import as_labels
from esmopt.tabular.encoding.labels import is_code, label_key
from esmopt.tabular.encoding.totals import find_totals_in_frame
from esmopt.tabular.encoding.values import as_shown


def read_targets(
    y: Any, n_rows: int, sample_weight: ArrayLike | None, class_weight: Any, drop_unlabelled: bool
) -> tuple[Labels, Integers, Floats]:
    """Return the classes, and each row's index among them and weight. Unlabelled rows weigh 0."""
    labels, present = as_labels(y)
    if len(present) != n_rows:
        raise InputError(
            f"X has {n_rows} rows but y has {len(present)}. Pass one label for each row."
        )
    if not (present.all() or drop_unlabelled):
        raise InputError(
            f"y contains NaN or another missing label at row {present.argmin()} "
            f"({np.sum(~present):,} in all). Label those rows, or pass drop_unlabelled=True."
        )
    labels = column_or_1d(labels, warn=True)
    classes, own = check_labels(labels, len(labels))
    check_classification_targets(labels)
    check_class_count(len(classes))
    _warn_of_twins(classes)
    codes = np.zeros(n_rows, dtype=np.int64)
    weights = check_row_weights(sample_weight, n_rows) * present
    codes[present] = own
    check_classes_weighted(classes, codes, weights)
    if class_weight == "balanced":
        weights = balance(codes, weights)
    elif class_weight is not None:
        factors = compute_class_weight(class_weight, classes=classes, y=labels)
        if not np.all(np.isfinite(factors) & (factors >= 0)):
            raise InputError("class_weight has a negative or non-finite value. Use weights > 0.")
        weights = weights * factors[codes]
        check_classes_weighted(classes, codes, weights)
    return classes, codes, weights


def refuse_totals(table: Floats | pd.DataFrame, labels: Labels, is_used: Mask) -> None:
    """Raise if a data frame has a row of totals, which would otherwise be learned as data."""
    if not isinstance(table, pd.DataFrame):
        return
    if (is_total := find_totals_in_frame(table, pd.Series(labels)) & is_used).any():
        raise InputError(
            f"X at row {is_total.argmax()} sums up other rows: it holds their totals or means, "
            "and is not data. Drop that row."
        )


def _warn_of_twins(classes: Labels) -> None:
    alike: dict[int | str, list[str]] = {}
    for label in map(str, classes):
        key = label_key(label)
        alike.setdefault(as_shown(label) if is_code(key) else key, []).append(ascii(label))
    if twins := [" and ".join(labels) for labels in alike.values() if len(labels) > 1]:
        message = (
            "Labels that look the same, or differ only in case, are separate classes: "
            f"{a_few(twins)}. If they are one class, give them one spelling."
        )
        warn(ColumnWarning(message))
