"""An estimator's parameters as JSON. Predictions never depend on them; refitting does."""

import math
from typing import Any

import numpy as np

from esmopt._typing import Labels
from esmopt.errors import InputError
from esmopt.formulations import Auto, Formulation
from esmopt.io.archive import Document
from esmopt.parts.kernels import Kernel
from esmopt.parts.losses import LossTerm
from esmopt.parts.norms import NormTerm
from esmopt.parts.shapes import Shape
from esmopt.parts.sizes import SizeTerm
from esmopt.registry import Default, Part
from esmopt.solvers import Solver

_BASES = (Formulation, Kernel, LossTerm, NormTerm, Shape, SizeTerm, Solver)
_KINDS = {kind.kind: kind for kind in _BASES}


def encode(value: Any) -> Any:
    """Return JSON for a value. Code, such as a scorer or a splitter, is kept as its repr."""
    if isinstance(value, Default):
        return {"default": float(value)}
    if isinstance(value, np.generic | np.ndarray):
        return encode(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple | range):
        return {"tuple": encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, Part):
        fields = {k: encode(v) for k, v in value.get_params(deep=False).items() if k != "callback"}
        return {"kind": value.kind, "name": value.name, "fields": fields, "repr": repr(value)}
    return {"repr": repr(value)}


def decode(value: Any) -> Any:
    """Invert :func:`encode`. Code, and a part that is not registered here, become their repr."""
    match value:
        case list():
            return [decode(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"default": number}:
            return Default(number)
        case {"tuple": items}:
            return tuple(decode(items))
        case {"dict": items}:
            return {decode(key): decode(item) for key, item in items}
        case {"kind": kind, "name": name, "fields": fields}:
            parts: dict[str, Any] = _KINDS[kind].registered() if kind in _KINDS else {"Auto": Auto}
            try:
                return parts[name](**{key: decode(item) for key, item in fields.items()})
            except (KeyError, TypeError, InputError):
                return value["repr"]
        case {"repr": text}:
            return text
    return value


def encode_classes(labels: Labels) -> Document:
    classes = [c.item() if isinstance(c, np.generic) else c for c in labels.tolist()]
    if labels.dtype.kind in "mM" or not all(isinstance(c, str | int | float) for c in classes):
        raise InputError(
            "Only labels that are strings, numbers or booleans can be saved. Convert y to one of "
            "those types, and fit again."
        )
    return {"classes": classes, "classes_are_objects": labels.dtype == object}


def decode_classes(document: Document) -> Labels:
    labels = document["classes"]
    if (
        {type(label) is str for label in labels} == {True, False}
        or len(set(labels)) < len(labels)
        or None in labels
    ):
        raise ValueError("its classes are malformed")
    return np.array(labels, object if document["classes_are_objects"] else None)
