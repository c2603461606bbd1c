"""Mean orbits: osculating ones without the zonal field's first-order short-period terms. Here mu = 1.

Let S be the integral in time of the field's potential less its mean, along the Kepler ellipse, with a mean of
zero. The short-period terms of position and velocity are then dS/dv and -dS/dr (Deprit, "Canonical
transformations depending on a small parameter"). In the true anomaly the integrand is a trigonometric
polynomial, so a few samples give S exactly, and nothing is singular on a circular or equatorial orbit.
"""

from collections.abc import Sequence
from functools import cache

import casadi as ca
import numpy as np

from extremal.models.astro.forces.gravity import POLE, Zonal, zonal_potential
from extremal.models.core.arrays import Array, compiled, evaluate

# Each step of the inverse gains a factor of about J2, which is at most a sixtieth among the planets.
_INVERSE_STEPS = 12


def equation_of_centre(along: ca.SX, across: ca.SX) -> ca.SX:
    """The true anomaly less the mean one, from e times the cosine and the sine of the true anomaly."""
    root = ca.sqrt(1 - along**2 - across**2)
    return 2 * ca.atan(across / (1 + root + along)) + root * across / (1 + along)


def _generator(r: ca.SX, v: ca.SX, radius: ca.SX, coefficients: Sequence[ca.SX]) -> tuple[ca.SX, ca.SX]:
    """S, and the potential's mean in time."""
    momentum, distance = ca.cross(r, v), ca.norm_2(r)
    p = ca.sumsqr(momentum)
    radial, transverse = r / distance, ca.cross(momentum, r) / (ca.sqrt(p) * distance)
    along, across = p / distance - 1, ca.sqrt(p) * ca.dot(v, radial)
    root, degree = ca.sqrt(1 - along**2 - across**2), 2 * len(coefficients) + 1
    angles = np.arange(2 * degree + 1) * (2 * np.pi / (2 * degree + 1))

    def integrand(cos: float, sin: float) -> ca.SX:
        """The potential times dt/dangle, at that angle ahead of the craft."""
        size = p / (1 + along * cos - across * sin)
        place = size * (radial * cos + transverse * sin)
        return zonal_potential(place, ca.SX(POLE), 1.0, radius, coefficients) * size**2 / ca.sqrt(p)

    values = ca.vertcat(*map(integrand, np.cos(angles).tolist(), np.sin(angles).tolist())) / len(angles)
    total = ca.sum1(values) * equation_of_centre(along, across)
    # The mean in time of exp(i k angle) is (1 + k root) (x + i y)^k.
    x, y = -along / (1 + root), across / (1 + root)
    real, imaginary = ca.SX(1), ca.SX(0)
    for k in range(1, degree + 1):
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
        cosine, sine = (2 * ca.dot(values, ca.SX(wave(k * angles))) for wave in (np.cos, np.sin))
        total -= (sine + (1 + k * root) * (cosine * imaginary - sine * real)) / k
    return total, ca.sum1(values) * (root**2 / p) ** 1.5


@cache
def mean_state(terms: int) -> ca.Function:
    """(r, v, reference radius, that many zonal coefficients) -> mean r and v, all in the inertial axes.

    The size is then set from the energy, which is exact, so the mean semi-major axis does not oscillate even
    at second order.
    """
    r, v, radius, zonal = (ca.SX.sym(n, k) for n, k in (("r", 3), ("v", 3), ("radius", 1), ("zonal", terms)))
    generator, potential = _generator(r, v, radius, ca.vertsplit(zonal))
    mean_r, mean_v = r - ca.gradient(generator, v), v + ca.gradient(generator, r)
    potential = ca.substitute(potential, ca.vertcat(r, v), ca.vertcat(mean_r, mean_v))
    here = zonal_potential(r, ca.SX(POLE), 1.0, radius, ca.vertsplit(zonal))
    energy = ca.sumsqr(v) / 2 - 1 / ca.norm_2(r) + here - potential
    stretch = (ca.sumsqr(mean_v) / 2 - 1 / ca.norm_2(mean_r)) / energy
    return compiled("mean_state", [r, v, radius, zonal], [mean_r * stretch, mean_v / ca.sqrt(stretch)])


def to_mean(mu: float, field: Zonal | None, r: Array, v: Array) -> tuple[Array, Array]:
    """For one inertial state or for rows of them, in any consistent units."""
    if field is None:
        return r, v
    function = mean_state(len(field.coefficients))
    mean_r, mean_v = evaluate(function, r, v / np.sqrt(mu), [field.radius], field.coefficients)
    return mean_r.reshape(r.shape), mean_v.reshape(r.shape) * np.sqrt(mu)


def to_osculating(mu: float, field: Zonal | None, mean_r: Array, mean_v: Array) -> tuple[Array, Array]:
    """The inverse of `to_mean`."""
    r, v = mean_r, mean_v
    for _ in range(_INVERSE_STEPS):
        found_r, found_v = to_mean(mu, field, r, v)
        r, v = r + (mean_r - found_r), v + (mean_v - found_v)
    return r, v
