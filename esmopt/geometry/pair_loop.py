"""The pair loop: the compiled sums over all pairs of rows, in tiles that stay in the cache.

With a = xᵀSx, b = zᵀSz and k = xᵀSz, the form along the segment αx + (1 − α)z is

    q(α) = α² a + 2α(1 − α) k + (1 − α)² b,

so no point of any segment is ever built. Each tile takes a matrix product for k, one loop over its
pairs, and a matrix product for the gradient.

Every function takes rows `points`, their images ``mapped = points @ S``, their forms `forms`, and
`tiles` of (top, bottom, left, right) row ranges. A *table* has a number for each pair (i, j). Its
rows begin at the first point, and its columns end at the last.
"""

from typing import NamedTuple

import numpy as np

from esmopt._support.compiling import compiled, compiled_strictly, inlined, use_widest_vectors
from esmopt._support.huber import smoothed_hinge
from esmopt._typing import Floats, Integers


@compiled
def form_at(alpha: float, a: float, b: float, k: float) -> float:
    """Return q(α)."""
    beta = 1 - alpha
    return alpha * (alpha * a + 2 * beta * k) + beta * beta * b


@compiled
def closest(a: float, b: float, k: float) -> tuple[float, float]:
    """Return the α in [0, 1] that minimises q, and that minimum: the paper's α-step, (14).

    That α is clip((b − k) / (a + b − 2k), 0, 1). It is computed from the end at which q is lower,
    so that a far row at the other end cannot swamp the result with its rounding error.
    """
    low = min(a, b)
    base = min(k, low)
    dip, rise = low - base, max(a, b) - base
    way = dip / (dip + max(rise, 1e-100))
    return way if b <= a else 1 - way, low - way * dip


@compiled
def shares(weight: float, alpha: float) -> tuple[float, float, float]:
    """Split weight · ppᵀ, at p = αx + (1 − α)z, into its xxᵀ, xzᵀ and zzᵀ coefficients."""
    toward_x = weight * alpha
    toward_z = weight - toward_x
    cross = toward_z * alpha
    return toward_x * alpha, cross, toward_z - cross


@compiled
def _scratch(tiles: Integers, like: Floats) -> Floats:
    size = 0
    for top, bottom, left, right in tiles:
        size = max(size, (bottom - top) * (right - left))
    return np.empty(size, like.dtype)


@compiled
def _view(scratch: Floats, tile: Integers) -> Floats:
    height, width = tile[1] - tile[0], tile[3] - tile[2]
    return scratch[: height * width].reshape(height, width)


@compiled
def _products(mapped: Floats, points: Floats, tile: Integers, scratch: Floats) -> Floats:
    block = _view(scratch, tile)
    np.dot(mapped[tile[0] : tile[1]], points[tile[2] : tile[3]].T, block)
    return block


@compiled
def add_product(block: Floats, rows: Floats, out: Floats, top: int) -> None:
    """Add block · rows to `out`, from its row `top` on."""
    product = np.dot(block, rows)
    for i in range(len(product)):
        for j in range(product.shape[1]):
            out[top + i, j] += product[i, j]


@compiled_strictly
def add_scaled(factors: Floats, rows: Floats, out: Floats) -> None:
    """Add each row times its factor to `out`. NumPy's broadcasting is slow on short rows."""
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            out[i, j] += factors[i] * rows[i, j]


@inlined
def hinge(excess: float, width: float, is_squared: bool) -> tuple[float, float, float]:
    """Return the loss of an excess, the smoothed loss, and the smoothed loss's slope."""
    over = max(excess, 0.0)
    if is_squared:
        return over * over, over * over, 2 * over
    rounded, slope = smoothed_hinge(excess, width)
    return over, rounded, slope


class Family(NamedTuple):
    """One sum over pairs: Σ scale · wᵢwⱼ · loss(sign · (q − 1) + margin), smoothed over `width`.

    q is min q on the segment if `alphas` is empty, and otherwise q at that α. An `alphas` of shape
    (1, 1) is one α for all pairs. The smoothed loss takes min q with k lowered by
    `alpha_smoothing`.
    """

    scale: float
    sign: float
    width: float
    is_squared: bool
    margin: float
    alphas: Floats
    alpha_smoothing: float = 0.0


