"""Between arrays and the checker's numbers, which are the decimals that the file will hold."""

import json
from decimal import Context, Decimal
from typing import Any

import numpy as np

from esmopt import checker
from esmopt._support.symmetric import EPSILON, made_semidefinite
from esmopt._typing import Floats

_CLAIM_DIGITS = 13


def exact(values: Any) -> Any:
    """Return an array as nested lists of Decimals. A value out of the file's range is 0."""
    sizes = np.abs(values := np.asarray(values, dtype=float))
    kept = np.where(
        (sizes >= checker.SMALLEST) & (sizes <= checker.LARGEST) | (sizes == 0), values, 0.0
    )
    flat = np.array([Decimal(repr(number)) for number in kept.ravel().tolist()], dtype=object)
    return flat.reshape(kept.shape).tolist()


def floats(numbers: Any) -> Floats:
    """Return nested lists of Decimals as an array."""
    return np.array(numbers, dtype=float)


def symmetric(matrix: Floats) -> Any:
    """Return the symmetric part of a matrix, as Decimals."""
    return exact((matrix + matrix.T) / 2)


def definite(matrix: Floats) -> Floats:
    """Raise a semidefinite matrix's diagonal, so that it is definite even in decimal."""
    matrix = made_semidefinite(matrix)
    floor = max(EPSILON**3 * matrix.diagonal().max(), 1e10 * checker.SMALLEST)
    return matrix + np.diag(4 * len(matrix) * EPSILON * matrix.diagonal() + floor)


def claimed(value: Decimal, rounding: Context) -> Decimal:
    """Round a proven number the safe way, to one that the file can hold."""
    short = Context(_CLAIM_DIGITS, rounding.rounding).plus(value)
    if 0 < abs(short) < (least := exact(checker.SMALLEST)):
        return least if rounding is checker.UP else -least
    return short


def as_json(document: dict[str, Any]) -> bytes:
    """Return a certificate's text, with each of its keys on a line of its own."""
    texts = {
        key: json.dumps(value, separators=(",", ":"), default=float)
        for key, value in document.items()
    }
    return (
        "{\n" + ",\n".join(f'"{key}": {text}' for key, text in texts.items()) + "\n}\n"
    ).encode()
