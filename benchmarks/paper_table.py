"""What moves the paper's table: ε, the columns' scaling, the grid, and choosing on test rows."""

import argparse

import numpy as np
import pandas as pd

from esmopt import datasets
from esmopt.experiments.evaluation import make_splits
from esmopt.experiments.paper_methods import EFFORTS, SVM_KERNELS, THRESHOLDS, paper_svm, separation
from esmopt.experiments.runner import Case, run_cases
from esmopt.experiments.tuning import Search

XI = 0.1
POWERS = np.logspace(-12, 4, 5).tolist()
GRIDS = {"scaled": EFFORTS["quick"].weights, "powers": {"c1": POWERS, "c2": [1e-12], "c3": POWERS}}
EPSILONS = {f"ε = {value:g}": [value] for value in THRESHOLDS} | {"ε chosen": THRESHOLDS}


def esm(split, grid, standardize):
    search, rows = Search(separation, split, 2, standardize), []
    for name, thresholds in EPSILONS.items():
        settings = GRIDS[grid] | {"schedule": [(5, 20)], "threshold": thresholds}
        for on_test in (False, True):
            score = search.report(search.best(settings, XI, on_test=on_test), XI)["AR"]
            rows.append({"ε": name, "chosen on": "test rows" if on_test else "folds", "AR": score})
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