@inlined
def pair_hinge(
    a: float,
    b: float,
    k: float,
    alpha: float,
    family: Family,
    is_fixed: bool,
    is_squared: bool,
    smooths_alpha: bool,
) -> tuple[float, float, float, float]:
    """Return one segment's loss, its smoothed loss, that one's slope, and the α of the slope."""
    sign, shift = family.sign, family.margin - family.sign
    alpha, q = (alpha, form_at(alpha, a, b, k)) if is_fixed else closest(a, b, k)
    exact, rounded, slope = hinge(sign * q + shift, family.width, is_squared)
    if smooths_alpha:
        alpha, q = closest(a, b, k - family.alpha_smoothing)
        _, rounded, slope = hinge(sign * q + shift, family.width, is_squared)
    return exact, rounded, slope, alpha


@inlined
def _hinge_row(
    crosses: Floats,
    a: float,
    row_weight: float,
    forms: Floats,
    weights: Floats,
    alphas: Floats,
    diagonal: Floats,
    family: Family,
    is_fixed: bool,
    is_squared: bool,
    smooths_alpha: bool,
) -> tuple[float, float, float]:
    loss = smoothed = own = 0.0
    for j in range(len(crosses)):
        weight, alpha = row_weight * weights[j], alphas[j] if is_fixed else 0.0
        exact, rounded, slope, alpha = pair_hinge(
            a, forms[j], crosses[j], alpha, family, is_fixed, is_squared, smooths_alpha
        )
        loss += weight * exact
        smoothed += weight * rounded
        mine, crosses[j], other = shares(weight * slope, alpha)
        own += mine
        diagonal[j] += other
    return loss, smoothed, own


@compiled
def _hinge_block(
    block: Floats,
    top: int,
    left: int,
    forms: Floats,
    weights: Floats,
    family: Family,
    diagonal: Floats,
) -> tuple[float, float]:
    """Sum one tile's hinges, and overwrite its products with the cross coefficients."""
    use_widest_vectors()
    loss = smoothed = 0.0
    (n_rows, n_columns), held = block.shape, family.alphas
    alphas = np.full(n_columns, held[0, 0] if held.size else 0.0)
    for row in range(n_rows):
        i, first = top + row, min(max(top + row + 1 - left, 0), n_columns)
        block[row, :first] = 0.0
        ends = slice(left + first, left + n_columns)
        if held.size > 1:
            start = left + held.shape[1] - len(forms)
            alphas = held[i, start : start + n_columns]
        k, a, w = block[row, first:], forms[i], family.scale * weights[i]
        b, v, others = forms[ends], weights[ends], diagonal[ends]
        # With constant flags, each case gets a loop of its own, which is vectorised.
        if held.size and family.is_squared:
            sums = _hinge_row(k, a, w, b, v, alphas, others, family, True, True, False)
        elif held.size:
            sums = _hinge_row(k, a, w, b, v, alphas, others, family, True, False, False)
        elif family.is_squared and family.alpha_smoothing:
            sums = _hinge_row(k, a, w, b, v, alphas, others, family, False, True, True)
        elif family.is_squared:
            sums = _hinge_row(k, a, w, b, v, alphas, others, family, False, True, False)
        elif family.alpha_smoothing:
            sums = _hinge_row(k, a, w, b, v, alphas, others, family, False, False, True)
        else:
            sums = _hinge_row(k, a, w, b, v, alphas, others, family, False, False, False)
        loss += sums[0]
        smoothed += sums[1]
        diagonal[i] += sums[2]
    return loss, smoothed


@compiled
def hinge_tiles(
    tiles: Integers,
    points: Floats,
    mapped: Floats,
    forms: Floats,
    weights: Floats,
    family: Family,
    pulled: Floats,
    both_ways: bool,
) -> tuple[float, float, Floats, Floats]:
    """Sum a family's hinges over the pairs i < j: exact, smoothed, and the gradient's parts.

    With W the cross coefficients, W·points is added to `pulled`. The diagonal coefficients are
    returned, and with `both_ways` so is Wᵀ·points.
    """
    use_widest_vectors()
    scratch, diagonal = _scratch(tiles, points), np.zeros(len(points))
    pushed = np.zeros((len(points) if both_ways else 0, points.shape[1]), points.dtype)
    loss = smoothed = 0.0
    for tile in tiles:
        block = _products(mapped, points, tile, scratch)
        sums = _hinge_block(block, tile[0], tile[2], forms, weights, family, diagonal)
        loss += sums[0]
        smoothed += sums[1]
        add_product(block, points[tile[2] : tile[3]], pulled, tile[0])
        if both_ways:
            add_product(block.T, points[tile[0] : tile[1]], pushed, tile[2])
    return loss, smoothed, diagonal, pushed


