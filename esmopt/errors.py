"""The errors and warnings that esmopt raises. Each message names a cause and a fix."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

__all__ = [
    "BackendError",
    "ColumnWarning",
    "DegenerateEllipsoidWarning",
    "ESMError",
    "InaccurateWarning",
    "IncompatibleError",
    "InputError",
    "NotSeparableError",
    "RejectionWarning",
    "RuleWarning",
    "SolverError",
    "TooLargeError",
]


class ESMError(Exception):
    """Base class of every esmopt error."""


class InputError(ESMError, ValueError):
    """The data, a file or a parameter is not valid."""


class IncompatibleError(InputError):
    """Two parts cannot be combined, such as a solver and a formulation that it does not support."""


class TooLargeError(InputError):
    """The input exceeds a documented size limit."""


class BackendError(ESMError, RuntimeError):
    """An optional package, its licence or a cluster is not available."""


class SolverError(ESMError, RuntimeError):
    """A solver ended without a usable result."""


class NotSeparableError(SolverError):
    """``CompactFormulation(hard=True)`` found no ellipsoid that separates the classes."""


class DegenerateEllipsoidWarning(UserWarning):
    """The fitted ellipsoid is empty, is unbounded, or contains every row of a class."""


class RuleWarning(DegenerateEllipsoidWarning):
    """The paper's score r is 0 on all training rows, is worse than chance, or gives up a class."""


class InaccurateWarning(UserWarning):
    """A result is not shown to be an optimum, or a kernel lost directions to rounding."""


class ColumnWarning(UserWarning):
    """A column was left out of training, or looks different in new rows than it did in training."""


class RejectionWarning(UserWarning):
    """The held-out rows are too few, or too alike, to set a reliable threshold for rejection."""


_NOT_THE_USER = ("esmopt", "contextlib", "functools")

_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


def warn(warning: Warning) -> None:
    """Issue a warning at the user's own line, unless :func:`held_warnings` is collecting them."""
    if (held := _held.get()) is not None:
        held.append(warning)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect esmopt's warnings. Unlike a filter, this affects no other thread."""
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not among `known`, suggesting the nearest."""
    names = list(known)
    lowered = {known.lower(): known for known in reversed(names)}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")


def a_few(items: Sequence[str], most: int = 5) -> str:
    """List the first few of some items, and count the rest."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def one_of(items: Sequence[str]) -> str:
    """List alternatives, as in "a, b or c"."""
    return " or ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BackendError(
            f"The package {module!r} is not installed. Install it with `pip install {module}`, "
            f"or install esmopt with its [{extra}] extra."
        ) from error
