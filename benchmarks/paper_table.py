"""What moves the paper's table: ε, the columns' scaling, the grid, and choosing on test rows."""

import argparse

import numpy as np
import pandas as pd

from esmopt import datasets
from esmopt.experiments.evaluation import Folds, make_folds, make_splits
from esmopt.experiments.paper_methods import (
    EFFORTS,
    SVM_KERNELS,
    THRESHOLDS,
    ForAR,
    paper_plan,
    paper_svm,
    scheduled,
    standardised,
)
from esmopt.experiments.runner import Case, run_cases

XI = 0.1
POWERS = np.logspace(-12, 4, 5).tolist()
GRIDS = {"scaled": EFFORTS["quick"].weights, "powers": {"c1": POWERS, "c2": [1e-12], "c3": POWERS}}
EPSILONS = {f"ε = {value:g}": [value] for value in THRESHOLDS} | {"ε chosen": THRESHOLDS}


def esm(split, grid, standardize):
    split, rows = standardised(split) if standardize else split, []
    # Choosing on the test rows is biased, and serves only to show the size of that bias.
    for place, folds in {"folds": make_folds(split.train, 2), "test rows": Folds.of(split)}.items():
        search = ForAR(paper_plan(), split, folds)
        search.best(GRIDS[grid] | {"threshold": THRESHOLDS}, XI, [scheduled((5, 20))])
        for name, thresholds in EPSILONS.items():
            best = search.best(GRIDS[grid] | {"threshold": thresholds}, XI, [scheduled((5, 20))])
            rows.append({"ε": name, "chosen on": place, "AR": search.report(best, XI)["AR"]})
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of the paper's data sets")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    cases, effort = [], EFFORTS["hour"]._replace(n_folds=2)
    # The two widest sets would take most of the time.
    for name in sorted(set(datasets.NAMES) - {"a1a", "w1a"}):
        split = make_splits(*datasets.load(name, arguments.data), 1, None, 0)[0]
        for columns, standardize in {"standardised": True, "raw": False}.items():
            labels = {"dataset": name, "columns": columns}
            cases += [Case(labels | {"grid": g}, esm, (split, g, standardize)) for g in GRIDS]
            for method in ("GSVM", "SSVM"):
                svm = (split, effort, SVM_KERNELS[method], standardize)
                cases.append(Case(labels | {"method": method}, paper_svm, svm))
    table = run_cases(cases, n_jobs=arguments.jobs, scheduler=None, cache="results", progress=None)
    print(table.pivot_table("AR", ["grid", "columns", "chosen on"], "ε").round(3).to_string())
    svms = table.query("xi == @XI").pivot_table("AR", "dataset", ["method", "columns"])
    published = datasets.load_published(arguments.data).query("xi == @XI")
    for method in ("GSVM", "SSVM"):
        svms[method, "published"] = published.query("method == @method").set_index("dataset")["AR"]
    print(pd.concat([svms, svms.mean().to_frame("mean").T]).sort_index(axis=1).round(2).to_string())


if __name__ == "__main__":
    main()
