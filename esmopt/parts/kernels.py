"""Kernels: inner products k(x, z) in a feature space, in which the ellipsoid is then fitted."""

import copy
import zlib
from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar, Self, cast

import numpy as np
from scipy.spatial.distance import cdist

from esmopt._support.checks import check_count, check_number, check_points
from esmopt._support.docstrings import documented
from esmopt._support.names import is_same, stable_text
from esmopt._support.sparse_rows import SparseRows, inner_products, squared_lengths, summed_sizes
from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats, Integers, Labels
from esmopt.errors import InputError, unknown_name
from esmopt.registry import Part, is_plain

_BLOCK = 64
"""A kernel only returns whole matrices, so its diagonal is computed in blocks of this size."""

_NEAR_ORIGIN = 1e3
"""Up to this γ‖x‖², distances from inner products leave the RBF kernel accurate to 1e-12."""


@documented(A="array of shape (m, columns): Some rows.", B="array of shape (n, columns): Others.")
class Kernel(Part):
    """Base class of kernels. A subclass defines ``__call__(A, B)``.

    That method returns the matrix of k(a, b), for every row a of A and every row b of B. The kernel
    must be symmetric and positive semidefinite. It is applied to standardised columns, unless the
    formulation has ``standardize=False``.

    Examples
    --------
    >>> from scipy.spatial.distance import cdist
    >>> class Laplacian(Kernel):
    ...     def __call__(self, A, B):
    ...         return np.exp(-cdist(A, B, "cityblock"))
    """

    kind: ClassVar[str] = "kernel"
    takes_measurements: ClassVar[bool] = True
    """True if the columns of X are measurements, which may be standardised. False if they are row
    numbers, as for :class:`PrecomputedKernel`."""

    def __call__(self, A: Floats, B: Floats) -> Floats:
        """Return k(a, b) for each row a of A and b of B, as an array of shape (m, n)."""
        raise NotImplementedError

    def fit(self, X: Floats, y: Labels, sample_weight: Floats | None = None) -> "Kernel":
        """Return the kernel to use for some training rows. By default, that is this kernel.

        Override it to learn from the rows. It is called for each fit, and so inside each fold. The
        solution keeps the result, and its lower bound is for that kernel.

        Parameters
        ----------
        X : array of shape (rows, columns)
            The training rows as ``__call__`` will see them, which is usually standardised.
        sample_weight : array of shape (rows,) or None
            The rows' weights, without any `class_weight`. None if all are 1.

        Returns
        -------
        Kernel
            A kernel, or a function k(A, B).
        """
        return self

    def scaled_to(self, variance: float) -> Self:
        """Return the kernel with its data-dependent defaults filled in, such as γ = 1 / variance.

        Parameters
        ----------
        variance : float
            The sum of the variances of the columns that the kernel is applied to.

        Returns
        -------
        Kernel
        """
        return self

    def roundings(self, A: Floats) -> float:
        """Return how accurately k is computed on some rows, which a lower bound accounts for.

        The error of k(x, z) must be at most this number times ε·√(k(x, x)·k(z, z)), where ε is the
        machine epsilon. The default suits a short formula in a sum over the columns.

        Returns
        -------
        float
        """
        return 8.0 * (A.shape[1] + 4)

    @classmethod
    def resolve(cls, part: Any) -> Self:
        """Return a :class:`Kernel`, given an instance, a short name, or a function k(A, B).

        Parameters
        ----------
        part : Kernel, str or callable
            A name is "rbf", "poly", "linear", "learned" or a registered one. A kernel from
            ``sklearn.gaussian_process.kernels`` counts as a function.

        Returns
        -------
        Kernel
        """
        if isinstance(part, str) and part == "precomputed" and part not in cls.registered():
            raise InputError(
                'No kernel is named "precomputed". Give a formulation the kernel '
                "PrecomputedKernel(gram), and pass row numbers into that Gram matrix as X."
            )
        is_function = callable(part) and not isinstance(part, Kernel | type)
        return cast(Self, FunctionKernel(part)) if is_function else super().resolve(part)

    @property
    def is_linear(self) -> bool:
        """Whether its features are an affine function of the columns.

        :meta private:
        """
        return False

    @property
    def _ridge(self) -> float | None:
        """The noise that the kernel has learned, if any. Default weights then follow it."""
        return None

    @property
    def _takes_sparse(self) -> bool:
        """Whether `__call__` takes sparse rows. Any other kernel is given dense ones."""
        return any(is_plain(self, kind) for kind in (LinearKernel, PolynomialKernel, RBFKernel))

    def _equals(self, other: "Kernel") -> bool:
        """Tell whether two kernels are equal, although a fitted one may have arrays as fields."""
        if type(self) is not type(other):
            return False
        fields = zip(
            *(kernel.get_params(deep=False).values() for kernel in (self, other)), strict=True
        )
        return all(
            is_same(a, b) or (isinstance(a, np.ndarray) and np.array_equal(a, b)) for a, b in fields
        )

    def _rough(self) -> "Kernel":
        """Return a kernel that learns faster and almost as well, for the folds of a search."""
        return self

    @property
    def is_plain_data(self) -> bool:
        """Whether its name and fields describe it fully, so that a file can store it.

        :meta private:
        """
        return type(self) in STORABLE.values()

    def values(self, A: Floats, B: Floats) -> Floats:
        """Return the kernel matrix. Raise if it has the wrong shape or is not finite.

        :meta private:
        """
        if not self.defines("__call__"):
            raise self.refused("has no __call__(A, B)", "Define that method")
        table = np.asarray(self(A, B) if self._takes_sparse else self(np.asarray(A), np.asarray(B)))
        if table.shape != (len(A), len(B)):
            fault = f"returns the shape {table.shape} for {len(A)} and {len(B)} rows"
            raise self.refused(fault, "It must return k(a, b) for every row a of A and b of B")
        if table.dtype.kind not in "biuf" or not np.isfinite(table).all():
            found = "NaN or infinity" if table.dtype.kind == "f" else f"{table.dtype} values"
            raise self.refused(f"returns {found}", "Make it real and finite, or standardise X")
        return table.astype(np.float64, copy=False)

    def matched(self, A: Floats, B: Floats) -> Floats:
        """Return k(a, b) for each row of A and the same row of B.

        :meta private:
        """
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(A), _BLOCK))
        return np.concatenate([[], *(self.values(A[rows], B[rows]).diagonal() for rows in blocks)])

    def refused(self, fault: str, fix: str) -> InputError:
        """Build the error for a kernel that cannot be used.

        :meta private:
        """
        return InputError(f"The kernel {self!r} {fault}. {fix}.")


