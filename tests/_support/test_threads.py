"""The pair loop among threads and forks."""

import multiprocessing
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from reference import clouds
from threadpoolctl import ThreadpoolController

from esmopt import ESMClassifier
from esmopt._support import threads

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, devices and file modes")


def test_overlapping_loans_leave_blas_as_it_was():
    code = """
import threading
from threadpoolctl import threadpool_info
from esmopt._support.threads import borrowed_threads
before, entered, left = threadpool_info(), threading.Event(), threading.Event()
def second():
    with borrowed_threads():
        entered.set()
        left.wait()
with borrowed_threads():
    (other := threading.Thread(target=second)).start()
    entered.wait()
left.set()
other.join()
assert threadpool_info() == before
"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"OMP_NUM_THREADS": "2"}, check=True
    )


@pytest.fixture
def no_blas(monkeypatch):
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def test_the_pair_loop_has_threads_where_no_blas_is_seen(no_blas):
    both = threading.Barrier(2, timeout=10)
    assert sorted(threads.parallel_map(lambda _: both.wait(), range(2))) == [0, 1]


@pytest.mark.parametrize("failing", ["MainThread", "esmopt_0"])
def test_an_error_in_either_thread_reaches_the_caller(no_blas, failing):
    both, caller = threading.Barrier(2, timeout=10), threading.get_ident()

    def task(_):
        both.wait()
        if (threading.get_ident() == caller) == (failing == "MainThread"):
            raise KeyError(failing)

    with pytest.raises(KeyError, match=failing):
        threads.parallel_map(task, range(2))


def test_a_task_may_map_tasks_of_its_own(no_blas):
    found = threads.parallel_map(lambda n: threads.parallel_map(abs, range(-n, 0)), range(30))
    assert found == [list(range(n, 0, -1)) for n in range(30)]


@posix
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_child_forked_during_a_solve_can_solve(no_blas):
    both = threading.Barrier(2, timeout=10)
    with threads.borrowed_threads():
        threads.parallel_map(lambda _: both.wait(), range(2))
        child = multiprocessing.get_context("fork").Process(
            target=threads.parallel_map, args=(abs, range(4)), daemon=True
        )
        child.start()
    child.join(30)
    assert child.exitcode == 0


def test_concurrent_fits_leave_no_filter():
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: ESMClassifier(n_components=4, cv=2).fit(*clouds()), range(4)))
    assert not [f for f in warnings.filters if f not in before and "esmopt" in str(f)]
