"""The bound for −tr with the nuclear norm, on the triangular features of an exact kernel.

Let the losses lie above the plane c + ⟨C, S̃⟩. If C + μI ⪰ 0 for some μ ≥ 0, a matrix of trace τ has
an objective of at least c − (1 + μ)τ + c3·τ²/2, whose least value is c − (1 + μ)² / 2c3. One
Cholesky factorisation proves that C + μI ⪰ 0. The errors are bounded in norm and not entry by
entry, so that the proof holds only one further matrix of rows × rows.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack, solve_triangular

from esmopt._support.deadline import check_clock
from esmopt._support.symmetric import EPSILON
from esmopt._support.threads import parallel_map, threads_for_blas
from esmopt._typing import Floats, HingeForm
from esmopt.bounds.enclosure import Enclosure
from esmopt.bounds.hinges import WEIGHT_ROUNDINGS, Tangents, price
from esmopt.bounds.rows import SLACK
from esmopt.formulations import Problem

_BLOCK = 256
"""The order of the blocks in which W is transformed. Smaller products run below BLAS's speed."""


class KernelPlane:
    """The plane below all losses, whose C is Φ̃ᵀWΦ̃ for the rows Φ̃ = (1, triangle).

    W sums ±λ·aaᵀ over the losses, where a holds a point's two coefficients α and β.

    Attributes
    ----------
    constant : Enclosure
        The plane's c.
    """

    def __init__(
        self, problem: Problem, triangle: Floats, chosen: Iterable[Tangents], on_rows: Floats
    ) -> None:
        form, n = problem.loss.hinge_form, len(triangle)
        assert form is not None
        self._c3, weights = problem.weights.c3, problem.weights.c2 * problem.pairs.weights
        of_rows, constant = price(form, weights, on_rows, -1.0)
        moments, loads, self.constant, n_blocks = _moments(form, chosen, n)
        self.constant += constant
        moments.ravel()[:: n + 1] -= of_rows
        sums = moments.sum(axis=1)
        self._corner, self._edge = float(sums.sum()), sums @ triangle
        _transform(moments, triangle)
        self._block, self._diagonal = moments, moments.diagonal().copy()
        # The terms of C sum to at most 2·Σ load·‖row‖² in size, and none passes through more
        # additions than those of W and of the two products.
        sizes = (2 * loads + of_rows) @ (1 + np.einsum("ij,ij->i", triangle, triangle))
        self._error = SLACK * (3 * n + n_blocks + WEIGHT_ROUNDINGS + 16) * EPSILON * float(sizes)

    def shift_for(self, bound: float) -> float:
        """Return the μ that would prove a bound."""
        room = max(float(self.constant.lower) - bound, 0.0)
        return (math.sqrt(2 * self._c3 * room) - 1) * (1 - 1e-9)

    def bound(self, shift: float, is_retry: bool = False) -> float:
        """Return the bound for μ = `shift`, or −∞ if C + μI cannot be shown to be semidefinite."""
        block, n, shift = self._block, len(self._block), max(shift, 0.0)
        for row in range(n if is_retry else 0):
            block[row, :row] = block[:row, row]
        # A factor that is found is exact for a matrix within (order + 2)·ε·trace (Higham, Theorem
        # 10.3). The constant coordinate is eliminated last.
        trace = np.abs(self._diagonal).sum() + abs(self._corner) + (n + 1) * shift
        lowered = shift - SLACK * (self._error + (n + 4) * EPSILON * trace) - 1e-290
        block.ravel()[:: n + 1] = self._diagonal + lowered
        check_clock()
        with threads_for_blas(n):
            if not np.isfinite(trace) or lapack.dpotrf(block.T, clean=0, overwrite_a=1)[1]:
                return -math.inf
        last = solve_triangular(block.T, self._edge, trans=1, check_finite=False)
        if not self._corner + lowered - last @ last > 0:
            return -math.inf
        norm_slope = Enclosure.of(shift) + 1
        return float((self.constant - norm_slope * norm_slope / (2 * self._c3)).lower)


def _transform(moments: Floats, triangle: Floats) -> None:
    """Overwrite a symmetric W with LᵀWL, for a lower triangle L, a few columns at a time.

    The result's columns from j on depend only on W[j:, j:], so the earlier ones can be replaced.
    """

    def from_right(rows: slice, columns: slice, half: Floats) -> None:
        np.matmul(moments[rows, columns.start :], triangle[columns.start :, columns], half[rows])

    def from_left(rows: slice, columns: slice, half: Floats) -> None:
        found = triangle[rows.start :, rows].T @ half[rows.start :]
        moments[columns, rows], moments[rows, columns] = found.T, found

    runs = [slice(top, top + _BLOCK) for top in range(0, len(moments), _BLOCK)]
    for number, columns in enumerate(runs):
        check_clock()
        half = np.empty_like(triangle[:, columns])
        parallel_map(from_right, runs[number:], columns, half)
        parallel_map(from_left, runs[number:], columns, half)


def _moments(
    form: HingeForm, chosen: Iterable[Tangents], n: int
) -> tuple[Floats, Floats, Enclosure, int]:
    """Return W for the segments, the unsigned sums on its diagonal, c, and the number of blocks."""
    moments, (diagonal, loads), constants = np.zeros((n, n)), np.zeros((2, n)), []
    for block, alphas, betas, slopes in chosen:
        multipliers, constant = price(form, block.weights, slopes, sign := block.sign)
        constants.append(constant)
        toward_x = multipliers * alphas
        for ends, sums in block.by_row(toward_x * alphas, multipliers * betas * betas):
            diagonal[ends] += sign * sums
            loads[ends] += sums
        moments[block.place] += (crossed := toward_x * (sign * betas))
        moments.T[block.place] += crossed
    moments.ravel()[:: n + 1] += diagonal
    parts = (
        np.concatenate([[0.0], *(getattr(c, part) for c in constants)])
        for part in ("mid", "radius")
    )
    return moments, loads, Enclosure(*parts).sum(), len(constants)
