"""The spacecraft, what is to be minimised, and the control, cost and end time that follow from the two."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.controls import ControlSet, Direction, Throttled, Unbounded
from extremal.models.core.mission import Check, Integral, Quantity, Units
from extremal.models.core.ocp import Conditions, Constants, Variable
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import STANDARD_GRAVITY

# The equations divide by the mass, so this share of it must be left.
LEAST_MASS_SHARE = 1e-3


@dataclass(frozen=True)
class Goal:
    """`minimize` is time, propellant or energy; the last two have the least and greatest `duration`."""

    minimize: str
    duration: tuple[float, float] | None = None


def read_goal(problem: Table, options: tuple[str, ...] = ("time", "propellant", "energy")) -> Goal:
    minimize = problem.choice("minimize", options)
    if minimize == "time":
        if problem.has("duration"):
            raise problem.error("duration", 'has no place beside minimize = "time"; remove one of the two')
        return Goal(minimize)
    if not problem.has("duration"):
        raise problem.error(
            "duration", f'missing; minimize = "{minimize}" needs it, such as duration = "260 d"'
        )
    return Goal(minimize, problem.interval("duration", "time"))


@dataclass(frozen=True)
class Spacecraft:
    """In the problem's units. With no `mass`, the acceleration is constant and nothing is used up."""

    acceleration: float
    mass: float | None = None
    exhaust_velocity: float = math.inf
    power: float | None = None
    dry_mass: float = 0.0

    def burn_time(self, delta_v: Array) -> Array:
        """The time at full thrust that gives `delta_v`, by the rocket equation."""
        if self.mass is None:
            return delta_v / self.acceleration
        return np.asarray(
            -np.expm1(-delta_v / self.exhaust_velocity) * self.exhaust_velocity / self.acceleration
        )

    def spent(self, goal: Goal, delta_v: Array) -> Array:
        """The share of the mass (or the delta-v, if there is no mass) that an even `delta_v` uses up."""
        if self.mass is None:
            return delta_v
        if goal.minimize == "energy":
            assert goal.duration is not None and self.power is not None
            return np.asarray(
                1 - 1 / (1 + self.mass * delta_v * delta_v.max() / (2 * self.power * goal.duration[1]))
            )
        return np.asarray(-np.expm1(-delta_v / self.exhaust_velocity))

    def mass_checks(self, final_mass: float) -> list[Check]:
        if self.mass is None or self.dry_mass == 0:
            return []
        return [Check("dry mass", (self.dry_mass - final_mass) / self.mass, 0.0)]


def read_spacecraft(problem: Table, goal: Goal) -> Spacecraft:
    table = problem.table("spacecraft", required=True)
    engine_keys = ("mass", "thrust", "isp", "exhaust_velocity", "power", "dry_mass")
    table.allow(*engine_keys, "acceleration")
    if table.has("acceleration"):
        if other := next((key for key in engine_keys if table.has(key)), None):
            raise table.error(
                other, "conflicts with acceleration; give acceleration alone, or mass, thrust and isp"
            )
        if goal.minimize == "energy":
            raise table.error("acceleration", 'cannot serve minimize = "energy"; give mass and power')
        return Spacecraft(table.quantity("acceleration", "acceleration", positive=True))
    mass = table.quantity("mass", "mass", positive=True)
    dry_mass = table.quantity("dry_mass", "mass", 0.0, positive=True)
    if dry_mass >= mass:
        raise table.error("dry_mass", "must be less than mass, which includes the propellant")
    power = table.quantity("power", "power", None, positive=True)
    if table.has("isp") and table.has("exhaust_velocity"):
        raise table.error("isp", "conflicts with exhaust_velocity; give one of the two")
    if table.has("isp") and table.canonical:
        raise table.error("isp", "has no meaning in canonical units; give exhaust_velocity")
    speed = table.quantity("exhaust_velocity", "speed", None, positive=True)
    if table.has("isp"):
        speed = STANDARD_GRAVITY * table.quantity("isp", "time", positive=True)
    if goal.minimize == "energy" and power is not None:
        thrust = table.quantity("thrust", "force", 0.0, positive=True)
        return Spacecraft(thrust / mass, mass, speed or math.inf, power, dry_mass)
    thrust = table.quantity("thrust", "force", positive=True)
    if speed is None:
        raise table.error("isp", 'missing; give isp, such as "1800 s", or exhaust_velocity')
    return Spacecraft(thrust / mass, mass, speed, thrust * speed / 2, dry_mass)


