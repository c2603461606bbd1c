"""The variational equations of a flow, with their jumps at its switches."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.integrate.ode import Ode
from extremal.indirect.integrate.select import integrator
from extremal.models.core.arrays import Array, column
from extremal.models.core.monitor import Monitor


def _completed(matrix: ca.SX) -> ca.SX:
    """A Hamiltonian matrix from half of its entries, which is then all that has to be worked out."""
    half = matrix.size1() // 2
    second = ca.triu2symm(ca.triu(ca.vertcat(-matrix[half:, :], matrix[:half, :])))
    return ca.vertcat(second[half:, :], -second[:half, :])


class Variational:
    """The integrator of `ode` and of the entries of Phi = dz/dz(0) that change. z leads the ode's state.

    Phi' = A Phi for the `matrix` A. Where the rates jump by d at one of the events `jumping`, e, Phi gains
    d (grad e . Phi) / e'. `jacobian` differentiates in z.
    """

    def __init__(
        self,
        ode: Ode,
        matrix: ca.SX,
        jacobian: Callable[[ca.SX], ca.SX],
        jumping: Sequence[int],
        hamiltonian: bool,
        tolerance: float,
    ) -> None:
        self._size = size = matrix.size1()
        matrix, rates = _completed(matrix) if hamiltonian else matrix, ode.rates[:size]
        gradients = jacobian(ode.events)
        linked = np.array(ca.DM(matrix.sparsity(), 1)) > 0
        for event in jumping:
            changed = np.array(ca.which_depends(rates, ode.flags[event], 1, True))
            linked |= np.outer(changed, np.array(ca.DM(gradients[event, :].sparsity(), 1)) > 0)
        for _ in range(size.bit_length()):
            linked |= linked @ linked
        self._entries = rows, columns = np.nonzero(linked)
        entries = ca.SX.sym("phi", len(rows))
        phi = ca.SX.eye(size)
        for k, (row, col) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
            phi[row, col] = entries[k]

        def changing(full: ca.SX) -> ca.SX:
            return ca.vec(ca.densify(full))[(rows + size * columns).tolist()]

        state = column(ode.state, entries)
        jumps = {}
        for event in jumping:
            flag, gradient = ode.flags[event], gradients[event, :]
            step = ca.substitute(rates, flag, 1 - flag) - rates
            jumps[event] = column(ode.state, changing(phi + step @ (gradient @ phi) / (gradient @ rates)))
        system = replace(ode, state=state, rates=column(ode.rates, changing(matrix @ phi)), jumps=jumps)
        self._integrator = integrator(system, tolerance)

    def stms(
        self, starts: Array, spans: Array, constants: Array, monitor: Monitor, grids: Sequence[Array] | None
    ) -> tuple[Array, Array]:
        """dz(span)/dz(0) for each row of `starts`, and dz(s)/dz(0) for each s of each grid."""
        rows, columns = self._entries
        identity = np.tile((rows == columns).astype(float), (len(starts), 1))
        flown = self._integrator.run(np.hstack([starts, identity]), spans, constants, monitor, grids)
        states = np.vstack([*(one.end for one in flown), *(one.samples for one in flown)])
        matrices = np.tile(np.eye(self._size), (len(states), 1, 1))
        matrices[:, rows, columns] = states[:, starts.shape[1] :]
        return matrices[: len(starts)], matrices[len(starts) :]
