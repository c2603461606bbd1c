"""Solar-electric propulsion: thrusters whose thrust and flow follow the power that an array gives them."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.polynomial import polynomial

from extremal.models.astro.physics import Setting, State, Thruster
from extremal.models.core.arrays import Array
from extremal.models.core.ocp import Discontinuity
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import ASTRONOMICAL_UNIT

# Each thruster adds two events to the equations.
_MOST_THRUSTERS = 8
_KILOWATT, _MILLINEWTON, _MILLIGRAM = 1e3, 1e-3, 1e-6


@dataclass(frozen=True)
class Curves:
    """Thrust in mN and flow in mg/s, as polynomials in the power in kW, lowest order first."""

    least_power: float
    greatest_power: float
    thrust: tuple[float, ...]
    flow: tuple[float, ...]


# From the default hardware files of NASA's Evolutionary Mission Trajectory Generator (EMTG).
THRUSTERS = {
    "nstar": Curves(
        0.525,
        2.6,
        (26.337459, -51.694393, 90.486509, -36.720293, 5.145602),
        (2.506, -5.3568, 6.2539, -2.5372, 0.36985),
    ),
    "next-high-thrust": Curves(
        0.64, 7.33, (-13.39446, 58.293, -5.86349, 0.34576), (0.48699, 1.87664, -0.28947, 0.01796)
    ),
    "next-high-isp": Curves(
        0.64, 7.33, (9.19015, 26.1648, 0.60239, 0.00494), (2.08805, -0.47568, 0.2355, -0.0139)
    ),
    "bpt-4000": Curves(
        0.302,
        4.839,
        (-8.597025, 77.342132, -2.118891, -1.15094, 0.17387),
        (0.352444, 6.847936, -1.632373, 0.235144, -0.011949),
    ),
    "xips-25": Curves(
        0.436, 5.03, (-0.3984, 35.3591, 1.4111, -0.4966, 0.0367), (0.8211, 0.0426, 0.5402, -0.1219, 0.0091)
    ),
}


@dataclass(frozen=True)
class SolarArray:
    """In kW, at r au: power / r^2 (c0 + c1 / r + c2 / r^2) / (1 + c3 r + c4 r^2) - bus."""

    power: float
    coefficients: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 0.0)
    bus: float = 0.0

    def available(self, r: Array) -> Array:
        gain = polynomial.polyval(1 / r, self.coefficients[:3]) / polynomial.polyval(
            r, (1, *self.coefficients[3:])
        )
        return np.asarray(self.power / r**2 * gain - self.bus)

    @property
    def reach(self) -> float:
        """The distance at which the formula has a pole."""
        roots = np.roots((*self.coefficients[:2:-1], 1))
        return float(roots.real[np.isreal(roots) & (roots.real > 0)].min(initial=np.inf))


@dataclass(frozen=True)
class Cluster:
    """`count` like thrusters. Each in turn takes what it can of the power, and is off below its least."""

    curves: Curves
    count: int = 1

    def output(self, power: Array) -> tuple[Array, Array]:
        """Thrust and flow in SI, with that many kW to draw on."""
        curves = self.curves
        taken = np.minimum(
            power[..., None] - curves.greatest_power * np.arange(self.count), curves.greatest_power
        )
        thrust, flow = (
            np.sum(polynomial.polyval(taken, curve) * (taken >= curves.least_power), axis=-1)
            for curve in (curves.thrust, curves.flow)
        )
        return thrust * _MILLINEWTON, flow * _MILLIGRAM

    @property
    def greatest_power(self) -> float:
        return self.count * self.curves.greatest_power


@dataclass(frozen=True)
class SolarElectric(Thruster):
    """On a craft of that `mass` about the Sun. `duty_cycle` is a factor on thrust and flow."""

    cluster: Cluster
    array: SolarArray
    mass: float
    duty_cycle: float = 1.0

    def thrust_at(self, distance: Array) -> Array:
        """In SI."""
        return self.duty_cycle * self.cluster.output(self.array.available(distance / ASTRONOMICAL_UNIT))[0]

    def power(self, at: State, setting: Setting) -> ca.SX:
        """What the array has to give, in kW."""
        array, constants = self.array, setting.constants
        power, bus, *c = ca.vertsplit(constants("array", [array.power, array.bus, *array.coefficients]))
        square = ca.sumsqr(at.position) * constants("au", (setting.units.length / ASTRONOMICAL_UNIT) ** 2)
        inverse = square**-0.5
        gain = (c[0] + inverse * (c[1] + inverse * c[2])) / (1 + square * (c[3] * inverse + c[4]))
        return power * inverse**2 * gain - bus

    def _sides(self, setting: Setting) -> ca.SX:
        """A column for each thruster: whether it is on, and whether it has its greatest power."""
        return setting.once(self, lambda: ca.SX.sym("powered", 2, self.cluster.count))

    def discontinuities(self, at: State, setting: Setting) -> list[Discontinuity]:
        curves, power = self.cluster.curves, self.power(at, setting)
        before = curves.greatest_power * np.arange(self.cluster.count)
        levels = np.column_stack([before + curves.least_power, before + curves.greatest_power]).ravel()
        return [
            Discontinuity(side, power * setting.constants("per_level", 1 / level) - 1)
            for side, level in zip(self._sides(setting).elements(), levels, strict=True)
        ]

    def output(self, at: State, setting: Setting) -> tuple[ca.SX, ca.SX]:
        curves, units, sides = self.cluster.curves, setting.units, self._sides(setting)
        left, greatest = self.power(at, setting), setting.constants("greatest_power", curves.greatest_power)
        sizes = (
            self.duty_cycle
            / self.mass
            * np.array([_MILLINEWTON / units.acceleration, _MILLIGRAM * units.time])
        )
        terms = np.zeros((2, max(len(curves.thrust), len(curves.flow))))
        terms[0, : len(curves.thrust)], terms[1, : len(curves.flow)] = curves.thrust, curves.flow
        columns, both = ca.horzsplit(setting.constants("curves", terms * sizes[:, None])), ca.SX.zeros(2)
        for on, full in map(ca.vertsplit, ca.horzsplit(sides)):
            taken, value = full * greatest + (1 - full) * left, columns[-1]
            for term in columns[-2::-1]:
                value = value * taken + term
            both, left = both + on * value, left - greatest
        return both[0], both[1]

    def reference(self, at: State, setting: Setting) -> tuple[ca.SX, ca.SX]:
        """From the number of thrusters at full power, and the one that takes the rest."""
        curves, array, constants, sides = (
            self.cluster.curves,
            self.array,
            setting.constants,
            self._sides(setting),
        )
        r = ca.norm_2(at.position) * constants("length", setting.units.length) / ASTRONOMICAL_UNIT
        c = ca.vertsplit(constants("coefficients", array.coefficients))
        power = (
            constants("power", array.power)
            * (c[0] * r**2 + c[1] * r + c[2])
            / (r**4 + c[3] * r**5 + c[4] * r**6)
        )
        running, full, greatest = (
            ca.sum2(sides[0, :]),
            ca.sum2(sides[1, :]),
            constants("top", curves.greatest_power),
        )
        rest = power - constants("bus", array.bus) - full * greatest

        def total(curve: tuple[float, ...]) -> ca.SX:
            terms = enumerate(ca.vertsplit(constants("curve", curve)))
            return sum(term * (full * greatest**n + (running - full) * rest**n) for n, term in terms)

        # With every thruster off, any exhaust velocity will do.
        thrust, flow, off = (
            total(curves.thrust) * _MILLINEWTON,
            total(curves.flow) * _MILLIGRAM,
            1 - sides[0, 0],
        )
        return constants("duty", self.duty_cycle) * thrust, (thrust + off) / (flow + off)


def _own_curves(table: Table) -> Curves:
    low, high = (power / _KILOWATT for power in table.interval("power", "power"))
    if low == high:
        raise table.error("power", 'must be the least and the greatest power, such as ["0.5 kW", "2.6 kW"]')
    polynomials = {key: tuple(table.vector(key, "number", None).tolist()) for key in ("thrust", "flow")}
    for key, terms in polynomials.items():
        if len(terms) > 10 or polynomial.polyval(np.linspace(low, high, 201), terms).min() <= 0:
            unit = "mN" if key == "thrust" else "mg/s"
            cause = f"must be positive from {low:g} to {high:g} kW; give up to ten coefficients"
            raise table.error(key, f"{cause} for {unit} from kW, lowest order first")
    return Curves(low, high, **polynomials)


def read_cluster(craft: Table) -> Cluster:
    """`thruster` and `count` in the [spacecraft] table."""
    if craft.canonical:
        raise craft.error("thruster", 'needs physical units; remove it or units = "canonical"')
    if isinstance(craft.raw("thruster"), str):
        curves, counted = THRUSTERS[craft.choice("thruster", THRUSTERS)], craft
    else:
        own = craft.table("thruster")
        own.allow("name", "count", "power", "thrust", "flow")
        if own.has("count") and craft.has("count"):
            raise craft.error("count", "is given in thruster too; keep one")
        typed = any(map(own.has, ("power", "thrust", "flow")))
        curves = _own_curves(own) if typed else THRUSTERS[own.choice("name", THRUSTERS)]
        counted = own if own.has("count") else craft
    return Cluster(curves, counted.integer("count", 1, low=1, high=_MOST_THRUSTERS))


def read_array(problem: Table) -> SolarArray | None:
    if not problem.has("solar_array"):
        return None
    table = problem.table("solar_array")
    table.allow("power", "coefficients", "bus")
    power, bus = table.quantity("power", "power", positive=True), table.quantity("bus", "power", 0.0)
    if bus < 0:
        raise table.error("bus", "must not be negative; it is the power that the rest of the craft takes")
    if not table.has("coefficients"):
        return SolarArray(power / _KILOWATT, bus=bus / _KILOWATT)
    return SolarArray(
        power / _KILOWATT, tuple(table.vector("coefficients", "number", 5).tolist()), bus / _KILOWATT
    )
