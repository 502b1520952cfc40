"""The proof by cones: the search's nodes, as a tree of splits and leaves."""

from collections.abc import Iterator

import numpy as np

from esmopt._support.symmetric import to_vector
from esmopt._typing import Floats
from esmopt.certificates.numbers import exact
from esmopt.certificates.slopes import Witness, cohesion_at, entries, of_cohesion
from esmopt.formulations import Problem
from esmopt.solvers.certified.cones import Cones, regular_simplex
from esmopt.solvers.certified.trail import Node


def tree_proof(
    problem: Problem, nodes: dict[bytes, Node], bound: float
) -> tuple[Witness, list[Floats]]:
    """Return a proof whose leaves lack their tangent and root, and a matrix near each leaf.

    The checker's first ray is the constant form, which the search leaves out of its cones.
    """
    listed: list[Witness] = []
    tangents: list[Floats] = []

    def below(rays: Floats, best: Node) -> Iterator[Witness]:
        """A cone may use an ancestor's witness, and needs no halves once that proves the bound."""
        node = nodes[rays.tobytes()]
        best = best if best.bound > node.bound else node
        if best.bound >= bound or any(half.tobytes() not in nodes for half in node.halves):
            tangents.append(problem.unwhiten(best.root @ best.root.T))
            yield _leaf(problem, best)
            return
        yield {"split": _split(rays, node.halves)}
        for half in node.halves:
            yield from below(half, best)

    for rays in Cones(problem).roots().mid:
        listed += below(rays, nodes[rays.tobytes()])
    return {"kind": "cones", **_bases(problem), "nodes": listed}, tangents


def _bases(problem: Problem) -> Witness:
    """Return the two bases, scaled so that the checker's rays have the search's lengths."""
    axes, simplex = problem.whitening.T.copy(), regular_simplex(problem.dimension - 1)
    axes[0] *= np.sqrt(2)
    product = np.outer(simplex[0], simplex[1])
    length = np.linalg.norm(to_vector(product + product.T)) / 2
    return {"axes": exact(axes), "simplex": exact(simplex[1:] / np.sqrt(length))}


def _split(rays: Floats, halves: Floats) -> list[object]:
    """Return the two rays that the halves replace, and the new ray's coefficients on those."""
    u, v = (int(np.argmax((half != rays).any(axis=1))) for half in halves)
    amounts = np.linalg.lstsq(rays[[u, v]].T, halves[0][u])[0]
    return exact([u + 1, v + 1, *amounts])


def _leaf(problem: Problem, node: Node) -> Witness:
    n_pairs, n_rows = np.prod(problem.pairs.counts), len(problem.pairs.points)
    on_pairs, on_rows, within = np.split(node.slopes, [n_pairs, n_pairs + n_rows])
    points = cohesion_at(problem, problem.unwhiten(node.near), 0.0)
    return {
        "pairs": entries(problem, on_pairs),
        "rows": entries(problem, on_rows),
        "cohesion": of_cohesion(problem, points, within),
        "room": exact(np.append(0.0, np.maximum(node.walls, 0))),
    }
