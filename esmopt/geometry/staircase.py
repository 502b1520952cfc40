"""Products with a matrix whose rows may end in zeros, as a triangle's do, in blocks for threads."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from esmopt._typing import Floats
from esmopt.geometry.threads import parallel_map

_ONE_BLOCK, _N_BLOCKS = 300_000, 8
"""A matrix with more entries than the first number is split into so many blocks."""

Task = Callable[[], object]


class Staircase:
    """A matrix, cut into blocks that leave out the zeros at the ends of its rows.

    Each product can take further tasks, which the threads do `beside` its blocks.
    """

    def __init__(self, values: Floats) -> None:
        self.values, (n, d) = values, values.shape
        self._strips = self._pillars = [(slice(None), slice(None))]
        if values.size > _ONE_BLOCK:
            runs = _runs(n)
            ends = [np.flatnonzero(np.append(1, values[run].any(axis=0)))[-1] for run in runs]
            # The largest blocks come first, so that the threads end together.
            self._strips = [(run, slice(end)) for run, end in zip(runs, ends, strict=True)][::-1]
            tops = [(run.start, end) for run, end in zip(runs, ends, strict=True)]
            self._pillars = [
                (slice(next((top for top, end in tops if end > run.start), n), None), run)
                for run in _runs(d)
            ]

    def times(self, block: Floats, *beside: Task) -> Floats:
        """Return the matrix times a block."""
        out = np.empty((len(self.values), block.shape[1]), self.values.dtype)
        own = (
            partial(np.matmul, self.values[rows, columns], block[columns], out[rows])
            for rows, columns in self._strips
        )
        self._run([*beside, *own])
        return out

    def transposed_times(self, block: Floats, *beside: Task) -> Floats:
        """Return the matrix's transpose times a block."""
        out = np.empty((block.shape[1], self.values.shape[1]), self.values.dtype)
        own = (
            partial(np.matmul, block[rows].T, self.values[rows, columns], out[:, columns])
            for rows, columns in self._pillars
        )
        self._run([*beside, *own])
        return out.T

    def _run(self, tasks: list[Task]) -> None:
        if len(self._strips) > 1:
            parallel_map(lambda task: task(), tasks)
        else:
            for task in tasks:
                task()


def _runs(size: int) -> list[slice]:
    ends = np.linspace(0, size, min(_N_BLOCKS, size) + 1).astype(int)
    return [slice(*span) for span in pairwise(ends)]
