"""Compiling numerical loops with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# Everything but the assumption that no value is infinite or NaN.
_CAREFUL = {"afn", "arcp", "contract", "nsz", "reassoc"}


def compiled(function: Function) -> Function:
    """Compile a function of finite numbers."""
    return _cached(function, True)


def compiled_carefully(function: Function) -> Function:
    """Compile a function that must notice infinities and NaN."""
    return _cached(function, _CAREFUL)


def subroutine(function: Function) -> Function:
    """Compile, carefully and in less time, a function that only compiled code may call."""
    return njit(fastmath=_CAREFUL, no_cpython_wrapper=True, **_OPTIONS)(function)


def _cached(function: Function, fastmath: bool | set[str]) -> Function:
    try:
        return njit(cache=True, fastmath=fastmath, **_OPTIONS)(function)
    except RuntimeError:
        # There is no writable folder for the cache, as in a read-only container.
        return njit(fastmath=fastmath, **_OPTIONS)(function)
