"""The least value of the regulariser plus a linear term, over all semidefinite matrices.

This is the paper's subproblem (16). Two tangents make it linear:

    size(S̃) ≥ a + ⟨M, S̃⟩        and        c3 ‖S̃‖² / 2 ≥ ⟨N, S̃⟩ − ‖N‖*² / 2c3,

where ‖·‖* is the dual norm. If C + M + N ⪰ 0, its product with any S̃ ⪰ 0 is at least 0. So the
least value of the regulariser plus ⟨C, S̃⟩ is at least a − ‖N‖*² / 2c3.
"""

from typing import NamedTuple

import numpy as np

from esmopt._support.symmetric import EPSILON, spectrum
from esmopt._typing import Floats
from esmopt.bounds.enclosure import Enclosure, eigenvalues, stretch
from esmopt.formulations import Problem

PART_ROUNDINGS = 8
"""A size term's value and gradient are taken to be as accurate as this many operations."""

_WIDENING = 1e-2
"""The least length of a frame's axes, relative to the norm of the iterate's root."""


class Witness(NamedTuple):
    """Where to take the two tangents. Any choice gives a valid bound. Leading axes are a batch.

    The size term's tangent is taken at the matrix with these `eigenvalues` and `vectors`, and
    `norm_slope` is N. Semidefiniteness is tested on frameᵀ(C + M + N)frame, so a good `frame` makes
    the eigenvalues of that matrix similar in size. None is the problem's own coordinates, with each
    axis scaled by its rounding error.
    """

    eigenvalues: Floats
    vectors: Floats
    norm_slope: Floats
    frame: Floats | None = None


@np.errstate(all="ignore")
def least_value(
    problem: Problem, linear: Enclosure, witness: Witness, frame: Enclosure | None = None
) -> Enclosure:
    """Return an enclosure whose lower end is below regulariser(S̃) + ⟨C, S̃⟩ for every S̃ ⪰ 0.

    `linear` is C. If `frame` is given, `linear` is frameᵀ · C · frame instead.
    """
    norm_slope = Enclosure.of(witness.norm_slope / 2 + witness.norm_slope.mT / 2)
    if frame is None and witness.frame is not None:
        frame, linear = Enclosure.of(witness.frame), linear.seen_from(witness.frame)
    offset, of_size = _size_plane(problem, witness, frame)
    if frame is None:
        total = linear + of_size + norm_slope
        units = (total.radius.diagonal() / total.radius.max() + 1e-100) ** -0.5
        total = total * units * units[:, None]
        root, lacking = _split(total)
        raised = Enclosure.of(lacking) @ lacking.T
        added = raised / units / units[:, None]
    else:
        total = linear + of_size + norm_slope.seen_from(frame)
        root, lacking = _split(total)
        extra = Enclosure.of(_divided(lacking, frame.mid))
        added, raised = extra.mT @ extra, (seen := extra @ frame).mT @ seen

    # N grows where the sum falls short. What is then left beside RRᵀ must be definite.
    is_proven = (total + raised - Enclosure.of(root) @ root.mT).is_dominant()
    dual = _dual_square(problem, norm_slope + added)
    value = offset - dual / (2 * problem.weights.c3) + constant(problem)
    return Enclosure(value.mid, np.where(is_proven, value.radius, np.inf))


def at_interior_point(problem: Problem, roots: Floats) -> tuple[Witness, Floats]:
    """Return the witness for a whitened iterate Σ = root · rootᵀ, and its whitened frame.

    The frame is the root itself, widened in the directions where Σ is almost singular. A correction
    of N in such a direction would be huge.
    """
    roots, is_raised = np.nan_to_num(roots, posinf=0, neginf=0), np.ones(problem.dimension)
    is_raised[1:] = not problem.size.is_barrier
    floors = _WIDENING * np.linalg.norm(roots, axis=(-2, -1), keepdims=True) * np.diag(is_raised)
    squares, axes = spectrum(np.concatenate([roots, floors], axis=-1))
    widened, factor = axes * np.sqrt(squares)[..., None, :], problem.whitening @ roots
    f, vectors = spectrum(factor[..., problem.size_block[0], :])
    norm_slope = problem.weights.c3 * factor @ factor.mT
    return Witness(f, vectors, norm_slope, problem.whitening @ widened), widened


def least_regulariser(problem: Problem) -> float:
    """Return a lower bound on the regulariser, and so on the objective.

    With the Frobenius norm each eigenvalue can be minimised on its own, and with −tr and the
    nuclear norm their sum can. For any other regulariser this is −∞.
    """
    if problem.norm.schatten == 1 and (slope := problem.size.trace_slope):
        return float((Enclosure.of(-(slope**2)) / (2 * problem.weights.c3)).lower)
    if problem.norm.schatten != 2:
        return -np.inf
    order = problem.dimension - (problem.size_block[0].start or 0)
    return float((Enclosure.of(least_cost(problem)) * order + constant(problem)).lower)


