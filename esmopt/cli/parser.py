"""The commands' arguments and help."""

import argparse
from typing import Any, NoReturn

from esmopt import __version__

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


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

    def add(name: str, home: str, summary: str, example: str) -> Any:
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n  esmopt {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation that works today could become ambiguous with a later flag.
            allow_abbrev=False,
        )
        command.set_defaults(home=home)
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        if name != "predict":
            command.add_argument("--json", action="store_true", help="print the report as JSON")
        return command

    _fit(
        add(
            "fit",
            "models",
            "fit a classifier and save it",
            "train.csv --label sick --id patient -o model.esm",
        )
    )
    _predict(
        add(
            "predict",
            "models",
            "predict or reject each row, as CSV",
            "model.esm new.csv -o answers.csv",
        )
    )
    _evaluate(
        add("evaluate", "models", "score a model on labelled rows", "model.esm test.csv --json")
    )
    _compare(
        add(
            "compare",
            "research",
            "compare variants on held-out rows",
            "data.csv --variant compact/box/bundle",
        )
    )
    add("variants", "research", "list what composes, and the usable back ends", "--json")
    _validate(
        add("validate", "research", "hold a solver against the optimum", "small.csv --size box")
    )
    _reproduce(add("reproduce", "research", "run the paper's experiment", "--data data/ --quick"))
    ablate = add(
        "ablate", "research", "measure what each part is worth", "--data data/ --cache results"
    )
    ablate.add_argument("--splits", type=int, default=2, metavar="N", help="random splits (2)")
    _paper_data(ablate)
    return parser


