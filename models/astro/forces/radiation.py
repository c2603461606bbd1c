"""The pressure of sunlight on a sphere."""

from dataclasses import dataclass

import casadi as ca

from extremal.models.astro.forces.gravity import inverse_norm
from extremal.models.astro.physics import Ephemeris, Force, Setting, State, gradient_at
from extremal.models.core.mission import Check
from extremal.models.inputs.units import ASTRONOMICAL_UNIT

# 1,361 W/m^2 at 1 au (IAU 2015 Resolution B3), over the speed of light.
PRESSURE = 1361.0 / 299_792_458.0
# Where no shadow stops the engine there are no events, and the light fades over about this many radians.
_FADE = 0.02


@dataclass(frozen=True)
class RadiationPressure(Force):
    """`loading` is the reflectivity times the area, over the mass at the start; `radius` casts the shadow."""

    sun: Ephemeris
    loading: float
    radius: float

    def _strength(self, setting: Setting) -> ca.SX:
        units = setting.units
        at_one = PRESSURE * self.loading * (ASTRONOMICAL_UNIT / units.length) ** 2 / units.acceleration
        return setting.constants("radiation", at_one)

    def _light(self, at: State, sun: ca.SX, setting: Setting) -> ca.SX:
        """The edge of the shadow is where the Sun's centre sets."""
        if setting.sunlit is not None:
            return setting.sunlit
        radius = setting.constants("shadow_radius", self.radius / setting.units.length)
        horizon = (ca.sumsqr(at.position) - radius**2) ** 0.5
        above = (ca.dot(at.position, sun) * inverse_norm(sun) + horizon) * (1 / radius)
        return (1 + above * (above**2 + _FADE**2) ** -0.5) / 2

    def acceleration(self, at: State, setting: Setting) -> ca.SX:
        away = at.position - at.from_inertial(self.sun.fit(setting)(at.time))
        size = self._strength(setting) * self._light(at, -away, setting) * at.mass**-1
        return size * ca.sumsqr(away) ** -1.5 * away

    def reference(self, at: State, setting: Setting) -> ca.SX:
        sun = self.sun.fit(setting)(at.time)
        slope = gradient_at(lambda r: inverse_norm(r - sun), at.position)
        return -self._strength(setting) * self._light(at, sun - at.position, setting) / at.mass * slope

    def checks(self, duration: float, setting: Setting) -> list[Check]:
        return [self.sun.check(duration, setting)]
