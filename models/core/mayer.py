"""A problem in the Mayer form that both solvers read: autonomous, with a cost on the ends only.

In each phase the extended state y holds the states, the parameters, the time and, if there is one, the
integral of the running cost. It moves in the independent variable s by y' = F(y, u), over a span that is
always free. The Hamiltonian, maximised by the control, is

    K = lambda . F(y, u) - penalty(y, u) = (dt/ds) (H + lambda_t),

where H is the usual Hamiltonian in time. K is zero along an extremal. With G = cost + nu . conditions, the
transversality conditions are lambda = dG/dy where a phase starts and lambda = -dG/dy where it ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.controls import Box, ControlSet, Throttled, Unbounded
from extremal.models.core.ocp import Conditions, Ocp, PathConstraint, PointCondition, Side, Variable

# The shadow function rises over this much of its event function, wholly in sunlight: 1.4 s of a
# geostationary orbit. A true jump would leave no extremal where the best path grazes the shadow.
TRUE_SHADOW_WIDTH = 1e-4
_ANGLE_REACH = 100.0
# A discontinuity is a step, but a smoothing's width is never zero.
_NO_WIDTH = 1e-30
# An exterior penalty fades e-fold within this much of its constraint: about 30 km at the Earth's surface.
_PENALTY_WIDTH = 5e-3


@dataclass(frozen=True)
class Smoothing:
    """How far a problem is from its true, switching form. Result folders store the fields in this order.

    `control` weighs a quadratic penalty that makes bounded controls move continuously between their bounds.
    The shadow function rises over `shadow_width` of its event function, about `shadow_centre`. A wide ramp
    normally straddles the shadow's edge, so that narrowing it does not move it. `spin_averaging` is the value
    of the phase's symbol. `exterior_penalty` is the greatest slope of the penalty that stands for the path
    constraints of a penalised problem, in costs per unit of the constraint. The rates pass through each
    discontinuity over `step_width` of its event function.
    """

    control: float = 0.0
    shadow_width: float = TRUE_SHADOW_WIDTH
    shadow_centre: float = TRUE_SHADOW_WIDTH / 2
    spin_averaging: float = 0.0
    exterior_penalty: float = 0.0
    step_width: float = 0.0

    def widened(self, factor: float) -> "Smoothing":
        """With the shadow function's ramp that many times as wide."""
        return replace(self, shadow_width=factor * self.shadow_width)


UNSMOOTHED = Smoothing()


def ramp(x: ca.SX) -> ca.SX:
    """The quintic that rises from 0 at x = 0 to 1 at x = 1, with two flat derivatives at each."""
    return x * x * x * (10 + x * (6 * x - 15))


class Points(NamedTuple):
    """Conditions and a cost, in the symbols `ends`: one extended state for each end."""

    ends: Sequence[ca.SX]
    equalities: ca.SX
    inequalities: ca.SX
    cost: ca.SX


def _is_local(point: PointCondition) -> bool:
    """Whether a phase can hold it as its own start or end."""
    return len(point.at) == 1 and (point.at[0].side == Side.END or ca.SX(point.cost).is_zero())


