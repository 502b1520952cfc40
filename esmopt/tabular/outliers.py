"""Fitting the outlier test. Its limit comes from held-out rows, scored as new rows will be."""

from dataclasses import replace

import numpy as np
from scipy.stats import binom

from esmopt._support.rows import LabelledRows, in_batches, thin
from esmopt._typing import Floats, Integers, Mask
from esmopt.errors import RejectionWarning, warn
from esmopt.parts.learned.softening import find_flags
from esmopt.tabular.geometry import HeldOut
from esmopt.tabular.model import OutlierTest
from esmopt.tabular.novelty import NEIGHBOURS, Novelty, Space, nearest_steps, within_classes
from esmopt.tabular.settings import Settings
from esmopt.tabular.training import Training
from esmopt.tabular.wide import WideEncoder, WideNovelty

_MAX_REFERENCES = 6000
"""The most training rows that a new row is compared with. Each costs time at every prediction."""

_MARGIN_RATE = 0.01
"""Without `outlier_rate`, `outlier_margin` multiplies the novelty that this fraction exceeds."""

_LEAST_LIMIT = 1e-6
"""A difference in novelty below this is rounding."""

_CHANCE = 0.05
"""A class gets a reach if it has too many held-out outliers, at this significance level over all
classes."""

_RARE_ROWS = 3 * NEIGHBOURS
"""A rare class has at most this many rows, so that a blend spans much of it."""

_RARE_SHARE = 0.2
"""It also has at most this fraction of the largest class's rows."""

_SPARED = 0.97
"""The fraction of a rare class's new rows that its reach covers."""

_DRAWS = 500
"""The number of random draws that estimate that reach."""

_APART = 0.8
"""In a time series, two rows count as independent once their mean squared distance is this fraction
of a random pair's."""

_STRETCHES = 20
"""A time series with fewer independent stretches than this cannot give a reliable limit."""


def fit_novelty(
    settings: Settings, training: Training, held_out: HeldOut
) -> tuple[OutlierTest, Mask]:
    """Fit the outlier test. Also return which held-out rows are outliers."""
    if isinstance(training.encoder, WideEncoder):
        return _fit_wide(settings, training, held_out)
    rows, watched = training.rows, training.encoder.watched
    rng, flags = np.random.default_rng(settings.seed), find_flags(rows.X[:, watched])
    kept, weights = thin(rows.codes, rows.weights, _MAX_REFERENCES, rng)
    distinct = np.unique(np.column_stack([rows.codes[kept], rows.X[kept]]), True, axis=0)[1]
    known = rows.take(kept := kept[distinct])._replace(weights=weights[distinct])
    points = (space := Space.fit(known, watched, flags)).embed(known.X)
    # A row's own step is noisy, so it counts half, and the usual step the other half.
    steps = np.nan_to_num(nearest_steps(points, points), posinf=1)
    starts, spacings = np.unique(known.codes, True)[1], (1 + steps / np.median(steps)) / 2
    novelty = Novelty(space, points, starts, spacings, np.zeros(rows.n_classes))
    if not training.folds:
        return novelty, np.zeros(len(held_out.places), dtype=bool)

    memory = _memory(space, rows, training.index)
    if memory * _STRETCHES > training.index[-1] and settings.outlier_margin:
        message = (
            f"Rows up to {memory:,} apart are alike, as in a slow time series. New rows will be "
            "called outliers, and misclassified, more often than the held-out rows suggest. Pass "
            "groups, such as each row's day."
        )
        warn(RejectionWarning(message))
    parts, n_held = [], 0
    for train, test in training.folds:
        # A held-out row has the final model's neighbours, but for those that a new row would lack.
        is_known = np.isin(kept, train)
        own = Space.fit(known.take(is_known), watched, flags) if is_known.any() else space
        seen = replace(novelty, space=own, references=own.embed(known.X))
        for batch in in_batches(test, max(len(kept), NEIGHBOURS * len(watched))):
            hidden = training.families[batch, None] == training.families[kept]
            hidden |= ~is_known & training.has_own_folds
            if memory:
                hidden |= np.abs(training.index[batch, None] - training.index[kept]) <= memory
            gaps = seen.gaps(rows.X[batch], hidden & ~hidden.all(axis=1, keepdims=True))
            doubts = held_out.doubts[n_held : (n_held := n_held + len(batch))]
            parts.append((seen.lengths(gaps, training.unseen[batch], doubts), gaps.to_classes))
    lengths, to_classes = map(np.concatenate, zip(*parts, strict=True))

    usual = float(np.median(lengths[lengths > 1e-8])) if lengths.max() > 1e-8 else 1.0
    novelty, lengths = replace(novelty, spacings=usual * spacings), lengths / usual
    if settings.outlier_margin is not None:
        # One changed flag or level is never enough, even where all held-out rows are repeats.
        least = 2 * space.flip / usual * bool(flags.any() or training.encoder.scored)
        codes = rows.codes[held_out.places[:n_held]]
        novelty = _limited(novelty, lengths, to_classes, codes, least, settings)
        spared = _reach_of_rare(points, known.codes, rng)
        novelty = replace(novelty, reach=np.maximum(novelty.reach, spared))
    return novelty, np.pad(novelty.judge(lengths, to_classes), (0, len(held_out.places) - n_held))


