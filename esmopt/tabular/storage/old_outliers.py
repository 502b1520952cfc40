"""The outlier tests of model files of versions 1 and 2, whose predictions must not change.

They are only loaded, never fitted. docs/model-format.md describes what the files hold.
"""

from dataclasses import asdict, dataclass

import numpy as np

from esmopt._support.rows import in_batches
from esmopt._typing import Floats, Integers, Mask
from esmopt.io.archive import ArchiveReader, Document, finite_or_none, number, or_infinity
from esmopt.parts.learned.distances import squared_distances
from esmopt.parts.learned.softening import FLIP, Softening

_NEIGHBOURS = 10
"""The training rows that a row is blended from."""

_FLOOR = 0.6
"""A row's distance is at least this multiple of that to the nearest training row."""

_LOYALTY = 0.1
"""The ridge on each neighbour's coefficient, times its squared distance."""


@dataclass(frozen=True, eq=False)
class Gate:
    """Two spheres about `origin`, in the two rows of `scales`, with radii `limits`."""

    origin: Floats
    scales: Floats
    limits: Floats

    def radii(self, X: Floats) -> Floats:
        """Return each row's radius in the two spheres."""
        with np.errstate(over="ignore"):
            return np.sqrt(np.minimum(np.square(X - self.origin) @ self.scales.T**-2.0, 1e300))


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Training rows, softened, with the features `numeric` whitened and the others scaled."""

    softening: Softening
    numeric: Integers
    whitening: Floats | None
    flip: float
    references: Floats
    spacings: Floats

    def distances(self, X: Floats) -> Floats:
        """Return each row's distance to the best blend of its neighbours, over their spacing."""
        k, parts = min(_NEIGHBOURS, len(self.references)), []
        for batch in in_batches(X, max(len(self.references), _NEIGHBOURS * X.shape[1])):
            points = self.softening.transform(batch)
            values = points[:, self.numeric]
            points *= self.flip / FLIP
            points[:, self.numeric] = values if self.whitening is None else values @ self.whitening
            squares = squared_distances(points, self.references)
            nearest = np.argpartition(squares, k - 1, axis=1)[:, :k]
            steps = self.references[nearest] - points[:, None]
            gram, diagonal = steps @ steps.mT, (slice(None), np.arange(k), np.arange(k))
            least = np.sqrt(gram[diagonal].min(axis=1))
            gram[diagonal] = gram[diagonal] * (1 + _LOYALTY) + 1e-20
            blended = 1 / np.sqrt(np.linalg.solve(gram, np.ones((k, 1))).sum(axis=(1, 2)))
            allowance = np.maximum(self.spacings[nearest].mean(axis=1), 1)
            parts.append(np.maximum(blended, _FLOOR * least) / allowance)
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class OldOutliers:
    """Both tests with their limits. Version 1 has no `neighbourhood`."""

    gate: Gate
    neighbourhood: Neighbourhood | None = None
    unit: float = 1.0
    limit: float = np.inf
    rate: float = 0.01

    @classmethod
    def decode(cls, reader: ArchiveReader, n: int) -> "OldOutliers":
        """Read them, for a model of n features."""
        array, part, novelty = reader.array, reader.document["gate"], reader.document.get("novelty")
        limits = np.full(2, np.inf) if part["limits"] is None else array(part["limits"], 2)
        gate = Gate(array(part["origin"], n), reader.positive(part["scales"], 2, n), limits)
        if not novelty:
            return cls(gate)
        near = novelty["neighbourhood"]
        rate = number(reader.document["parameters"].get("outlier_rate") or cls.rate, 0, 1)
        numeric, references = reader.indices(near["numeric"], n), array(near["references"], None, n)
        spacings = near.get("spacings")
        neighbourhood = Neighbourhood(
            softening=Softening(*reader.scaling(near["softening"], n)),
            numeric=numeric,
            whitening=near["whitening"] and array(near["whitening"], len(numeric), len(numeric)),
            flip=number(near["flip"], 0),
            references=references,
            spacings=array(spacings, len(references)) if spacings else np.ones(len(references)),
        )
        return cls(
            gate,
            neighbourhood,
            number(novelty["unit"], 1e-100),
            or_infinity(novelty["limit"]),
            rate,
        )

    def encode(self) -> Document:
        """Return the keys `gate` and `novelty` of a file."""
        limits, near = self.gate.limits, self.neighbourhood
        novelty = {"unit": self.unit, "limit": finite_or_none(self.limit)}
        return {
            "gate": asdict(self.gate) | {"limits": limits if np.isfinite(limits).all() else None},
            "novelty": near and {"neighbourhood": asdict(near)} | novelty,
        }

    def scores(self, X: Floats, unseen: Floats, doubts: Floats) -> Floats:
        """Return the novelty of encoded rows, or in version 1 their radius in the gate."""
        if (near := self.neighbourhood) is None:
            return self.gate.radii(X)[:, 0]
        return (near.distances(X) + unseen * near.flip) * (1 + 2 * doubts) / self.unit

    def find(self, X: Floats, unseen: Floats, doubts: Floats) -> Mask:
        """Tell which encoded rows are outliers."""
        is_far = np.asarray((self.gate.radii(X) > self.gate.limits).any(axis=1))
        return (
            is_far
            if np.isinf(self.limit)
            else is_far | (self.scores(X, unseen, doubts) > self.limit)
        )

    def blame(self, X: Floats) -> tuple[Floats, float]:
        """Return what each feature adds to the gate's squared radius, and a new level's part."""
        return np.square((X - self.gate.origin) / self.gate.scales[0]), 1.0
