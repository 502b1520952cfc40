"""A quadratic that lies below one pair's hinge for every matrix, and its sum over the tiles.

At an *anchor* matrix, let p be a segment's lowest point, m the form there, d its direction and y
the form of d. For any other matrix, anchor + Δ,

    max(0, min q − θ) ≥ pᵀ(anchor + Δ)p − θ − m · Q(X, V − βU)

with U = pᵀΔp / m, X = pᵀΔd / √(my) and V = dᵀΔd / y. The level θ is 1 less the loss's margin.
The quadratic m · Q is the pair's *bend*, which docs/bounds.md derives. The forms a = xᵀΔx, k = xᵀΔz
and b = zᵀΔz of the two ends determine it, so a bend is held as six numbers: a symmetric matrix on
(a, k, b), upper triangle first by rows.
"""

import math

import numpy as np

from esmopt._support.compiling import compiled, compiled_strictly, inlined, use_widest_vectors
from esmopt._typing import Floats, Integers, Mask
from esmopt.geometry.pair_loop import add_product, closest, hinge, shares

STRIP_SHAPE = (16, 256)
"""The tile for these sums. It has few rows, because it holds products for a dozen matrices."""

N_RECORDED = 3
"""What is kept of a pair on request: its multiplier, its β and its τ."""

_WIDTH = STRIP_SHAPE[1]

_TILTS = np.array([0.0, 0.15, 0.4, 0.8, 1.5, 3.0, 7.0])
"""The choices of β for a pair with m ≤ 1. Twice as many narrow the gaps by under 3%."""

_THIN = 1e-5
"""A pair is left out if its m or y is below this fraction of q at its ends. Its bend is huge."""

_SAFE = 1 - 1e-9
"""Shrinks a divisor by far more than its rounding error, so that a bend is never too small."""

# The rows of the scratch array, after the six of a symmetric matrix.
_ALPHA, _LOWEST, _PER_Y, _BEND, _TILT, _TAU, _LAMBDA, _N_SLOTS = range(6, 14)

_Six = tuple[float, float, float, float, float, float]
_Three = tuple[float, float, float]


@inlined
def _times(matrix: _Six, v: _Three) -> _Three:
    aa, ak, ab, kk, kb, bb = matrix
    return (
        aa * v[0] + ak * v[1] + ab * v[2],
        ak * v[0] + kk * v[1] + kb * v[2],
        ab * v[0] + kb * v[1] + bb * v[2],
    )


@inlined
def _congruent(matrix: _Six, u: _Three, v: _Three, w: _Three) -> _Six:
    """Return R · matrix · Rᵀ, where R has the rows u, v and w."""
    first, second, third = _times(matrix, u), _times(matrix, v), _times(matrix, w)
    return (
        _dot(u, first), _dot(v, first), _dot(w, first),
        _dot(v, second), _dot(w, second), _dot(w, third),
    )  # fmt: skip


@inlined
def _dot(u: _Three, v: _Three) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def _read(work: Floats, j: int) -> _Six:
    return work[0, j], work[1, j], work[2, j], work[3, j], work[4, j], work[5, j]


@inlined
def _write(work: Floats, j: int, matrix: _Six) -> None:
    work[0, j], work[1, j], work[2, j], work[3, j], work[4, j], work[5, j] = matrix


@inlined
def _at_anchor(a: float, b: float, k: float) -> tuple[bool, float, float, float]:
    """Return whether a pair can be bent, and its α, m and 1 / y, given the anchor's forms."""
    (alpha, lowest), y, least = closest(a, b, k), a + b - 2 * k, _THIN * (a + b) + 1e-30
    is_usable = (lowest > least) & (y > least) & (least > 0)
    lowest, per_y = (lowest, 1 / y) if is_usable else (1.0, 1.0)
    return is_usable, alpha, lowest, per_y


@inlined
def _ends(alpha: float, lowest: float, per_y: float) -> tuple[float, float, float]:
    """Return y / m, s₁s₂ and s₁ + s₂. The segment is s₁ ≤ s ≤ s₂, in units of √(m / y)."""
    square = 1 / (per_y * lowest)
    return square, -alpha * (1 - alpha) * square, (1 - 2 * alpha) * math.sqrt(square)


@inlined
def _quadratic(
    beta: float, tau: float, ends: _Three, lowest: float, level: float
) -> tuple[bool, float, float, float]:
    """Return whether β and τ give a valid Q, and its coefficients of X², 2XW and W².

    Q is the inverse of ρ · [[1 + τ s₁s₂, −τ(s₁ + s₂)], [·, 4(β + τ)]].
    """
    on_xx, on_xw, on_ww = 4 * (beta + tau), tau * ends[2], 1 + tau * ends[1]
    rho = _SAFE - beta * (1 - _SAFE * level / lowest)
    divisor = rho * (_SAFE * on_xx * on_ww - on_xw**2)
    scale, is_valid = 1 / max(divisor, 1e-30), (divisor > 1e-30) & (rho > 0)
    return is_valid & (beta >= 0) & (tau >= 0), scale * on_xx, scale * on_xw, scale * on_ww


