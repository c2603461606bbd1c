"""The flow of state and costate in one mode of the control, and its variational equations."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from extremal.indirect.integrate.ode import Integrator, Ode, Propagation
from extremal.indirect.integrate.select import integrator
from extremal.indirect.pmp.control_law import derive_law
from extremal.indirect.pmp.hidden import Held, solve_inputs
from extremal.indirect.pmp.variational import Variational
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerPhase, Smoothing
from extremal.models.core.modes import FREE, Mode
from extremal.models.core.monitor import Monitor

# A long path amplifies the error of one step about a million times.
TOLERANCE = 1e-15
# State-transition matrices steer Newton's method, and do not enter the answer.
STM_TOLERANCE = 1e-9
# Newton's method for the carried unknowns: its steps, the most that one moves a scaled control, and the step
# after which the next is lost in round-off.
_CARRIED_STEPS, _CARRIED_REACH, _CARRIED_SETTLED = 60, 0.3, 1e-9


class Flow:
    """Hamilton's equations y' = dK/dlambda, lambda' = -dK/dy for z = (y, lambda) divided by `scale`.

    Scales and the problem's numbers are run-time constants, so compiled code serves every problem of one
    shape. Integrators are compiled on first use, or from `prepare` on.

    A *start* is z and then the law's carried unknowns. `flags` are the events' flags and then those unknowns.
    `hidden` are the conditions that must hold where an arc of this mode starts. `clebsch` has the generalised
    Legendre-Clebsch quantity of each singular control that no constraint holds.
    """

    def __init__(self, form: MayerPhase, stm_tolerance: float = STM_TOLERANCE, mode: Mode = FREE) -> None:
        self.form, self.mode, self.stm_tolerance = form, mode, stm_tolerance
        self.law = law = derive_law(form, mode)
        self.size = 2 * form.size
        self.z, self.scale = ca.SX.sym("z", self.size), ca.SX.sym("scale", self.size)
        self.constants = column(form.constants, self.scale, law.usual, *law.pinned)
        self.carried, self.flags = column(*law.carried), column(*law.flags, *law.carried)
        self.held = [j for j in mode.boundary if j not in law.multipliers]
        self._inputs = ca.SX.sym("input", len(law.singular) + len(self.held))
        self._values = self._inputs
        multipliers = ca.SX.zeros(form.multipliers.shape)
        for j, value in [
            *law.multipliers.items(),
            *zip(self.held, (law.usual * self._inputs[len(law.singular) :, 0]).elements(), strict=True),
        ]:
            multipliers[j] = value
        adjoined = sum(multipliers[j] * form.path_constraints[j].expression for j in self.held)
        hamiltonian = ca.substitute(law.hamiltonian - adjoined, form.authority, law.authority)
        rates = column(
            ca.substitute(form.rates, form.authority, law.authority), -ca.gradient(hamiltonian, form.y)
        )
        self._residuals = self.along(column(*law.residuals))
        # Multiplying by a constant is cheaper than dividing by one.
        self._open_rates = self.along(rates) * (1 / self.scale)
        self.hidden, self.clebsch = column(), column()
        if self._inputs.numel():
            self._solve_inputs()
        self.rates = ca.substitute(self._open_rates, self._inputs, self._values)
        self.multipliers = self.along(multipliers)
        self.hamiltonian = (
            self.along(ca.substitute(form.hamiltonian, form.authority, law.authority)) / law.usual
        )
        self.ode = Ode(
            state=column(self.z, self.carried),
            constants=self.constants,
            rates=self._with_carried(self.rates),
            events=self.along(column(*law.events)),
            flags=column(*law.flags),
            kinks=self.along(column(*law.kinks)) * (1 / law.usual),
            stride=form.stride,
            periods={i: period / self.scale[i] for i, period in form.periods.items()},
        )

    def _with_carried(self, rates: ca.SX) -> ca.SX:
        """The rates of a start, from those of z. The carried unknowns keep their equations true."""
        if not self.carried.numel():
            return rates
        change = ca.jtimes(self._residuals, self.z, rates)
        return column(rates, -ca.solve(ca.jacobian(self._residuals, self.carried), change))

    def _solve_inputs(self) -> None:
        form, law = self.form, self.law
        switching = [law.switching[i] * form.control_scale[i] / law.usual for i in law.singular]
        functions = [
            *(
                Held(form.u[i].name(), self.along(f), True)
                for i, f in zip(law.singular, switching, strict=True)
            ),
            *(
                Held(c.name, self.along(c.expression), False)
                for c in (form.path_constraints[j] for j in self.held)
            ),
        ]
        span = self.scale[0] * self.scale[form.size] / law.usual
        sizes = np.append(form.scale, form.cost_scale / form.scale)
        usual = form.cost_scale / form.phase.time.scale * form.phase.sundman
        self._values, self.hidden, gains = solve_inputs(
            form,
            functions,
            self._inputs,
            column(self.z, self.carried),
            span * self._with_carried(self._open_rates),
            column(self.z, self.scale, law.usual),
            column(column(form.y, form.costate) / sizes, ca.SX(sizes), usual),
        )
        count = len(law.singular)
        self.clebsch = column() if self.held else ca.diag(gains[:count, :count])

    def along(self, expression: ca.SX) -> ca.SX:
        """An expression of the form's symbols, rewritten in z and `flags` with the control law in place."""
        form, law, count = self.form, self.law, len(self.law.singular)
        steered = ca.substitute([ca.SX(expression)], [form.u, form.authority], [law.control, law.authority])
        old = column(form.y, form.costate, *(form.u[i] for i in law.singular), form.sides)
        singular = (
            self._inputs[n] * form.control_scale[i] for n, i in zip(range(count), law.singular, strict=True)
        )
        sides = self.mode.sides or [False] * form.sides.numel()
        scaled = ca.substitute(steered, [old], [column(self.z * self.scale, *singular, *map(float, sides))])[
            0
        ]
        return scaled if self._values is self._inputs else ca.substitute(scaled, self._inputs, self._values)

    def jacobian(self, expression: ca.SX) -> ca.SX:
        """In z, with the carried unknowns following it."""
        direct = ca.jacobian(expression, self.z)
        if not self.carried.numel():
            return direct
        follow = ca.solve(ca.jacobian(self._residuals, self.carried), ca.jacobian(self._residuals, self.z))
        return direct - ca.jacobian(expression, self.carried) @ follow

    def values(self, smoothing: Smoothing, scale: Array, span: float) -> Array:
        """The numbers that `constants` stands for. The terms of K are about (state x costate) / span."""
        usual = scale[0] * scale[self.form.size] / span
        return np.concatenate([self.form.values(smoothing), scale, [usual], self.law.pinned_values])

    def function(self, name: str, outputs: list[ca.SX]) -> ca.Function:
        """(z, constants, flags) -> outputs."""
        return compiled(name, [self.z, self.constants, self.flags], outputs)

    @cached_property
    def controls(self) -> ca.Function:
        return self.function("controls", [self.along(self.form.u)])

    @cached_property
    def slopes(self) -> ca.Function:
        """(z, constants, flags) -> z', K over its usual size, and the gradient of that."""
        return self.function("slopes", [self.rates, self.hamiltonian, self.jacobian(self.hamiltonian)])

    # The carried unknowns.

    def estimate_carried(self, z: Array, controls: Array, multipliers: Array, constants: Array) -> Array:
        """From estimates of the control and of the path constraints' multipliers at each z."""
        form, estimates = self.form, column(*self.law.estimates)
        for carried, estimate in zip(self.law.carried, self.law.estimates, strict=True):
            estimates = ca.substitute(estimates, carried, estimate)
        estimates = ca.substitute(
            estimates,
            column(form.y, form.costate, form.sides),
            column(self.z * self.scale, *map(float, self.mode.sides or [False] * form.sides.numel())),
        )
        function = compiled("estimates", [self.z, form.u, form.multipliers, self.constants], [estimates])
        return evaluate(function, z, controls, multipliers, constants)[0]

    @cached_property
    def _newton(self) -> ca.Function:
        """(z, constants, carried) -> Newton's step, and how far it moves the scaled control."""
        control = self.along(self.form.u) / self.form.control_scale
        step = -ca.solve(ca.jacobian(self._residuals, self.carried), self._residuals)
        moved = ca.norm_inf(
            ca.jtimes(ca.substitute(control, self._inputs, 0 * self._inputs), self.carried, step)
        )
        outputs = [self.ode.unflagged(step), self.ode.unflagged(moved)]
        return compiled("newton", [self.z, self.constants, self.carried], outputs)

    def starts(self, z: Array, carried: Array, constants: Array) -> Array:
        """Each z, with the carried unknowns that solve their equations near the estimates `carried`."""
        if not self.carried.numel():
            return z
        for _ in range(_CARRIED_STEPS):
            step, moved = evaluate(self._newton, z, constants, carried)
            carried = carried + step * _CARRIED_REACH / np.maximum(moved, _CARRIED_REACH)
            if np.all(np.abs(step) < _CARRIED_SETTLED * np.maximum(1, np.abs(carried))):
                return np.hstack([z, carried])
        raise Failure(Cause.INTEGRATION, "the Hamiltonian has no regular maximum near the estimated control")

    def flags_of(self, starts: Array, constants: Array) -> Array:
        return np.hstack([self.integrator.flags(starts, constants), starts[:, self.size :]])

    # Integration.

    @cached_property
    def integrator(self) -> Integrator:
        return integrator(self.ode, TOLERANCE)

    def run(
        self, starts: Array, spans: Array, constants: Array, monitor: Monitor, grids: Sequence[Array] | None
    ) -> list[Propagation]:
        flown = self.integrator.run(starts, spans, constants, monitor, grids)
        return [one.without(self.size, start) for one, start in zip(flown, starts, strict=True)]

    @cached_property
    def variational(self) -> Variational:
        """Off the surface of its hidden conditions, a flow with inputs is not Hamiltonian."""
        return Variational(
            self.ode,
            self.jacobian(self.rates),
            self.jacobian,
            self.law.jumping,
            not self._inputs.numel(),
            self.stm_tolerance,
        )

    @cached_property
    def unconstrained_variational(self) -> Variational:
        """With the multipliers of the state constraints as given functions of s, for the second variation."""
        if not self._inputs.numel():
            return self.variational
        matrix = ca.substitute(self.jacobian(self._open_rates), self._inputs, self._values)
        return Variational(self.ode, matrix, self.jacobian, self.law.jumping, True, self.stm_tolerance)

    def prepare(self) -> None:
        """Begin to compile the integrators, which then goes on beside other work."""
        _ = self.integrator, self.variational

    def stms(self, starts: Array, spans: Array, constants: Array, monitor: Monitor) -> Array:
        """The state-transition matrix (STM) dz(span)/dz(0) for each row of `starts`."""
        return self.variational.stms(starts, spans, constants, monitor, None)[0]
