"""The commands for studying the method: compare, variants, validate, reproduce and ablate."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes

from esmopt import datasets, experiments, solvers
from esmopt.certificates import write_certificate
from esmopt.cli.common import check_output, report
from esmopt.cli.data import training_data
from esmopt.cli.demo import KERNEL_DEMO, kernel_demo
from esmopt.cli.messages import note
from esmopt.cli.results import check_outputs, write_outputs
from esmopt.errors import BackendError, InputError, a_few, import_extra
from esmopt.experiments.evaluation import make_splits
from esmopt.formulations import CompactFormulation
from esmopt.metrics import DEFAULT_XI, RejectionScores
from esmopt.solvers.alternating.bundle.master import MASTERS, open_master
from esmopt.solvers.conic.backends import BACKENDS, check_backend
from esmopt.tabular.encoding import Encoder

_DEMO_ROWS = 40
_DEMO_COLUMNS = 5
_DEMO = (
    f"Breast cancer (scikit-learn), cut down for the exact SDPs: the first {_DEMO_COLUMNS} of "
    f"30 columns, and {_DEMO_ROWS} of 569 rows for training."
)
_PLANAR = (
    "Each solver's distance from the certified optimum, on 20 points in the plane with −tr,\n"
    'c1 = c2 = 1 and c3 = 0.01. "literal" is the paper\'s algorithm, with no restart.'
)
_WHOLE = (
    "The optimum proven on a whole data set, at the default weights: diabetes (scikit-learn),\n"
    "442 rows × 10 columns, labelled by whether the disease progressed more than the median."
)
_TINY = 5
"""A class with fewer rows than this has at most two on either side of a split."""

_SHOWN = ["variant", "status", "objective", "gap", "seconds", "iterations"]
_FORMATS = {"objective": "{:.5g}", "lower_bound": "{:.5g}", "gap": "{:.0e}", "iterations": "{:.0f}"}


def compare(arguments: Namespace) -> int:
    """Compare variants. The status is 1 if none of them ran."""
    check_outputs(arguments, arguments.data)
    X, y = _data(arguments)
    table = experiments.compare(
        X,
        y,
        arguments.variant,
        param_grid=_kernel_grid(arguments),
        splits=arguments.splits,
        train_size=None if arguments.data else _DEMO_ROWS,
        time_limit=arguments.time_limit,
        certify=arguments.certify,
        rule=arguments.rule,
        tune="auto" if arguments.tune else None,
        tune_by=arguments.score,
        folds=arguments.folds,
        reject=arguments.reject,
        multi_class=arguments.multi_class,
        **_running(arguments),
    )
    source = "the certified bound, or else the" if arguments.certify else "the"
    reasons: dict[str, dict[str, None]] = {}
    for row in table[table["reason"] != ""].itertuples():
        reasons.setdefault(row.reason, {})[row.variant] = None
    shown = ["split"] * (arguments.splits > 1) + [*_SHOWN, *RejectionScores._fields]
    shown += ["chosen"] * arguments.tune
    lines = [
        *([] if arguments.data else [_DEMO, ""]),
        _show(table.assign(chosen=table["chosen"].str.replace("formulation__", "")), shown),
        "",
        "Scores are on held-out rows: WC, MC and R are the fractions right, wrong and "
        f"rejected,\nA is the accuracy on the accepted rows, and AR = WC − {DEFAULT_XI:g} R.\n"
        f"gap is the objective's distance from {source} best of the same formulation and size.",
        *(f"{', '.join(labels)}: {reason}" for reason, labels in reasons.items()),
    ]
    if not (
        arguments.data or arguments.variant or arguments.json or arguments.kernel or arguments.tune
    ):
        lines += ["", _PLANAR, "", _planar_demo(arguments)]
        lines += ["", _WHOLE, "", _whole_demo(arguments), "", KERNEL_DEMO, "", kernel_demo()]
    write_outputs(arguments, table)
    report(arguments, "\n".join(lines), table)
    return int(table["objective"].isna().all())


def _kernel_grid(arguments: Namespace) -> dict[str, list[Any]]:
    given = {name: getattr(arguments, name) for name in ("kernel", "landmarks")}
    return {f"formulation__{name}": [value] for name, value in given.items() if value is not None}


def _planar_demo(arguments: Namespace) -> str:
    X, y = np.random.default_rng(3).normal(size=(20, 2)), np.arange(20) % 2
    X[:, 0] += 3 * (y - 0.5)
    formulation = CompactFormulation(c1=1.0, c2=1.0, c3=0.01, standardize=False)
    named: dict[str, Any] = {name: name for name in ("global", "smooth", "gauss-seidel", "bundle")}
    named["gauss-seidel, literal"] = solvers.GaussSeidelSolver(literal=True)
    named["bundle, literal"] = solvers.BundleSolver(literal=True, max_iter=5)
    variants = {name: formulation.solve(solver) for name, solver in named.items()}
    return _certified(arguments, X, y, variants)


def _whole_demo(arguments: Namespace) -> str:
    X, progression = load_diabetes(return_X_y=True)
    variants = ["compact/box/global", "compact/box/smooth", "compact/box/bundle"]
    return _certified(arguments, X, progression > np.median(progression), variants)


def _certified(arguments: Namespace, X: Any, y: Any, variants: Any) -> str:
    """Show how far each variant ends from the proven bound, when it is fitted on all rows."""
    table = experiments.compare(
        X,
        y,
        variants,
        time_limit=arguments.time_limit,
        splits=[(np.arange(len(y)),) * 2],
        certify=True,
        progress=not arguments.quiet,
    )
    table["distance"] = table["gap"].map("{:.2%}".format)
    return _show(table, ["variant", "status", "objective", "lower_bound", "distance", "seconds"])


def _show(table: pd.DataFrame, columns: list[str]) -> str:
    return table.astype({"iterations": float})[columns].to_string(
        index=False,
        na_rep="-",
        formatters={name: text.format for name, text in _FORMATS.items()},
        float_format="{:.2f}".format,
    )


def variants(arguments: Namespace) -> None:
    """List the variants, and try each back end."""
    labels = [variant.label for variant in solvers.variants()]
    backends = [_probe(name) for name in (*BACKENDS, *MASTERS, "dask")]
    lines = [f"  {b['name']:<10}{b['reason'] or 'usable'}" for b in backends]
    listed = ["Variants (formulation/size/solver)", *(f"  {label}" for label in labels)]
    text = "\n".join([*listed, "", "Back ends", *lines])
    report(arguments, text, {"variants": labels, "backends": backends})


def validate(arguments: Namespace) -> int:
    """Validate a solver. The status is 1 if it fails."""
    check_output(arguments.certificate, arguments.data, flag="--certificate")
    X, y = _data(arguments)
    if not arguments.data:
        note(_DEMO)
        X, y, *_ = make_splits(X, y, 1, _DEMO_ROWS, 0)[0].train
    fields = ("size", "loss", "norm", "c1", "c2", "c3", "kernel", "landmarks")
    if (n_classes := len(np.unique(y))) > 2:
        raise InputError(
            f"{arguments.data} has {n_classes} classes, and this command validates the paper's "
            "model of two. Keep two, or call esmopt.validate with MidpointFormulation."
        )
    formulation = CompactFormulation(**{name: getattr(arguments, name) for name in fields})
    if path := arguments.certificate:
        search = solvers.GlobalSolver(time_limit=arguments.time_limit)
        write_certificate(path, formulation, search, X, y)
        note(f"Wrote the proof of the global bound. To check it, run: esmopt check {path}")
    if not arguments.quiet:
        note("Solving the problem, its convex SDP and, if it is small enough, exact S-steps")
    result = experiments.validate(
        X,
        y,
        formulation,
        arguments.solver,
        n_steps=arguments.steps,
        backend=arguments.backend,
        time_limit=arguments.time_limit,
    )
    report(arguments, repr(result), {k: v for k, v in asdict(result).items() if k[0] != "_"})
    return int(not result.passed)


def reproduce(arguments: Namespace) -> None:
    """Run the paper's experiment."""
    data = _paper_data(arguments)
    published = datasets.load_published(arguments.data)
    if published is None:
        note("There is no published.csv with the data, so the paper's figures are not shown.")
    effort = arguments.effort or "hour"
    result = experiments.reproduce(data, published, effort=effort, **_running(arguments))
    write_outputs(arguments, result.results)
    report(arguments, repr(result), {"table": result.table, "results": result.results})


