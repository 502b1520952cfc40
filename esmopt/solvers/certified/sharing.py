"""The bound in many columns, in which the regulariser's curvature offsets the pairs' concavity.

The search runs in rounds. Each round looks for multipliers, proves a bound from them, and uses the
result to tighten the next round's inequalities. docs/bounds.md derives them, and defines the anchor
and the ceiling.
"""

import numpy as np

from esmopt._support.deadline import within
from esmopt.bounds import paraboloid
from esmopt.bounds.curvature import prove
from esmopt.data.frame import FAR
from esmopt.descent.driver import Stall
from esmopt.geometry.pairs import map_points
from esmopt.solution import Status
from esmopt.solvers.certified.incumbent import Incumbent
from esmopt.solvers.certified.lifted import Lifted
from esmopt.solvers.certified.trail import TRAIL, Round
from esmopt.solvers.run import Run

MAX_COLUMNS = 64
"""The proof factors a matrix with a row for each entry of S̃: 2,145 rows, and 37 MB."""

MAX_PAIRS = 300_000

_ROUND = 80
"""The quasi-Newton steps in a round."""

_RANK = 4
"""The relaxation's first number of directions. A round adds two if its proof had to scale the
multipliers down."""

_MAX_RANK = 8

_WIDTH = 0.1
"""The first smoothing width."""

_LEAST_WIDTH = 0.01
"""The last. If the relative gap is below it, the width follows the gap."""

_HELD = 0.01
"""The fraction of the norm's curvature that a round leaves unused, if it raises the bound."""

_HELD_FOR_CEILING = 0.35
"""The same in a round that lowers the ceiling. The more is unused, the smaller the region in which
a matrix can be as good as the incumbent."""

_LOWER_CEILING = 0.93
"""Rounds work on the ceiling for as long as each lowers it to this fraction of the last."""

_PULL = 0.4
"""The anchor's first move, as a fraction of the way to the relaxation's mean. More overshoots."""

_STALL = Stall(patience=4, left=0.98)
"""The search stops when its rounds have stalled."""

_BLAMED = 0.1
"""The status is ``inaccurate`` if the allowance for rounding errors is this fraction of the gap."""


def share_curvature(run: Run, best: Incumbent, known: float, max_iter: int) -> tuple[Status, float]:
    """Raise a `known` lower bound until it stops rising. Return the status and the bound."""
    bound, rounds = known, _Rounds(run, best, max_iter)
    stop = run.record(best.objective, work=0, inner_iterations=0, lower_bound=bound)
    while not stop and bound < best.cutoff:
        n_steps = rounds.take()
        bound = max(bound, rounds.bound)
        stop = run.record(best.objective, work=n_steps, inner_iterations=n_steps, lower_bound=bound)
        if rounds.steps_left <= 0:
            stop = stop or Status.ITERATION_LIMIT
        elif rounds.have_stalled:
            stop = stop or (Status.INACCURATE if rounds.is_rounding else Status.BOUND_LIMIT)
    return Status.CONVERGED if bound >= best.cutoff or not stop else stop, bound


class _Rounds:
    """The relaxation, the best `bound` that it has led to, and each round's settings."""

    def __init__(self, run: Run, best: Incumbent, max_iter: int) -> None:
        self.run, self.problem, self.best, self.steps_left = run, run.problem, best, max_iter
        self.bound, self._margin, self._is_for_ceiling = -np.inf, np.inf, False
        self._gaps: list[float] = []
        self._centre, self._width, self._n_moves = best.matrix, _WIDTH, 0
        self._ceiling = paraboloid.first_ceiling(self.problem, best.upper_bound)
        below = paraboloid.paraboloid_below(self.problem, self._centre, self._ceiling)
        self._lifted = Lifted(self.problem, below, _RANK)

    @property
    def have_stalled(self) -> bool:
        """Whether the last rounds have hardly reduced the gap."""
        return _STALL.holds_for(self._gaps)

    @property
    def is_rounding(self) -> bool:
        """Whether rounding errors make up much of the gap, or left no proof at all.

        The pairs of a far row are left out of the bound, because their bends cannot be computed.
        """
        if map_points(self.problem.pairs.points, self.best.matrix)[1].max() > FAR**2:
            return True
        lost = self._margin + self.best.upper_bound - self.best.objective
        return not lost < _BLAMED * (self.best.upper_bound - self.bound)

    def take(self) -> int:
        """Run one round, and return its number of L-BFGS steps."""
        lifted, held = self._lifted, _HELD_FOR_CEILING if self._is_for_ceiling else _HELD
        with np.errstate(all="ignore"):
            found, n_steps = lifted.descend(
                self._width, held, min(_ROUND, self.steps_left), lambda: self.run.seconds_left <= 0
            )
            proof = None
            with within(self.run.seconds_left):
                proof = prove(self.problem, lifted.below, found)
            self.best.offer(lifted.below.rotation @ lifted.mean @ lifted.below.rotation.T)
        self.steps_left -= n_steps
        if proof and (trail := TRAIL.get()):
            trail.rounds.append(Round(self._ceiling, lifted.below, found, proof))
        if proof and (bound := float(self.run._bound_correction(proof.bound))) > self.bound:
            self.bound, self._margin = bound, proof.margin + proof.bound - bound
        is_lower = bool(proof and self._lower_ceiling(proof.ceiling(self.best.upper_bound)))
        if self._is_for_ceiling:
            self._is_for_ceiling = is_lower
        elif proof and proof.share < 1 and lifted.rank < _MAX_RANK:
            lifted.widen(2)
        else:
            self._gaps.append(self.best.objective - self.bound)
            self._tighten()
        return n_steps

    def _lower_ceiling(self, ceiling: float) -> bool:
        """Adopt a new ceiling if it is lower. Tell whether it is much lower."""
        before = self._ceiling
        if ceiling < before:
            self._ceiling = ceiling
            self._lifted.below = paraboloid.paraboloid_below(self.problem, self._centre, ceiling)
        return ceiling < _LOWER_CEILING * before

    def _tighten(self) -> None:
        """Move the anchor toward the mean, where the bound is loosest, and reduce the smoothing."""
        lifted, self._n_moves = self._lifted, self._n_moves + 1
        lifted.anchor = lifted.anchor + _PULL / np.sqrt(self._n_moves) * (
            lifted.mean - lifted.anchor
        )
        least = min(
            _LEAST_WIDTH, self._gaps[-1] / self.problem.scale(self._centre, self.best.objective)
        )
        self._width = max(self._width / 2.5, min(least, self._width))
        self._is_for_ceiling = self._n_moves % 3 == 2 and paraboloid.has_curvature(self.problem)
