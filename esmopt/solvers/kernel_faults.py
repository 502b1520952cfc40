"""The message for a kernel whose Gram matrix could not be factorised accurately enough."""

import numpy as np

from esmopt._support.sparse_rows import column_moments
from esmopt._support.symmetric import EPSILON
from esmopt.data.kernel_frame import KernelFrame
from esmopt.solution import Solution, Status
from esmopt.solvers.run import Run
from esmopt.solvers.step_bound import has_step_bound

_MATERIAL = 1e-3
"""The error matters if it is this fraction of the rows' spacing, or if the directions that were
dropped may be worth this fraction of the objective."""

_IN_A_GAP = 0.25
"""It also matters if it makes up this fraction of a gap that stayed open."""

_FAINT = 1e-8
"""A column with a larger share of the variance is not blamed. Far rows are then the cause."""

_REMOTE = 1e3
"""A column is blamed if its mean is this many standard deviations from 0."""


def kernel_complaint(run: Run, solution: Solution) -> str | None:
    """Return a message if the factorisation's error may have changed the result, or None."""
    if not isinstance(frame := solution.ellipsoid.frame, KernelFrame):
        return None
    error, n_dropped, spacing = frame.fidelity
    objective, charge = solution.objective, 0.0
    if has_step_bound(run.problem):
        charge = objective - float(run._bound_correction(objective))
    is_open = solution.stop is Status.INACCURATE and solution.lower_bound is not None
    keeps_open = is_open and charge > _IN_A_GAP * (objective - (solution.lower_bound or 0))
    is_large = error > _MATERIAL * spacing or charge > _MATERIAL * _scale(run, solution)
    faint = _faint_column(frame) if n_dropped else None
    if not (keeps_open or faint or (n_dropped and is_large)):
        return None
    effect = "no tighter bound holds for the kernel itself"
    if n_dropped:
        effect = (
            f"{n_dropped:,} of its directions were dropped. Some may be real, and the result then "
            "differs from the kernel's optimum"
        )
    return (
        f"Rounding errors of up to {error:.0e} blur the Gram matrix of the kernel "
        f"{frame.kernel!r}, so {effect}. {faint or _remedy(run, frame)}"
    )


def _scale(run: Run, solution: Solution) -> float:
    """Return the objective's size. It is a difference of terms, and can be near 0 by chance."""
    return abs(solution.objective) + run.problem.unit


def _faint_column(frame: KernelFrame) -> str | None:
    """Name a column that varies too little beside the others for the Gram matrix to hold it."""
    variances = column_moments(frame.references)[1]
    n, (error, _, spacing) = len(frame.references), frame.fidelity
    # A column with this share of the variance has an eigenvalue as large as the error.
    least = np.clip(2 * error / (n * spacing + 1e-300), n * EPSILON, _FAINT)
    is_faint = (variances > 0) & (variances < least * variances.sum())
    if not (frame.kernel.takes_measurements and is_faint.any()):
        return None
    wide, faint = variances.argmax(), is_faint.argmax()
    return (
        f"Column {_name(frame, wide)} varies {np.sqrt(variances[wide] / variances[faint]):.0e} "
        f"times as much as column {_name(frame, faint)}. Use standardize=True, or rescale it."
    )


def _remedy(run: Run, frame: KernelFrame) -> str:
    rows = frame.references
    if not frame.kernel.takes_measurements:
        return (
            "Compute the Gram matrix in double precision, from features that are centred and "
            "similar in scale, or lower stiffness."
        )
    if run.formulation.standardize:
        return (
            "Use a kernel whose values span a narrower range, such as one of lower degree, remove "
            "any far rows, or lower stiffness."
        )
    means, variances = column_moments(rows)
    offsets, sizes = np.abs(means) / np.sqrt(variances + 1e-300), np.sqrt(means**2 + variances)
    column = offsets.argmax() if offsets.max() > _REMOTE else sizes.argmax()
    return (
        f"Column {_name(frame, column)} has values of about {sizes[column]:.0e}. "
        "Use standardize=True, or lower stiffness."
    )


def _name(frame: KernelFrame, column: np.intp) -> str:
    return str(column) if frame.names is None else repr(frame.names[column])
