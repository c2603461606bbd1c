"""The array type of the project, and evaluation of a CasADi function on many rows at once."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from extremal.models.core.machine.cores import usable_cores

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.signedinteger[Any]]

# Shared arguments are repeated for this many rows at most.
_ROWS_AT_A_TIME = 1024
# More operations than this are shared between threads, where CasADi was built with them.
_WORK_FOR_A_THREAD = 300_000
_HAS_THREADS = "-DCASADI_WITH_THREAD" in ca.CasadiMeta.compiler_flags().split()


@lru_cache(maxsize=256)
def _mapped(function: ca.Function, count: int, threads: int) -> ca.Function:
    return function.map(count, "thread", threads) if threads > 1 else function.map(count)


def repeated(function: ca.Function, count: int) -> ca.Function:
    """`function` applied to `count` columns of each argument."""
    long = function.is_a("SXFunction") and count * function.n_instructions() > _WORK_FOR_A_THREAD
    return _mapped(function, count, min(2, usable_cores()) if long and _HAS_THREADS else 1)


def evaluate(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Apply `function` to each row of its 2-D arguments; a 1-D argument is shared by all rows.

    Each output has one row for each input row, holding its nonzeros. CasADi reads and writes the arrays
    in place, which is many times faster than converting them to and from its own matrices.
    """
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    count = min((len(array) for array in arrays if array.ndim == 2), default=1)
    outputs = [np.empty((count, function.nnz_out(i))) for i in range(function.n_out())]
    if count == 0:
        return outputs
    block = min(count, _ROWS_AT_A_TIME)
    for i, array in enumerate(arrays):
        if (array.shape[1] if array.ndim == 2 else array.size) != function.nnz_in(i):
            raise ValueError(f"argument {i} of {function.name()} has the wrong size")
    shared = [array.ndim < 2 for array in arrays]
    arrays = [
        np.ascontiguousarray(a if a.ndim == 2 or block == 1 else np.tile(a, (block, 1))) for a in arrays
    ]
    buffers = {
        n: (function if n == 1 else repeated(function, n)).buffer() for n in {block, count % block} - {0}
    }
    for first in range(0, count, block):
        rows = slice(first, min(first + block, count))
        buffer, run = buffers[rows.stop - first]
        for i, array in enumerate(arrays):
            if array.size:
                buffer.set_arg(i, (array if shared[i] else array[rows]).reshape(-1).data)
        for i, output in enumerate(outputs):
            if output.size:
                buffer.set_res(i, output[rows].reshape(-1).data)
        run()
    return outputs


def compiled(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    """A function with dense outputs, matrices flattened row by row, as `evaluate` expects."""
    dense = [ca.densify(ca.vec(ca.SX(output).T)) for output in outputs]
    return ca.Function(name, inputs, dense, {"cse": True})


def column(*parts: ca.SX | float) -> ca.SX:
    """Stack expressions into a symbolic column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *parts)


def accumulated(rates: Array, over: Array) -> Array:
    """The integral of `rates` from the first of `over` to each, by the trapezoidal rule."""
    return np.append(0.0, np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(over)))
