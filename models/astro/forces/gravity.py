"""Gravity besides that of the central mass: its zonal harmonics, and the pull of a third body.

The formulas hold in any consistent units. Positions count from the central body's centre, and the vectors of
one call share one set of axes, which may be any.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from extremal.models.astro.physics import Ephemeris, Force, Setting, State, gradient_at
from extremal.models.core.mission import Check

POLE = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Zonal(Force):
    """`coefficients` = (J2, J3, ...) for that reference `radius`, about the inertial z axis."""

    coefficients: tuple[float, ...]
    radius: float

    def _constants(self, setting: Setting) -> tuple[ca.SX, list[ca.SX]]:
        constants = setting.constants
        radius = constants("zonal_radius", self.radius / setting.units.length)
        return radius, [constants("zonal", value) for value in self.coefficients]

    def acceleration(self, at: State, setting: Setting) -> ca.SX:
        return zonal_acceleration(at.position, at.from_inertial(ca.SX(POLE)), 1.0, *self._constants(setting))

    def reference(self, at: State, setting: Setting) -> ca.SX:
        return -gradient_at(
            lambda r: zonal_potential(r, ca.SX(POLE), 1.0, *self._constants(setting)), at.position
        )

    @property
    def oblateness(self) -> float:
        return self.coefficients[0] * self.radius**2


@dataclass(frozen=True)
class ThirdBody(Force):
    """The pull on the craft, less that on the central body, of a body `mass_ratio` times as heavy as that."""

    ephemeris: Ephemeris
    mass_ratio: float

    def acceleration(self, at: State, setting: Setting) -> ca.SX:
        body = at.from_inertial(self.ephemeris.fit(setting)(at.time))
        return third_body_acceleration(at.position, body, setting.constants("mass_ratio", self.mass_ratio))

    def reference(self, at: State, setting: Setting) -> ca.SX:
        body = self.ephemeris.fit(setting)(at.time)
        pulls = [to * ca.sumsqr(to) ** -1.5 for to in (body - at.position, body)]
        return setting.constants("mass_ratio", self.mass_ratio) * (pulls[0] - pulls[1])

    def checks(self, duration: float, setting: Setting) -> list[Check]:
        return [self.ephemeris.check(duration, setting)]


def zonal_acceleration(
    position: ca.SX, pole: ca.SX, mu: ca.SX, radius: ca.SX, coefficients: Sequence[ca.SX]
) -> ca.SX:
    """The acceleration from `coefficients` = (J2, J3, ...) alone; `pole` is a unit vector.

    a = mu / r^2 sum Jn (R / r)^n (P'[n+1](s) u - P'[n](s) pole), where u is the unit position and
    s = u . pole. The derivatives of Legendre's polynomials follow from the recurrence
    n P'[n+1] = (2n + 1) s P'[n] - (n + 1) P'[n-1].
    """
    position, pole = as_column(position), as_column(pole)
    inverse = inverse_norm(position)
    unit, ratio = position * inverse, radius * inverse
    sine = ca.dot(unit, pole)
    previous, slope, power = 1, 3 * sine, ratio
    radial = polar = ca.SX(0)
    for n, coefficient in enumerate(coefficients, start=2):
        power = power * ratio
        previous, slope = slope, (2 * n + 1) / n * sine * slope - (n + 1) / n * previous
        radial = radial + coefficient * power * slope
        polar = polar + coefficient * power * previous
    strength = mu * inverse**2
    return strength * radial * unit - strength * polar * pole


def zonal_potential(
    position: ca.SX, pole: ca.SX, mu: ca.SX, radius: ca.SX, coefficients: Sequence[ca.SX]
) -> ca.SX:
    """The potential energy per unit mass of J2 to J4: V = mu / r sum Jn (R / r)^n Pn(sin latitude).

    The acceleration is minus its gradient, and v^2 / 2 - mu / r + V is constant in free flight.
    """
    position = as_column(position)
    inverse = inverse_norm(position)
    s = ca.dot(position, as_column(pole)) * inverse
    legendre = ((3 * s**2 - 1) / 2, (5 * s**3 - 3 * s) / 2, (35 * s**4 - 30 * s**2 + 3) / 8)
    terms = (j * (radius * inverse) ** n * legendre[n - 2] for n, j in enumerate(coefficients, start=2))
    return mu * inverse * sum(terms, ca.SX(0))


def third_body_acceleration(position: ca.SX, body: ca.SX, mu: ca.SX) -> ca.SX:
    """A body's pull on the craft less its pull on the centre, with no difference of nearly equal terms.

    a = -mu (r + F s) / |r - s|^3, with q = r . (r - 2 s) / s^2 and F = q (3 + 3 q + q^2) / (1 + (1 + q)^1.5)
    (Battin, "An Introduction to the Mathematics and Methods of Astrodynamics").
    """
    position, body = as_column(position), as_column(body)
    inverse = inverse_norm(body)
    q = ca.dot(position, position - 2 * body) * inverse**2
    growth = (1 + q) ** 1.5
    return -mu * inverse**3 / growth * (position + q * (3 + q * (3 + q)) / (1 + growth) * body)


def as_column(vector: ca.SX) -> ca.SX:
    """Three components, given as a CasADi vector, an array or a sequence."""
    return ca.SX(ca.vertcat(vector[0], vector[1], vector[2]))


def inverse_norm(vector: ca.SX) -> ca.SX:
    # Not 1 / sqrt: for (r, 0, 0) CasADi would simplify that to an absolute value, which has a corner.
    return ca.sumsqr(vector) ** -0.5