class MayerProblem:
    """The Mayer form of an `Ocp`. Nothing in it changes after it is made.

    `points` holds every condition and the whole cost, with the start and the end of each phase in turn. The
    inequalities of the phases' allowances come last.
    `couplings` holds only what the phases do not have as their own `start`, `end` and `cost`.
    A `penalised` problem has an exterior penalty on each path constraint that sees no control.
    """

    def __init__(self, ocp: Ocp, penalised: bool = False) -> None:
        self.ocp = ocp
        self.phases = tuple(MayerPhase(self, index, penalised) for index in range(len(ocp.phases)))
        ends = [ca.SX.sym(side.name.lower(), form.size) for form in self.phases for side in Side]

        def coupled(point: PointCondition) -> list[ca.SX]:
            old = [self.phases[at.phase].stand_ins(at.symbols) for at in point.at]
            new = [ends[2 * at.phase + at.side][: own.numel()] for at, own in zip(point.at, old, strict=True)]
            return _restated(point.conditions, point.cost, column(*old), column(*new))

        shared = [coupled(point) for point in ocp.points if not _is_local(point)]
        local = [
            _restated(conditions, cost, form.y, ends[2 * form.index + side])
            for form in self.phases
            for side, conditions, cost in ((Side.START, form.start, 0.0), (Side.END, form.end, form.cost))
        ]
        allowances = [
            _restated(Conditions((), [form.overdraft]), 0.0, form.y, ends[2 * form.index + Side.END])
            for form in self.phases
            if form.phase.allowance
        ]
        self.couplings, self.points = _gathered(ends, shared), _gathered(ends, local + shared + allowances)

    @property
    def only(self) -> "MayerPhase":
        """The phase of a problem that has just one."""
        (form,) = self.phases
        return form

    @property
    def switches(self) -> bool:
        return any(form.switches for form in self.phases)

    def measure(self, expression: ca.SX, ends: Sequence[ca.SX], states: Sequence[Array]) -> Array:
        """An expression of the symbols `ends`, where they have the values `states`."""
        function = compiled("measure", [column(*ends), self.ocp.constants.symbols], [expression])
        return np.asarray(evaluate(function, np.concatenate(states), self.ocp.constants.values)[0][0])

    def cost_at(self, states: Sequence[Array]) -> float:
        """The cost, from the extended states at the start and the end of each phase."""
        return float(self.measure(self.points.cost, self.points.ends, states)[0])


def _restated(conditions: Conditions, cost: ca.SX | float, old: ca.SX, new: ca.SX) -> list[ca.SX]:
    parts = [column(*conditions.equalities), column(*conditions.inequalities), ca.SX(cost)]
    return list(ca.substitute(parts, [old], [new]))


def _with_value(conditions: Conditions, symbol: ca.SX, value: float) -> Conditions:
    parts = _restated(conditions, 0.0, symbol, ca.SX(value))[:2]
    return Conditions(*(part.elements() for part in parts))


def _gathered(ends: Sequence[ca.SX], parts: Sequence[Sequence[ca.SX]]) -> Points:
    equalities, inequalities, costs = (column(*(part[i] for part in parts)) for i in range(3))
    return Points(ends, equalities, inequalities, ca.sum1(column(0, costs)))