@inlined
def _least_quadratic(
    moments: _Six, beta: float, alpha: float, lowest: float, per_y: float, level: float
) -> tuple[float, float, _Three]:
    """Return the least mean of a valid Q, its τ, and its coefficients.

    `moments` are the mean products of (U, X, V).
    """
    uu, ux, uv, xx, xv, vv = moments
    ww, xw = vv - beta * (2 * uv - beta * uu), xv - beta * ux
    square, product, total = ends = _ends(alpha, lowest, per_y)
    # The mean is (n0 + n1 τ) / (4β + d1 τ − square τ²), which is least at a quadratic's root.
    n0, n1, d1 = 4 * beta * xx + ww, 4 * xx + 2 * total * xw + product * ww, 4 + 4 * beta * product
    fall, pivot = max(n0 * d1 - 4 * beta * n1, 0.0), abs(n0) * square
    tau = fall / (pivot + math.sqrt(max(pivot**2 + n1 * square * fall, 0.0)) + 1e-100)
    is_valid, on_xx, on_xw, on_ww = _quadratic(beta, tau, ends, lowest, level)
    mean = on_xx * xx + 2 * on_xw * xw + on_ww * ww if is_valid else 1e100
    return mean, tau, (on_xx, on_xw, on_ww)


@inlined
def _coordinates(alpha: float, lowest: float, per_y: float) -> tuple[_Three, _Three, _Three]:
    """Return U, X and V as combinations of (a, k, b)."""
    on_a, on_k, on_b = shares(1 / lowest, alpha)
    unit = math.sqrt(per_y / lowest)
    across = (alpha * unit, (1 - 2 * alpha) * unit, (alpha - 1) * unit)
    return (on_a, 2 * on_k, on_b), across, (per_y, -2 * per_y, per_y)


@inlined
def _bend(times: float, q: _Three, beta: float, alpha: float, lowest: float, per_y: float) -> _Six:
    """Return a multiple of Q, whose coefficients are `q`, as a matrix on (a, k, b)."""
    u, x, v = _coordinates(alpha, lowest, per_y)
    quadratic = (times * q[0], times * q[1], 0.0, times * q[2], 0.0, 0.0)
    on_a, on_k = (x[0], v[0] - beta * u[0], 0.0), (x[1], v[1] - beta * u[1], 0.0)
    return _congruent(quadratic, on_a, on_k, (x[2], v[2] - beta * u[2], 0.0))


@compiled_strictly
def bends_at(
    forms: Floats, crosses: Floats, are_twins: Mask, chosen: Floats, level: float
) -> tuple[Floats, Floats, Floats]:
    """Return each pair's multiplier and α, and its bend times that multiplier.

    `forms` and `crosses` are those of the anchor. `chosen` holds a multiplier, a β and a τ for each
    pair. If they are not valid, the pair's multiplier is returned as 0.
    """
    multipliers, alphas = np.zeros(crosses.shape), np.empty(crosses.shape)
    bends = np.zeros((6, *crosses.shape))
    for i in range(len(crosses)):
        for j in range(crosses.shape[1]):
            at = _at_anchor(forms[i], forms[len(crosses) + j], crosses[i, j])
            is_usable, alphas[i, j], lowest, per_y = at
            multiplier, beta, tau = chosen[0, i, j], chosen[1, i, j], chosen[2, i, j]
            quadratic = _quadratic(beta, tau, _ends(at[1], lowest, per_y), lowest, level)
            if multiplier > 0 and (are_twins[i, j] or (is_usable and quadratic[0])):
                multipliers[i, j] = multiplier
                if not are_twins[i, j]:
                    bend = _bend(multiplier * lowest, quadratic[1:], beta, at[1], lowest, per_y)
                    _write(bends[:, i], j, bend)
    return multipliers, alphas, bends


