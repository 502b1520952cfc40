"""Branch and bound over cones of matrices, which closes any gap in up to three columns."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from esmopt._support.symmetric import to_matrix, to_vector
from esmopt._typing import Floats
from esmopt.bounds.enclosure import Enclosure
from esmopt.formulations.step import SStep
from esmopt.solution import Status
from esmopt.solvers.certified.cones import Cones
from esmopt.solvers.certified.incumbent import Incumbent
from esmopt.solvers.run import Run

MAX_COLUMNS = 3
"""The number of nodes grows exponentially with the number of columns."""

_MAX_OPEN = 300_000
"""The most cones that may wait to be split: 0.7 GB in three dimensions."""

_STRIKES = 4
"""A cone is not split again once the proof has rejected the bounds of this many of its ancestors in
a row."""

ROUND_HINGES = 40_000
"""The total number of hinges in all cones of a round. So many fit in the processor's cache."""


def branch(run: Run, best: Incumbent, known: float, max_nodes: int) -> tuple[Status, float]:
    """Split cones until all their bounds reach the cutoff. Return the status and the bound.

    `known` is a lower bound that already holds on every cone.
    """
    best.polish()
    tree = _Tree(best)
    rays = tree.cones.roots()
    near = np.tile(to_vector(run.problem.whiten(best.matrix)), (len(rays.mid), 1))
    cones, n_nodes = _Batch(rays, near, np.full(len(near), known), np.zeros(len(near))), 0
    per_round = min(max(ROUND_HINGES // len(run.problem.hinge_weights) // 2, 2), 128)
    # The roots of a large problem do not fit in memory together.
    batch = 2 * per_round if run.problem.pairs.n_across <= ROUND_HINGES else 2
    while True:
        count = len(cones.near)
        for start in range(0, count, batch):
            tree.visit(_Batch._make(array[start : start + batch] for array in cones))
        n_nodes, bound = n_nodes + count, tree.lower_bound
        stop = run.record(best.objective, work=count, inner_iterations=count, lower_bound=bound)
        if bound >= best.cutoff:
            stop = Status.CONVERGED
        elif not tree.can_split:
            stop = stop or Status.INACCURATE
        elif n_nodes + 2 > max_nodes or len(tree.open) > _MAX_OPEN:
            stop = stop or Status.ITERATION_LIMIT
        if stop:
            return stop, bound
        cones = tree.split(min(per_round, (max_nodes - n_nodes) // 2))


class _Batch(NamedTuple):
    """Some cones, each with its parent's minimiser, bound, and count of rejected bounds."""

    rays: Enclosure
    near: Floats
    inherited: Floats
    strikes: Floats


class _Tree:
    """The cones that may hold a matrix better than the incumbent, lowest bound first."""

    def __init__(self, best: Incumbent) -> None:
        self.best, self.problem, self.cones = best, best.problem, Cones(best.problem)
        self.open: list[tuple[float, bytes]] = []
        self._closed = math.inf

    @property
    def lower_bound(self) -> float:
        """The least bound of all cones, open or closed."""
        return min(self._closed, self.open[0][0] if self.open else math.inf)

    @property
    def can_split(self) -> bool:
        """Whether splitting an open cone could raise the bound toward the cutoff."""
        return bool(self.open) and self.open[0][0] < min(self.best.cutoff, self._closed)

    def visit(self, cones: _Batch) -> None:
        """Compute each cone's bound. If the proof fails, the cone keeps its parent's bound."""
        # A parent that failed may have left a point of any size, so the best one is mixed in.
        near = 0.9 * cones.near + 0.1 * to_vector(self.problem.whiten(self.best.matrix))
        found = self.cones.bound(
            cones.rays, near, self._stake(), self.best.cutoff, max(self.best.gap / 100, 1e-10)
        )
        hopeful = int(np.argmin(np.nan_to_num(found.objectives, nan=np.inf)))
        if found.objectives[hopeful] < self.best.objective:
            before = self.best.cutoff
            self.best.offer(self.problem.unwhiten(to_matrix(found.points[hopeful])))
            if self.best.objective < before:
                self.best.polish()
        bounds = np.fmax(self.best.run._bound_correction(found.bounds), cones.inherited)
        # Where the search is done with a cone and the check is not, splitting seldom helps.
        is_refused = (found.estimates >= self.best.cutoff) & (bounds < self.best.cutoff)
        strikes = np.where(is_refused, cones.strikes + 1, 0)
        rays, errors = found.halves.mid, found.halves.radius.max(axis=-1)
        parts = found.points, rays, errors, strikes
        nodes = np.column_stack([part.reshape(len(bounds), -1) for part in parts])
        # Halves that rounding has flattened cannot be bounded, so their parent's bound is final.
        sound = np.linalg.slogdet(rays)[1].min(axis=1) > -25 * rays.shape[-1]
        kept = (bounds < self.best.cutoff) & sound & np.isfinite(nodes).all(axis=1)
        kept &= strikes < _STRIKES
        self._closed = min(self._closed, float(bounds[~kept].min(initial=np.inf)))
        for bound, node in zip(bounds[kept].tolist(), nodes[kept], strict=True):
            heapq.heappush(self.open, (bound, node.tobytes()))

    def split(self, most: int) -> _Batch:
        """Split up to `most` of the cones with the lowest bounds, and return their halves."""
        taken: list[tuple[float, bytes]] = []
        while self.can_split and len(taken) < most:
            taken.append(heapq.heappop(self.open))
        nodes = np.array([np.frombuffer(node) for _, node in taken])
        n_rays = math.comb(self.problem.dimension + 1, 2) - 1
        near, rays, errors, strikes = np.split(nodes, [n_rays + 1, -2 * n_rays - 1, -1], axis=1)
        rays = rays.reshape(-1, n_rays, n_rays)
        halves = Enclosure(rays, errors.reshape(-1, n_rays, 1).repeat(n_rays, axis=2))
        bounds = np.array([bound for bound, _ in taken])
        return _Batch(halves, *(part.repeat(2, axis=0) for part in (near, bounds, strikes[:, 0])))

    def _stake(self) -> float:
        """Estimate how much the objective changes when the best matrix changes by its own size."""
        problem = self.problem
        excess = SStep.after(problem, self.best.matrix).excess(self.best.matrix)
        spread = problem.whiten(self.best.matrix)[1:, 1:].trace()
        at_risk = problem.loss.value(np.minimum(excess + spread, spread + problem.loss.corner))
        return problem.pull(self.best.matrix) + float(problem.hinge_weights @ at_risk)