def _fit(command: Any) -> None:
    command.add_argument(
        "data",
        metavar="DATA",
        help="a CSV, text, xlsx, Parquet, ARFF or LIBSVM file; - reads standard input",
    )
    command.add_argument("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    command.add_argument("--tune", action="store_true", help="cross-validate the kernel")
    command.add_argument(
        "--kernel", choices=["learned", "rbf", "poly", "linear"], help="the feature map (learned)"
    )
    command.add_argument("--balanced", action="store_true", help="weigh the classes equally")
    command.add_argument(
        "--groups", metavar="COLUMN", help="hold out rows together that agree in this column"
    )
    command.add_argument(
        "--outlier-rate",
        type=float,
        default=0.01,
        metavar="X",
        help="the share of ordinary rows that may be called outliers (0.01)",
    )
    command.add_argument(
        "--confidence-level",
        type=float,
        default=0.9,
        metavar="X",
        help="the probability with which --max-error holds (0.9)",
    )
    _seed(command)
    _jobs(command, None)
    rules = command.add_argument_group(
        "how to reject (one of these)"
    ).add_mutually_exclusive_group()
    for flag, text in {
        "--reject-cost": "the cost of a rejection, where an error costs 1 (0.25)",
        "--coverage": "the share of rows to accept",
        "--max-error": "the error rate to guarantee among accepted rows",
        "--threshold": "the least |r| to accept",
    }.items():
        rules.add_argument(flag, type=float, metavar="X", help=text)
    _roles(command)


def _predict(command: Any) -> None:
    _model_and_data(command)
    command.add_argument(
        "-o", "--output", metavar="FILE", help="write here, not to standard output"
    )
    command.add_argument("--id", metavar="COLUMN", help="a column to carry through (as in the fit)")


def _evaluate(command: Any) -> None:
    _model_and_data(command)
    command.add_argument("--label", metavar="COLUMN", help="the true labels (as in the fit)")
    _drop_unlabelled(command)


def _compare(command: Any) -> None:
    _optional_data(command)
    command.add_argument(
        "--variant",
        action="append",
        metavar="F/S/S",
        help="formulation/size/solver; repeatable (all)",
    )
    command.add_argument("--splits", type=int, default=1, metavar="N", help="random splits (1)")
    command.add_argument(
        "--time-limit", type=float, default=60, metavar="S", help="seconds a fit (60)"
    )
    command.add_argument(
        "--certify", action="store_true", help="measure gap from a proven bound (up to 3 columns)"
    )
    command.add_argument(
        "--rule",
        choices=["separation", "clearance"],
        default="separation",
        help="how rows are scored (separation, the paper's r)",
    )
    _running(command, None)


def _validate(command: Any) -> None:
    _optional_data(command)
    command.add_argument("--solver", default="bundle", help="the solver to check (bundle)")
    command.add_argument("--size", default="trace", help="the size term (trace)")
    command.add_argument("--loss", default="hinge", help="hinge or squared-hinge (hinge)")
    command.add_argument("--norm", default="frobenius", help="frobenius or spectral (frobenius)")
    for weight in ("c1", "c2", "c3"):
        command.add_argument(
            f"--{weight}", type=float, help="the paper's weight (scaled to the data)"
        )
    command.add_argument("--steps", type=int, default=3, metavar="N", help="S-steps to check (3)")
    command.add_argument("--backend", default="clarabel", help="clarabel, mosek or scs (clarabel)")
    command.add_argument(
        "--time-limit", type=float, default=10, metavar="S", help="seconds for the optimum (10)"
    )


def _reproduce(command: Any) -> None:
    effort = command.add_mutually_exclusive_group()
    effort.add_argument(
        "--quick",
        dest="effort",
        action="store_const",
        const="quick",
        help="one split, coarse grids",
    )
    effort.add_argument(
        "--full",
        dest="effort",
        action="store_const",
        const="full",
        help="the paper's grids, for a cluster",
    )
    _paper_data(command)


def _paper_data(command: Any) -> None:
    command.add_argument(
        "--data", metavar="DIR", help="the folder of the 16 sets (else downloaded)"
    )
    command.add_argument(
        "--dataset", action="append", metavar="NAME", help="only this set; repeatable"
    )
    command.add_argument(
        "--drop-traps", action="store_true", help="drop breast's ID and mesothelioma's leak"
    )
    _running(command, -1)


def _model_and_data(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help="a file from `esmopt fit`")
    command.add_argument("data", metavar="DATA", help="rows with the model's columns")
    _reading(command)


def _optional_data(command: Any) -> None:
    command.add_argument(
        "data", metavar="DATA", nargs="?", help="two classes (a breast cancer sample)"
    )
    _roles(command)


def _roles(command: Any) -> None:
    group = command.add_argument_group("columns, by name or by number from 1")
    group.add_argument(
        "--label", metavar="COLUMN", help="the labels (label, class, target, or the last)"
    )
    group.add_argument(
        "--id", metavar="COLUMN", help="left out of the fit, and carried to predictions"
    )
    for flag, text in {
        "--drop": "left out",
        "--numeric": "taken as numbers",
        "--categorical": "taken as categories",
        "--day-first": "dates as in 31/12/2024",
        "--month-first": "dates as in 12/31/2024",
    }.items():
        group.add_argument(
            flag, metavar="COLUMN", action="append", default=[], help=f"{text}; repeatable"
        )
    group.add_argument(
        "--missing",
        metavar="WORD",
        action="append",
        default=[],
        help="also means a missing cell; repeatable",
    )
    _drop_unlabelled(group)
    _reading(command)


def _drop_unlabelled(command: Any) -> None:
    command.add_argument(
        "--drop-unlabelled", action="store_true", help="leave out rows that have no label"
    )


def _reading(command: Any) -> None:
    group = command.add_argument_group("reading DATA (detected unless given)")
    group.add_argument(
        "--delimiter", type=_delimiter, metavar="CHAR", help="a character, tab or space"
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="the first row has names"
    )
    group.add_argument(
        "--skip-rows", type=_count, default=0, metavar="N", help="rows to skip at the top"
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def _running(command: Any, jobs: int | None) -> None:
    _seed(command)
    _jobs(command, jobs)
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    command.add_argument("--cache", metavar="DIR", help="save each finished cell here, and resume")
    command.add_argument("-o", "--output", metavar="FILE", help="also write every row as CSV")


def _seed(command: Any) -> None:
    command.add_argument("--seed", type=_count, default=0, metavar="N", help="the random seed (0)")


def _jobs(command: Any, default: int | None) -> None:
    text = f"processes, or -1 for all cores ({default or 1})"
    command.add_argument(
        "--jobs", type=lambda n: int(n) or None, default=default, metavar="N", help=text
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^32 - 1")
    return int(text)


def _delimiter(text: str) -> str:
    character = _DELIMITER_NAMES.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not a single character, tab or space")
    return character
