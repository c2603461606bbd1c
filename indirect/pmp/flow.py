"""The flow of state and costate under the control law, and its variational equations."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from extremal.indirect.integrate.ode import Integrator, Ode
from extremal.indirect.integrate.select import integrator
from extremal.indirect.pmp.control_law import derive_law
from extremal.models.core.arrays import Array, Indices, column, compiled
from extremal.models.core.mayer import MayerPhase, Smoothing
from extremal.models.core.monitor import Monitor

# A long path amplifies the error of one step about a million times.
TOLERANCE = 1e-15
# State-transition matrices steer Newton's method, and do not enter the answer.
STM_TOLERANCE = 1e-9
# Shooting uses sixteen segments: one batch for each of two cores.
LANES = 8
# A direction's gradient counts as vanishing below this share of its usual length.
_VANISHING = 1e-8


class Flow:
    """Hamilton's equations y' = dK/dlambda, lambda' = -dK/dy for z = (y, lambda) divided by `scale`.

    Scales and the problem's numbers are run-time constants, so compiled code serves every problem of one
    shape. Integrators are compiled on first use, or from `prepare` on.
    """

    def __init__(self, form: MayerPhase, stm_tolerance: float = STM_TOLERANCE) -> None:
        self.form, self._stm_tolerance = form, stm_tolerance
        self.law = law = derive_law(form)
        self.size = 2 * form.size
        self.z = ca.SX.sym("z", self.size)
        self.scale = ca.SX.sym("scale", self.size)
        self._usual = ca.SX.sym("usual")
        self.constants = column(form.constants, self.scale, self._usual)
        hamiltonian = ca.substitute(form.hamiltonian, form.authority, law.authority)
        rates = column(
            ca.substitute(form.rates, form.authority, law.authority), -ca.gradient(hamiltonian, form.y)
        )
        # Multiplying by a constant is cheaper for a Taylor series than dividing by one.
        self.rates = self.along(rates) * (1 / self.scale)
        self.hamiltonian = self.along(hamiltonian) / self._usual
        self.ode = Ode(
            state=self.z,
            constants=self.constants,
            rates=self.rates,
            events=self._events(),
            flags=law.flags,
            kinks=self.along(law.kinks) * (1 / self._usual),
            stride=form.stride,
        )

    def _events(self) -> ca.SX:
        """The law's events, each of order one."""
        events, bounded = self.along(self.law.events).elements(), 2 * len(self.law.switch_events)
        return column(*(event * (1 / self._usual) for event in events[:bounded]), *events[bounded:])

    def along(self, expression: ca.SX) -> ca.SX:
        """An expression of the form's symbols, rewritten in z with the control law in place."""
        form, law = self.form, self.law
        steered = ca.substitute([ca.SX(expression)], [form.u, form.authority], [law.control, law.authority])
        old = column(form.y, form.costate, law.regulariser)
        return ca.substitute(steered, [old], [column(self.z * self.scale, _VANISHING * self._usual)])[0]

    def values(self, smoothing: Smoothing, scale: Array, span: float) -> Array:
        """The numbers that `constants` stands for. The terms of K are about (state x costate) / span."""
        usual = scale[0] * scale[self.form.size] / span
        return np.concatenate([self.form.values(smoothing), scale, [usual]])

    def function(self, name: str, outputs: list[ca.SX]) -> ca.Function:
        """(z, constants, flags) -> outputs."""
        return compiled(name, [self.z, self.constants, self.law.flags], outputs)

    @cached_property
    def controls(self) -> ca.Function:
        return self.function("controls", [self.along(self.form.u)])

    @cached_property
    def slopes(self) -> ca.Function:
        """(z, constants, flags) -> z', K over its usual size, and the gradient of that."""
        return self.function("slopes", [self.rates, self.hamiltonian, ca.gradient(self.hamiltonian, self.z)])

    @cached_property
    def integrator(self) -> Integrator:
        return integrator(self.ode, TOLERANCE, LANES)

    @cached_property
    def _variational(self) -> tuple[Integrator, Indices, Indices]:
        """The integrator of z and Phi = dz/dz(0), with the rows and columns of the entries that change.

        Phi' = A Phi. Where the rates jump by d at an event e, Phi gains d (grad e . Phi) / e'.
        """
        ode, size = self.ode, self.size
        matrix = self._rate_matrix()
        gradients = ca.jacobian(ode.events, self.z)
        linked = np.array(ca.DM(matrix.sparsity(), 1)) > 0
        switches = self.law.switch_events
        for event in switches:
            jumping = np.array(ca.which_depends(ode.rates, ode.flags[event], 1, True))
            linked |= np.outer(jumping, np.array(ca.DM(gradients[event, :].sparsity(), 1)) > 0)
        for _ in range(size.bit_length()):
            linked |= linked @ linked
        rows, columns = np.nonzero(linked)
        entries = ca.SX.sym("phi", len(rows))
        phi = ca.SX.eye(size)
        for k, (row, col) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
            phi[row, col] = entries[k]

        def changing(full: ca.SX) -> ca.SX:
            return ca.vec(ca.densify(full))[(rows + size * columns).tolist()]

        state = column(self.z, entries)
        jumps = [state] * ode.events.numel() if switches else []
        for event in switches:
            flag, gradient = ode.flags[event], gradients[event, :]
            step = ca.substitute(ode.rates, flag, 1 - flag) - ode.rates
            jumps[event] = column(self.z, changing(phi + step @ (gradient @ phi) / (gradient @ ode.rates)))
        rates = column(ode.rates, changing(matrix @ phi))
        system = Ode(state, ode.constants, rates, ode.events, ode.flags, jumps, ode.kinks, ode.stride)
        return integrator(system, self._stm_tolerance, LANES), rows, columns

    def prepare(self) -> None:
        """Begin to compile the integrators, which then goes on beside other work."""
        _ = self.integrator, self._variational

    def _rate_matrix(self) -> ca.SX:
        """A = dz'/dz. It is a Hamiltonian matrix, so half of it follows from the other half."""
        half = self.form.size
        matrix = ca.jacobian(self.rates, self.z)
        second = ca.triu2symm(ca.triu(ca.vertcat(-matrix[half:, :], matrix[:half, :])))
        return ca.vertcat(second[half:, :], -second[:half, :])

    def stms(self, starts: Array, spans: Array, constants: Array, monitor: Monitor) -> Array:
        """The state-transition matrix (STM) dz(span)/dz(0) for each row of `starts`."""
        return self.sampled_stms(starts, spans, constants, monitor, None)[0]

    def sampled_stms(
        self, starts: Array, spans: Array, constants: Array, monitor: Monitor, grids: Sequence[Array] | None
    ) -> tuple[Array, Array]:
        """The same, and dz(s)/dz(0) for each s of each grid."""
        variational, rows, columns = self._variational
        identity = np.tile((rows == columns).astype(float), (len(starts), 1))
        propagations = variational.run(np.hstack([starts, identity]), spans, constants, monitor, grids)
        states = np.vstack(
            [
                *(propagation.end for propagation in propagations),
                *(propagation.samples for propagation in propagations),
            ]
        )
        matrices = np.tile(np.eye(self.size), (len(states), 1, 1))
        matrices[:, rows, columns] = states[:, self.size :]
        return matrices[: len(starts)], matrices[len(starts) :]
