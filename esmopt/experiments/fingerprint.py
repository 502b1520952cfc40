"""A name for a cell of work that changes whenever its result might."""

import functools
import hashlib
import types
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from esmopt.registry import Part

_LIBRARIES = ("clarabel", "cvxpy", "daqp", "numba", "numpy", "scikit-learn", "scipy")
_VERSIONED = ("abc", "builtins", "cvxpy", "dataclasses", "esmopt", "numpy", "scipy", "sklearn")


def fingerprint(value: Any) -> str:
    """Hash a value with esmopt's source, its libraries' versions, and any user's code in it."""
    return joblib.hash((_environment(), _describe(value, set())), "sha1")


@functools.cache
def _environment() -> str:
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _describe(value: Any, seen: set[int]) -> Any:
    """Reduce a value to plain data. `seen` holds the code being described, to end recursion."""
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype == object else np.ascontiguousarray(value)
    if isinstance(value, type | types.FunctionType):
        return _describe_code(value, seen)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts, seen)
    if isinstance(value, Part) or hasattr(value, "get_params"):
        return _describe((type(value), value.get_params(deep=False)), seen)
    if isinstance(value, Mapping):
        return [(repr(key), _describe(item, seen)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_describe(item, seen) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, staticmethod | classmethod | property):
        return _describe(value.fget if isinstance(value, property) else value.__func__, seen)
    return value.__name__ if isinstance(value, types.ModuleType) else repr(value)


def _describe_code(code: type | types.FunctionType, seen: set[int]) -> Any:
    name = f"{code.__module__}.{code.__qualname__}"
    if str(code.__module__).partition(".")[0] in _VERSIONED or id(code) in seen:
        return name
    if isinstance(code, type):
        members = {k: v for k, v in vars(code).items() if not k.startswith(("__", "_abc"))}
        parts: Any = (code.__bases__, members)
    else:
        used = {n: code.__globals__[n] for n in code.__code__.co_names if n in code.__globals__}
        closed = [cell.cell_contents for cell in code.__closure__ or ()]
        parts = (code.__code__, code.__defaults__, closed, used)
    return name, _describe(parts, seen | {id(code)})
