"""The control, cost and end time that follow from a spacecraft and what is to be minimised."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.astro.physics import Setting, State
from extremal.models.astro.spacecraft import LEAST_MASS_SHARE, ConstantThrust, Goal, Spacecraft
from extremal.models.core.arrays import Array
from extremal.models.core.controls import ControlSet, Direction, Throttled, Unbounded
from extremal.models.core.mission import Integral, Quantity, Units
from extremal.models.core.ocp import Allowance, Conditions, Discontinuity, Variable
from extremal.models.core.trajectory import REVOLUTION

# From a state in the inertial axes: the acceleration in the control's axes, and the rate of `spent`.
Reference = Callable[[State], tuple[ca.SX, ca.SX]]
_LEAST_SIZING = 1e-3


@dataclass(frozen=True, eq=False)
class Engine:
    """The engine's part of a problem, in the model's units.

    `spent` is a state: the share of the mass used up, or the delta-v if there is no mass. `at` is the craft's
    state, for the forces. `acceleration` and `direction` are in the control's axes. `reference` is for the
    flight check. `parameters` holds the size of an engine that is to be found, over the craft's estimate. The
    state of an `allowance`, which is the time of burning beyond the duty cycle, is in `cycle`. The
    fields from `throttle` on are for the mission's view.
    """

    time: Variable
    spent: Variable
    cycle: list[Variable]
    cycle_rates: list[ca.SX]
    allowance: Allowance | None
    parameters: list[Variable]
    discontinuities: list[Discontinuity]
    at: State
    spent_rate: ca.SX
    control: ControlSet
    acceleration: ca.SX
    reference: Reference
    end: Conditions
    cost: ca.SX
    cost_scale: float
    throttle: ca.SX
    direction: ca.SX
    mass: ca.SX | None
    delta_v: ca.SX | Integral
    spent_quantity: Quantity
    cost_quantity: Quantity
    duty: float

    def mass_share(self, spent: ca.SX) -> ca.SX | float:
        return 1.0 if self.mass is None else 1 - spent

    def states(self, spent: Array, times: Array) -> Array:
        """The engine's columns of a guess."""
        return np.column_stack(
            [
                spent,
                np.zeros((len(spent), len(self.cycle))),
                np.ones((len(spent), len(self.parameters))),
                times,
            ]
        )

    def controls(self, directions: Array) -> Array:
        """Guessed controls for rows of unit directions: the estimated delta-v, spread evenly."""
        if isinstance(self.control, Throttled):
            return np.column_stack([directions, np.full(len(directions), np.clip(self.duty, 0.01, 0.95))])
        return directions * (self.control.scale if isinstance(self.control, Unbounded) else 1.0)


class _Drive(NamedTuple):
    """One kind of engine. The fields are those of `Engine`."""

    control: ControlSet
    acceleration: ca.SX
    spent_rate: ca.SX
    reference: Reference
    throttle: ca.SX
    direction: ca.SX
    delta_v: ca.SX | Integral


def _power_limited(
    craft: Spacecraft, control: Unbounded, authority: ca.SX, at: State, setting: Setting
) -> _Drive:
    """At constant jet power N the mass follows (1/m)' = |U|^2 / (2 N) for the acceleration U."""
    assert craft.mass is not None and craft.power is not None
    units, constants, vector = setting.units, setting.constants, control.symbols
    consumption = constants(
        "consumption", craft.mass * units.acceleration**2 * units.time / (2 * craft.power)
    )
    length, nominal = ca.norm_2(vector), craft.acceleration / units.acceleration or control.scale
    given = [craft.mass, craft.power, units.acceleration, units.time]

    def reference(state: State) -> tuple[ca.SX, ca.SX]:
        """The jet's power is the square of the thrust over twice the flow."""
        mass, power, acceleration, second = ca.vertsplit(constants("engine", given))
        flow = ca.sumsqr(mass * state.mass * acceleration * vector) * (0.5 / power)
        return authority * vector, authority * flow * (second / mass)

    return _Drive(
        control,
        authority * vector,
        authority * consumption * at.mass**2 * ca.sumsqr(vector),
        reference,
        authority * length * at.mass / nominal,
        vector / ca.fmax(length, 1e-300),
        Integral(authority * length * units.speed),
    )


