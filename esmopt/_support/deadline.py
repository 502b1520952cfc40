"""A deadline for long computations that have no partial result, such as a bound."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from esmopt._support.compiling import clock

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


def check_clock() -> None:
    """Abandon the enclosing :func:`within` block if its time is up. Outside one, do nothing."""
    if (deadline := _deadline.get()) < math.inf and clock() > deadline:
        raise _OutOfTime
