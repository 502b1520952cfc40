"""A deadline for long computations that have no partial result, such as a bound."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from esmopt._support.compiling import clock
from esmopt._typing import Floats

LARGE_ORDER = 1000
"""Up to this order, a matrix is factorised within a few tenths of a second."""

_TRIAL_RATIO = 6
"""A factorisation is timed on a matrix whose order is this many times smaller."""

_SPEEDUP = 2
"""LAPACK does about this many times as much work in a second on the larger matrix."""

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class _OutOfTime(BaseException):
    """Unwinds to :func:`within`. No handler of errors on the way should catch it."""


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Run a block, and abandon it at the first :func:`check_clock` after so many seconds."""
    token = _deadline.set(min(_deadline.get(), clock() + seconds))
    try:
        with suppress(_OutOfTime):
            yield
    finally:
        _deadline.reset(token)


def check_clock(ahead: float = 0.0) -> None:
    """Abandon the enclosing :func:`within` block if its time is up, or will be in `ahead` seconds.

    Outside such a block, do nothing.
    """
    if (deadline := _deadline.get()) < math.inf and clock() + ahead > deadline:
        raise _OutOfTime


def check_clock_for(factorise: Callable[[Floats], object], order: int) -> None:
    """Abandon the block now if a factorisation, which cannot be interrupted, would end too late.

    Its time is extrapolated from that of a smaller matrix, as the cube of the order.
    """
    if _deadline.get() < math.inf and order > LARGE_ORDER:
        trial = np.random.default_rng(0).random((order // _TRIAL_RATIO,) * 2)
        trial, began = trial + trial.T + 2 * order * np.eye(len(trial)), clock()
        factorise(trial)
        check_clock(ahead=(clock() - began) * _TRIAL_RATIO**3 / _SPEEDUP)
