"""The files that an experiment writes: its rows, its table for a paper, and its diagram."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from esmopt._support.atomic import atomic_write
from esmopt.cli.common import check_output
from esmopt.errors import InputError, one_of
from esmopt.experiments import summarize
from esmopt.tabular.readers.output import write_csv

_ENDINGS = {"table": (".tex", ".md"), "diagram": (".pdf", ".png", ".svg")}


def check_outputs(arguments: Namespace, *inputs: str | None) -> None:
    """Refuse, before any work is done, a file that cannot be written."""
    check_output(arguments.output, *inputs)
    for name, endings in _ENDINGS.items():
        path = getattr(arguments, name)
        check_output(path, *inputs, flag=f"--{name}")
        if path and Path(path).suffix.lower() not in endings:
            raise InputError(f"--{name} {path} must end in {one_of(endings)}.")
        if path and arguments.output and Path(path).resolve() == Path(arguments.output).resolve():
            raise InputError(f"--{name} and -o both name {path}. Choose another for one of them.")


def write_outputs(arguments: Namespace, results: pd.DataFrame) -> None:
    """Write the files that were asked for, the rows first."""
    if arguments.output:
        with atomic_write(arguments.output) as stream:
            write_csv(results, stream, header=True)
    if not (arguments.table or arguments.diagram):
        return
    summary = summarize(results, arguments.score)
    if arguments.table:
        is_latex = Path(arguments.table).suffix.lower() == ".tex"
        with atomic_write(arguments.table) as stream:
            stream.write((summary.to_latex() if is_latex else summary.to_markdown()).encode())
    if arguments.diagram:
        import matplotlib.pyplot as plt

        from esmopt.plotting import CriticalDifferenceDisplay

        figure = CriticalDifferenceDisplay.from_results(summary).figure_
        with atomic_write(arguments.diagram) as stream:
            figure.savefig(stream, format=Path(arguments.diagram).suffix[1:].lower(), dpi=200)
        plt.close(figure)