@np.errstate(all="ignore")
def least_cost(problem: Problem) -> float:
    """Return a lower bound on φ(f) + c3 f² / 2 over all f ≥ 0."""
    f = np.array([problem.free_eigenvalue])
    offset, (slope,) = _size_tangent(problem, Witness(f, np.eye(1), f))
    return float((offset - Enclosure.of(min(slope, 0) ** 2, 1) / (2 * problem.weights.c3)).lower)


def size_values(problem: Problem, f: Floats) -> Enclosure:
    """Enclose φ(f) for each eigenvalue."""
    values = problem.size.values(f.reshape(-1, 1)).reshape(f.shape)
    sizes = np.abs(values) + np.abs(problem.size.gradient(f.ravel())).reshape(f.shape) * f
    return Enclosure(values, PART_ROUNDINGS * EPSILON * sizes)


def constant(problem: Problem) -> Enclosure:
    """Enclose what the directions outside the rows' span add to the regulariser."""
    if not problem.constant:
        return Enclosure.of(0.0)
    # The free eigenvalue is found by bisection, to a relative error of 1e-13.
    norm = problem.frame.n_dropped * problem.weights.c3 * problem.free_eigenvalue**2
    return Enclosure(
        np.asarray(problem.constant), np.asarray(1e-12 * (abs(problem.constant) + norm))
    )


def _size_plane(
    problem: Problem, witness: Witness, frame: Enclosure | None
) -> tuple[Enclosure, Enclosure]:
    """Return a and M, or frameᵀ · M · frame if there is a frame."""
    rows, slope = problem.size_block[0], problem.size.trace_slope
    if slope is not None and frame is None:
        is_seen = np.arange(problem.dimension) >= (rows.start or 0)
        return Enclosure.of(0.0), Enclosure.of(np.diag(slope * is_seen))
    offset, slopes = _size_tangent(problem, witness)
    if frame is None:
        axes = Enclosure.of(np.pad(witness.vectors.T, ((0, 0), (rows.start or 0, 0))))
    else:
        axes = witness.vectors.mT @ frame[..., rows, :]
    return offset, (axes * slopes[..., None]).mT @ axes


def _size_tangent(problem: Problem, witness: Witness) -> tuple[Enclosure, Floats]:
    """Return a and g, for M = V diag(g) Vᵀ.

    Each eigenvalue f of F has φ(f) ≥ φ(fᵢ) + φ′(fᵢ)(f − fᵢ), for any i. By von Neumann's trace
    inequality the sum is at least a + ⟨M, F⟩, if M's eigenvalues are at most the φ′(fᵢ).
    """
    f = np.maximum(witness.eigenvalues, 1e-100)
    slopes = Enclosure.of(problem.size.gradient(f.ravel()).reshape(f.shape), PART_ROUNDINGS)
    distortion = stretch(witness.vectors)[..., None]
    lowered = (slopes - slopes.size * np.where(distortion < 0.5, 2 * distortion, np.inf)).lower
    return (size_values(problem, f) - slopes * f).sum(), lowered


def _split(total: Enclosure) -> tuple[Floats, Floats]:
    """Guess R and A such that total + AAᵀ − RRᵀ is a small multiple of I."""
    mid, radius = (np.nan_to_num(part, posinf=0, neginf=0) for part in (total.mid, total.radius))
    values, vectors = np.linalg.eigh(mid)
    order = values.shape[-1]
    floor = 1.5 * radius.sum(axis=-1).max(axis=-1, keepdims=True) + 1e-150
    floor += (order**1.5 + 16) * 4 * EPSILON * np.linalg.norm(values, axis=-1, keepdims=True)
    floor += 1e-7 * np.maximum(-values[..., :1], 0)
    root = vectors * np.sqrt(np.maximum(values - floor, 0))[..., None, :]
    return root, vectors * np.sqrt(np.maximum(floor - values, 0))[..., None, :]


def _divided(lacking: Floats, frame: Floats) -> Floats:
    """Guess the U for which U · frame is lackingᵀ."""
    units = np.abs(frame).max(axis=-1, keepdims=True)
    try:
        return (np.linalg.solve((frame / units).mT, lacking) / units).mT
    except np.linalg.LinAlgError:
        return np.zeros_like(frame)


def _dual_square(problem: Problem, norm_slope: Enclosure) -> Enclosure:
    """Enclose an upper bound on ‖N‖*², the dual norm over the semidefinite matrices."""
    if problem.norm.schatten == 2:
        return norm_slope.dot(norm_slope)
    positive = np.maximum(eigenvalues(norm_slope).upper, 0)
    norm = (
        Enclosure.of(positive.max(axis=-1))
        if problem.norm.schatten == 1
        else Enclosure.of(positive).sum()
    )
    return norm * norm
