"""Drawing an ellipsoid's outline in a plane, however thin it is."""

import numpy as np
from matplotlib.axes import Axes

from esmopt._typing import Floats


def draw_outline(ax: Axes, xs: Floats, ys: Floats, form: Floats) -> bool:
    """Draw where a form, given on a grid, is 1. Tell whether there was anything to draw."""
    u, v, values = _along_axes(form) or (*_unit_grid(form), form)
    if not values.min() < 1 < values.max():
        return False
    x, y = xs[0] + (u + 1) / 2 * np.ptp(xs), ys[0] + (v + 1) / 2 * np.ptp(ys)
    ax.contour(x, y, values, levels=[1], colors="black", linewidths=1.2)
    return True


def _unit_grid(form: Floats) -> tuple[Floats, ...]:
    return np.meshgrid(*(np.linspace(-1, 1, length) for length in form.shape[::-1]))


def _along_axes(form: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Resample a quadratic on a grid that follows its ellipse, which may fall between pixels."""
    u, v = (unit.ravel() for unit in _unit_grid(form))
    terms = np.column_stack([np.ones_like(u), 2 * u, 2 * v, u**2, 2 * u * v, v**2])
    s, *rest = fitted = np.linalg.lstsq(terms, form.ravel())[0]
    if np.abs(terms @ fitted - form.ravel()).max() > 1e-9 * np.abs(form).max():
        return None
    f, axes = np.linalg.eigh([rest[2:4], rest[3:5]])
    if f[1] <= 0:
        return None
    f, slopes = np.maximum(f, 1e-12 * f[1]), rest[:2] @ axes
    centre, least = -slopes / f, s - np.sum(slopes**2 / f)
    reach = 1.05 * np.sqrt(max(1 - least, 0) / f)
    # The window's corners are √2 from its middle.
    low, high = np.clip([centre - reach, centre + reach], -1.5, 1.5)
    first, second = np.meshgrid(*np.linspace(low, high, 300).T)
    values = least + f[0] * (first - centre[0]) ** 2 + f[1] * (second - centre[1]) ** 2
    u, v = np.tensordot(axes, [first, second], 1)
    return u, v, values
