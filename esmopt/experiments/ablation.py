"""The ablation: changing one part of the model at a time, and tuning the weights for each."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from esmopt._support.docstrings import documented
from esmopt._support.markup import frame_html
from esmopt.errors import InputError
from esmopt.experiments.cases import FAILURES
from esmopt.experiments.cells import expand, named_entries
from esmopt.experiments.entries import applies
from esmopt.experiments.grids import checked_tune
from esmopt.experiments.judging import Judge
from esmopt.experiments.study import Study, splits_of
from esmopt.formulations import (
    Auto,
    CenteredFormulation,
    ConvexFormulation,
    Formulation,
    MidpointFormulation,
    Variant,
)
from esmopt.formulations.path import qualified
from esmopt.metrics import DEFAULT_XI
from esmopt.parts.kernels import RBFKernel
from esmopt.parts.learned.kernel import LearnedKernel
from esmopt.parts.losses import Hinge, SquaredHinge
from esmopt.parts.norms import NuclearNorm, SpectralNorm
from esmopt.parts.shapes import Ball, Bounded, Diagonal
from esmopt.parts.sizes import BoxSize, LogDet, NegativeTrace
from esmopt.solvers import SmoothSolver

QUICK_LANDMARKS = 100
"""The landmarks of a kernel in an experiment that makes thousands of fits."""

_ARMS = {
    "the paper's": Formulation(),
    "log det": Formulation(LogDet()),
    "box size": Formulation(BoxSize()),
    "squared hinge": Formulation(loss=SquaredHinge()),
    "spectral norm": Formulation(norm=SpectralNorm()),
    "centered": CenteredFormulation(NegativeTrace()),
    "cohesion": Formulation(cohesion=Auto(10)),
    "convex SDP": ConvexFormulation(),
    "margin": Formulation(loss=Hinge(margin=0.5)),
    "diagonal": Formulation(shape=Diagonal()),
    "ball": Formulation(shape=Ball()),
    "bounded": Formulation(shape=Bounded()),
    "RBF kernel": Formulation(kernel=RBFKernel(), landmarks=QUICK_LANDMARKS),
    "midpoint": MidpointFormulation(),
    "midpoint, RBF": MidpointFormulation(kernel=RBFKernel(), landmarks=QUICK_LANDMARKS),
    "midpoint, RBF, nuclear": MidpointFormulation(kernel=RBFKernel(), norm=NuclearNorm()),
    "midpoint, learned, nuclear": MidpointFormulation(kernel=LearnedKernel(), norm=NuclearNorm()),
}
_SOLVER = SmoothSolver(max_iter=80, smoothing=(0.1, 0.01))
_SCORES = ["accuracy", "aurc", "AR", "R"]


@dataclass(frozen=True, eq=False, repr=False)
class Ablation:
    """The results of :func:`ablate`. Print it for the report, or pass it to `summarize`.

    Attributes
    ----------
    results : DataFrame
        One row for each data set, split and arm, with the scores of :func:`~esmopt.compare`.
    """

    results: pd.DataFrame

    @property
    def differences(self) -> pd.DataFrame:
        """Each arm's scores minus the first arm's, averaged over the splits of each data set."""
        scores = self.results.set_index(["arm", "dataset", "split"]).reindex(columns=_SCORES)
        first = self.results["arm"].iloc[0]
        paired = {arm: scores.loc[arm] - scores.loc[first] for arm in self.results["arm"].unique()}
        table = pd.concat(paired, names=["arm"]).drop(index=first, level="arm")
        return table.groupby(["arm", "dataset"], sort=False).mean()

    def __repr__(self) -> str:
        texts = {
            title: t.to_string(float_format="{:.3f}".format) for title, t in self._tables().items()
        }
        return "\n\n".join(f"{title}\n{text}" for title, text in texts.items())

    def _repr_html_(self) -> str:
        return "".join(frame_html(title, table) for title, table in self._tables().items())

    def _tables(self) -> dict[str, pd.DataFrame]:
        by_arm = self.differences.groupby("arm", sort=False)
        spread = by_arm.mean().map("{:+.3f}".format) + by_arm.sem().map(" ± {:.3f}".format)
        wins = by_arm["aurc"].agg(lambda change: f"{sum(change < 0)} of {change.count()}")
        spread["sets with a lower AURC"] = wins
        means = self.results.reindex(columns=["arm", *_SCORES]).groupby("arm", sort=False).mean()
        title = "Differences from the first arm, ± their standard error over the data sets"
        tables = {"Means": means, title: spread}
        statuses = self.results.reindex(columns=["status"])["status"]
        if len(failed := self.results[statuses.isin(FAILURES)].set_index("dataset")):
            tables["Failed, and missing from the means"] = failed[["split", "arm", "reason"]]
        return tables


@documented()
def ablate(
    datasets: Mapping[str, tuple[ArrayLike, ArrayLike]],
    arms: Mapping[str, Any] | None = None,
    *,
    splits: Any = 2,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    random_state: int = 0,
    tune: Any = "auto",
    tune_by: str = "aurc",
    folds: Any = 2,
) -> Ablation:
    """Run an ablation: compare several models, called arms, with the first one.

    This is :func:`~esmopt.compare` with tuning, except that a grid never changes a weight that an
    arm has set. A bare formulation is solved by 80 iterations of :class:`~esmopt.SmoothSolver`. On
    two classes, a variant rejects a row if \\|r\\| < 0.1. A rejection costs 0.1.

    Parameters
    ----------
    datasets : dict
        The data sets, as ``{name: (X, y)}``.
    arms : dict, optional
        Formulations, variants or scikit-learn classifiers, by name. The first is the baseline. The
        default has the paper's model, twelve arms that each change one part of it, and the midpoint
        formulation: plain, with an RBF kernel, and with the nuclear norm and an RBF or a learned
        kernel.
    splits : int
        The number of random splits of each data set.
    tune : dict, "auto", list or None
        The settings to choose from, as in :func:`~esmopt.compare`. A formulation's field needs no
        prefix. None fits each arm as it is.
    tune_by : str
        The score by which to choose.
    folds : int or splitter
        The folds of the training rows.

    Returns
    -------
    Ablation
    """
    variants = {name: _with_solver(arm) for name, arm in (arms or _ARMS).items()}
    if len(variants) < 2 or not datasets:
        raise InputError("An ablation needs at least two arms and one data set. Pass more of them.")
    cells = expand(named_entries(variants, None, None, None), None, None)

    def in_full(key: str) -> str:
        is_field = any(applies(qualified(key), cell.entry) for cell in cells)
        return qualified(key) if is_field and not any(applies(key, c.entry) for c in cells) else key

    grids = [g if g == "auto" else {in_full(k): g[k] for k in g} for g in checked_tune(tune)]
    judge = Judge(DEFAULT_XI, DEFAULT_XI)
    study = Study(cells, judge, grids, tune_by, folds, random_state, keeps_own=True)
    parts = splits_of(datasets, splits, None, random_state)
    table = study.run(parts, n_jobs=n_jobs, scheduler=scheduler, cache=cache, progress=progress)
    chosen = table["chosen"].str.replace("formulation__", "")
    return Ablation(table.rename(columns={"variant": "arm"}).assign(chosen=chosen, xi=DEFAULT_XI))


def _with_solver(arm: Any) -> Any:
    is_bare = isinstance(arm, Formulation) or (isinstance(arm, str) and "/" not in arm)
    return Variant(arm, _SOLVER) if is_bare else arm
