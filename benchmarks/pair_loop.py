"""One pass of the pair loop against its two matrix products, and the cost of a first call."""

import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits
from timing import fastest, in_new_process

from esmopt.data.tiles import TILE_SHAPE
from esmopt.geometry.pairs import HingeWeights, Pairs

N_ROWS = 5000

FIRST_CALL = """
import time
began = time.perf_counter()
from esmopt import Formulation, GlobalSolver, SmoothSolver
imported = time.perf_counter()
X = [[0, 0], [1, 0], [3, 1], [4, 1]]
Formulation().solve(SmoothSolver(max_iter=1), X, [0, 0, 1, 1]).separation(X)
solved = time.perf_counter()
Formulation().solve(GlobalSolver(), X, [0, 0, 1, 1])
result = imported - began, solved - imported, time.perf_counter() - solved
"""


def measure(_):
    points = np.random.default_rng(0).normal(size=(2 * N_ROWS, 21))
    points[:, 0] = 1
    pairs, matrix = Pairs(points, np.ones(2 * N_ROWS), N_ROWS), np.eye(21) / 10
    mapped, negatives = points[:N_ROWS] @ matrix, points[N_ROWS:]

    square = np.ones((400, 400))

    def loop(n_threads):
        with threadpool_limits(n_threads):
            pairs.loss(matrix, HingeWeights(1.0, 1.0, 0.0), 0.1)

    def products(height, width):
        with threadpool_limits(1):
            for top in range(0, N_ROWS, height):
                for left in range(0, N_ROWS, width):
                    others = negatives[left : left + width]
                    (mapped[top : top + height] @ others.T) @ others

    def unrelated(n_threads):
        with threadpool_limits(1), ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(lambda _: square @ square, range(32)))

    loop(1)
    one, two, whole, strips, tiles, serial, parallel = fastest(
        lambda: loop(1),
        lambda: loop(2),
        lambda: products(N_ROWS, N_ROWS),
        lambda: products(32, N_ROWS),
        lambda: products(*TILE_SHAPE),
        lambda: unrelated(1),
        lambda: unrelated(2),
        repeats=15,
    )
    for label, seconds in {
        "whole": whole,
        "in strips of 32 rows": strips,
        "in the pair loop's tiles": tiles,
    }.items():
        measured = f"{one / N_ROWS**2 * 1e9:.1f} against {seconds / N_ROWS**2 * 1e9:.1f} ns a pair"
        yield f"pair loop pass against its two products, {label}", measured, f"{one / seconds:.2f}×"
    ceiling = f"independent matrix products gain {serial / parallel:.2f}×"
    yield "pair loop pass, two threads against one", ceiling, f"{one / two:.2f}× faster"
    with tempfile.TemporaryDirectory() as cache:
        for label in ("compiling", "from the cache"):
            (importing, solving, proving), _ = in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=cache)
            yield (
                f"first solve in a new process, {label}",
                f"after {importing:.1f} s of imports",
                f"{solving:.1f} s, and {proving:.1f} s more for the first `GlobalSolver` solve",
            )
