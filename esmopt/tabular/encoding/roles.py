"""The settings of a column that depend on the model: target encoding, clipping and stand-ins."""

from dataclasses import replace

import numpy as np

from esmopt._support.rows import glimpse
from esmopt._typing import Floats
from esmopt.tabular.encoding.columns import DATES, Column

_MOST_FLAGS = 25
"""Up to this many levels are one-hot encoded. With more, the learned map uses target encoding."""

STAND_INS = 7
"""The number of quantiles that are tried for a missing cell, if training had few missing cells."""

_ENOUGH_MISSING = 10
"""From this many missing cells, a model learns for itself what they mean."""

_STEADY = 0.95
"""A serial column moves in one direction in this fraction of its steps."""

_STEPS = 4
"""It needs this many steps, since fewer could do so by chance."""

_SERIAL_ROWS = 20
"""It needs this many rows too."""

_CYCLE_VALUES = 14
"""A date column gets a weekday and an hour feature only if it has this many distinct dates."""


def with_role(column: Column, cells: Floats, kernel: str | None) -> Column:
    """Return a column as a model with this kernel uses it, given its training cells in order."""
    present = cells[~np.isnan(cells)]
    if column.kind == "drop" or not len(present):
        return column
    n_missing, sample = len(cells) - len(present), np.sort(glimpse(present, 10_000))
    stand_ins = sample[((np.arange(STAND_INS) + 0.5) * len(sample) / STAND_INS).astype(int)]
    column = replace(
        column,
        missing_share=n_missing / len(cells),
        stand_ins=stand_ins.tolist() if n_missing < _ENOUGH_MISSING else [],
    )
    if column.kind == "category":
        return replace(column, is_scored=kernel == "learned" and len(column.levels) > _MOST_FLAGS)
    if column.kind in DATES and len(days := np.unique(sample)) >= _CYCLE_VALUES:
        varied = {"hour": np.ptp(days % 1), "weekday": np.ptp(days) > 7 and np.ptp(days // 1 % 7)}
        column = replace(column, cycles=[name for name, spread in varied.items() if spread])
    # Without a map, the numbers are the paper's own coordinates, and stay as they are.
    if column.kind in DATES or (kernel is not None and _is_serial(present)):
        return replace(column, span=[float(present.min()), float(present.max())])
    return column


def _is_serial(numbers: Floats) -> bool:
    """Tell whether numbers only rise, or only fall, with the order of the rows."""
    rises, falls = (np.sum(sign * np.diff(numbers) > 0) for sign in (1, -1))
    is_steady = max(rises, falls) >= max(_STEADY * (rises + falls), _STEPS)
    return bool(is_steady and len(numbers) >= _SERIAL_ROWS)
