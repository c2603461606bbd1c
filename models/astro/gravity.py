"""Oblateness, the Sun's tide and the body's shadow, as CasADi expressions in any consistent units.

Positions count from the body's centre, and the vectors of one call share one set of axes, which may be
any. Only arithmetic, powers and roots are used, so that a Taylor integrator can take the expressions.
"""

from collections.abc import Sequence

import casadi as ca

# The least 1 - (radius / r)^2 at which a continued shadow is the true one: 16 km above the Earth.
_SKIN = 5e-3


def zonal_acceleration(
    position: ca.SX, pole: ca.SX, mu: ca.SX, radius: ca.SX, coefficients: Sequence[ca.SX]
) -> ca.SX:
    """The acceleration from `coefficients` = (J2, J3, ...) alone; `pole` is a unit vector.

    a = mu / r^2 sum Jn (R / r)^n (P'[n+1](s) u - P'[n](s) pole), where u is the unit position and
    s = u . pole. The derivatives of Legendre's polynomials follow from the recurrence
    n P'[n+1] = (2n + 1) s P'[n] - (n + 1) P'[n-1].
    """
    position, pole = _column(position), _column(pole)
    inverse = _inverse_norm(position)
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
    position = _column(position)
    inverse = _inverse_norm(position)
    s = ca.dot(position, _column(pole)) * inverse
    legendre = ((3 * s**2 - 1) / 2, (5 * s**3 - 3 * s) / 2, (35 * s**4 - 30 * s**2 + 3) / 8)
    terms = (j * (radius * inverse) ** n * legendre[n - 2] for n, j in enumerate(coefficients, start=2))
    return mu * inverse * sum(terms, ca.SX(0))


def sunlight_margin(
    position: ca.SX, sun: ca.SX, body_radius: ca.SX, sun_radius: ca.SX, anywhere: bool = False
) -> ca.SX:
    """Positive in full sunlight, zero on the edge of the conical penumbra, negative within.

    (cos c - cos t) / sin c, where t is the angle that the craft sees between the centres of the Sun and the
    body, and c the sum of their apparent radii. Near the edge this is t - c, but unlike t it is analytic
    on the line through the two centres. It is not defined below the surface, unless `anywhere` asks for it
    to be continued there from just above, by a branch that a Taylor integrator cannot take.
    """
    position = _column(position)
    to_sun = _column(sun) - position
    inverse_body, inverse_sun = _inverse_norm(position), _inverse_norm(to_sun)
    sin_body, sin_sun = body_radius * inverse_body, sun_radius * inverse_sun
    square = 1 - sin_body**2
    if anywhere:
        square = ca.fmax(square, _SKIN) * _SKIN / (2 * _SKIN - ca.fmin(square, _SKIN))
    cos_body, cos_sun = ca.sqrt(square), ca.sqrt(1 - sin_sun**2)
    cos_separation = -ca.dot(position, to_sun) * inverse_body * inverse_sun
    cos_contact = cos_body * cos_sun - sin_body * sin_sun
    return (cos_contact - cos_separation) / (sin_body * cos_sun + cos_body * sin_sun)


def sun_tide(position: ca.SX, sun: ca.SX, sun_mu: ca.SX) -> ca.SX:
    """The Sun's pull on the craft less its pull on the body, with no difference of nearly equal terms.

    a = -mu (r + F s) / |r - s|^3, with q = r . (r - 2 s) / s^2 and F = q (3 + 3 q + q^2) / (1 + (1 + q)^1.5)
    (Battin, "An Introduction to the Mathematics and Methods of Astrodynamics").
    """
    position, sun = _column(position), _column(sun)
    inverse = _inverse_norm(sun)
    q = ca.dot(position, position - 2 * sun) * inverse**2
    growth = (1 + q) ** 1.5
    return -sun_mu * inverse**3 / growth * (position + q * (3 + q * (3 + q)) / (1 + growth) * sun)


def _column(vector: ca.SX) -> ca.SX:
    """Three components, given as a CasADi vector, an array or a sequence."""
    return ca.SX(ca.vertcat(vector[0], vector[1], vector[2]))


def _inverse_norm(vector: ca.SX) -> ca.SX:
    # Not 1 / sqrt: for (r, 0, 0) CasADi would simplify that to an absolute value, which has no Taylor series.
    return ca.sumsqr(vector) ** -0.5
