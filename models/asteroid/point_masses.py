"""An irregular body as point masses that turn rigidly about the z axis through their barycentre."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from extremal.models.astro.bodies import Body, read_body
from extremal.models.astro.forces.gravity import POLE, zonal_acceleration
from extremal.models.astro.physics import Force, Setting, State, gradient_at
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table

GRAVITATION = 6.67430e-11  # m^3/(kg s^2), CODATA 2018

# The masses (kg) and their separation (m) are from Shornikov, "Optimal control of spacecraft motion in the
# vicinity of Eros 433 asteroid" (2019), as is the period of 5.27 h, which gives the spin (rad/s).
_DUMBBELLS = {"eros": ((4.356e15, 2.334e15), 10.4e3, math.tau / (5.27 * 3600))}
# Without a radius, the surface is a sphere this many times as far out as the farthest mass. The masses
# stand for lumps of rock, and their pull has no bound near them.
_ENVELOPE = 2.0
_KEYS = (
    "name",
    "mu",
    "radius",
    "masses",
    "separation",
    "positions",
    "spin_rate",
    "spin_period",
    "spin_angle",
)


@dataclass(frozen=True, eq=False)
class PointMasses:
    """Shares of the whole mass, and their places from the barycentre at the start, in the problem's units."""

    shares: Array
    places: Array
    spin_rate: float

    @property
    def oblateness(self) -> float:
        """J2 R^2 of the field's mean over one turn: the polar moment less the mean equatorial one."""
        return float(self.shares @ (self.places**2 @ [0.5, 0.5, -1.0]))

    @property
    def lumpiness(self) -> float:
        """The mean square distance of the mass from the axis, which sizes the turning part of the field."""
        return float(self.shares @ (self.places**2 @ [1.0, 1.0, 0.0]))


def _read_places(table: Table, count: int, separation: float | None) -> Array:
    if table.has("positions"):
        if table.has("separation"):
            raise table.error("separation", "conflicts with positions; give one of the two")
        places = table.vectors("positions", "length")
        if len(places) != count:
            raise table.error("positions", f"has {len(places)} vectors for {count} masses; give one for each")
        return places
    if count != 2 and table.has("separation"):
        raise table.error("separation", f"places two masses, not {count}; give positions instead")
    if count == 1:
        return np.zeros((1, 3))
    if count > 2:
        raise table.error("positions", f"missing; give an [x, y, z] for each of the {count} masses")
    separation = table.quantity("separation", "length", separation, positive=True)
    if separation is None:
        raise table.error("separation", "missing; give the distance between the two masses, or positions")
    return np.array([[0.0, 0.0, 0.0], [separation, 0.0, 0.0]])


def _read_spin(table: Table, default: float | None) -> float:
    if table.has("spin_period"):
        if table.has("spin_rate"):
            raise table.error("spin_period", "conflicts with spin_rate; give one of the two")
        return math.tau / table.quantity("spin_period", "time", positive=True)
    rate = table.quantity("spin_rate", "angular_rate", default)
    if rate is None:
        raise table.error(
            "spin_rate", "missing; give the body's spin_rate, which may be zero, or spin_period"
        )
    return rate


def read_point_masses(table: Table) -> tuple[Body, PointMasses]:
    """The [body] table of an asteroid. A named body supplies whatever is left out, if it can."""
    table.allow(*_KEYS)
    named = read_body(table, _KEYS) if table.has("name") or table.canonical else None
    masses, separation, spin = _DUMBBELLS.get(named.name if named else "", ((), None, None))
    mu = named.mu if named else 0.0
    if table.has("masses") or not masses:
        if not table.has("masses"):
            raise table.error("masses", 'missing; give the point masses, or name = "eros" for its own two')
        if table.has("mu") and not table.canonical:
            raise table.error("mu", "conflicts with masses, whose sum sets it; give one of the two")
        masses = tuple(table.vector("masses", "mass", None))
        if min(masses) <= 0:
            raise table.error(f"masses[{np.argmin(masses)}]", "must be positive")
        mu = 1.0 if table.canonical else GRAVITATION * sum(masses)
    shares = np.array(masses) / sum(masses)
    places = _read_places(table, len(shares), separation)
    angle = table.quantity("spin_angle", "angle", 0.0)
    cos, sin = math.cos(angle), math.sin(angle)
    places = (places - shares @ places) @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    farthest = float(np.linalg.norm(places, axis=1).max())
    usual = named.radius if named and named.radius > farthest else _ENVELOPE * farthest
    radius = table.quantity("radius", "length", usual, positive=True)
    if radius <= farthest > 0:
        shown = f"{farthest:.6g}" if table.canonical else f"{farthest / 1e3:.6g} km"
        raise table.error("radius", f"must enclose every mass; the farthest is {shown} from the barycentre")
    body = Body(named.name if named else "", mu, radius, pole=named.pole if named else None)
    return body, PointMasses(shares, places, _read_spin(table, spin if farthest else 0.0))


@dataclass(frozen=True, eq=False)
class SpinningField(Force):
    """What the masses add to the pull of one mass at their barycentre.

    If `averaged`, a symbol takes that from its true value (0) to its mean over a turn of the body (1), for
    which the J2 term stands.
    """

    masses: PointMasses
    averaged: bool

    @property
    def oblateness(self) -> float:
        return self.masses.oblateness

    def spin_averaging(self, setting: Setting) -> ca.SX | None:
        return setting.once(self, lambda: ca.SX.sym("spin_averaging")) if self.averaged else None

    def _constants(self, time: ca.SX, setting: Setting) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The shares, the places as columns, and the matrix that turns them through `time`."""
        masses, units, constants = self.masses, setting.units, setting.constants
        angle = constants("spin", masses.spin_rate * units.time) * time
        cos, sin = ca.cos(angle), ca.sin(angle)
        rotation = ca.blockcat([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        return (
            constants("shares", masses.shares),
            constants("places", masses.places.T / units.length),
            rotation,
        )

    def acceleration(self, at: State, setting: Setting) -> ca.SX:
        """r / |r|^3 - sum of m (r - q) / |r - q|^3, over the masses m at their places q."""
        (shares, places, rotation), position = self._constants(at.time, setting), at.to_inertial(at.position)
        excess = position * ca.sumsqr(position) ** -1.5
        for share, place in zip(shares.elements(), ca.horzsplit(rotation @ places), strict=True):
            excess -= (position - place) * (share * ca.sumsqr(position - place) ** -1.5)
        if (averaging := self.spin_averaging(setting)) is not None:
            oblateness = setting.constants("oblateness", self.oblateness / setting.units.length**2)
            mean = zonal_acceleration(position, ca.SX(POLE), 1.0, 1.0, [oblateness])
            excess = (1 - averaging) * excess + averaging * mean
        return at.from_inertial(excess)

    def reference(self, at: State, setting: Setting) -> ca.SX:
        """From the potential in the body's own axes, and never averaged."""
        shares, places, rotation = self._constants(at.time, setting)

        def potential(position: ca.SX) -> ca.SX:
            within = ca.repmat(rotation.T @ position, 1, shares.numel())
            return ca.sum1((within - places) ** 2) ** -0.5 @ shares - ca.sumsqr(position) ** -0.5

        return gradient_at(potential, at.position)
