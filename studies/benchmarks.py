"""Published optima from beyond the five papers, computed afresh."""

import math

import casadi as ca

from extremal.models.controls import Direction
from extremal.own import Problem


def largest_radius() -> Problem:
    """The largest circular orbit within reach in a given time (Bryson and Ho, "Applied Optimal Control")."""
    r, u, v, t = (ca.SX.sym(name) for name in "ruvt")
    thrust = ca.SX.sym("thrust", 2)
    push = 0.1405 / (1 - 0.0749 * t) * thrust
    return Problem(
        name="Largest radius (Bryson and Ho)",
        states=[r, u, v],
        rates=[u, v**2 / r - 1 / r**2 + push[0], -u * v / r + push[1]],
        controls=Direction(thrust),
        time=t,
        start=[1, 0, 1],
        end=[u == 0, v == 1 / ca.sqrt(r)],
        duration=3.32,
        maximize=r,
    )


def betts_transfer(final_longitude: float | None = None) -> Problem:
    """Betts' transfer with J2 to J4, in feet, seconds and pounds.

    From "Practical Methods for Optimal Control and Estimation Using Nonlinear Programming". The elements are
    the modified equinoctial ones, and the thrust is in radial, transverse and normal axes.
    Each revolution of arrival has a local optimum; a rough `final_longitude` picks one.
    """
    mu, radius, g0, isp = 1.407645794e16, 20925662.73, 32.174, 450
    p, f, g, h, k, longitude, weight, tau = map(ca.SX.sym, ["p", "f", "g", "h", "k", "L", "weight", "tau"])
    direction = ca.SX.sym("direction", 3)
    cos, sin = ca.cos(longitude), ca.sin(longitude)
    w, s2, tilt = 1 + f * cos + g * sin, 1 + h**2 + k**2, h * sin - k * cos
    pole = ca.vertcat(2 * tilt, 2 * (h * cos + k * sin), 2 - s2) / s2
    r, z = ca.SX.sym("r"), ca.SX.sym("z")
    legendre = [(3 * z**2 - 1) / 2, (5 * z**3 - 3 * z) / 2, (35 * z**4 - 30 * z**2 + 3) / 8]
    zonals = zip((2, 3, 4), (1082.639e-6, -2.565e-6, -1.608e-6), legendre, strict=True)
    potential = -mu / r * sum(j * (radius / r) ** n * polynomial for n, j, polynomial in zonals)
    gravity = ca.vertcat(ca.gradient(potential, r), ca.gradient(potential, z) / r * pole[1:])
    gravity = ca.substitute(gravity, ca.vertcat(r, z), ca.vertcat(p / w, pole[0]))
    thrust = 4.446618e-3 * (1 + tau / 100)
    radial, along, normal = ca.vertsplit(ca.sqrt(p / mu) / w * (gravity + g0 * thrust / weight * direction))
    motion = ca.sqrt(mu * p) * (w / p) ** 2
    return Problem(
        name="Betts' transfer with J2 to J4",
        states=[p, f, g, h, k, longitude, weight],
        rates=[
            2 * p * along,
            w * sin * radial + ((w + 1) * cos + f) * along - g * tilt * normal,
            -w * cos * radial + ((w + 1) * sin + g) * along + f * tilt * normal,
            s2 * cos * normal / 2,
            s2 * sin * normal / 2,
            motion + tilt * normal,
            -thrust / isp,
        ],
        controls=Direction(direction),
        parameters={tau: (-50, 0)},
        start=[21837080.052835, 0, 0, -0.25396764647494, 0, math.pi, 1],
        end=[
            p == 40007346.015232,
            f**2 + g**2 == 0.73550320568829**2,
            h**2 + k**2 == 0.61761258786099**2,
            f * h + g * k == 0,
            g * h - k * f <= 0,
            longitude <= 18 * math.pi,
        ],
        duration=(50_000, 100_000),
        maximize=weight,
        phase=longitude,
        pace=1 / motion,
        guess=None if final_longitude is None else {longitude: final_longitude},
    )
