"""The Jacobian of multiple shooting as a matrix: put together from blocks, and inverted."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from extremal.models.core.arrays import Array, Indices
from extremal.models.core.errors import Cause, Failure

# A NumPy array, or one of SciPy's sparse ones.
Matrix: TypeAlias = Any

# Below this, relative to the largest, a singular value is the Jacobian's own error.
RANK_CUT = 1e-11
# Entries are scaled down to this, or a stiff penalty or a steep ramp would make all the rest look singular.
_HEAVIEST = 1e4
# An update that would multiply the steps by more than the inverse of this is not made.
_LEAST_AGREEMENT = 0.01
# With more unknowns than this the matrix is sparse.
_MOST_DENSE = 400


class Blocks:
    """Sums dense blocks into a matrix. A negative index drops its row or column."""

    def __init__(self) -> None:
        self._parts: list[list[Array]] = []

    def add(self, rows: Indices, columns: Indices, values: Array) -> None:
        """`values[..., i, j]` goes to `rows[..., i]` and `columns[..., j]`."""
        parts = np.broadcast_arrays(rows[..., :, None], columns[..., None, :], values)
        kept = (parts[0] >= 0) & (parts[1] >= 0) & (parts[2] != 0)
        self._parts.append([part[kept] for part in parts])

    def matrix(self, height: int, width: int) -> Matrix:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        if width <= _MOST_DENSE:
            return np.bincount(rows * width + columns, values, height * width).reshape(height, width)
        from scipy.sparse import csr_array

        return csr_array((values, (rows, columns)), shape=(height, width))


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def sparse(matrix: Matrix) -> Matrix:
    from scipy.sparse import csr_array

    return csr_array(matrix)


@dataclass(frozen=True, eq=False)
class Inverse:
    """Called on a residual, or on columns of them, it gives the step that would cause it."""

    solve: Callable[[Array], Array]
    updates: tuple[tuple[Array, Array], ...] = ()

    def __call__(self, residual: Array) -> Array:
        step = self.solve(residual)
        for direction, weights in self.updates:
            step = step + np.multiply.outer(direction, weights @ step)
        return step

    def updated(self, step: Array, change: Array, weights: Array) -> "Inverse | None":
        """Broyden's update, by Sherman and Morrison's formula, so that `change` gives `step`."""
        given = self(change)
        if not (agreement := float(weights @ given)) > _LEAST_AGREEMENT * (weights @ step):
            return None
        return Inverse(self.solve, (*self.updates, (step - given, weights / agreement)))


def _dense_solver(matrix: Array) -> Callable[[Array], Array]:
    inverted = None
    with suppress(np.linalg.LinAlgError):
        inverted = np.linalg.inv(matrix)
    if inverted is None or not np.linalg.norm(matrix, 1) * np.linalg.norm(inverted, 1) < 100 / RANK_CUT:
        inverted = np.linalg.pinv(matrix, RANK_CUT)
    return inverted.__matmul__


def _sparse_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Where it is singular or not square, by the augmented system of damped least squares."""
    from scipy.sparse import bmat, identity
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    (height, width), matrix = matrix.shape, matrix.tocsr()
    # Older SciPy's graph routines take only short indices.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    # SuperLU prints errors of its own where the pattern alone makes a matrix singular.
    matrix.eliminate_zeros()
    if height == width == structural_rank(matrix):
        with suppress(RuntimeError):
            factors = splu(matrix.tocsc())
            if np.abs(factors.solve(np.random.default_rng(0).normal(size=height))).max() < 100 / RANK_CUT:
                return factors.solve
    damping = 10 * RANK_CUT
    augmented = splu(
        bmat([[damping * identity(height), matrix], [matrix.T, -damping * identity(width)]], "csc")
    )
    return lambda r: np.asarray(
        augmented.solve(np.concatenate([r, np.zeros((width, *r.shape[1:]))]))[height:]
    )


def inverse(matrix: Matrix) -> Inverse:
    """Solves with `matrix`; where that has no inverse, gives the shortest least-squares solution."""
    full = isinstance(matrix, np.ndarray)
    if not np.isfinite(matrix if full else matrix.data).all():
        raise Failure(Cause.NOT_FINITE, "the Jacobian is not finite")
    columns = _HEAVIEST / np.maximum(dense(abs(matrix).max(axis=0)).ravel(), _HEAVIEST)
    rows = _HEAVIEST / np.maximum(dense(abs(matrix * columns).max(axis=1)).ravel(), _HEAVIEST)
    solve = (_dense_solver if full else _sparse_solver)(matrix * columns * rows[:, None])
    return Inverse(lambda residual: np.asarray((solve((residual.T * rows).T).T * columns).T))
