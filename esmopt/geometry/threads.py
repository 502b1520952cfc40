"""The kernel's threads, borrowed from BLAS so that the two never compete.

The kernel uses as many threads as BLAS is allowed, and holds BLAS to one meanwhile. It therefore
obeys ``OMP_NUM_THREADS``, ``threadpoolctl.threadpool_limits`` and joblib's limits on its workers.
"""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  # loads the BLAS that Numba calls, so that it is controlled too
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


@dataclass
class _Loan:
    """The threads taken from BLAS, and the callers that share them."""

    callers: list[int] = field(default_factory=list)
    n_threads: int = 1
    limiter: Any = None
    pool: ThreadPoolExecutor | None = None


_loan = _Loan()
_lock = threading.Lock()


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def borrowed_threads() -> Iterator[None]:
    """Hold BLAS to one thread, and let :func:`parallel_map` use the rest. May be nested."""
    with _lock:
        if not _loan.callers:
            # The most, because some packages (SCS) bring a BLAS that has only one thread.
            _loan.n_threads = max((lib.num_threads for lib in _blas().lib_controllers), default=1)
            _loan.limiter = _blas().limit(limits=1)
        _loan.callers.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _loan.callers.remove(threading.get_ident())
            if not _loan.callers:
                if _loan.pool is not None:
                    _loan.pool.shutdown(cancel_futures=True)
                    _loan.pool = None
                _loan.limiter.restore_original_limits()


def parallel_map(
    function: Callable[..., Result], tasks: Sequence[Any], *shared: Any
) -> list[Result]:
    """Return ``function(task, *shared)`` for each task, threaded if no other caller is busy."""
    with borrowed_threads():
        with _lock:
            threaded = len(tasks) > 1 and _loan.n_threads > 1 and len(set(_loan.callers)) == 1
            if threaded and _loan.pool is None:
                _loan.pool = ThreadPoolExecutor(_loan.n_threads, "esmopt")
            pool = _loan.pool if threaded else None
        if pool is None:
            return [function(task, *shared) for task in tasks]
        return list(pool.map(lambda task: function(task, *shared), tasks))
