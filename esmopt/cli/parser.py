"""The commands, their help, and the options that each has alone."""

import argparse
from typing import Any, NoReturn

from esmopt import __version__
from esmopt.cli import options
from esmopt.cli.options import flag, option


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"esmopt: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Each command records the module (`home`) that implements it."""
    parser = _Parser(
        prog="esmopt",
        description="The Ellipsoidal Separation Machine: a classifier that knows when to abstain.",
        epilog="example: esmopt fit train.csv -o model.esm && esmopt predict model.esm new.csv",
    )
    parser.add_argument("--version", action="version", version=f"esmopt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    research = _compare, _variants, _validate, _check, _reproduce, _ablate
    for add in (_fit, _predict, _evaluate, *research):
        add(commands)
    return parser


def _command(commands: Any, example: str, summary: str, home: str = "research") -> Any:
    name = example.split()[0]
    command = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  esmopt {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        # An abbreviation that works today could become ambiguous with a later flag.
        allow_abbrev=False,
    )
    command.set_defaults(home=home)
    flag(command, "-q --quiet", "show no progress")
    if name != "predict":
        flag(command, "--json", "print the report as JSON")
    return command


def _fit(commands: Any) -> None:
    example = "fit train.csv --label sick --id patient -o model.esm"
    command = _command(commands, example, "fit a classifier and save it", home="fit")
    formats = "a CSV, text, xlsx, Parquet, ARFF or LIBSVM file; - reads standard input"
    option(command, "data DATA", formats)
    option(command, "-o --output MODEL", "the file to write", required=True)
    flag(command, "--tune", "choose the kernel's settings by cross-validation, which is slower")
    kernels = ["learned", "rbf", "poly", "linear"]
    option(
        command, "--kernel", "how the similarity of two rows is measured | learned", choices=kernels
    )
    text = "fit one convex ellipsoid in the kernel's features, and report its proven gap"
    flag(command, "--proven", text)
    flag(command, "--balanced", "weigh the classes equally")
    option(
        command,
        "--groups COLUMN",
        "hold out rows together if they agree in this column, such as a patient ID | none",
    )
    share = "the fraction of ordinary rows that may be rejected as outliers"
    option(command, "--outlier-rate X", share, 0.01)
    option(command, "--confidence-level X", "the probability with which --max-error holds", 0.9)
    options.seed_and_jobs(command)
    ways = command.add_argument_group("how to reject (one of these)").add_mutually_exclusive_group()
    for name, text in {
        "--reject-cost": "the cost of a rejection, where an error costs 1 | 0.25",
        "--coverage": "the fraction of rows to accept | not used",
        "--max-error": "the error rate to guarantee among accepted rows | not used",
        "--max-class-error": "the share of each class that may get a wrong label | not used",
        "--threshold": "reject a row if the paper's score |r| is below this | not used",
    }.items():
        option(ways, f"{name} X", text, type=float)
    options.roles(command)


def _predict(commands: Any) -> None:
    example = "predict model.esm new.csv -o answers.csv"
    command = _command(commands, example, "predict or reject each row, as CSV", home="predict")
    options.model_and_data(command)
    option(command, "-o --output FILE", "where to write the answers | standard output")
    option(command, "--id COLUMN", "a column to copy to the output | as in the fit")
    flag(
        command,
        "--explain",
        "name, for each row, the column that differs most from the training rows",
    )


def _evaluate(commands: Any) -> None:
    example = "evaluate model.esm test.csv --json"
    command = _command(commands, example, "score a model on labelled rows", home="predict")
    options.model_and_data(command)
    option(command, "--label COLUMN", "the column of true labels | as in the fit")
    options.drop_unlabelled(command)


def _compare(commands: Any) -> None:
    example = "compare data.csv --variant compact/box/bundle"
    command = _command(commands, example, "compare variants on held-out rows")
    options.optional_data(command)
    option(
        command,
        "--variant F/S/S",
        "run this formulation/size/solver; may be repeated | all",
        action="append",
    )
    option(command, "--splits N", "the number of random splits", 1)
    options.kernel(command)
    option(command, "--time-limit S", "the time limit of each fit, in seconds", 60.0)
    flag(command, "--certify", "also run GlobalSolver, and measure each gap from its lower bound")
    text = (
        "score rows by the paper's r, by its continuous version, or by what suits each variant | "
        "separation on two classes, and auto on more"
    )
    option(command, "--rule", text, choices=["separation", "clearance", "auto"])
    text = "on more than two classes, fit one ellipsoid between all, or one for each pair"
    option(command, "--multi-class", text, "auto", choices=["auto", "joint", "ovo"])
    flag(command, "--tune", "choose each variant's weights and kernel width, by the --score")
    option(command, "--folds N", "the folds of the training rows, for --tune and --reject", 3)
    text = "who rejects a row: each variant's own threshold, or Chow's rule on calibrated scores"
    option(command, "--reject", text, "own", choices=["own", "chow"])
    options.running(command)


def _variants(commands: Any) -> None:
    _command(commands, "variants --json", "list the variants, and the usable back ends")


def _validate(commands: Any) -> None:
    example = "validate data.csv --size box"
    command = _command(commands, example, "check a solver against exact solutions")
    options.optional_data(command)
    option(command, "--solver", "the solver to check: bundle, smooth or gauss-seidel", "bundle")
    option(command, "--size", "the size term: trace, logdet or box", "trace")
    option(command, "--loss", "the loss: hinge or squared-hinge", "hinge")
    option(command, "--norm", "the norm: frobenius, spectral or nuclear", "frobenius")
    options.kernel(command)
    for name, on in {"c1": "segments that miss", "c2": "rows inside", "c3": "the norm"}.items():
        option(command, f"--{name} X", f"the weight on {on} | scaled to the data", type=float)
    option(
        command,
        "--steps N",
        "the number of S-steps (convex problems at fixed positions) to check",
        3,
    )
    option(command, "--backend", "the exact solver: clarabel, mosek or scs", "clarabel")
    option(command, "--time-limit S", "the time limit of the global search, in seconds", 10.0)
    text = "also write the global bound's proof, for `esmopt check` | no file"
    option(command, "--certificate FILE", text)


def _check(commands: Any) -> None:
    command = _command(commands, "check proof.json", "check a certificate exactly", "check")
    option(
        command, "certificate FILE", "a file from `write_certificate` or `validate --certificate`"
    )


def _reproduce(commands: Any) -> None:
    command = _command(commands, "reproduce --data data/ --quick", "run the paper's experiment")
    efforts = command.add_mutually_exclusive_group()
    texts = {
        "quick": "use one split and coarse grids",
        "full": "use the paper's grids, for a cluster",
    }
    for name, text in texts.items():
        option(efforts, f"--{name}", text, dest="effort", action="store_const", const=name)
    options.paper_data(command)


def _ablate(commands: Any) -> None:
    example = "ablate --data data/ --cache results"
    command = _command(commands, example, "run an ablation: change one part of the model at a time")
    option(command, "--splits N", "the number of random splits", 2)
    options.paper_data(command)