@compiled
def _bend_strip(
    block: Floats,
    tile: Integers,
    forms: Floats,
    weights: Floats,
    twins: Floats,
    settings: tuple[float, float, float, bool, float],
    diagonal: Floats,
    record: Floats,
) -> float:
    """Sum one tile's losses, and overwrite its products with the gradient's cross coefficients."""
    use_widest_vectors()
    scale, width, floor, is_squared, level = settings
    n_matrices, n, left = len(forms), np.uint64(tile[3] - tile[2]), np.uint64(tile[2])
    work, loss = np.empty((_N_SLOTS, _WIDTH)), 0.0
    for i in range(tile[0], tile[1]):
        first = (i - tile[0]) * n_matrices
        work[:6] = 0.0
        for matrix in range(1, n_matrices):
            a, crosses, ends = forms[matrix, i], block[first + matrix], forms[matrix]
            for j in range(n):
                k, b = crosses[j], ends[left + j]
                aa, ak, ab, kk, kb, bb = _read(work, j)
                _write(
                    work,
                    j,
                    (aa + a * a, ak + a * k, ab + a * b, kk + k * k, kb + k * b, bb + b * b),
                )

        a, crosses, ends = forms[0, i], block[first], forms[0]
        for j in range(n):
            is_usable, alpha, lowest, per_y = _at_anchor(a, ends[left + j], crosses[j])
            u, x, v = _coordinates(alpha, lowest, per_y)
            uu, ux, uv, xx, xv, vv = _congruent(_read(work, j), u, x, v)
            _write(work, j, (uu + floor, ux, uv, xx + floor, xv, vv + floor))
            work[_ALPHA, j], work[_LOWEST, j], work[_PER_Y, j] = alpha, lowest, per_y
            work[_BEND, j], work[_TILT, j] = 1e100, 0.0
            work[_LAMBDA, j] = 1.0 if is_usable else 0.0

        for tilt in _TILTS:
            for j in range(n):
                alpha, lowest, per_y = work[_ALPHA, j], work[_LOWEST, j], work[_PER_Y, j]
                # This keeps ρ = 1 − β + βθ / m positive.
                beta = tilt * lowest / (lowest + tilt * max(lowest - level, 0.0))
                mean = _least_quadratic(_read(work, j), beta, alpha, lowest, per_y, level)[0]
                is_less = mean < work[_BEND, j]
                work[_TILT, j] = beta if is_less else work[_TILT, j]
                work[_BEND, j] = mean if is_less else work[_BEND, j]

        a, row_weight, twin = forms[0, i] + forms[1, i], scale * weights[i], twins[i]
        for j in range(n):
            alpha, lowest, per_y = work[_ALPHA, j], work[_LOWEST, j], work[_PER_Y, j]
            beta, is_twin = work[_TILT, j], twins[left + j] == twin
            mean, tau, q = _least_quadratic(_read(work, j), beta, alpha, lowest, per_y, level)
            # The segment between equal rows is one point, whose form is linear and has no bend.
            is_bent = (work[_LAMBDA, j] > 0) & (mean < 1e100) & (not is_twin)
            on_a, on_k, on_b = shares(1.0, alpha)
            k, b = block[first, j] + block[first + 1, j], forms[0, left + j] + forms[1, left + j]
            bend = lowest * mean if is_bent else 0.0
            excess = on_a * a + 2 * on_k * k + on_b * b - level - bend
            _, value, slope = hinge(excess, width, is_squared)
            weight = row_weight * weights[left + j] if is_bent | is_twin else 0.0
            loss += weight * value
            work[_LAMBDA, j], times = weight * slope, weight * slope * lowest if is_bent else 0.0
            work[_TAU, j] = tau
            _write(work, j, _bend(times, q, beta, alpha, lowest, per_y))

        for matrix in range(1, n_matrices):
            a, crosses, ends = forms[matrix, i], block[first + matrix], forms[matrix]
            others, own, linear = diagonal[matrix], 0.0, 1.0 if matrix == 1 else 0.0
            for j in range(n):
                on_a, on_k, on_b = _times(_read(work, j), (a, crosses[j], ends[left + j]))
                mine, cross, other = shares(linear * work[_LAMBDA, j], work[_ALPHA, j])
                own += mine - 2 * on_a
                crosses[j] = cross - on_k
                others[left + j] += other - 2 * on_b
            others[i] += own

        if record.size:
            offset = tile[2] - record.shape[1]
            for entry, slot in enumerate((_LAMBDA, _TILT, _TAU)):
                for j in range(tile[3] - tile[2]):
                    record[entry, i, offset + j] = work[slot, j]
    return loss


@compiled
def bent_tiles(
    tiles: Integers,
    points: Floats,
    mapped: Floats,
    forms: Floats,
    weights: Floats,
    twins: Floats,
    settings: tuple[float, float, float, bool, float],
    pulled: Floats,
    record: Floats,
) -> tuple[float, Floats]:
    """Sum loss(pᵀ(anchor + Δ)p − 1 − bends) over the pairs, each with its least bend.

    The matrices are the anchor, Δ, and further directions whose bends add to that of Δ. `forms`
    has a row for each of them. `mapped` and `pulled` have one for each matrix of each positive row
    in turn. Equal rows have equal `twins`. `settings` are c1, the hinge's rounding, a floor under
    the moments, whether the hinge is squared, and the level θ.

    The gradient in each matrix is left as in :func:`.pair_loop.hinge_tiles`. A `record`
    of shape (N_RECORDED, positives, negatives) is filled, unless it is empty.
    """
    n_matrices, diagonal, loss = len(forms), np.zeros(forms.shape), 0.0
    scratch = np.empty(STRIP_SHAPE[0] * n_matrices * _WIDTH)
    for tile in tiles:
        rows, ends = mapped[tile[0] * n_matrices : tile[1] * n_matrices], points[tile[2] : tile[3]]
        block = scratch[: len(rows) * len(ends)].reshape(len(rows), len(ends))
        np.dot(rows, ends.T, block)
        loss += _bend_strip(block, tile, forms, weights, twins, settings, diagonal, record)
        add_product(block, ends, pulled, tile[0] * n_matrices)
    return loss, diagonal
