"""The `class_weight` of a formulation: a factor on the weight of each row, by its class."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from esmopt._support.checks import check_number
from esmopt._support.rows import balance
from esmopt._typing import Floats, Labels
from esmopt.errors import InputError

ClassWeight = dict[Any, float] | str | None


class _ByLabel(dict[Any, float]):
    """A dict that can be hashed, as every field of a part must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def checked_class_weight(given: Any) -> ClassWeight:
    """Require None, "balanced" or a dict of positive numbers, and return a copy of it."""
    if given is None or (isinstance(given, str) and given == "balanced"):
        return given
    if not isinstance(given, Mapping):
        raise InputError(
            f'class_weight must be "balanced", a dict from label to weight, or None, not {given!r}.'
        )
    for label, weight in given.items():
        check_number(f"The class_weight of {label!r}", weight, positive=True)
    return _ByLabel(given)


def weighted_by_class(
    class_weight: ClassWeight, weights: Floats, classes: Labels, n_positive: int
) -> Floats:
    """Return the weights of some rows, whose positive class comes first, times their factors.

    As in scikit-learn, a class that a dict leaves out has the factor 1.
    """
    if class_weight is None:
        return weights
    codes = (np.arange(len(weights)) < n_positive).astype(np.int64)
    if isinstance(class_weight, str):
        return balance(codes, weights)
    labels = classes.tolist()
    unknown = [label for label in class_weight if label not in labels]
    if unknown and not all(label in class_weight for label in labels):
        raise InputError(
            f"class_weight has the key {unknown[0]!r}, but the labels are {labels[0]!r} and "
            f"{labels[1]!r}. Use those as its keys."
        )
    return weights * np.array([class_weight.get(label, 1.0) for label in labels])[codes]
