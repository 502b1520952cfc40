"""The first stage: the encoded rows that a fit uses, and which of them it holds out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from esmopt._support.rows import Fold, LabelledRows, thin
from esmopt._typing import Floats, Integers, Labels
from esmopt.parts.learned import learning
from esmopt.selection.folds import MAX_HELD_OUT, find_families, is_fold_count, make_folds, set_aside
from esmopt.selection.rejection import TESTING_SHARE
from esmopt.tabular import components
from esmopt.tabular.encoding import Encoder
from esmopt.tabular.settings import Settings


@dataclass(frozen=True, eq=False)
class Training:
    """The encoded training rows and their folds.

    Attributes
    ----------
    index : array
        Each row's index in the user's table.
    unseen : array
        For each row, the number of its levels that occur only in its own family.
    families : array
        Each row's family number. A family is held out together.
    has_own_folds : bool
        Whether the user's splitter made the folds. It may keep rows apart for a reason of its own.
    testing : LabelledRows
        The rows set aside to test `max_error`, as cells. There is one row of each family.
    """

    encoder: Encoder
    classes: Labels
    rows: LabelledRows
    folds: list[Fold]
    index: Integers
    unseen: Floats
    families: Integers
    has_own_folds: bool
    testing: LabelledRows

    @classmethod
    def prepare(
        cls,
        settings: Settings,
        encoder: Encoder,
        classes: Labels,
        table: LabelledRows,
        groups: Any,
        cv: Any,
    ) -> "Training":
        """Encode the rows that will be used: those with weight, or a sample of very many."""
        rng, (cells, codes, weights) = np.random.default_rng(settings.seed), table
        used = np.flatnonzero(weights > 0)
        families = find_families(cells, groups, used)
        unseen = np.zeros(len(cells))
        unseen[used] = encoder.count_unique(cells[used], families[used])

        share = 0.0 if settings.goal.max_error is None else TESTING_SHARE
        is_testing = set_aside(codes[used], families[used], share, rng)
        testing, used = rng.permutation(used[is_testing]), used[~is_testing]
        testing = testing[np.unique(families[testing], return_index=True)[1]]

        chosen, kept_weights = thin(codes[used], weights[used], _most_rows(settings, table), rng)
        used = used[chosen]
        folds = make_folds(cv, cells, codes, groups, families, used, rng)
        features = encoder.expand(cells if len(used) == len(cells) else cells[used])
        return cls(
            encoder=encoder,
            classes=classes,
            rows=LabelledRows(features, codes[used], kept_weights),
            folds=folds if settings.needs_folds else [],
            index=used,
            unseen=unseen[used],
            families=families[used],
            has_own_folds=not is_fold_count(cv),
            testing=table.take(testing),
        )


def _most_rows(settings: Settings, table: LabelledRows) -> int:
    if settings.kernel is None:
        return len(table.X)
    most = learning.MAX_ROWS + MAX_HELD_OUT
    return most if settings.is_learned else max(most, components.MAX_CLASS_ROWS * table.n_classes)
