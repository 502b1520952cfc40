"""Compiling numerical loops with Numba."""

import functools
import hashlib
import logging
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

from numba import njit, types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILES = re.compile(rb"^@(compiled|inlined|subroutine|intrinsic)", re.MULTILINE)

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# Everything but the assumption that no value is infinite or NaN.
_CAREFUL = {"afn", "arcp", "contract", "nsz", "reassoc"}


def compiled(function: Function) -> Function:
    """Compile a function with fast math, which assumes that no value is infinite or NaN."""
    return _cached(function, True)


def compiled_carefully(function: Function) -> Function:
    """Compile a function that must notice infinities and NaN."""
    return _cached(function, _CAREFUL)


def compiled_strictly(function: Function) -> Function:
    """Compile a function of a proof, and all that it calls, with no fast math."""
    return _cached(_with_strict_callees(function), False)


def _with_strict_callees(function: Any) -> Any:
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    strict = {
        name: njit(fastmath=False, **_OPTIONS)(_with_strict_callees(callee.py_func))
        for name, callee in named.items()
        if hasattr(callee, "py_func")
    }
    return functools.wraps(function)(FunctionType(function.__code__, function.__globals__ | strict))


def subroutine(function: Function) -> Function:
    """Compile a helper that only compiled code calls. It notices infinities and NaN."""
    return njit(fastmath=_CAREFUL, no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a function into each loop that calls it, which can then be vectorised."""
    return njit(fastmath=True, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


@intrinsic
def use_widest_vectors(typing_context: Any) -> Any:
    """Let LLVM use 512-bit vectors in the calling function; by default it stops at 256."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` admits only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), emit


def _cached(function: Function, fastmath: bool | set[str]) -> Function:
    # Numba names a cache file after the function, and looks for changes only in the function's own
    # source file. But its machine code also holds what it calls from other files.
    function.__qualname__ += f"_{_source_digest()}"
    dispatcher = njit(fastmath=fastmath, **_OPTIONS)(function)
    # Numba raises if there is no writable folder for the cache, as in a read-only container.
    with suppress(RuntimeError):
        dispatcher._cache = _OptionalCache(function)
    return dispatcher


class _OptionalCache(FunctionCache):
    """The cache of Numba's ``cache=True``, except that a failure to write is only a warning."""

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except OSError as error:
            _warn_once(f"Compiled code cannot be cached ({error.strerror})")


@functools.cache
def _warn_once(cause: str) -> None:
    advice = "Each process will compile it again. Free some space, or set NUMBA_CACHE_DIR."
    logging.getLogger("esmopt").warning("%s. %s", cause, advice)


@functools.cache
def _source_digest() -> str:
    """Hash the source files that hold compiled code. It must use no constant from other files."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if _COMPILES.search(s))).hexdigest()[:12]


class _Spent(threading.local):
    """The seconds that the calling thread has spent in the compiler, whose calls nest."""

    seconds, depth, began = 0.0, 0, 0.0


class _Stopwatch(event.Listener):
    def on_start(self, _: event.Event) -> None:
        _spent.depth += 1
        if _spent.depth == 1:
            _spent.began = time.perf_counter()

    def on_end(self, _: event.Event) -> None:
        _spent.depth -= 1
        if _spent.depth == 0:
            _spent.seconds += time.perf_counter() - _spent.began


_spent = _Spent()
event.register("numba:compiler_lock", _Stopwatch())


def clock() -> float:
    """Return the time in seconds, without the time that this thread spent in Numba's compiler.

    A first solve would otherwise spend its time limit on compiling, and report that as its time.
    """
    return time.perf_counter() - _spent.seconds
