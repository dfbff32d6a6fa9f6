"""What X offers however it is stored: as it was given, and as a standardised design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Curvature, Indices, Matrix, Vector, cached_property
from mmcore.kernels import add_up

# Entries in a dense temporary: a few megabytes, whatever the size of X.
CHUNK = 2**19
# With so many entries for each column, a Gram matrix is small next to X.
_TALL = 6


class Moments(NamedTuple):
    """Weighted statistics of each column. Where X is not finite, they are not either."""

    mean: Vector
    variance: Vector
    varies: Any  # exactly, so that an underflowed variance can be told from a constant column


class Columns(NamedTuple):
    """Coordinate j stands for the column (X − shift)[:, source[j]]·scale[j] − center[j]."""

    source: Indices
    scale: Vector
    center: Vector
    shift: Vector
    """Not 0 only for columns whose mean dwarfs their spread, which are centred in a copy."""

    mixing: Any = None
    """None, or a sparse matrix by which all those columns are then multiplied."""

    outputs: int | None = None
    """If there are several, each column is listed that many times running; but not in `mixing`."""

    def once(self) -> "Columns":
        """Return the columns for one output."""
        scale, center = (each[:: self.outputs].copy() for each in (self.scale, self.center))
        return Columns(self.source[:: self.outputs].copy(), scale, center, self.shift, self.mixing)

    def none(self) -> "Columns":
        """Return no columns of an X that has none."""
        return Columns(self.source[:0], self.scale[:0], self.center[:0], self.shift[:0])


class Sweeper(NamedTuple):
    """Ways to bound Zᵀr: for chosen columns to within an error, or by lengths·dual_norm(r).

    With one output, `estimate` also takes several r, as rows.
    """

    estimate: Callable[[Vector, Indices], tuple[Vector, Vector | float]]
    lengths: Vector
    dual_norm: Callable[[Vector], Any]

    reads_all: bool = False
    """Whether `estimate` reads every column, however few are chosen."""

    is_euclidean: bool = True
    """Whether `dual_norm` is the 2-norm, and not max |r| + |Σ r|."""


def over_rows(term: Callable[[int, int], Any], n: int, height: int, width: int) -> Any:
    """Return the sum of `term(start, stop)`, a block of a Gram matrix, over n rows.

    Each thread has a block of its own, so it is given enough rows to dwarf that.
    """
    count = max(n // max(2 * min(height, width), 64), 1)
    work = n * (height + width + height * width // 16)
    return add_up(lambda start, stop: term(n * start // count, n * stop // count), count, work)


class Design(ABC):
    """Z, whose column j is X[:, columns[j]]·scale[j] − center[j], without forming it.

    The intercept needs no case of its own: it is a column with scale 0 and center −1.
    """

    def __init__(self, X: Any, columns: Indices, scale: Vector, center: Vector) -> None:
        self.X, self.columns, self.scale, self.center = X, columns, scale, center
        self.n, self.size = X.shape[0], len(columns)

    @property
    @abstractmethod
    def column_cost(self) -> float:
        """The stored entries of a typical column."""

    @property
    def is_tall(self) -> bool:
        """Whether passes over it take far longer than any algebra on its Gram matrix."""
        return self.column_cost >= _TALL * self.size

    @property
    def has_cheap_gram(self) -> bool:
        """Whether a whole path on its Gram matrix costs less than a few passes for each lam."""
        return False

    def dot(self, b: Vector) -> Vector:
        """Return Z·b."""
        return self.X @ self.slopes(b) - self.center @ b

    def tdot(self, r: Vector) -> Vector:
        """Return Zᵀr."""
        return (self.X.T @ r)[self.columns] * self.scale - self.center * r.sum()

    def dot_many(self, B: Matrix) -> Matrix:
        """Return Z·B."""
        return np.array([self.dot(b) for b in np.ascontiguousarray(B.T)]).T

    def tdot_many(self, R: Matrix) -> Matrix:
        """Return ZᵀR."""
        return np.array([self.tdot(r) for r in np.ascontiguousarray(R.T)]).T

    def dot_rows(self, B: Matrix) -> Matrix:
        """Return `dot` for each row of B, as rows."""
        return self.dot(B[0])[None] if len(B) == 1 else self.dot_many(B.T).T

    def tdot_rows(self, R: Matrix) -> Matrix:
        """Return `tdot` for each row of R, as rows."""
        return self.tdot(R[0])[None] if len(R) == 1 else self.tdot_many(R.T).T

    def products(self, R: Matrix, coordinates: Indices) -> Matrix:
        """Return R·Z[:, coordinates]."""
        out, width = np.empty((len(R), len(coordinates))), max(16, CHUNK // 8 // self.n)
        for first in range(0, len(coordinates), width):
            out[:, first : first + width] = R @ self.dense(coordinates[first : first + width])
        return out

    def slopes(self, b: Vector) -> Vector:
        """Return the coefficients of X's own columns that b stands for."""
        return np.bincount(self.columns, b * self.scale, self.X.shape[1])  # type: ignore[return-value]

    def gram(self, curvature: Curvature, rows: Indices, columns: Indices | None = None) -> Matrix:
        """Return Z[:, rows]ᵀ·H·Z[:, columns], for H a non-negative diagonal or an operator."""
        if len(rows) == 0:
            return np.empty((0, 0 if columns is None else len(columns)))
        if not callable(curvature):
            return self._weighted_gram(curvature, rows, columns)
        return self._operator_gram(curvature, rows, columns)

    def rough_gram(self, curvature: Curvature, first: int) -> NDArray[np.float32]:
        """Return the rows of ZᵀHZ from `first` on, in single precision."""
        every = np.arange(self.size)
        return self.gram(curvature, every[first:], every if first else None).astype(np.float32)

    @abstractmethod
    def sweeper(self, sweeps: int) -> Sweeper:
        """Return bounds on the penalised columns' products, for use at about `sweeps` lams."""

    @abstractmethod
    def dense(self, coordinates: Indices) -> Matrix:
        """Return Z[:, coordinates] as an array."""

    @cached_property
    def transposed(self) -> Matrix:
        """Zᵀ in full, with each column of Z contiguous."""
        return np.ascontiguousarray(self.dense(np.arange(self.size)).T)

    @abstractmethod
    def subset(self, coordinates: Indices) -> "Design":
        """Return a design that is quick on some columns."""

    def view(self, coordinates: Indices, smaller: "Design | None" = None) -> "Design":
        """Return a `subset`, which may be no copy, given any view of a prefix of the coordinates.

        It need be quick only at `dot`, `tdot` and `rough_gram`.
        """
        return self.subset(coordinates) if smaller is None else smaller.grown(self, coordinates)

    def grown(self, whole: "Design", coordinates: Indices) -> "Design":
        """Return `whole.subset(coordinates)`, given that this is the subset of a prefix of them."""
        return whole.subset(coordinates)

    @abstractmethod
    def explicit(self) -> tuple[Any, Vector]:
        """Return (A, shift) with Z = A − shift, and A no fuller than X."""

    def entries(self, coordinates: Indices) -> tuple[Vector, Indices, Indices, Vector]:
        """Return the `explicit` form of some columns as entries, their rows, counts and shifts."""
        from scipy import sparse

        A, shift = self.subset(coordinates).explicit()
        A = sparse.csc_array(A)
        return A.data, A.indices, np.diff(A.indptr), shift

    def _operator_gram(
        self, product: Callable[[Matrix], Matrix], rows: Indices, columns: Indices | None
    ) -> Matrix:
        """Return `gram` given V ↦ H·V, a few of the `rows` at a time."""
        cross, width = self._cross(rows if columns is None else columns), max(16, CHUNK // self.n)
        starts = range(0, len(rows), width)
        block = np.vstack([cross(product(self.dense(rows[k : k + width]))) for k in starts])
        return (block + block.T) / 2 if columns is None else block

    def _weighted_gram(self, weights: Vector, rows: Indices, columns: Indices | None) -> Matrix:
        """Return `gram` for a diagonal H, by BLAS on a block of rows at a time."""
        live = np.flatnonzero(weights)
        roots = np.sqrt(weights[live])
        width = len(rows if columns is None else columns)
        height = max(1024, CHUNK // max(len(rows), width, 1))
        read, read_right = self._reader(rows), None if columns is None else self._reader(columns)

        def gram_of(start: int, stop: int) -> Matrix:
            out: Any = 0.0
            for first in range(start, stop or 1, height):
                own = slice(first, min(first + height, stop))
                left = read(live[own], roots[own])
                # Given one array twice, BLAS computes only one triangle.
                block = left.T @ (read_right(live[own], roots[own]) if read_right else left)
                out = block if first == start else np.add(out, block, out=out)
            return out

        return over_rows(gram_of, len(live), len(rows), width)

    def _rough_gram_by_blas(self, curvature: Curvature, first: int) -> NDArray[np.float32]:
        """Return `rough_gram`, from dense blocks in single precision."""
        if not callable(curvature):
            return self._rough_products(self.size, np.sqrt(curvature), first).T
        every, out = np.arange(self.size), np.zeros((self.size, self.size - first), np.float32)
        width = max(64, CHUNK // 4 // self.n)
        for start in range(first, self.size, width):
            end, own = min(start + width, self.size), slice(start - first, start - first + width)
            V = self._rough_images(curvature, every[start:end])
            out[:end, own] = self._rough_products(end, np.ones(self.n), V)
            out[start:end, : own.start] = out[first:start, own].T
        return out.T

    def _rough_images(self, product: Callable[[Matrix], Matrix], coordinates: Indices) -> Any:
        """Return a product with some columns. It makes several copies, so it gets few at a time."""
        out = np.empty((self.n, len(coordinates)), np.float32)
        width = max(16, CHUNK // 16 // self.n)
        for first in range(0, len(coordinates), width):
            out[:, first : first + width] = product(self.dense(coordinates[first : first + width]))
        return out

    def _rough_products(self, count: int, roots: Vector, right: Any) -> NDArray[np.float32]:
        """Return Aᵀ·right, for A the first few columns with each row times its root.

        A number for `right` stands for the columns of A from that one on.
        """
        read, rows = self._reader(np.arange(count), np.float32), np.arange(self.n)
        width = right.shape[1] if np.ndim(right) else count - right
        height = max(256, CHUNK // 2 // count) // 16 * 16  # So many rows stay in the cache.

        def products(start: int, stop: int) -> NDArray[np.float32]:
            out = np.zeros((count, width), np.float32)
            for first in range(start, stop, height):
                part = slice(first, min(first + height, stop))
                A = read(rows[part], roots[part])
                # Given one array twice, BLAS computes only one triangle.
                out += A.T @ (right[part] if np.ndim(right) else A[:, right:])
            return out

        return over_rows(products, self.n, count, width)

    @abstractmethod
    def _reader(self, which: Indices, kind: Any = float) -> Callable[[Indices, Vector], Any]:
        """Return a function that gives some rising rows of these columns, each times a factor."""

    @abstractmethod
    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        """Return V ↦ Vᵀ·Z[:, coordinates]."""


class Stored(ABC):
    """X in the user's units, as the float64 `array`. Its entries may not yet be finite."""

    is_sparse: ClassVar[bool]
    array: Any

    @abstractmethod
    def __init__(self, X: Any) -> None: ...

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @property
    def entries(self) -> int:
        """The number that are stored."""
        return self.array.nnz if self.is_sparse else math.prod(self.shape)

    def select(self, columns: Indices) -> Self:
        """Return a copy of some columns."""
        return type(self)(self.array[:, columns])

    def block(self, rows: Indices, columns: Indices) -> "Stored":
        """Return a copy of some rows of some columns."""
        return self.select(columns).take(rows)

    def take(self, rows: Indices) -> Self:
        """Return a copy of some rows."""
        return type(self)(self.array[rows])

    @abstractmethod
    def first_not_finite(self) -> tuple[int, int, float] | None:
        """Return the row, column and value of the first entry that is NaN or infinite."""

    @abstractmethod
    def moments(self, weights: Vector) -> Moments:
        """Return the statistics of each column, for positive weights that sum to 1."""

    @abstractmethod
    def design(self, columns: Columns) -> Design:
        """Return some columns, standardised."""
