"""Names for a user's values that are the same in every run, and nested names of parameters."""

import inspect
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np


def stable_text(value: Any) -> str:
    """Return a value as text, with no memory address in it."""
    if inspect.isroutine(value):
        return str(value.__name__)
    text = str(value.item() if isinstance(value, np.generic) else value)
    return " ".join(re.sub(" at 0x[0-9a-fA-F]+", "", text).split())


def distinct_texts(values: Iterable[Any]) -> list[str]:
    """Return each value's text. Values that print alike and still differ are numbered."""
    seen: dict[str, list[Any]] = {}
    texts = []
    for value in values:
        alike = seen.setdefault(text := stable_text(value), [])
        place = next((n for n, other in enumerate(alike) if is_same(other, value)), len(alike))
        alike += [value] * (place == len(alike))
        texts.append(f"{text} #{place + 1}" if place else text)
    return texts


def is_same(first: Any, second: Any) -> bool:
    """Tell whether two values are equal, where either may be NaN or hold an array."""
    try:
        return first is second or bool(first == second or (first != first and second != second))
    except ValueError:
        return False


def split_fields(
    params: Mapping[str, Any], roles: Container[str]
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return the other parameters, and by role those that are named like ``role__field``."""
    others: dict[str, Any] = {}
    fields: dict[str, dict[str, Any]] = {}
    for key, value in params.items():
        role, _, field = key.partition("__")
        if field and role in roles:
            fields.setdefault(role, {})[field] = value
        else:
            others[key] = value
    return others, fields
