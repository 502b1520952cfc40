"""A name for a cell of work that changes whenever its result might."""

import dis
import functools
import hashlib
import importlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any

import joblib
import numpy as np

from esmopt.losses import LossTerm
from esmopt.norms import NormTerm
from esmopt.registry import Part
from esmopt.sizes import SizeTerm

_LIBRARIES = ("clarabel", "cvxpy", "daqp", "numba", "numpy", "scikit-learn", "scipy")
_VERSIONED = {"cvxpy", "esmopt", "numpy", "pandas", "scipy", "sklearn", *sys.stdlib_module_names}
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})


def fingerprint(value: Any) -> str | None:
    """Hash a value with esmopt's source, its libraries' versions, and any user's code in it.

    That code is followed through its globals, closures and imports, and a user's size term, loss
    or norm is also evaluated. None means that something in it cannot be described.
    """
    try:
        return joblib.hash((_environment(), _describe(value, {})), "sha1")
    except Exception:
        # A user's object may raise anything when it is read, called or pickled.
        return None


@functools.cache
def _environment() -> str:
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _describe(value: Any, seen: dict[int, Any]) -> Any:
    """Reduce a value to plain data. `seen` holds the code already described, to end recursion."""
    if value is None or isinstance(value, str | bytes | numbers.Number | PurePath | range):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return np.ascontiguousarray(value)
    if isinstance(value, type | types.FunctionType):
        return _describe_code(value, seen)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts, seen)
    if isinstance(value, types.ModuleType):
        return value.__name__, repr(getattr(value, "__version__", None))
    if isinstance(value, Part) or hasattr(value, "get_params"):
        return _describe((type(value), value.get_params(deep=False), _probe(value)), seen)
    if isinstance(value, Mapping):
        return [(repr(key), _describe(item, seen)) for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray):
        return [_describe(item, seen) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(joblib.hash(_describe(item, seen)) for item in value)
    return _describe_object(value, seen)


def _describe_object(value: Any, seen: dict[int, Any]) -> Any:
    for wrapped in ("fget", "__wrapped__", "py_func"):
        if hasattr(type(value), wrapped) or wrapped in getattr(value, "__dict__", ()):
            return _describe(getattr(value, wrapped), seen)
    if isinstance(value, functools.cached_property):
        return _describe(value.func, seen)
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, value.keywords), seen)
    if isinstance(value, types.MethodType):
        return _describe((value.__func__, value.__self__), seen)
    if isinstance(value, types.SimpleNamespace) or not _is_versioned(type(value).__module__):
        return _describe((type(value), vars(value)), seen)
    return joblib.hash(value)


def _describe_code(code: type | types.FunctionType, seen: dict[int, Any]) -> Any:
    name = f"{code.__module__}.{code.__qualname__}"
    if _is_versioned(code.__module__) or id(code) in seen:
        return name
    seen[id(code)] = code
    if isinstance(code, type):
        generated = ("__", "_abc")
        members = {
            key: member
            for key, member in vars(code).items()
            if key in ("__call__", "__post_init__") or not key.startswith(generated)
        }
        return name, _describe((code.__bases__, members), seen)
    bodies = list(_bodies(code.__code__))
    names = sorted({name for body in bodies for name in body.co_names})
    used = [code.__globals__[name] for name in names if name in code.__globals__]
    used += [cell.cell_contents for cell in code.__closure__ or ()]
    used += [importlib.import_module(name) for body in bodies for name in _imports(body)]
    reached = [item for start in used for item in _reached(start, names, set())]
    return name, _describe((code.__code__, code.__defaults__, code.__kwdefaults__, reached), seen)


def _bodies(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a function's code, and that of the comprehensions and functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _bodies(constant)


def _imports(code: types.CodeType) -> list[str]:
    steps = dis.get_instructions(code)
    return [s.argval for s in steps if s.opname == "IMPORT_NAME" and not _is_versioned(s.argval)]


def _reached(value: Any, names: list[str], visited: set[str]) -> Iterator[Any]:
    """Yield a value, and if it is a user's module, its members that have one of `names`."""
    yield value
    is_own = isinstance(value, types.ModuleType) and not _is_versioned(value.__name__)
    if is_own and value.__name__ not in visited:
        visited.add(value.__name__)
        for name in names:
            if name in vars(value):
                yield from _reached(vars(value)[name], names, visited)


def _is_versioned(module: str | None) -> bool:
    """Tell whether a module is a library's, whose version stands for its code."""
    package = sys.modules.get(root := str(module).partition(".")[0])
    is_installed = str(getattr(package, "__file__", "")).startswith(_INSTALLED)
    return root in _VERSIONED or (is_installed and hasattr(package, "__version__"))


def _probe(part: Any) -> Any:
    """Return what a term computes, which also shows a change in a file that it reads."""
    f = np.array([0.01, 0.4, 1.0, 3.0, 200.0])
    arguments = {SizeTerm: f, LossTerm: np.append(-f, f), NormTerm: np.diag(f) + 0.001}
    return [
        np.asarray(getattr(part, method)(at.copy()))
        for kind, at in arguments.items()
        for method in ("value", "gradient")
        if isinstance(part, kind) and part.defines(method)
    ]