@dataclass(frozen=True, eq=False)
class Engine:
    """The engine's part of a statement, in the model's units.

    `spent` is a state: the share of the mass used up, or the delta-v if there is no mass. `acceleration`
    and `direction` are in the control's axes. The fields from `throttle` on are for the mission's view.
    """

    time: Variable
    spent: Variable
    spent_rate: ca.SX
    control: ControlSet
    acceleration: ca.SX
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

    def controls(self, directions: Array) -> Array:
        """Guessed controls for rows of unit directions: the estimated delta-v, spread evenly."""
        if isinstance(self.control, Throttled):
            return np.column_stack([directions, np.full(len(directions), np.clip(self.duty, 0.01, 0.95))])
        return directions * (self.control.scale if isinstance(self.control, Unbounded) else 1.0)


def make_engine(
    craft: Spacecraft,
    goal: Goal,
    units: Units,
    constants: Constants,
    delta_v: float,
    opening: ca.SX | float = 1.0,
    axes: int = 3,
) -> Engine:
    """`delta_v` is a rough estimate in the problem's units, used for scales only.

    `opening` is a gate's symbol, which shuts the engine off. At constant jet power N the mass follows
    (1/m)' = |U|^2 / (2 N) for the acceleration U.
    """
    estimate = np.array([delta_v])
    burn_time = float(craft.burn_time(estimate)[0]) if craft.acceleration else math.inf
    duration = goal.duration[1] if goal.duration else burn_time
    time, spent = Variable(ca.SX.sym("time"), duration / units.time), ca.SX.sym("spent")
    size = float(craft.spent(goal, estimate)[0]) / (units.speed if craft.mass is None else 1)
    left = 1 if craft.mass is None else 1 - spent
    vector = ca.SX.sym("thrust", axes)
    control: ControlSet
    if goal.minimize == "energy":
        assert craft.mass is not None and craft.power is not None
        control = Unbounded(vector, delta_v / duration / units.acceleration)
        per_square = craft.mass * units.acceleration**2 * units.time / (2 * craft.power)
        acceleration = opening * vector
        spent_rate = opening * constants("consumption", per_square) * left**2 * ca.sumsqr(vector)
        length = ca.norm_2(vector)
        nominal = craft.acceleration / units.acceleration or control.scale
        throttle, direction = opening * length * left / nominal, vector / ca.fmax(length, 1e-300)
    else:
        push = craft.acceleration / units.acceleration
        flow = push if craft.mass is None else push * units.speed / craft.exhaust_velocity
        control, throttle, direction = Direction(vector), ca.SX(opening), vector
        if goal.minimize == "propellant":
            control = Throttled(vector, ca.SX.sym("throttle"), price=flow)
            throttle = opening * control.throttle
        acceleration = (constants("acceleration", push) * left**-1 * throttle) * vector
        spent_rate = constants("flow", flow) * throttle

    end = Conditions()
    if goal.duration:
        shortest, longest = (constants("duration", value / units.time) for value in goal.duration)
        over = time.symbol / longest - 1
        fixed = goal.duration[0] == goal.duration[1]
        end = (
            Conditions(equal=[over])
            if fixed
            else Conditions(below=[over, (shortest - time.symbol) / longest])
        )
    total: ca.SX | Integral = spent * units.speed
    used = spent_quantity = Quantity("delta_v", "m/s", units.speed)
    if craft.mass is not None:
        used, spent_quantity = Quantity("propellant", "kg", craft.mass), Quantity("mass", "kg", -craft.mass)
        total = -craft.exhaust_velocity * ca.log1p(-spent)
    if goal.minimize == "energy":
        total = Integral(opening * ca.norm_2(vector) * units.speed)
    timed = goal.minimize == "time"
    return Engine(
        time=time,
        spent=Variable(spent, size, upper=np.inf if craft.mass is None else 1 - LEAST_MASS_SHARE),
        spent_rate=spent_rate,
        control=control,
        acceleration=acceleration,
        end=end,
        cost=time.symbol if timed else spent,
        cost_scale=time.scale if timed else size,
        throttle=throttle,
        direction=direction,
        mass=None if craft.mass is None else craft.mass * left,
        delta_v=total,
        spent_quantity=spent_quantity,
        cost_quantity=Quantity("duration", "s", units.time) if timed else used,
        duty=burn_time / duration,
    )