class _WithWidth(Kernel):
    """A kernel with a coefficient γ, which defaults to 1 over the rows' total variance."""

    gamma: float | None = field(default=None, kw_only=False)

    def __post_init__(self) -> None:
        if self.gamma is not None:
            check_number("gamma", self.gamma, positive=True)

    def scaled_to(self, variance: float) -> Self:
        return self.replace(gamma=1 / (variance or 1.0)) if self.gamma is None else self

    def _gamma(self, rows: Floats) -> float:
        return self.gamma or 1 / rows.shape[1]


@documented()
class RBFKernel(_WithWidth, name="rbf"):
    """The Gaussian kernel exp(−γ ‖x − z‖²).

    Parameters
    ----------
    gamma : float or None
        The coefficient γ. A larger value makes the kernel narrower. None is 1 over the sum of the
        columns' variances, as in ``SVC()``.

    Examples
    --------
    >>> RBFKernel(gamma=0.5)(np.zeros((1, 2)), np.ones((1, 2))).round(3)
    array([[0.368]])
    """

    def __call__(self, A: Floats, B: Floats) -> Floats:
        gamma, of_a, of_b = self._gamma(A), squared_lengths(A), squared_lengths(B)
        is_sparse = isinstance(A, SparseRows) or isinstance(B, SparseRows)
        if not is_sparse and gamma * max(of_a.max(initial=0), of_b.max(initial=0)) > _NEAR_ORIGIN:
            return np.exp(-gamma * cdist(A, B, "sqeuclidean"))
        exponents = 2 * gamma * inner_products(A, B) if is_sparse else (2 * gamma * A) @ B.T
        exponents -= gamma * of_a[:, None]
        exponents -= gamma * of_b
        return np.exp(np.minimum(exponents, 0, out=exponents), out=exponents)

    def roundings(self, A: Floats) -> float:
        # An absolute error in the exponent is a relative error in the value.
        farthest = self._gamma(A) * float(summed_sizes(A).max(initial=0))
        is_direct = farthest > _NEAR_ORIGIN and not isinstance(A, SparseRows)
        return 8 + 2 * _n_roundings(A) * (1.0 if is_direct else farthest)