class MayerPhase:
    """The symbols and expressions of one phase in Mayer form.

    `start`, `end` and `cost` are the conditions and the cost that see one end of this phase and no other.
    `mean_start` and `mean_end` are those conditions for mean states; they differ at an end that
    `has_mean_form`. The symbol `authority` is the factor, from 0 to 1, on every effect of the control.
    `allowed` is the index of an allowance's state. The path constraints' `multipliers` enter the Lagrangian
    as the integral over s of their product with the constraints.
    """

    def __init__(self, problem: MayerProblem, index: int, penalised: bool) -> None:
        self.problem, self.index = problem, index
        ocp = problem.ocp
        self.phase = phase = ocp.phases[index]
        self.cost_scale = ocp.cost_scale
        self.variables = phase.variables
        self.time_index = len(self.variables) - 1
        rates = [phase.rates, ca.SX.zeros(len(phase.parameters)), 1]
        (start, _), (end, self.cost) = (self._own(side) for side in Side)
        if phase.running_cost is not None:
            integral = ca.SX.sym("running_cost")
            self.variables.append(Variable(integral, ocp.cost_scale))
            rates.append(phase.running_cost)
            start = Conditions([*start.equalities, integral / ocp.cost_scale], start.inequalities)
            self.cost = self.cost + integral
        self.names: list[str] = [variable.symbol.name() for variable in self.variables]
        self.allowed = None if phase.allowance is None else self.names.index(phase.allowance.state.name())
        if phase.allowance:
            start = Conditions([*start.equalities, self.overdraft], start.inequalities)
        osculation = ca.SX.sym("osculation") if phase.osculation is None else phase.osculation
        self.start, self.mean_start, self.end, self.mean_end = (
            _with_value(own, osculation, value) for own in (start, end) for value in (1, 0)
        )
        self.has_mean_form = [
            bool(ca.depends_on(column(*own.equalities, *own.inequalities), osculation))
            for own in (start, end)
        ]
        self.size = len(self.variables)
        self.scale: Array = np.array([variable.scale for variable in self.variables], dtype=float)
        self.y = column(*(variable.symbol for variable in self.variables))
        self.u = column(*(control.symbols for control in phase.controls))
        self.costate = ca.SX.sym("costate", self.size)
        self.multipliers = ca.SX.sym("multiplier", len(self.path_constraints))
        self.rates = phase.sundman * column(*rates)
        self.fast_angle = None if phase.fast_angle is None else self.names.index(phase.fast_angle.name())

        self.weights = ca.SX.sym("smoothing", len(phase.controls))
        self._width, centre, duty, slope = map(ca.SX.sym, ("width", "centre", "duty", "slope"))
        spin = ca.SX.sym("spin_averaging") if phase.spin_averaging is None else phase.spin_averaging
        self.constants = column(ocp.constants.symbols, self.weights, self._width, centre, spin, duty, slope)
        self.sides, self._steps = column(*(jump.side for jump in phase.discontinuities)), column()
        if phase.discontinuities:
            self.constants = column(self.constants, step_width := ca.SX.sym("step_width"))
            # An event may see the sides of those before it.
            self._steps = column(
                *(
                    ramp(ca.fmin(1, ca.fmax(0, jump.event / step_width + 0.5)))
                    for jump in phase.discontinuities
                )
            )
            while ca.depends_on(self._steps, self.sides):
                self._steps = ca.substitute(self._steps, self.sides, self._steps)
        shadow = phase.shadow
        self.authority = shadow.function if shadow else ca.SX.sym("authority")
        self.on_ramp = on_ramp = (shadow.event - centre) * (1 / self._width) + 0.5 if shadow else ca.SX(1)
        if shadow and shadow.continued is not None:
            on_ramp = (shadow.continued - centre) * (1 / self._width) + 0.5
        self._authority_of_state = ramp(ca.fmin(1, ca.fmax(0, on_ramp)))
        penalties = column(*(_smoothing_penalty(control, duty) for control in phase.controls))
        self.penalty = (self.authority if shadow else 1) * phase.sundman * ca.dot(self.weights, penalties)
        for constraint in self.path_constraints:
            value = constraint.expression if constraint.mean is None else constraint.mean
            if penalised and not ca.depends_on(value, self.u):
                self.penalty += slope * _PENALTY_WIDTH * ca.log(1 + ca.exp(value / _PENALTY_WIDTH + 1))
        self.hamiltonian = ca.dot(self.costate, self.rates) - self.penalty

    def stand_ins(self, symbols: ca.SX | None) -> ca.SX:
        """The symbols of an `Endpoint` of this phase."""
        return column(*(variable.symbol for variable in self.phase.variables)) if symbols is None else symbols

    def _own(self, side: Side) -> tuple[Conditions, ca.SX]:
        parts = [
            _restated(point.conditions, point.cost, self.stand_ins(point.at[0].symbols), self.stand_ins(None))
            for point in self.problem.ocp.points
            if _is_local(point) and point.at[0][:2] == (self.index, side)
        ]
        _, equalities, inequalities, cost = _gathered((), parts)
        return Conditions(equalities.elements(), inequalities.elements()), cost

    def values(self, smoothing: Smoothing = UNSMOOTHED) -> Array:
        """The numbers that `constants` stands for."""
        usual = self.cost_scale / self.phase.time.scale
        cost_rates = [(isinstance(c, Throttled) and c.price) or usual for c in self.phase.controls]
        weights = smoothing.control * np.array(cost_rates, dtype=float)
        per_radian = self.cost_scale / (1.0 if self.fast_angle is None else self.scale[self.fast_angle])
        rest = [
            smoothing.shadow_width,
            smoothing.shadow_centre,
            smoothing.spin_averaging,
            min(self.duty, 0.5),
            smoothing.exterior_penalty * per_radian,
            *([max(smoothing.step_width, _NO_WIDTH)] if self.phase.discontinuities else []),
        ]
        return np.concatenate([self.problem.ocp.constants.values, weights, rest])

    def explicit(self, expression: ca.SX) -> ca.SX:
        """`expression` with `authority` and `sides` written as functions of the state."""
        return ca.substitute(
            expression, column(self.authority, self.sides), column(self._authority_of_state, self._steps)
        )

    @property
    def overdraft(self) -> ca.SX:
        """The allowance's state over its scale."""
        assert self.allowed is not None
        return self.variables[self.allowed].symbol / self.variables[self.allowed].scale

    @property
    def authority_events(self) -> ca.SX:
        """Functions of the state, of order one. While they keep their signs, `authority` is analytic."""
        return column(self.on_ramp, self.on_ramp - 1) * self._width if self.phase.shadow else column()

    def authority_on(self, flags: ca.SX) -> ca.SX:
        """`authority` on the piece where those of its events are positive whose `flags` are 1."""
        if not self.phase.shadow:
            return ca.SX(1)
        return ramp(flags[0] * (1 - flags[1]) * self.on_ramp + flags[1])

    @property
    def stride(self) -> float:
        """A span within which no event changes sign more than a few times."""
        return np.inf if self.fast_angle is None else np.pi

    @property
    def periods(self) -> dict[int, float]:
        """Of the states in which the rates repeat. The flight through a check model would show it if not."""
        return (
            {} if self.fast_angle is None or self.phase.check_model is None else {self.fast_angle: 2 * np.pi}
        )

    @property
    def path_constraints(self) -> list[PathConstraint]:
        """Those that are part of the problem: all but the safeguards."""
        return [constraint for constraint in self.phase.path_constraints if not constraint.safeguard]

    @property
    def control_bounds(self) -> Array:
        """A row of the controls' lower bounds, and one of their upper bounds."""
        return np.hstack([np.zeros((2, 0)), *(control.bounds() for control in self.phase.controls)])

    @property
    def switches(self) -> bool:
        """Whether any control has bounds to switch between."""
        return any(isinstance(control, Throttled | Box) for control in self.phase.controls)

    @cached_property
    def bang_bang(self) -> list[int]:
        """The components of the control that have two bounds, and in which the rates are linear."""
        lower, upper = self.control_bounds
        bounded = np.flatnonzero(np.isfinite(upper - lower)).tolist()
        return [i for i in bounded if ca.is_linear(self.rates, self.u[i])]

    @property
    def duty(self) -> float:
        """Roughly the share of the time that a throttle is open, from its cost rate and the cost's size."""
        cost_rates = [c.price for c in self.phase.controls if isinstance(c, Throttled) and c.price]
        return self.cost_scale / (max(cost_rates) * self.phase.time.scale) if cost_rates else 1.0

    @property
    def slow(self) -> NDArray[np.bool_]:
        """Which states are neither the fast angle nor the time."""
        return np.array([i not in (self.fast_angle, self.time_index) for i in range(self.size)])

    @property
    def minimum_time(self) -> bool:
        """Whether the cost is the duration."""
        return bool(self.cost.is_symbolic() and self.cost.name() == self.names[self.time_index])

    @property
    def is_rationed(self) -> bool:
        """Whether it is a least time to any place, with an allowance. It can then end at only one place."""
        return self.minimum_time and self.allowed is not None and not self.rendezvous

    @property
    def rendezvous(self) -> bool:
        """Whether the end conditions say at which value of the fast angle to arrive."""
        return self.fixes_angle(self.mean_end)

    @cached_property
    def chases(self) -> bool:
        """Whether that value moves with the time of arrival, and that time is free."""
        time, conditions = self.y[self.time_index], self.mean_end.equalities
        timed = [condition for condition in conditions if ca.depends_on(condition, time)]
        others = column(*(symbol for symbol in self.y.elements() if not ca.is_equal(symbol, time)))
        return self.fixes_angle(Conditions(timed)) and all(ca.depends_on(c, others) for c in timed)

    def fixes_angle(self, conditions: Conditions) -> bool:
        return self.fast_angle is not None and bool(
            ca.depends_on(column(*conditions.equalities), self.y[self.fast_angle])
        )

    @cached_property
    def costate_weights(self) -> Array:
        """What a scaled costate's error counts for. The fast angle's is taken over `_ANGLE_REACH` at most.

        Round-off in an angle of many thousand radians shows directly in its costate.
        """
        weights = np.ones(self.size)
        if self.fast_angle is not None:
            weights[self.fast_angle] = min(1.0, _ANGLE_REACH / self.scale[self.fast_angle])
        return weights

    @cached_property
    def control_scale(self) -> Array:
        """The typical size of each control component."""
        sizes = [np.zeros(0)]
        for control in self.phase.controls:
            size = np.full(control.symbols.numel(), control.scale if isinstance(control, Unbounded) else 1.0)
            sizes.append(np.abs(control.bounds()).max(axis=0) if isinstance(control, Box) else size)
        return np.concatenate(sizes)

    def project(self, controls: Array) -> Array:
        """The nearest admissible controls; components run along the last axis."""
        parts, first = [controls[..., :0]], 0
        for control in self.phase.controls:
            last = first + control.symbols.numel()
            parts.append(control.project(controls[..., first:last]))
            first = last
        return np.concatenate(parts, axis=-1)

    @cached_property
    def motion(self) -> ca.Function:
        """(y, u, constants) -> F."""
        return compiled("motion", [self.y, self.u, self.constants], [self.explicit(self.rates)])

    @cached_property
    def averaged_rates(self) -> ca.SX:
        """The rates whose mean over the fast angle moves a mean path."""
        if (correction := self.phase.mean_correction) is None:
            return self.rates
        return (
            self.rates
            + ca.SX.eye(self.size)[:, [*range(len(self.phase.states)), self.time_index]] @ correction
        )

    @cached_property
    def averaged_motion(self) -> ca.Function:
        return compiled("motion", [self.y, self.u, self.constants], [self.explicit(self.averaged_rates)])

    @cached_property
    def adjoint(self) -> ca.Function:
        """(y, costate, u, constants) -> K, -dK/dy."""
        value = self.explicit(self.hamiltonian)
        inputs = [self.y, self.costate, self.u, self.constants]
        return compiled("adjoint", inputs, [value, -ca.gradient(value, self.y)])

    def measure(
        self,
        expression: ca.SX,
        states: Array,
        controls: Array | None = None,
        smoothing: Smoothing = UNSMOOTHED,
    ) -> Array:
        """Any expression of the phase's symbols, on each row of `states` and `controls`."""
        function = compiled("measure", [self.y, self.u, self.constants], [self.explicit(ca.SX(expression))])
        given = np.zeros(self.u.numel()) if controls is None else controls
        return evaluate(function, states, given, self.values(smoothing))[0]


def _smoothing_penalty(control: ControlSet, duty: ca.SX) -> ca.SX:
    """The smoothing penalty of one control set: least midway in a box, and for a throttle at its usual duty.

    The mean thrust then changes little as the smoothing is driven down.
    """
    if isinstance(control, Throttled):
        return control.throttle * (control.throttle - 2 * duty)
    if isinstance(control, Box):
        lower, upper = control.bounds()
        share = (control.symbols - lower) / (upper - lower)
        return ca.dot(share, share - 1)
    return ca.SX(0)
