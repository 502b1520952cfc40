"""Threads for the pair loop and the learned map, borrowed from BLAS so that they never compete.

Each uses as many threads as BLAS is allowed, and limits BLAS to one thread meanwhile. It therefore
obeys ``OMP_NUM_THREADS``, ``threadpoolctl.threadpool_limits`` and joblib's limits on its workers.

OpenBLAS has one limit for the process, and MKL has one for each thread. So a thread lowers only the
limits that it finds above 1, and restores those itself. A second caller then never mistakes the
first one's limit for the original.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import scipy.linalg  # noqa: F401  # loads the BLAS that Numba calls, so that it is controlled too
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_LARGE = 1000
"""BLAS's threads spin after their work, which costs more than they save on a smaller matrix."""


class _Loan(threading.local):
    """The threads that the calling thread has borrowed: none, outside a loan."""

    n_threads: int = 0
    pool: ThreadPoolExecutor | None = None
    held: Sequence[str] = ()


_loan = _Loan()
_borrowers: set[int] = set()
_lock = threading.Lock()


def _after_fork() -> None:
    """Forget the threads that a child does not inherit, and a lock that one of them held."""
    global _lock
    _lock, _loan.pool = threading.Lock(), None
    _borrowers.intersection_update({threading.get_ident()})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def borrowed_threads() -> Iterator[None]:
    """Hold BLAS to one thread, and let :func:`parallel_map` use the rest. May be nested."""
    if _loan.n_threads:
        yield
        return
    with ExitStack() as stack:
        stack.callback(_return_threads, held := ExitStack())
        with _lock:
            allowed = {lib.filepath: lib.num_threads or 1 for lib in _blas().lib_controllers}
            if wide := [path for path, n_threads in allowed.items() if n_threads > 1]:
                held.enter_context(_blas().select(filepath=wide).limit(limits=1))
            _loan.held = wide
            # The most, because some packages (SCS) bring a BLAS that has only one thread.
            _loan.n_threads = max(allowed.values(), default=0) or _threads_without_blas()
            _borrowers.add(threading.get_ident())
        yield


def with_borrowed_threads(function: Function) -> Function:
    """Run a function in :func:`borrowed_threads`. Inside a loan, that adds almost no time."""

    @functools.wraps(function)
    def borrowing(*arguments: Any, **options: Any) -> Any:
        if _loan.n_threads:
            return function(*arguments, **options)
        with borrowed_threads():
            return function(*arguments, **options)

    return cast(Function, borrowing)


def parallel_map(
    function: Callable[..., Result], tasks: Sequence[Any], *shared: Any
) -> list[Result]:
    """Return ``function(task, *shared)`` for each task, threaded if no other caller is busy."""
    if not _loan.n_threads:
        with borrowed_threads():
            return parallel_map(function, tasks, *shared)
    if len(tasks) == 1:
        return [function(tasks[0], *shared)]
    if len(tasks) < 2 or _loan.n_threads < 2 or len(_borrowers) > 1:
        return [function(task, *shared) for task in tasks]
    if _loan.pool is None:
        _loan.pool = ThreadPoolExecutor(_loan.n_threads - 1, "esmopt", _limit_worker)
    results: list[Any] = [None] * len(tasks)
    waiting = iter(range(len(tasks)))

    def work() -> None:
        try:
            for number in waiting:
                results[number] = function(tasks[number], *shared)
        finally:
            deque(waiting, maxlen=0)  # after an error, no other thread starts a task

    # The caller works too. A task takes under a millisecond, and waking a thread a tenth of that.
    helpers = [_loan.pool.submit(work) for _ in range(min(_loan.n_threads, len(tasks)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


@contextmanager
def threads_for_blas(order: int) -> Iterator[None]:
    """Let BLAS use the borrowed threads to factorise a matrix of this order, if that is large."""
    is_free = order >= _LARGE and _loan.n_threads > 1 and len(_borrowers) == 1
    with (
        _blas().select(filepath=_loan.held).limit(limits=_loan.n_threads)
        if is_free
        else nullcontext()
    ):
        yield


def _return_threads(held: ExitStack) -> None:
    pool, _loan.pool, _loan.n_threads = _loan.pool, None, 0
    try:
        if pool is not None:
            pool.shutdown(cancel_futures=True)
    finally:
        with _lock:
            _borrowers.discard(threading.get_ident())
            held.close()


def _limit_worker() -> None:
    """Limit a new worker thread's BLAS to one thread, where that limit is per thread."""
    for lib in _blas().lib_controllers:
        if lib.internal_api == "mkl" or getattr(lib, "threading_layer", "") == "openmp":
            lib.set_num_threads(1)


def _threads_without_blas() -> int:
    """Return the threads to use where threadpoolctl sees no BLAS, as with Apple's Accelerate."""
    limits = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    return next((int(limit) for limit in limits if limit.isdecimal() and int(limit)), cpu_count())