@documented()
class PolynomialKernel(_WithWidth, name="poly"):
    """The polynomial kernel (γ x·z + coef0) ** degree.

    Parameters
    ----------
    gamma : float or None
        The coefficient γ. None is 1 over the sum of the columns' variances.
    degree : int
        The degree of the polynomial.
    coef0 : float
        The constant term. A larger value gives more weight to the terms of lower degree.
    """

    degree: int = 2
    coef0: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("degree", self.degree)
        check_number("coef0", self.coef0)

    def __call__(self, A: Floats, B: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (self._gamma(A) * inner_products(A, B) + self.coef0) ** self.degree

    def roundings(self, A: Floats) -> float:
        return self.degree * (_n_roundings(A) + 2) * _cancellation(A, self.coef0 / self._gamma(A))

    @property
    def is_linear(self) -> bool:
        return self.degree == 1


class LinearKernel(Kernel, name="linear"):
    """The kernel x·z, whose features are the columns themselves."""

    def __call__(self, A: Floats, B: Floats) -> Floats:
        return inner_products(A, B)

    def roundings(self, A: Floats) -> float:
        return _n_roundings(A) * _cancellation(A, 0.0)

    @property
    def is_linear(self) -> bool:
        return True


@documented()
class PrecomputedKernel(Kernel):
    """A kernel that is given by its Gram matrix.

    With this kernel, X and Z are not measurements. Each has one column, which holds row numbers
    into `gram`.

    Parameters
    ----------
    gram : array of shape (all rows, all rows)
        The values k(xᵢ, xⱼ), for the training rows and the new rows together.
    """

    takes_measurements: ClassVar[bool] = False

    gram: Any = field(kw_only=False)

    def __post_init__(self) -> None:
        gram = check_points(self.gram, name="The gram of PrecomputedKernel").copy()
        if gram.shape[0] != gram.shape[1]:
            raise InputError(
                f"The gram of PrecomputedKernel has the shape {gram.shape}. Pass the square "
                "matrix of kernel values, for the training rows and the new rows together."
            )
        gram.flags.writeable = False
        object.__setattr__(self, "gram", gram)

    def __call__(self, A: Floats, B: Floats) -> Floats:
        return self.gram[np.ix_(self._numbers(A), self._numbers(B))]

    def roundings(self, A: Floats) -> float:
        return 0.0

    def _numbers(self, rows: Floats) -> Integers:
        is_number = (rows % 1 == 0) & (rows >= 0) & (rows < len(self.gram))
        if rows.shape[1] != 1 or not is_number.all():
            found = f"{rows.shape[1]} columns" if rows.shape[1] != 1 else f"{rows[~is_number][0]:g}"
            fix = f"Pass one column of whole numbers from 0 to {len(self.gram) - 1}"
            raise self.refused(f"takes row numbers, and was given {found}", fix)
        return rows[:, 0].astype(np.int64)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PrecomputedKernel) and np.array_equal(self.gram, other.gram)

    def __hash__(self) -> int:
        return zlib.crc32(self.gram.data)

    def __repr__(self) -> str:
        return f"PrecomputedKernel(<{len(self.gram)} rows, {hash(self):08x}>)"


class FunctionKernel(Kernel):
    """A user's function k(A, B)."""

    function: Callable[[Floats, Floats], Floats] = field(kw_only=False)

    def __post_init__(self) -> None:
        nested: Any = getattr(self.function, "get_params", dict)().values()
        kinds = {kind.__name__ for part in (self.function, *nested) for kind in type(part).__mro__}
        if "WhiteKernel" in kinds:
            raise self.refused(
                "has a WhiteKernel, which scikit-learn leaves out of k(A, B)",
                "Remove it, or add its noise to the diagonal of a PrecomputedKernel's Gram matrix",
            )

    def __call__(self, A: Floats, B: Floats) -> Floats:
        return self.function(A, B)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        own: Any = getattr(self.function, "get_params", dict)() if deep else {}
        return own | {"function": self.function}

    def replace(self, **changes: Any) -> Self:
        """Return a copy. The parameters of a kernel of scikit-learn's count as its fields."""
        function: Any = changes.pop("function", self.function)
        for key in changes.keys() - self.get_params().keys():
            raise unknown_name(f"field of the kernel {self!r}", key, self.get_params())
        return type(self)(copy.deepcopy(function).set_params(**changes) if changes else function)

    def __hash__(self) -> int:
        # scikit-learn's kernels can be compared, but not hashed.
        return hash(type(self.function))

    def __repr__(self) -> str:
        return stable_text(self.function)


def _n_roundings(rows: Floats) -> float:
    """Return how many roundings a term of an inner product can pass through."""
    if not isinstance(rows, SparseRows):
        return rows.shape[1] + 4.0
    of_shift = 0 if rows.shift is None else np.count_nonzero(rows.shift)
    return max(int(np.diff(rows.matrix.indptr).max(initial=0)), of_shift) + 10.0


def _cancellation(rows: Floats, constant: float) -> float:
    """Return how much larger the terms of x·x + constant can be than that sum: 1 if x is dense."""
    sizes, squares = summed_sizes(rows) + constant, squared_lengths(rows) + constant
    least = squares - _n_roundings(rows) * EPSILON * sizes * (sizes > squares)
    return float(np.max(sizes / np.maximum(least, EPSILON * sizes + 1e-300), initial=1.0))


STORABLE: dict[str, type[Kernel]] = {
    kind.name: kind for kind in (LinearKernel, PolynomialKernel, PrecomputedKernel, RBFKernel)
}
"""The kernels that a file may name."""
