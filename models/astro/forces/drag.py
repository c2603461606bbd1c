"""Drag on a sphere, in an atmosphere that turns with the body."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.astro.bodies import Body
from extremal.models.astro.forces.gravity import POLE, inverse_norm
from extremal.models.astro.frames import EARTH_SPIN
from extremal.models.astro.physics import Force, Setting, State
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import DAY

# Degrees a day (Archinal et al., "Report of the IAU Working Group on Cartographic Coordinates and Rotational
# Elements: 2015"). The air of any other body stands still.
_SPINS = {
    "venus": -1.481_368_8,
    "mars": 350.891_982_4,
    "jupiter": 870.536,
    "saturn": 810.793_902_4,
    "uranus": -501.160_092_8,
    "neptune": 541.139_775_7,
}
# For each F10.7, four pairs of a density at 120 km in kg/m^3 and a scale height in km. Their sum is fitted to
# NRLMSISE-00 (Picone et al., "NRLMSISE-00 empirical model of the atmosphere") from 120 to 1,000 km, at
# Ap = 15 and averaged over the globe and the year.
_STANDARD_BASE, _USUAL_FLUX = 120e3, 150.0
_STANDARD = {
    65: (1.452e-08, 9.107, 3.449e-09, 25.13, 2.465e-10, 48.13, 7.269e-14, 213.5),
    100: (1.508e-08, 9.294, 3.078e-09, 27.86, 2.563e-10, 56.09, 1.262e-13, 211.6),
    150: (1.556e-08, 9.297, 2.979e-09, 30.30, 3.023e-10, 64.66, 5.012e-13, 180.3),
    200: (1.582e-08, 8.990, 3.195e-09, 30.81, 4.081e-10, 68.70, 3.498e-12, 144.0),
    250: (1.592e-08, 8.586, 3.522e-09, 30.22, 5.640e-10, 69.07, 1.593e-11, 127.3),
}
_EXPONENTIAL_KEYS = ("density", "altitude", "scale_height")


class Atmosphere(NamedTuple):
    """A sum of exponentials, which have those `densities` at the distance `radius` from the centre."""

    radius: float
    densities: tuple[float, ...]
    scale_heights: tuple[float, ...]
    spin: float

    def density(self, distance: Array) -> Array:
        return np.asarray(np.exp((self.radius - distance[..., None]) / self.scale_heights) @ self.densities)


def read_atmosphere(problem: Table, body: Body) -> Atmosphere:
    table = problem.table("atmosphere")
    table.allow(*_EXPONENTIAL_KEYS, "solar_flux")
    spin = EARTH_SPIN if body.name == "earth" else float(np.radians(_SPINS.get(body.name, 0.0))) / DAY
    if body.name != "earth" or any(map(table.has, _EXPONENTIAL_KEYS)):
        if table.has("solar_flux"):
            cause = "is for the Earth's standard model; give either it, or density, altitude and scale_height"
            raise table.error("solar_flux", cause)
        density = table.quantity("density", "density", positive=True)
        radius = body.radius + table.quantity("altitude", "length")
        return Atmosphere(
            radius, (density,), (table.quantity("scale_height", "length", positive=True),), spin
        )
    flux = table.number("solar_flux", _USUAL_FLUX)
    if not min(_STANDARD) <= flux <= max(_STANDARD):
        cause = f"must be an F10.7 from {min(_STANDARD)} to {max(_STANDARD)} solar flux units, not {flux:g}"
        raise table.error("solar_flux", cause)
    terms = np.exp([np.interp(flux, list(_STANDARD), row) for row in np.log(list(_STANDARD.values())).T])
    return Atmosphere(body.radius + _STANDARD_BASE, tuple(terms[::2]), tuple(1e3 * terms[1::2]), spin)


@dataclass(frozen=True)
class Drag(Force):
    """`ballistic` is the drag coefficient times the area, over the mass at the start."""

    air: Atmosphere
    ballistic: float

    def acceleration(self, at: State, setting: Setting) -> ca.SX:
        air, constants, units = self.air, setting.constants, setting.units
        levels = constants("air", np.log(np.multiply(air.densities, self.ballistic * units.length / 2)))
        slopes = constants("air_slopes", np.divide(units.length, air.scale_heights))
        depth = constants("air_radius", air.radius / units.length) - ca.sumsqr(at.position) * inverse_norm(
            at.position
        )
        spin = constants("air_spin", air.spin * units.time) * at.from_inertial(ca.SX(POLE))
        wind = ca.cross(spin, at.position) - at.velocity
        return ca.sum1(ca.exp(levels + slopes * depth)) * ca.sumsqr(wind) ** 0.5 * at.mass**-1 * wind

    def reference(self, at: State, setting: Setting) -> ca.SX:
        air, constants, units = self.air, setting.constants, setting.units
        given = [units.length, units.speed, air.radius, air.spin, self.ballistic / units.acceleration]
        metre, speed, radius, spin, ballistic = ca.vertsplit(constants("drag", given))
        r = at.position * metre
        v = at.velocity * speed + spin * ca.vertcat(r[1], -r[0], 0)
        falls = (ca.sqrt(ca.sumsqr(r)) - radius) / constants("scale_heights", air.scale_heights)
        density = ca.dot(constants("densities", air.densities), ca.exp(-falls))
        return -0.5 * density * ballistic / at.mass * ca.sqrt(ca.sumsqr(v)) * v

    def against_motion(self, positions: Array, velocities: Array) -> Array:
        """The deceleration along the velocity for rows of inertial states, in the problem's units."""
        v = velocities - self.air.spin * np.cross(POLE, positions)
        size = self.ballistic / 2 * self.air.density(np.linalg.norm(positions, axis=1))
        along = np.sum(v * velocities, axis=1) / np.linalg.norm(velocities, axis=1)
        return np.asarray(size * np.linalg.norm(v, axis=1) * along)
