"""A proximal bundle method that maximises a concave function over the unit box.

It knows nothing of ellipsoids. Each cut carries an `atom`, an array that is averaged with the
same weights as the cuts; in a Lagrangian dual, that average is the primal solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.compiling import compiled
from esmopt._typing import Floats
from esmopt.solvers.alternating.bundle.master import SimplexQP

_SERIOUS = 0.05
"""A step is serious, and moves the centre, if it achieves this fraction of the predicted gain."""

_PATIENCE = 3
"""After this many null steps in a row, one that overshoots halves the proximal step."""

_NEWTON_STEPS = 10
_MAX_STEP = 1e12


class Cut(NamedTuple):
    """The bound f(u) ≤ offset + slope · u, and a `value` that is at most f at the trial point.

    `evidence` is whatever the oracle needs to prove that value later.
    """

    value: float
    offset: float
    slope: Floats
    atom: Floats
    evidence: Any = None


Oracle = Callable[[Floats, float], Cut]
"""Takes a trial point and a tolerance: how far the returned value may be below the cut there."""


@compiled
def _dot_clipped(weights: Floats, start: Floats, move: Floats, length: float) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * min(max(start[i] + length * move[i], 0.0), 1.0)
    return total


class ProximalBundle:
    """The method's state, advanced by :meth:`iterate`.

    Parameters
    ----------
    oracle : callable
    start : array
        The first centre.
    measure : array
        Positive weights m of the inner product Σ m u v, in which slopes and distances are taken.
    step : float
        The first proximal step t, the inverse of the proximal weight.
    solve_qp : callable
        Minimises a convex quadratic over the simplex.
    max_cuts : int
        Past this number, the least used cuts are aggregated.
    """

    def __init__(
        self,
        oracle: Oracle,
        start: Floats,
        measure: Floats,
        step: float,
        solve_qp: SimplexQP,
        max_cuts: int,
    ) -> None:
        self.oracle, self.measure, self.step, self.solve_qp = oracle, measure, step, solve_qp
        self.center, self.n_cuts, self.n_serious, self.n_aggregations = start, 0, 0, 0
        self.latest = oracle(start, np.inf)
        self.value, self.center_cut = self.latest.value, self.latest
        self._offsets, self._shares = np.zeros(max_cuts), np.zeros(max_cuts)
        self._slopes = np.zeros((max_cuts, len(start)))
        self._atoms = np.zeros((max_cuts, *self.latest.atom.shape))
        self._null_streak = 0
        self.add(self.latest)
        self._shares[0] = 1.0

    @property
    def aggregate(self) -> tuple[Floats, Floats]:
        """The slope and the atom of the cuts' average in the last master problem."""
        shares, n = self._shares[: self.n_cuts], self.n_cuts
        return shares @ self._slopes[:n], np.tensordot(shares, self._atoms[:n], 1)

    def add(self, cut: Cut) -> None:
        """Add a cut. If the bundle is full, first merge the two cuts with the least weight."""
        slot = self.n_cuts
        if slot == len(self._shares):
            slot, kept = np.argsort(self._shares, kind="stable")[:2]
            if self._shares[slot] > 0:
                mix = self._shares[slot] / (self._shares[slot] + self._shares[kept])
                for rows in (self._offsets, self._slopes, self._atoms):
                    rows[kept] += mix * (rows[slot] - rows[kept])
                self._shares[kept] += self._shares[slot]
                self.n_aggregations += 1
        else:
            self.n_cuts += 1
        self._offsets[slot], self._slopes[slot], self._atoms[slot] = cut.offset, cut.slope, cut.atom
        self._shares[slot] = 0.0

    def iterate(self) -> None:
        """Solve the master problem, call the oracle, and take a serious or a null step."""
        trial, model = self._solve_master()
        predicted = max(model - self.value, 0.0)
        self.latest = self.oracle(trial, 0.2 * predicted)
        gain = self.latest.value - self.value
        if gain > _SERIOUS * predicted:
            self.center, self.value, self.center_cut = trial, self.latest.value, self.latest
            self.n_serious += 1
            if gain > 0.5 * predicted or self._null_streak == 0:
                self.step = min(self.step * (1.2 if self._null_streak else 2), _MAX_STEP)
            self._null_streak = 0
        else:
            self._null_streak += 1
            if self._null_streak % _PATIENCE == 0 and gain < -predicted:
                self.step /= 2
        self.add(self.latest)

    def _solve_master(self) -> tuple[Floats, float]:
        """Maximise the cuts' minimum less ‖u − centre‖² / 2t over the box, through the dual.

        For shares θ of the cuts, the maximiser is u = clip(centre + t·θᵀslopes). The dual in θ is
        piecewise quadratic: each Newton step solves the QP of the coordinates that are not clipped.
        """
        n, step = self.n_cuts, self.step
        slopes, offsets, shares = self._slopes[:n], self._offsets[:n], self._shares[:n]
        target = self.center + step * (shares @ slopes)
        for remaining in range(_NEWTON_STEPS, -1, -1):
            trial = np.clip(target, 0, 1)
            heights = offsets + slopes @ (self.measure * trial)
            model = float(shares @ heights)
            enough = max(0.1 * (model - self.value), 1e-13 * abs(model))
            if not remaining or shares @ (heights - heights.min()) <= enough:
                break
            free = np.flatnonzero((target >= 0) & (target <= 1))
            rooted = slopes.take(free, axis=1)
            rooted *= np.sqrt(step * self.measure[free])
            hessian = rooted @ rooted.T
            direction = self.solve_qp(hessian, heights, shares)
            change = direction @ slopes
            length = self._line_search(target, change, float(direction @ offsets))
            shares += length * direction
            target += length * step * change
        return trial, model

    def _line_search(self, target: Floats, change: Floats, offset: float) -> float:
        """Find where the dual stops falling along a direction, by false position on its slope."""
        weighted, move = self.measure * change, self.step * change

        def slope(length: float) -> float:
            return offset + _dot_clipped(weighted, target, move, length)

        low, high, low_slope, high_slope = 0.0, 1.0, slope(0.0), slope(1.0)
        if low_slope >= 0:
            return 0.0
        enough, length, current = -0.1 * low_slope, 1.0, high_slope
        if high_slope <= enough:
            return 1.0
        for _ in range(20):
            length = (low * high_slope - high * low_slope) / (high_slope - low_slope)
            if abs(current := slope(length)) <= enough:
                break
            # Halving the slope at the end that stays (the Illinois rule) avoids stalling.
            if current > 0:
                high, high_slope, low_slope = length, current, low_slope / 2
            else:
                low, low_slope, high_slope = length, current, high_slope / 2
        return length
