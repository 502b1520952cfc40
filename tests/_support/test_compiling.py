"""Compiling where nothing can be cached, and off the solver's clock."""

from types import SimpleNamespace

from numba.core.compiler_lock import global_compiler_lock
from reference import clouds

from esmopt import Formulation, SmoothSolver
from esmopt._support import compiling


def test_compiles_in_memory_where_nothing_can_be_cached():
    # Numba finds no folder for a function that has no file, just as on a read-only install.
    exec("def double(x): return 2 * x", namespace := {})
    assert compiling.compiled(namespace["double"])(2.0) == 4


def test_a_solvers_clock_stands_still_while_it_compiles(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(compiling, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(compiling, "_spent", compiling._Spent())

    def compile_slowly(record):
        with global_compiler_lock, global_compiler_lock:
            now[0] += 100
        now[0] += 1

    solver = SmoothSolver(max_iter=4, time_limit=50, callback=compile_slowly)
    solution = Formulation().solve(solver, *clouds())
    assert (solution.stop, solution.seconds) == ("iteration_limit", solution.n_iter)
