"""The cache key of a fit, which changes whenever its result might change.

It is the hash of a pickle. Installed code is pickled by name, and the list of all installed
packages is part of the hash. A user's own functions, classes and modules are pickled by their
contents.
"""

import dis
import functools
import hashlib
import importlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import numpy as np
from joblib.hashing import NumpyHasher

from esmopt.parts.losses import LossTerm
from esmopt.parts.norms import NormTerm
from esmopt.parts.sizes import SizeTerm
from esmopt.registry import Part

_PACKAGE = Path(__file__).parents[1]
_INSTALLED = (str(_PACKAGE), *map(sysconfig.get_path, ("purelib", "platlib", "stdlib")))

# What Python itself keeps in a class or a module, and does not bear on a result.
_BOOKKEEPING = frozenset({
    "__annotations__", "__builtins__", "__dataclass_fields__", "__dataclass_params__", "__dict__",
    "__loader__", "__signature__", "__slotnames__", "__spec__", "__warningregistry__",
    "__weakref__", "_abc_impl",
})  # fmt: skip


def fingerprint(value: Any) -> str | None:
    """Hash a value with all the code that it can reach. None means that it cannot be hashed."""
    try:
        return _Hasher(hash_name="sha1").hash((_environment(), value))
    except Exception:
        # A user's object may raise anything when it is read, called or pickled.
        return None


@functools.cache
def _environment() -> str:
    """Hash esmopt's source, and the list of files and digests of each installed package."""
    texts = sorted(package.read_text("RECORD") or package.version for package in distributions())
    texts += [source.read_text(encoding="utf-8") for source in sorted(_PACKAGE.rglob("*.py"))]
    return hashlib.sha256(repr([sys.version, *texts]).encode()).hexdigest()


class _Hasher(NumpyHasher):
    def reducer_override(self, value: Any) -> Any:
        # As a state, the contents are pickled after the value is noted, which ends any recursion.
        contents = _contents(value)
        return NotImplemented if contents is None else (list, (), [contents])


def _contents(value: Any) -> Any:
    """Return the data to hash in place of a value, or None to pickle the value itself."""
    match value:
        case Part():
            return type(value), value.get_params(deep=False), _probe(value)
        case types.ModuleType():
            return value.__name__, None if _is_installed(value) else _members(value)
        case type() if _is_own(value):
            return value.__qualname__, value.__bases__, _members(value)
        case types.FunctionType() if _is_own(value):
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            used = list(_used(value.__code__, value.__globals__))
            return value.__code__, value.__defaults__, value.__kwdefaults__, closure, used
        case types.CodeType():
            return value.co_code, value.co_names, value.co_consts, value.co_exceptiontable
        case types.MethodType():
            return value.__func__, value.__self__
        case frozenset():
            return sorted(value, key=repr)
        case property():
            return value.fget, value.fset
        case functools.cached_property():
            return value.func
    # A decorator's object, such as a static method, a cache or a compiled function.
    is_wrapper = not isinstance(value, type | types.FunctionType | dict | list | tuple | str)
    is_wrapper = is_wrapper and inspect.getattr_static(value, "__wrapped__", None) is not None
    return (type(value), value.__wrapped__) if is_wrapper else None


def _members(space: Any) -> list[tuple[str, Any]]:
    return [item for item in vars(space).items() if item[0] not in _BOOKKEEPING]


def _used(code: types.CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    """Yield the globals and the modules that some code, or any code inside it, names."""
    steps = list(dis.get_instructions(code))
    for number, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield scope.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            level, members = (earlier.argval for earlier in steps[number - 2 : number])
            yield importlib.__import__(step.argval, scope, None, members, level)
        elif isinstance(step.argval, types.CodeType):
            yield from _used(step.argval, scope)


def _is_own(code: Any) -> bool:
    """Tell whether a class or function is a user's, or was made by a call and so has no name."""
    module = sys.modules.get(code.__module__)
    return "<" in code.__qualname__ or module is None or not _is_installed(module)


def _is_installed(module: types.ModuleType) -> bool:
    is_standard = module.__name__.partition(".")[0] in sys.stdlib_module_names
    file = getattr(module, "__file__", None)
    is_library = is_standard if file is None else file.startswith(_INSTALLED)
    return is_library and module.__name__ != "__main__"


def _probe(part: Part) -> Any:
    """Return a term's values at fixed points, which reveal a change in a file that it reads."""
    f = np.array([0.01, 0.4, 1.0, 3.0, 200.0])
    arguments = {SizeTerm: f, LossTerm: np.append(-f, f), NormTerm: np.diag(f) + 0.001}
    return [
        np.asarray(getattr(part, method)(at.copy()))
        for kind, at in arguments.items()
        for method in ("value", "gradient")
        if isinstance(part, kind) and part.defines(method)
    ]