def ablate(arguments: Namespace) -> None:
    """Run the ablation on the paper's data sets."""
    data = _paper_data(arguments)
    result = experiments.ablate(data, splits=arguments.splits, **_running(arguments))
    write_outputs(arguments, result.results)
    tables = {"differences": result.differences.reset_index(), "results": result.results}
    report(arguments, repr(result), tables)


def _paper_data(arguments: Namespace) -> dict[str, Any]:
    check_outputs(arguments)
    names = arguments.dataset or datasets.NAMES
    data = {n: datasets.load(n, arguments.data, drop_traps=arguments.drop_traps) for n in names}
    if "mesothelioma" in data and not arguments.drop_traps:
        note("mesothelioma keeps a column that leaks its label, as in the paper. See --drop-traps.")
    return data


def _data(arguments: Namespace) -> tuple[Any, Any]:
    if arguments.data is None:
        X, y = load_breast_cancer(return_X_y=True)
        return X[:, :_DEMO_COLUMNS], y
    data = training_data(arguments)
    encoder, cells = data.encoder(arguments.missing)
    labels, counts = np.unique(data.y, return_counts=True)
    if tiny := [f"{label} ({n})" for label, n in zip(labels, counts, strict=True) if n < _TINY]:
        note(f"These classes have too few rows to be learned or scored well: {a_few(tiny)}.")
    if arguments.command == "validate":
        _note_encoding(encoder)
    return encoder.expand(cells), data.y


def _note_encoding(encoder: Encoder) -> None:
    """Say how the columns that a proof is about differ from those of the file."""
    used = [column for column in encoder.columns if column.width]
    filled = [f"{c.name} with {c.fill:g}" for c in used if c.had_missing and c.kind == "number"]
    if filled:
        note(
            f"Missing cells are filled with their column's median: {', '.join(filled)}. Each such "
            "column is followed by an indicator column, which is not 0 where a cell was missing."
        )
    if any(column.kind != "number" or column.width > 1 for column in used):
        ends = np.cumsum([column.width for column in used])
        places = (
            f"{c.name} ({end - c.width + 1}{f' to {end}' * (c.width > 1)}, {c.kind})"
            for c, end in zip(used, ends, strict=True)
        )
        note(
            f"The problem and any certificate are about these encoded columns: {', '.join(places)}."
        )


def _running(arguments: Namespace) -> dict[str, Any]:
    return {
        "n_jobs": arguments.jobs,
        "scheduler": arguments.scheduler,
        "cache": arguments.cache,
        "progress": not arguments.quiet,
        "random_state": arguments.seed,
    }


def _probe(name: str) -> dict[str, Any]:
    try:
        if name in MASTERS:
            with open_master(name):
                pass
        elif name in BACKENDS:
            check_backend(name)
        else:
            import_extra("distributed", name)
    except BackendError as error:
        return {"name": name, "usable": False, "reason": str(error)}
    return {"name": name, "usable": True, "reason": None}
