"""Writing a convex program to a file that another solver reads."""

import math
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.atomic import atomic_write
from esmopt._support.docstrings import documented
from esmopt.errors import IncompatibleError, InputError, TooLargeError
from esmopt.formulations import ConvexFormulation, Formulation, Problem, Program
from esmopt.formulations.step import SStep
from esmopt.solution import Solution
from esmopt.solvers import DirectSolver, GaussSeidelSolver
from esmopt.solvers.conic.backends import convex_program
from esmopt.solvers.conic.mosek_task import interface, open_task

_ENDINGS = (".ptf", ".cbf")

_MAX_ENTRIES = 20_000_000
"""The most pairs × entries of S̃, which is about a gigabyte of text."""


@documented()
def write_program(
    path: str | os.PathLike[str],
    formulation: Formulation | str,
    X: ArrayLike,
    y: ArrayLike,
    *,
    at: ArrayLike | Solution | None = None,
    sample_weight: ArrayLike | None = None,
) -> None:
    """Write a convex problem to a file that other conic solvers can read.

    The problem is a convex formulation, or an S-step of the compact one: the convex problem in S̃
    at fixed α. The file's optimal value is on the scale of ``solution.objective``.

    Its first variables are the upper triangle of S̃, row by row, followed by that of G for the
    convex SDP. They are in standardised coordinates, unless the formulation has
    ``standardize=False``. This function needs the `mosek` extra, but no licence.

    Parameters
    ----------
    path : path
        The file to write. Its extension picks the format: ``.ptf`` is easy to read, and more
        solvers accept ``.cbf``.
    formulation : Formulation or str
        A convex or midpoint formulation is written whole, and a compact one as an S-step. With a
        kernel, S̃ is in the coordinates of its features.
    at : array of shape (columns + 1, columns + 1) or Solution, optional
        For an S-step: each α is fixed at its optimum for this matrix, which is in the coordinates
        of X. By default every α is 1/2.
    """
    if (ending := Path(path).suffix.lower()) not in _ENDINGS:
        raise InputError(f"{path} must end in .ptf or .cbf, which picks the format.")
    formulation = Formulation.resolve(formulation)
    is_whole = "conic" in formulation.structures
    solver = DirectSolver() if is_whole else GaussSeidelSolver()
    problem = formulation.bind(X, y, sample_weight).in_all_columns()
    if reason := solver.refusal(formulation) or solver.refusal_of(formulation, problem):
        raise IncompatibleError(
            f"write_program writes the program that {type(solver).__name__} would solve, and that "
            f"solver cannot solve {formulation}: {reason}."
        )
    if is_whole and at is not None:
        raise InputError("A convex formulation has no α to hold fixed. Leave out `at`.")
    if problem.pairs.n_across * math.comb(problem.dimension + 2, 2) > _MAX_ENTRIES:
        raise TooLargeError(
            f"The program would have over {_MAX_ENTRIES:,} entries. Use fewer rows or columns."
        )
    whole = cast(ConvexFormulation, formulation)
    program = whole.program(problem) if is_whole else _step(formulation, problem, at)
    data, offset, names = _conic_form(program, problem.dimension)
    with open_task(data) as task, tempfile.TemporaryDirectory() as folder:
        task.putcfix(offset)
        for column, name in enumerate(names):
            task.putvarname(column, name)
        task.writedata(written := str(Path(folder, f"program{ending}")))
        with Path(written).open("rb") as source, atomic_write(path) as target:
            shutil.copyfileobj(source, target)


def _step(formulation: Formulation, problem: Problem, at: ArrayLike | Solution | None) -> Program:
    near = None if at is None else problem.read_matrix(at, "at")
    return SStep.after(problem, near).program(formulation.is_hard)


def _conic_form(program: Program, order: int) -> tuple[dict[str, Any], float, list[str]]:
    """Return the sparse form with the matrices' entries first, its constant, and their names."""
    import cvxpy as cp

    rows, columns = np.triu_indices(order)
    matrices = {"S": program.matrix} | ({} if program.inverse is None else {"G": program.inverse})
    names = [f"{name}[{i},{j}]" for name in matrices for i, j in zip(rows, columns, strict=True)]
    entries = cp.Variable(len(names))
    named = entries == cp.hstack([matrix[rows, columns] for matrix in matrices.values()])
    stated = convex_program(program.objective, [named, *program.constraints])
    data, _, inverses = stated.get_problem_data(interface())
    first = data["param_prob"].var_id_to_col[entries.id]
    moved = np.roll(np.arange(len(data["c"])), -first)
    data |= {"A": data["A"].tocsc()[:, moved], "c": data["c"][moved]}
    return data, float(inverses[-1]["offset"]), names