def _fit_wide(
    settings: Settings, training: Training, held_out: HeldOut
) -> tuple[OutlierTest, Mask]:
    """Fit the outlier test of a wide table. A held-out row's own family is hidden from it."""
    rows, families, rng = training.rows, training.families, np.random.default_rng(settings.seed)
    kept = thin(rows.codes, rows.weights, _MAX_REFERENCES, rng)[0]
    novelty, lengths = WideNovelty(rows.X[kept]), np.zeros(0)
    for batch in in_batches(held_out.places, len(kept)) if training.folds else ():
        hidden = families[batch, None] == families[kept]
        own = novelty.nearest(rows.X[batch], hidden & ~hidden.all(axis=1, keepdims=True))[1]
        lengths = np.append(lengths, own)
    if not lengths.any():
        return novelty, np.zeros(len(held_out.places), dtype=bool)
    novelty = replace(novelty, usual=float(np.median(lengths[lengths > 0])))
    if settings.outlier_margin is not None:
        limit, rate = _limit(lengths / novelty.usual, settings)
        novelty = replace(novelty, limit=limit * (1 + _LEAST_LIMIT), rate=rate)
    return novelty, lengths / novelty.usual > novelty.limit


def _limit(lengths: Floats, settings: Settings) -> tuple[float, float]:
    """Return the limit on novelty, and the share of ordinary rows that it is meant to reject."""
    rate, margin = settings.outlier_rate or _MARGIN_RATE, settings.outlier_margin or 1.0
    if settings.outlier_rate:
        return _conformal(lengths, rate, max(margin, 1)), rate
    return margin * _conformal(lengths, rate, 1), rate


def _limited(
    novelty: Novelty,
    lengths: Floats,
    to_classes: Floats,
    codes: Integers,
    least: float,
    settings: Settings,
) -> Novelty:
    """Set the limit on novelty, and give a reach to each class with too many rows above it."""
    limit, rate = _limit(lengths, settings)
    limit, reach = max(limit, least, _LEAST_LIMIT), np.zeros_like(novelty.reach)
    for code in np.unique(codes):
        is_past = lengths[codes == code] > limit
        if binom.sf(is_past.sum() - 1, len(is_past), rate) < _CHANCE / len(reach):
            distances = np.nan_to_num(to_classes[codes == code, code], posinf=0)
            reach[code] = _conformal(distances * is_past, rate, 1)
    return replace(novelty, limit=limit, reach=reach, rate=rate)


def _reach_of_rare(points: Floats, codes: Integers, rng: np.random.Generator) -> Floats:
    """Return each rare class's reach: how far its new rows can be from its training rows.

    The estimate assumes that the class is as spread out as the others.
    """
    counts = np.bincount(codes)
    offsets, reach = within_classes(points.copy(), codes), np.zeros(len(counts))
    for code in np.flatnonzero((counts <= _RARE_ROWS) & (counts <= _RARE_SHARE * counts.max())):
        if counts[code]:
            draws = offsets[rng.integers(len(offsets), size=(_DRAWS, 1 + counts[code]))]
            steps = np.linalg.norm(draws[:, 1:] - draws[:, :1], axis=2).min(axis=1)
            reach[code] = np.quantile(steps, _SPARED)
    return reach


def _conformal(scores: Floats, rate: float, margin: float) -> float:
    """Return the conformal limit that a new score exceeds with probability `rate`.

    If there are too few scores for that rate, return `margin` times the largest.
    """
    allowed = min(int(rate * (len(scores) + 1) + 1e-9), len(scores))
    return float(np.sort(scores)[-allowed] if allowed else margin * scores.max())


def _memory(space: Space, rows: LabelledRows, index: Integers) -> int:
    """Return the lag, in rows, at which two rows are as different as any two of a class.

    It is 0 unless the rows are in time order, and at most a quarter of the number of rows.
    """
    points = space.embed(rows.X[: 3 * _MAX_REFERENCES])
    points = within_classes(points, rows.codes[: len(points)])
    lag, near = 1, _APART * 2 * np.sum(points**2) / len(points)
    while 8 * lag < len(points) and np.sum((points[lag:] - points[:-lag]) ** 2) < near * (
        len(points) - lag
    ):
        lag *= 2
    # One or two rows of memory also arise by chance in a small table.
    return 0 if lag <= 2 else int(index[lag] - index[0])
