"""The options that several commands share."""

import argparse
from typing import Any

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


def option(parser: Any, usage: str, text: str, default: Any = None, **details: Any) -> None:
    """Add an argument as its help shows it, such as "-o --output FILE".

    A `default` gives the argument its type, and is named in the help. Without one, `text` may say
    after a bar what happens.
    """
    names, (text, _, unset) = usage.split(), text.partition(" | ")
    if names[-1].isupper():
        details["metavar"] = names.pop()
    if default is not None:
        details = {"type": type(default), "default": default} | details
        unset = f"{default:g}" if isinstance(default, float) else str(default)
    parser.add_argument(*names, help=f"{text} (default: {unset})" if unset else text, **details)


def repeated(parser: Any, usage: str, text: str) -> None:
    """Add an option that may be given several times."""
    name, value = usage.split()
    text = f"{text}; may be repeated (default: none)"
    parser.add_argument(name, metavar=value, action="append", default=[], help=text)


def flag(parser: Any, usage: str, text: str) -> None:
    """Add an option that takes no value."""
    option(parser, usage, text, action="store_true")


def model_and_data(command: Any) -> None:
    """Add a model file, and a file of new rows."""
    option(command, "model MODEL", "a file from `esmopt fit`")
    option(command, "data DATA", "rows with the model's columns")
    _reading(command)


def optional_data(command: Any) -> None:
    """Add a training file for which a sample stands in."""
    option(
        command,
        "data DATA",
        "a table with labels | a sample of the breast cancer data",
        nargs="?",
    )
    roles(command)


def paper_data(command: Any) -> None:
    """Add the choice among the paper's data sets."""
    option(command, "--data DIR", "the folder of the paper's 16 sets | download them")
    option(command, "--dataset NAME", "use only this set; may be repeated | all", action="append")
    flag(
        command,
        "--drop-traps",
        "drop the ID column of breast, and the column of mesothelioma that leaks its label",
    )
    running(command, jobs=-1)


def roles(command: Any) -> None:
    """Add how to take the columns of a training file, and how to read it."""
    group = command.add_argument_group("columns, by name or by number from 1")
    option(group, "--label COLUMN", "the column to predict | label, class, target or the last")
    option(
        group,
        "--id COLUMN",
        "the ID column, which is not learned from and is copied to predictions | an index",
    )
    repeated(group, "--drop COLUMN", "leave this column out")
    repeated(group, "--numeric COLUMN", "take this column as numbers")
    repeated(group, "--categorical COLUMN", "take this column as categories")
    repeated(group, "--day-first COLUMN", "read its dates as in 31/12/2024")
    repeated(group, "--month-first COLUMN", "read its dates as in 12/31/2024")
    repeated(group, "--missing WORD", "also read this word as a missing cell")
    drop_unlabelled(group)
    _reading(command)


def drop_unlabelled(command: Any) -> None:
    """Add the choice to go on without the rows that lack a label."""
    flag(command, "--drop-unlabelled", "leave out rows that have no label")


def running(command: Any, jobs: int | None = None) -> None:
    """Add where an experiment runs, and where its results go."""
    seed_and_jobs(command, jobs)
    option(command, "--scheduler ADDRESS", "run on this Dask cluster | this machine")
    option(
        command,
        "--cache DIR",
        "save each finished fit here, and skip those already saved | save nothing",
    )
    option(command, "-o --output FILE", "also write every row as CSV | only print")
    option(
        command, "--table FILE", "write a table of means, ranks and tests, as .tex or .md | none"
    )
    option(
        command,
        "--diagram FILE",
        "draw a critical difference diagram, as .pdf, .png or .svg | none",
    )
    scores = ["aurc", "accuracy", "AR", "A", "WC", "MC", "R", "chow"]
    option(command, "--score", "the score of the table and the diagram", "aurc", choices=scores)


def seed_and_jobs(command: Any, jobs: int | None = None) -> None:
    """Add the random seed and the number of processes."""
    option(command, "--seed N", "the random seed", 0, type=_count)
    text = f"the number of processes, or -1 for all cores (default: {jobs or 1})"
    command.add_argument("--jobs", type=_jobs, default=jobs, metavar="N", help=text)


def _reading(command: Any) -> None:
    group = command.add_argument_group("reading DATA")
    option(
        group,
        "--delimiter CHAR",
        "what separates values: a character, tab or space | detected",
        type=_delimiter,
    )
    option(group, "--decimal MARK", "the decimal mark: . or , | detected", choices=[".", ","])
    option(group, "--encoding NAME", "the text encoding, such as cp1250 | detected")
    option(
        group,
        "--header",
        "whether the first row has names | detected",
        action=argparse.BooleanOptionalAction,
    )
    option(group, "--skip-rows N", "rows to skip at the top", 0, type=_count)
    option(group, "--sheet NAME", "the sheet of a workbook | the one with numbers")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^32 - 1")
    return int(text)


def _jobs(text: str) -> int | None:
    try:
        return int(text) or None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None


def _delimiter(text: str) -> str:
    character = _DELIMITER_NAMES.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not a single character, tab or space")
    return character


def kernel(command: Any) -> None:
    """Add the flags that put a formulation's ellipsoid in a kernel's feature space."""
    text = "put the ellipsoid in this kernel's feature space | none"
    option(command, "--kernel", text, choices=["rbf", "poly", "linear", "learned"])
    text = "approximate the kernel on this many rows | exact on a few thousand rows"
    option(command, "--landmarks N", text, type=int)
