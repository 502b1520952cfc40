"""Two kernels whose distances are learned from the labels.

A first model is fitted with plain distances. Its gradients show along which directions the classes
change, and the kernels stretch those. This is one round of a recursive feature machine
(Radhakrishnan, Beaglehole, Pandit and Belkin).
"""

from dataclasses import dataclass

import numpy as np

from esmopt._typing import Floats
from esmopt.maps.distances import manhattan_distances, squared_distances
from esmopt.maps.ridge import Targets, solve_ridge
from esmopt.rows import glimpse

_PROBES = 400
_MAX_OUTPUTS = 10
_MAX_DIRECTIONS = 200
_FIRST_RIDGE = 0.1


@dataclass(frozen=True, eq=False)
class Metric:
    """exp(−Σ stretch·|x − z|) and exp(−‖(x − z) · rotation‖²).

    The first weighs each column alone, and bends sharply, as a tree does. The second is smooth,
    and follows combinations of columns.
    """

    stretch: Floats
    rotation: Floats

    @classmethod
    def learn(cls, gradients: Floats, sample: Floats, gamma: float, power: float) -> "Metric":
        """Stretch by a `power` of the gradients' spread, and fit the widths to a `sample`."""
        _, spreads, directions = np.linalg.svd(gradients, full_matrices=False)
        if not spreads[0] > 0:
            spreads, directions = np.ones(1), np.ones((1, sample.shape[1]))
            gradients = directions
        stretch = np.linalg.norm(gradients, axis=0)
        stretch = (stretch / stretch.max()) ** power
        rotation = (directions.T * (spreads / spreads[0]) ** (0.4 * power))[:, :_MAX_DIRECTIONS]
        stretched, rotated = sample * stretch, sample @ rotation
        sharp_width = manhattan_distances(stretched, stretched).mean() or 1.0
        smooth_width = 1.2 * np.sqrt(squared_distances(rotated, rotated)).mean() or 1.0
        narrowing = np.sqrt(2 * gamma)
        # BLAS rounds differently in another memory order, and a loaded model has C order.
        rotation = np.ascontiguousarray(rotation * narrowing / smooth_width)
        return cls(stretch * narrowing / sharp_width, rotation)

    def kernels(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """Return both kernels between all rows of two tables."""
        stretch, rotation = self.stretch.astype(left.dtype), self.rotation.astype(left.dtype)
        sharp = manhattan_distances(left * stretch, right * stretch)
        return _decayed(sharp), _decayed(squared_distances(left @ rotation, right @ rotation))


def _decayed(distances: Floats) -> Floats:
    # Smaller values would be subnormal in products, and make them very slow.
    np.minimum(distances, 20, out=distances)
    return np.exp(np.negative(distances, out=distances), out=distances)


def first_gradients(targets: Targets, rng: np.random.Generator) -> Floats:
    """Fit a Laplace kernel, and return a matrix G for which GᵀG sums its gradients' products."""
    X, n_classes = targets.X, targets.Y.shape[1]
    distances = np.sqrt(squared_distances(X, X))
    np.fill_diagonal(distances, 0)
    width = 2 * distances.mean() or 1.0
    kernel = np.exp(distances / -width)
    coefficients = solve_ridge(kernel, targets, _FIRST_RIDGE)
    if n_classes > _MAX_OUTPUTS:
        coefficients = coefficients @ rng.choice([-1, 1], (n_classes, _MAX_OUTPUTS)).astype(X.dtype)
    probes = rng.permutation(len(X))[:_PROBES]
    # The kernel has a corner where two rows coincide, and no gradient.
    slopes = kernel[probes] / np.where(distances[probes] > 1e-3 * width, distances[probes], np.inf)
    # The scores of two classes mirror each other, so one of them is enough.
    outputs = coefficients.T[1:] if n_classes == 2 else coefficients.T
    gradients = [(slopes * c) @ X - (slopes @ c)[:, None] * X[probes] for c in outputs]
    return condense(np.vstack(gradients))


def condense(gradients: Floats) -> Floats:
    """Return a matrix with the same GᵀG and no more rows than columns. Very many are sampled."""
    gradients = glimpse(gradients, 4_000_000 // gradients.shape[1] + 1)
    return np.asarray(np.linalg.qr(gradients.astype(np.float64), mode="r"))
