"""The bound on the paper's convex SDP (11), by weak duality.

For any vector u, pᵀG⁻¹p ≥ 2uᵀp − uᵀGu. Each segment takes u = tWp₀, for a symmetric W, a number t
and a point p₀ of its own. For any P and Q, ⟨PPᵀ, G⟩ + ⟨QQᵀ, G⁻¹⟩ ≥ 2⟨P, Q⟩. With the multiplier
QQᵀ on S̃ ⪰ G⁻¹, no term in G is left if t²(W · Σ λ p₀p₀ᵀ · W + PPᵀ) ⪯ c_inverse · I.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats
from esmopt.bounds.enclosure import Enclosure, eigenvalues
from esmopt.bounds.hinges import WEIGHT_ROUNDINGS, Tangents, plane_of_segments, price
from esmopt.bounds.objective import hinges_at_most, regulariser_at_most
from esmopt.bounds.rows import exact_rows
from esmopt.formulations import Problem
from esmopt.geometry.pairs import HingeWeights


class PairTerms:
    """The part of the bound that comes from the pairs and from G, for one W and its tangents.

    Attributes
    ----------
    moment : Enclosure
        W · Σ λ p₀p₀ᵀ · W.
    """

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, inner: Floats, chosen: Iterable[Tangents]) -> None:
        form, self._rows = problem.loss.hinge_form, exact_rows(problem)
        assert form is not None
        self._form, self._price = form, problem.weights.c_inverse
        self._mapped, self._reach = self._rows @ inner, Enclosure.of(0.0)
        self._constant, self.moment = plane_of_segments(form, self._mapped, self._noted(chosen))

    @np.errstate(all="ignore")
    def value(self, room: Floats, root: Floats) -> Enclosure:
        """Return an enclosure whose lower end bounds those terms, for P = `room`, Q = `root`."""
        top = eigenvalues(self.moment + Enclosure.of(room) @ room.T).upper.max()
        t = np.sqrt(self._price / max(top, 1e-300)) * (1 - 2 * EPSILON)
        return self._constant + (self._reach + Enclosure.of(room).dot(root)) * (2 * t)

    def _noted(self, chosen: Iterable[Tangents]) -> Iterator[Tangents]:
        """Yield the tangents, and meanwhile sum λ · min p₀ᵀWp, which is least at an end p."""
        forms = (self._mapped * self._rows).sum().lower
        for tangents in chosen:
            (first, second, _, weights, _), alphas, betas, slopes = tangents
            k = (self._mapped[first] @ self._rows[second].mT).lower
            toward = [(alphas * forms[first, None], betas * k), (alphas * k, betas * forms[second])]
            # α, β, each product and their sum are each rounded once.
            ends = [x + z - 4 * EPSILON * (np.abs(x) + np.abs(z)) for x, z in toward]
            terms = price(self._form, weights, slopes, 1.0)[0] * np.minimum(*ends)
            self._reach += Enclosure.of(terms, WEIGHT_ROUNDINGS + 2).sum().sum()
            yield tangents


@np.errstate(all="ignore")
def value_at_most(problem: Problem, inner: Floats, outer: Floats) -> float:
    """Bound the SDP's objective from above, at G⁻¹ = LLᵀ and S̃ = LLᵀ + PPᵀ, given L and P."""
    c1, c2, _, _, c_inverse = problem.weights
    on_pairs = Enclosure.of(inner) @ inner.T
    on_rows = on_pairs + Enclosure.of(outer) @ outer.T
    # With U near L⁻¹, ‖L⁻¹‖ ≤ ‖U‖ / (1 − ‖I − UL‖), in the Frobenius norm.
    inverse = Enclosure.of(np.linalg.inv(inner))
    residual = np.eye(len(inner)) - inverse @ inner
    shrunk = float((1 - Enclosure.of(np.sqrt(residual.dot(residual).upper), 1)).lower)
    if not shrunk > 0:
        return np.inf
    total = inverse.dot(inverse) / shrunk / shrunk * c_inverse + regulariser_at_most(
        problem, on_rows
    )
    total += hinges_at_most(problem, on_pairs, HingeWeights(c1, 0.0, 0.0))
    return float((total + hinges_at_most(problem, on_rows, HingeWeights(0.0, c2, 0.0))).upper)
