"""What tuning costs, beside the same fits from cold, and whether it chooses as well."""

import numpy as np

from esmopt import SmoothSolver, compare, datasets
from esmopt.experiments.ablation import _ARMS, _SOLVER

SETS = ("heart", "liver", "ionosphere")


class Cold(SmoothSolver):
    """The same solver with no shortcut: a subclass is not made rough, and this drops the start."""

    def solve(self, formulation, problem, warm_start):
        return super().solve(formulation, problem, None)


def measure(folder, names=SETS):
    sets = {name: datasets.load(name, folder) for name in names}
    solvers = _SOLVER, Cold(**_SOLVER.get_params())
    tables = [[], []]
    for arm in _ARMS.values():
        for own, solver in zip(tables, solvers, strict=True):
            options = {"tune": "auto", "folds": 2, "progress": False}
            own.append(compare(datasets=sets, variants=[arm.solve(solver)], **options))
    seconds = np.array([[table["cpu_seconds"].sum() for table in own] for own in tables])
    aurc = np.array([[table["aurc"].mean() for table in own] for own in tables]).mean(axis=1)
    shares = seconds[0] / seconds[1]
    yield (
        f"tuning the ablation's {len(_ARMS)} arms on {', '.join(names)}",
        f"{seconds[0].sum():.0f} s, against {seconds[1].sum():.0f} s from cold",
        f"{seconds[0].sum() / seconds[1].sum():.2f} of the time ({shares.min():.2f} to "
        f"{shares.max():.2f} by arm); AURC {aurc[0]:.3f} against {aurc[1]:.3f}",
    )
