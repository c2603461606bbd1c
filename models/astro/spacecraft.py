"""The spacecraft and what is to be minimised, as a problem file gives them."""

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from extremal.models.astro.physics import Setting, State, Thruster
from extremal.models.astro.propulsion import SolarElectric, read_array, read_cluster
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Check
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import ASTRONOMICAL_UNIT, STANDARD_GRAVITY

# The equations divide by the mass, so this share of it must be left.
LEAST_MASS_SHARE = 1e-3


@dataclass(frozen=True)
class Goal:
    """`minimize` is time, propellant, energy or thrust. All but time have a range of `duration`."""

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
class ConstantThrust(Thruster):
    """`acceleration` is the thrust over `mass`, the mass at the start."""

    acceleration: float
    exhaust_velocity: float
    mass: float

    def output(self, at: State, setting: Setting) -> tuple[ca.SX, ca.SX]:
        units, constants = setting.units, setting.constants
        push = self.acceleration / units.acceleration
        return constants("acceleration", push), constants("flow", push * units.speed / self.exhaust_velocity)

    def reference(self, at: State, setting: Setting) -> tuple[ca.SX, ca.SX]:
        thrust = setting.constants("thrust", self.acceleration * self.mass)
        return thrust, setting.constants("exhaust", self.exhaust_velocity)


@dataclass(frozen=True)
class Spacecraft:
    """In the problem's units. With no `mass`, the acceleration is constant and nothing is used up.

    With a `thruster` of its own, `acceleration` and `exhaust_velocity` are typical values, for the guesses.
    `acceleration` is a mean, of an engine that runs for `duty_cycle` of the time. If that is `scheduled`, the
    solver places the burns within each revolution. Otherwise the engine counts as weaker by that factor.
    """

    acceleration: float
    mass: float | None = None
    exhaust_velocity: float = math.inf
    power: float | None = None
    dry_mass: float = 0.0
    thruster: Thruster | None = None
    duty_cycle: float = 1.0
    scheduled: bool = False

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


def _masses(table: Table) -> tuple[float, float]:
    mass = table.quantity("mass", "mass", positive=True)
    dry_mass = table.quantity("dry_mass", "mass", 0.0, positive=True)
    if dry_mass >= mass:
        raise table.error("dry_mass", "must be less than mass, which includes the propellant")
    return mass, dry_mass


def read_spacecraft(problem: Table, goal: Goal, extra_keys: tuple[str, ...] = ()) -> Spacecraft:
    """For a least thrust the acceleration is 1 until it is estimated. `extra_keys` are left to the caller."""
    table = problem.table("spacecraft", required=True)
    engine_keys = ("mass", "thrust", "isp", "exhaust_velocity", "power", "dry_mass")
    table.allow(*engine_keys, "acceleration", *extra_keys)
    for key in filter(table.has, ("thrust", "acceleration", "power") if goal.minimize == "thrust" else ()):
        raise table.error(key, 'has no place beside minimize = "thrust", which finds it; give mass and isp')
    if table.has("acceleration"):
        if other := next((key for key in engine_keys if table.has(key)), None):
            raise table.error(
                other, "conflicts with acceleration; give acceleration alone, or mass, thrust and isp"
            )
        if goal.minimize == "energy":
            raise table.error("acceleration", 'cannot serve minimize = "energy"; give mass and power')
        return Spacecraft(table.quantity("acceleration", "acceleration", positive=True))
    mass, dry_mass = _masses(table)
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
    thrust = mass if goal.minimize == "thrust" else table.quantity("thrust", "force", positive=True)
    if speed is None:
        raise table.error("isp", 'missing; give isp, such as "1800 s", or exhaust_velocity')
    return Spacecraft(thrust / mass, mass, speed, thrust * speed / 2, dry_mass)


def read_electric_craft(
    problem: Table, goal: Goal, distance: float, fixed: bool, *extra_keys: str
) -> Spacecraft:
    """One with a `thruster`, at about that `distance` from the Sun. If that is `fixed`, so is the power."""
    table = problem.table("spacecraft", required=True)
    if not table.has("thruster"):
        raise problem.error(
            "solar_array", 'has no effect without a thruster; add one, such as thruster = "nstar"'
        )
    for key in filter(table.has, ("thrust", "isp", "exhaust_velocity", "power", "acceleration")):
        raise table.error(key, "conflicts with thruster, whose curves give the thrust and the flow; keep one")
    if goal.minimize not in ("time", "propellant"):
        raise table.error("thruster", f'cannot serve minimize = "{goal.minimize}"; use time or propellant')
    table.allow("mass", "dry_mass", "thruster", "count", *extra_keys)
    (mass, dry_mass), cluster, array = _masses(table), read_cluster(table), read_array(problem)
    power = (
        array.available(np.array(distance / ASTRONOMICAL_UNIT)) if array else np.array(cluster.greatest_power)
    )
    if fixed and not power >= cluster.curves.least_power:
        cause = f"leaves {power:.3g} kW here, and the thruster needs {cluster.curves.least_power:g} kW"
        raise problem.table("solar_array").error("power", cause)
    thrust, flow = map(float, cluster.output(np.maximum(power, cluster.curves.least_power)))
    thruster = None if fixed or array is None else SolarElectric(cluster, array, mass)
    return Spacecraft(thrust / mass, mass, thrust / flow, thrust**2 / flow / 2, dry_mass, thruster)


def with_duty_cycle(problem: Table, craft: Spacecraft, goal: Goal, scheduled: bool) -> Spacecraft:
    table = problem.table("spacecraft")
    duty = table.number("duty_cycle", 1.0)
    if not 0 < duty <= 1:
        raise table.error("duty_cycle", "must be a share above 0 and at most 1, such as 0.42 for 42%")
    if duty == 1:
        return craft
    if goal.minimize == "energy":
        raise table.error("duty_cycle", 'cannot serve minimize = "energy", whose engine is never off')
    if isinstance(craft.thruster, SolarElectric):
        craft = replace(craft, thruster=replace(craft.thruster, duty_cycle=duty))
    return replace(craft, acceleration=duty * craft.acceleration, duty_cycle=duty, scheduled=scheduled)
