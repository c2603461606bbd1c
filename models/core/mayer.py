"""A statement in the standard form that both solvers read: autonomous, with an end cost only.

The extended state y holds the states, the parameters, the time and, if there is one, the integral of the
running cost. It moves in the independent variable s by y' = F(y, u), over a span that is always free.
The Hamiltonian, maximised by the control, is

    K = lambda . F(y, u) - penalty(y, u) = pace * (H + lambda_t),

where H is the usual Hamiltonian in time. K is zero along an extremal. With G = cost + nu . conditions, the
transversality conditions are lambda = dG/dy at the start and lambda = -dG/dy at the end.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.controls import Box, ControlSet, Throttled, Unbounded
from extremal.models.core.ocp import Conditions, Statement, Variable

# A gate's edge is a ramp of this width in its margin, wholly on the open side. For a shadow that is 1.4 s
# of a geostationary orbit. A true jump would leave no extremal where the best path grazes the edge.
SHARP_EDGE = 1e-4
_PHASE_REACH = 100.0
# A wall's push fades e-fold within this much of a limit: about 30 km at the Earth's surface.
_WALL = 5e-3


@dataclass(frozen=True)
class Smoothing:
    """How far a problem is from its true, switching form.

    `control` weighs a penalty that makes bounded controls move continuously between their bounds.
    `edge` is the width of a gate's ramp, and `centre` the margin at its middle. A wide ramp normally
    straddles the edge, so that narrowing it does not move it. `blur` is the value of the statement's.
    `wall` is the most that a walled form's penalty can push, in costs per unit of the limit.
    """

    control: float = 0.0
    edge: float = SHARP_EDGE
    centre: float = SHARP_EDGE / 2
    blur: float = 0.0
    wall: float = 0.0


SHARP = Smoothing()


def ramp(x: ca.SX) -> ca.SX:
    """The quintic that rises from 0 at x = 0 to 1 at x = 1, with two flat derivatives at each."""
    return x * x * x * (10 + x * (6 * x - 15))


class Form:
    """The symbols and expressions of the standard form. Nothing in it changes after it is made.

    A `walled` form has a penalty that rises steeply near the path limits, in their form for a mean orbit.
    """

    def __init__(self, statement: Statement, walled: bool = False) -> None:
        self.statement = statement
        self.variables = [*statement.states, *statement.parameters, statement.time]
        self.time_index = len(self.variables) - 1
        rates = [statement.rates, ca.SX.zeros(len(statement.parameters)), 1]
        origins = [statement.time.symbol / statement.time.scale]
        self.cost = ca.SX(statement.end_cost)
        if statement.running_cost is not None:
            integral = ca.SX.sym("running_cost")
            self.variables.append(Variable(integral, statement.cost_scale))
            rates.append(statement.running_cost)
            origins.append(integral / statement.cost_scale)
            self.cost = self.cost + integral
        self.size = len(self.variables)
        self.names: list[str] = [variable.symbol.name() for variable in self.variables]
        self.scale: Array = np.array([variable.scale for variable in self.variables], dtype=float)
        self.y = column(*(variable.symbol for variable in self.variables))
        self.u = column(*(control.symbols for control in statement.controls))
        self.costate = ca.SX.sym("costate", self.size)
        self.rates = statement.pace * column(*rates)
        self.start = Conditions([*statement.start.equal, *origins], statement.start.below)
        self.end = statement.end
        phase = statement.phase
        self.phase = None if phase is None else self.names.index(phase.name())

        self.weights = ca.SX.sym("smoothing", len(statement.controls))
        self.edge, centre, duty = ca.SX.sym("edge"), ca.SX.sym("centre"), ca.SX.sym("duty")
        wall = ca.SX.sym("wall")
        blur = ca.SX.sym("blur") if statement.blur is None else statement.blur
        self.constants = column(
            statement.constants.symbols, self.weights, self.edge, centre, blur, duty, wall
        )
        gate = statement.gate
        self.open = gate.open if gate else ca.SX.sym("open")
        self.on_ramp = (gate.margin - centre) * (1 / self.edge) + 0.5 if gate else ca.SX(1)
        on_ramp = self.on_ramp
        if gate and gate.continued is not None:
            on_ramp = (gate.continued - centre) * (1 / self.edge) + 0.5
        self.opening = ramp(ca.fmin(1, ca.fmax(0, on_ramp)))
        dips = column(*(_dip(control, duty) for control in statement.controls))
        self.penalty = (self.open if gate else 1) * statement.pace * ca.dot(self.weights, dips)
        for limit in statement.limits:
            if walled and not limit.guard and limit.mean is not None:
                self.penalty += wall * _WALL * ca.log(1 + ca.exp(limit.mean / _WALL + 1))
        self.hamiltonian = ca.dot(self.costate, self.rates) - self.penalty

    def values(self, smoothing: Smoothing = SHARP) -> Array:
        """The numbers that `constants` stands for."""
        statement = self.statement
        usual = statement.cost_scale / statement.time.scale
        prices = [
            (isinstance(control, Throttled) and control.price) or usual for control in statement.controls
        ]
        weights = smoothing.control * np.array(prices, dtype=float)
        per_radian = statement.cost_scale / (1.0 if self.phase is None else self.scale[self.phase])
        rest = [
            smoothing.edge,
            smoothing.centre,
            smoothing.blur,
            min(self.duty, 0.5),
            smoothing.wall * per_radian,
        ]
        return np.concatenate([statement.constants.values, weights, rest])

    def gated(self, expression: ca.SX) -> ca.SX:
        """`expression` with the gate's opening written as a function of the state."""
        return ca.substitute(expression, self.open, self.opening)

    @property
    def control_bounds(self) -> Array:
        """A row of the controls' lower bounds, and one of their upper bounds."""
        return np.hstack([np.zeros((2, 0)), *(control.bounds() for control in self.statement.controls)])

    @property
    def switches(self) -> bool:
        """Whether any control has bounds to switch between."""
        return any(isinstance(control, Throttled | Box) for control in self.statement.controls)

    @cached_property
    def bang_bang(self) -> list[int]:
        """The components of the control that have two bounds, and in which the rates are linear."""
        lower, upper = self.control_bounds
        bounded = np.flatnonzero(np.isfinite(upper - lower)).tolist()
        return [i for i in bounded if ca.is_linear(self.rates, self.u[i])]

    @property
    def duty(self) -> float:
        """Roughly the share of the time that a throttle is open, from its price and the size of the cost."""
        statement = self.statement
        prices = [c.price for c in statement.controls if isinstance(c, Throttled) and c.price]
        return statement.cost_scale / (max(prices) * statement.time.scale) if prices else 1.0

    @property
    def slow(self) -> NDArray[np.bool_]:
        """Which states are neither the phase nor the time."""
        return np.array([i not in (self.phase, self.time_index) for i in range(self.size)])

    @property
    def timed(self) -> bool:
        """Whether the cost is the duration."""
        return bool(self.cost.is_symbolic() and self.cost.name() == self.names[self.time_index])

    @property
    def placed(self) -> bool:
        """Whether the end conditions say at which phase to arrive."""
        return self.phase is not None and bool(ca.depends_on(column(*self.end.equal), self.y[self.phase]))

    @cached_property
    def costate_weights(self) -> Array:
        """What a scaled costate's error counts for. A phase's is the cost of `_PHASE_REACH` radians at most.

        Rounding in a phase of many thousand radians shows directly in its costate.
        """
        weights = np.ones(self.size)
        if self.phase is not None:
            weights[self.phase] = min(1.0, _PHASE_REACH / self.scale[self.phase])
        return weights

    @cached_property
    def control_scale(self) -> Array:
        """The typical size of each control component."""
        sizes = [np.zeros(0)]
        for control in self.statement.controls:
            size = np.full(control.symbols.numel(), control.scale if isinstance(control, Unbounded) else 1.0)
            sizes.append(np.abs(control.bounds()).max(axis=0) if isinstance(control, Box) else size)
        return np.concatenate(sizes)

    def project(self, controls: Array) -> Array:
        """The nearest admissible controls; components run along the last axis."""
        parts, first = [controls[..., :0]], 0
        for control in self.statement.controls:
            last = first + control.symbols.numel()
            parts.append(control.project(controls[..., first:last]))
            first = last
        return np.concatenate(parts, axis=-1)

    @cached_property
    def motion(self) -> ca.Function:
        """(y, u, constants) -> F."""
        return compiled("motion", [self.y, self.u, self.constants], [self.gated(self.rates)])

    @cached_property
    def adjoint(self) -> ca.Function:
        """(y, costate, u, constants) -> K, -dK/dy."""
        value = self.gated(self.hamiltonian)
        inputs = [self.y, self.costate, self.u, self.constants]
        return compiled("adjoint", inputs, [value, -ca.gradient(value, self.y)])

    def measure(
        self, expression: ca.SX, states: Array, controls: Array | None = None, smoothing: Smoothing = SHARP
    ) -> Array:
        """Any expression of the statement's symbols, on each row of `states` and `controls`."""
        function = compiled("measure", [self.y, self.u, self.constants], [self.gated(ca.SX(expression))])
        given = np.zeros(self.u.numel()) if controls is None else controls
        return evaluate(function, states, given, self.values(smoothing))[0]

    def cost_at(self, final_state: Array) -> float:
        return float(self.measure(self.cost, final_state)[0, 0])


def _dip(control: ControlSet, duty: ca.SX) -> ca.SX:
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