@compiled
def hinge_points(
    forms: Floats, weights: Floats, family: Family, diagonal: Floats
) -> tuple[float, float]:
    """Sum loss(1 − q) over single points, and add its slopes in q to `diagonal`."""
    loss = smoothed = 0.0
    for i in range(len(forms)):
        exact, rounded, slope = hinge(1 + family.margin - forms[i], family.width, family.is_squared)
        loss += weights[i] * exact
        smoothed += weights[i] * rounded
        diagonal[i] -= weights[i] * slope
    return loss, smoothed


@compiled
def form_tiles(
    tiles: Integers,
    points: Floats,
    mapped: Floats,
    forms: Floats,
    alphas: Floats,
    minimise: bool,
    out: Floats,
) -> None:
    """Write q(α) of each pair, or with `minimise` the best α, to the table `out`."""
    scratch, offset = _scratch(tiles, points), len(points) - out.shape[1]
    for tile in tiles:
        top, bottom, left, right = tile
        block = _products(mapped, points, tile, scratch)
        columns, b = slice(left - offset, right - offset), forms[left:right]
        for i in range(top, bottom):
            a, k, alpha, row = forms[i], block[i - top], alphas[i][columns], out[i][columns]
            if minimise:
                for j in range(len(row)):
                    row[j] = closest(a, b[j], k[j])[0]
            else:
                for j in range(len(row)):
                    row[j] = form_at(alpha[j], a, b[j], k[j])


@compiled
def moment_tiles(
    tiles: Integers, points: Floats, alphas: Floats, weights: Floats, pulled: Floats
) -> Floats:
    """Accumulate the parts of Σ w ppᵀ over the pairs of a table, at given α."""
    scratch, diagonal = _scratch(tiles, points), np.zeros(len(points))
    offset = len(points) - alphas.shape[1]
    for tile in tiles:
        top, bottom, left, right = tile
        block = _view(scratch, tile)
        columns, others = slice(left - offset, right - offset), diagonal[left:right]
        for i in range(top, bottom):
            row, alpha, weight, own = block[i - top], alphas[i][columns], weights[i][columns], 0.0
            for j in range(len(row)):
                mine, row[j], other = shares(weight[j], alpha[j])
                own += mine
                others[j] += other
            diagonal[i] += own
        add_product(block, points[tile[2] : tile[3]], pulled, tile[0])
    return diagonal


@compiled
def segment_scores(a: float, b: float, k: float) -> tuple[float, float]:
    """Return 1 if the segment meets the ellipsoid and its end b is outside, and √(min q)."""
    lowest = closest(a, b, k)[1]
    return 1.0 if (lowest <= 1) & (b > 1) else 0.0, np.sqrt(max(lowest, 0.0))


@compiled
def crossing_tiles(
    tiles: Integers,
    mapped: Floats,
    forms: Floats,
    points: Floats,
    point_forms: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    """Add to `out`, for each mapped row, two weighted sums over its segments to `points`.

    The first counts those that cross and end outside; the second sums √(min q).
    """
    use_widest_vectors()
    scratch = _scratch(tiles, points)
    for tile in tiles:
        top, bottom, left, right = tile
        block = _products(mapped, points, tile, scratch)
        ends, weight = point_forms[left:right], weights[left:right]
        for i in range(top, bottom):
            a, crossing, clearance = forms[i], 0.0, 0.0
            for j in range(len(ends)):
                crosses, root = segment_scores(a, ends[j], block[i - top, j])
                crossing += weight[j] * crosses
                clearance += weight[j] * root
            out[i, 0] += crossing
            out[i, 1] += clearance


@compiled
def lowest_forms(a: Floats, b: Floats, k: Floats) -> Floats:
    """Return min q of each segment in a list."""
    return np.array([closest(a[i], b[i], k[i])[1] for i in range(len(k))])
