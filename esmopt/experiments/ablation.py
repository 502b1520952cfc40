"""The ablation: changing one part of the model at a time, and tuning the weights for each."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from esmopt._support.docstrings import documented
from esmopt._support.markup import frame_html
from esmopt._typing import Floats, Labels
from esmopt.errors import InputError
from esmopt.experiments.evaluation import Split, make_splits
from esmopt.experiments.paper_methods import QUICK_LANDMARKS
from esmopt.experiments.runner import Case, Row, run_cases
from esmopt.experiments.tuning import Search
from esmopt.formulations import (
    Auto,
    CenteredFormulation,
    ConvexFormulation,
    Formulation,
    MidpointFormulation,
    Variant,
)
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.metrics import DEFAULT_XI
from esmopt.parts.kernels import RBFKernel
from esmopt.parts.losses import Hinge, SquaredHinge
from esmopt.parts.norms import SpectralNorm
from esmopt.parts.shapes import Ball, Bounded, Diagonal
from esmopt.parts.sizes import BoxSize, LogDet, NegativeTrace
from esmopt.solvers import SmoothSolver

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
}
_GRID = {
    "c1": [Auto(1), Auto(30)],
    "c2": [Auto(0.03), Auto(1)],
    "c3": [Auto(1), Auto(0.1)],
    "threshold": [DEFAULT_THRESHOLD],
}
_CONVEX_GRID = {
    "stiffness": [0.1, 1, 10, 100],
    "c3": [Auto(1), Auto(0.2)],
    "threshold": [DEFAULT_THRESHOLD],
}
"""The grid for the midpoint formulation, with as many points. It tunes `stiffness`, because c1 and
cohesion must change together."""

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
        if "reason" in self.results:
            failed = self.results.dropna(subset="reason").set_index("dataset")
            tables["Failed, and missing from the means"] = failed[["split", "arm", "reason"]]
        return tables


@documented()
def ablate(
    datasets: Mapping[str, tuple[ArrayLike, ArrayLike]],
    arms: Mapping[str, Formulation] | None = None,
    *,
    splits: Any = 2,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    random_state: int = 0,
) -> Ablation:
    """Run an ablation: compare several formulations, called arms, with the first one.

    Each arm's weights are tuned on the training rows: eight settings are tried on two folds, and
    the one with the lowest AURC wins. Every arm is solved by 80 iterations of
    :class:`~esmopt.SmoothSolver`, and rejects a row if \\|r\\| < 0.1.

    Parameters
    ----------
    datasets : dict
        The data sets, as ``{name: (X, y)}``. Each must have two classes.
    arms : dict, optional
        The formulations, as ``{name: formulation}``. The first is the baseline. The default has the
        paper's model, twelve arms that each change one part of it, and the midpoint formulation
        with and without a kernel.
    splits : int
        The number of random splits of each data set.

    Returns
    -------
    Ablation
    """
    variants = {name: Variant(arm, _SOLVER) for name, arm in (arms or _ARMS).items()}
    if len(variants) < 2 or not datasets:
        raise InputError("An ablation needs at least two arms and one data set. Pass more of them.")
    cases = [
        Case({"dataset": name, "split": number, "arm": arm}, _tuned, (split, variant.formulation))
        for name, (X, y) in datasets.items()
        for number, split in enumerate(make_splits(X, y, splits, None, random_state))
        for arm, variant in variants.items()
    ]
    results = run_cases(cases, n_jobs=n_jobs, scheduler=scheduler, cache=cache, progress=progress)
    return Ablation(results)


def _tuned(split: Split, formulation: Formulation) -> list[Row]:
    def separation(X: Floats, y: Labels, Z: Floats, **weights: Any) -> Floats:
        return formulation.replace(**weights).solve(_SOLVER, X, y).separation(Z)

    search = Search(separation, split, 2, standardize=False)
    grid = _CONVEX_GRID if "convex" in formulation.structures else _GRID
    return [search.report(search.best(grid, DEFAULT_XI, by="aurc"), DEFAULT_XI)]