def _thrust_limited(
    craft: Spacecraft, goal: Goal, vector: ca.SX, spent: ca.SX, authority: ca.SX, at: State, setting: Setting
) -> _Drive:
    units, constants = setting.units, setting.constants
    if craft.scheduled:
        craft = replace(craft, acceleration=craft.acceleration / craft.duty_cycle)
    push = craft.acceleration / units.acceleration
    control: ControlSet = Direction(vector)
    throttle = authority
    if goal.minimize == "propellant" or craft.scheduled:
        flow = push if craft.mass is None else push * units.speed / craft.exhaust_velocity
        prices = {
            "propellant": flow,
            "time": 1 / craft.duty_cycle,
            "thrust": 1 / (craft.duty_cycle * setting.time.scale),
        }
        control = Throttled(vector, ca.SX.sym("throttle"), price=prices[goal.minimize])
        throttle = authority * control.throttle
    if craft.mass is None:
        level = constants("acceleration", push) * throttle

        def constant(_: State) -> tuple[ca.SX, ca.SX]:
            given = throttle * constants("engine", craft.acceleration * units.time / units.speed)
            return given * vector, given

        return _Drive(control, level * vector, level, constant, throttle, vector, spent * units.speed)

    thruster = craft.thruster or ConstantThrust(craft.acceleration, craft.exhaust_velocity, craft.mass)
    thrust, flow = thruster.output(at, setting)
    level = thrust * at.mass**-1 * throttle
    given = [craft.mass, units.speed, units.time]

    def reference(state: State) -> tuple[ca.SX, ca.SX]:
        force, exhaust_velocity = thruster.reference(state, setting)
        mass, speed, second = ca.vertsplit(constants("engine", given))
        impulse = force * (second / mass)
        return (impulse / speed * throttle / state.mass) * vector, impulse / exhaust_velocity * throttle

    delta_v = Integral(level * units.speed) if craft.thruster else -craft.exhaust_velocity * ca.log1p(-spent)
    return _Drive(control, level * vector, flow * throttle, reference, throttle, vector, delta_v)


def _burn_time(craft: Spacecraft, delta_v: float) -> float:
    return float(craft.burn_time(np.array([delta_v]))[0]) if craft.acceleration else math.inf


def flight_time(craft: Spacecraft, goal: Goal, units: Units, delta_v: float) -> Variable:
    """The time, scaled by the longest duration allowed, or else by that which `delta_v` takes."""
    duration = goal.duration[1] if goal.duration else _burn_time(craft, delta_v)
    return Variable(ca.SX.sym("time"), duration / units.time)


def _duration_conditions(goal: Goal, setting: Setting) -> Conditions:
    if not goal.duration:
        return Conditions()
    shortest, longest = (setting.constants("duration", value / setting.units.time) for value in goal.duration)
    over = setting.time.symbol / longest - 1
    if goal.duration[0] == goal.duration[1]:
        return Conditions(equalities=[over])
    return Conditions(inequalities=[over, (shortest - setting.time.symbol) / longest])


def make_engine(
    craft: Spacecraft,
    goal: Goal,
    setting: Setting,
    delta_v: float,
    place: State,
    authority: ca.SX | float = 1.0,
    axes: int = 3,
) -> Engine:
    """`delta_v` is a rough estimate in the problem's units, used for scales only.

    `place` is the craft's state but for its mass. `authority` is a shadow function, which shuts the engine
    off.
    """
    units, time = setting.units, setting.time
    duration = goal.duration[1] if goal.duration else _burn_time(craft, delta_v)
    spent, vector = ca.SX.sym("spent"), ca.SX.sym("thrust", axes)
    size = float(craft.spent(goal, np.array([delta_v]))[0]) / (units.speed if craft.mass is None else 1)
    at = place._replace(mass=1.0 if craft.mass is None else 1 - spent)
    sized = goal.minimize == "thrust"
    sizing = ca.SX.sym("sizing") if sized else ca.SX(1)
    if goal.minimize == "energy":
        control = Unbounded(vector, delta_v / duration / units.acceleration)
        drive = _power_limited(craft, control, ca.SX(authority), at, setting)
    else:
        drive = _thrust_limited(craft, goal, vector, spent, authority * sizing, at, setting)
        throttle = (
            authority * drive.control.throttle if isinstance(drive.control, Throttled) else ca.SX(authority)
        )
        drive = drive._replace(throttle=throttle * (1.0 if craft.scheduled else craft.duty_cycle))
    overrun = [ca.SX.sym("overrun")] * craft.scheduled
    used = spent_quantity = Quantity("delta_v", "m/s", units.speed)
    if craft.mass is not None:
        used, spent_quantity = Quantity("propellant", "kg", craft.mass), Quantity("mass", "kg", -craft.mass)
    cost, cost_scale, cost_quantity = {
        "time": (time.symbol, time.scale, Quantity("duration", "s", units.time)),
        "thrust": (
            sizing,
            1.0,
            Quantity("thrust", "N", craft.acceleration / craft.duty_cycle * (craft.mass or 1.0)),
        ),
    }.get(goal.minimize, (spent, size, used))
    return Engine(
        time=time,
        spent=Variable(spent, size, upper=np.inf if craft.mass is None else 1 - LEAST_MASS_SHARE),
        cycle=[Variable(symbol, time.scale) for symbol in overrun],
        cycle_rates=[drive.throttle - setting.constants("duty_cycle", craft.duty_cycle) for _ in overrun],
        allowance=Allowance("duty cycle", overrun[0], REVOLUTION) if overrun else None,
        at=at,
        end=_duration_conditions(goal, setting),
        parameters=[Variable(sizing, lower=_LEAST_SIZING)] if sized else [],
        discontinuities=craft.thruster.discontinuities(at, setting) if craft.thruster else [],
        cost=cost,
        cost_scale=cost_scale,
        mass=None if craft.mass is None else craft.mass * at.mass,
        spent_quantity=spent_quantity,
        cost_quantity=cost_quantity,
        duty=_burn_time(craft, delta_v) / duration * (craft.duty_cycle if craft.scheduled else 1.0),
        **drive._asdict(),
    )
