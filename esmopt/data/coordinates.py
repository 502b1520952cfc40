"""The interface of a problem's coordinates, which are affine or come from a kernel."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

from esmopt._support.checks import check_names, check_rows, column_names
from esmopt._typing import Floats, Names
from esmopt.data.gram import Fidelity

if TYPE_CHECKING:
    from esmopt.data.frame import Frame


class Coordinates(ABC):
    """A map from the user's rows to features, and an orthonormal basis for some of those.

    The basis spans the training rows' features. A new row may also have a part *outside* it.

    Attributes
    ----------
    names : tuple of str or None
        The names of the training columns.
    fidelity : Fidelity
        How closely the training rows' coordinates reproduce a kernel. With none, they are exact.
    """

    names: Names
    fidelity = Fidelity()

    @property
    @abstractmethod
    def n_features(self) -> int:
        """The number of the user's columns."""

    @property
    @abstractmethod
    def n_dropped(self) -> int:
        """The number of directions outside the basis that count in the objective."""

    @property
    @abstractmethod
    def has_outside(self) -> bool:
        """Whether a row can have a part outside the basis."""

    @property
    @abstractmethod
    def is_affine(self) -> bool:
        """Whether the features are the user's columns, shifted and scaled."""

    @abstractmethod
    def affine(self, wanted: str) -> "Frame":
        """Return the affine frame. With a kernel, raise an error that says there is no `wanted`."""

    @abstractmethod
    def embed(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the rows' homogeneous coordinates, and their squared distances to the span."""

    @abstractmethod
    def outside_products(self, A: Floats, B: Floats) -> Floats:
        """Return the inner product of the outside parts of each row of A and the same row of B."""

    @abstractmethod
    def named(self, names: Names) -> Self:
        """Return the same coordinates, for columns with these names."""

    def coordinates(self, X: Floats) -> Floats:
        """Return the rows' homogeneous coordinates."""
        return self.embed(X)[0]

    @property
    def explicit(self) -> "Coordinates":
        """The same coordinates, in the form that an ellipsoid keeps."""
        return self

    def read(self, X: Any, name: str = "X") -> Floats:
        """Check that new rows have the training columns, and return them."""
        check_names(column_names(X), self.names, name)
        return check_rows(X, self.n_features, name, keeps_sparse=not self.is_affine)
