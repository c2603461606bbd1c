"""A block's function at all its places: as machine code where that pays, or else by CasADi's interpreter."""

from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, repeated
from extremal.models.core.monitor import Monitor, in_background
from extremal.models.core.translate import UnsupportedOperation

if TYPE_CHECKING:
    from extremal.models.core.machine.kernel import Vectorised

# Reading a function for the compiler costs as much as running it in a few thousand places. Below the second
# count of operations in all, IPOPT's own work is far more than the interpreter's.
_FEWEST_PLACES, _LEAST_WORK = 400, 2_000_000


class _Callback(ca.Callback):  # type: ignore[misc]
    def __init__(self, function: ca.Function, count: int, vectorised: "Vectorised") -> None:
        super().__init__()
        self._function, self._count, self._vectorised = function, count, vectorised
        self.construct("compiled", {})

    def get_n_in(self) -> int:
        return int(self._function.n_in())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._function.nnz_in(index), self._count)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._function.nnz_out(index), self._count)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        def rows(index: int, buffer: Any) -> Array:
            """CasADi may give no buffer for zeros."""
            shape = self._count, self._function.nnz_in(index)
            return np.frombuffer(buffer).reshape(shape) if buffer else np.zeros(shape)

        outputs = self._vectorised(np.hstack([rows(*each) for each in enumerate(arguments)]))
        np.frombuffer(results[0]).reshape(outputs.shape)[:] = outputs
        return 0


@lru_cache(maxsize=64)
def _vectorised(function: ca.Function) -> "Vectorised":
    from extremal.models.core.machine.kernel import Vectorised

    return Vectorised(function)


def applied(function: ca.Function, count: int, monitor: Monitor) -> ca.Function:
    """`function`, which has one output, applied to `count` columns of each argument."""
    if count >= _FEWEST_PLACES and count * function.n_instructions() >= _LEAST_WORK:
        with suppress(ImportError, OSError, UnsupportedOperation):
            vectorised = monitor.result_of(in_background(lambda: _vectorised(function)))
            monitor.warn(vectorised.warning)
            return _Callback(function, count, vectorised)
    return repeated(function, count)
