"""The least form on each segment for matrices that may be indefinite: the rays of a cone."""

import numpy as np

from esmopt._support.compiling import compiled
from esmopt._typing import Floats
from esmopt.geometry.pair_loop import closest


@compiled
def lowest_on_rays(forms: Floats, crosses: Floats) -> Floats:
    """Return min q on each segment, for each matrix.

    `forms` has q of each row, positives first. `crosses` has x̃ᵀS̃z̃, as (matrices, positives,
    negatives).
    """
    lowest, n_positive = np.empty(crosses.shape), crosses.shape[1]
    for ray in range(len(crosses)):
        ends = forms[ray, n_positive:]
        for i in range(n_positive):
            a = forms[ray, i]
            for j in range(len(ends)):
                lowest[ray, i, j] = closest(a, ends[j], crosses[ray, i, j])[1]
    return lowest


@compiled
def lowest_on_edges(forms: Floats, crosses: Floats, amounts: Floats, weights: Floats) -> Floats:
    """Return Σ w min q of tᵤVᵤ + tᵥVᵥ, for each cone and each two of its rays u < v."""
    n_cones, n_rays, n_positive, n_negative = crosses.shape
    sums, mixed = np.zeros((n_cones, n_rays, n_rays)), np.empty(forms.shape[2])
    for cone in range(n_cones):
        for u in range(n_rays):
            for v in range(u + 1, n_rays):
                s, t, total = amounts[cone, u], amounts[cone, v], 0.0
                for i in range(len(mixed)):
                    mixed[i] = s * forms[cone, u, i] + t * forms[cone, v, i]
                ends = mixed[n_positive:]
                for i in range(n_positive):
                    for j in range(n_negative):
                        k = s * crosses[cone, u, i, j] + t * crosses[cone, v, i, j]
                        total += weights[cone, i, j] * closest(mixed[i], ends[j], k)[1]
                sums[cone, u, v] = total
    return sums
