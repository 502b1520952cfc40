"""The `class_weight` of a formulation: a factor on the weight of each row, by its class."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from esmopt._support.checks import check_number
from esmopt._typing import Floats, Integers, Labels
from esmopt.errors import InputError, a_few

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


def class_factors(
    class_weight: ClassWeight, classes: Labels, codes: Integers, weights: Floats
) -> tuple[Floats, Floats]:
    """Return each class's factor on the weights of its rows, and the weight of one copy of a row.

    As in scikit-learn, a class that a dict leaves out has the factor 1. A dict's factor acts just
    as a sample weight does. "balanced" may make a class lighter, and its copies with it.
    """
    ones, labels = np.ones(len(classes)), classes.tolist()
    if class_weight is None:
        return ones, ones
    if isinstance(class_weight, str):
        factors = weights.sum() / len(classes) / np.bincount(codes, weights)
        return factors, np.minimum(factors, 1.0)
    unknown = [label for label in class_weight if label not in labels]
    if unknown and not all(label in class_weight for label in labels):
        *others, last = map(repr, labels)
        raise InputError(
            f"class_weight has the key {unknown[0]!r}, but the labels are {a_few(others)} and "
            f"{last}. Use those as its keys."
        )
    return np.array([class_weight.get(label, 1.0) for label in labels]), ones
