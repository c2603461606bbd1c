"""Central bodies: their constants, their inertial axes, and the [body] table."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table

OBLIQUITY = math.radians(84_381.448 / 3600)  # of the J2000 ecliptic (IAU 1976), as JPL's ephemerides use it
_ZONAL_KEYS = ("j2", "j3", "j4")


@dataclass(frozen=True)
class Body:
    """A central body, in SI or canonical units. `name` is in lower case, and empty for an unnamed body."""

    name: str
    mu: float
    radius: float
    zonal: tuple[float, ...] = ()  # unnormalised (J2, J3, J4); empty if unknown
    zonal_radius: float = 0.0  # the radius that `zonal` refers to, whatever `radius` is set to
    pole: tuple[float, float] | None = None  # ICRF right ascension and declination of z; None for ICRF axes
    frame: tuple[float, ...] = ()  # other axes than those of `pole`, row by row


def _body(
    name: str,
    mu: float,
    radius: float,
    pole: tuple[float, float] | None,
    zonal: tuple[float, ...] = (),
    zonal_radius: float | None = None,
) -> Body:
    """A body from km^3/s^2, km and degrees."""
    angles = None if pole is None else (math.radians(pole[0]), math.radians(pole[1]))
    return Body(name, mu * 1e9, radius * 1e3, zonal, (zonal_radius or radius) * 1e3, angles)


# Unless a line says otherwise:
# mu: JPL Horizons' mass parameters (DE441 and the satellite solutions of 2021), without the planet's moons.
# Equatorial radius (an asteroid's longest semi-axis) and pole at J2000, periodic terms included: Archinal
# et al., "Report of the IAU Working Group on Cartographic Coordinates and Rotational Elements: 2015".
# The comment above a body gives the source of its zonal coefficients.
BODIES: dict[str, Body] = {
    body.name: body
    for body in (
        # The z axis is the pole of the ecliptic, not the Sun's own, so no zonal field is given.
        _body("sun", 132_712_440_041.27942, 695_700.0, (270.0, 90.0 - math.degrees(OBLIQUITY))),
        _body("mercury", 22_031.8685514, 2440.53, (281.0103, 61.4155)),
        _body("venus", 324_858.592, 6051.8, (272.76, 67.16)),
        # mu and radius: WGS 84. Zonal: EGM96, whose reference radius is 0.7 m less.
        _body(
            "earth", 398_600.4418, 6378.137, None, (1.08262668e-3, -2.53265649e-6, -1.61962159e-6), 6378.1363
        ),
        # Folkner et al., "The Planetary and Lunar Ephemerides DE430 and DE431", 2014.
        _body(
            "moon",
            4902.80011845755,
            1737.4,
            (266.8577, 65.6411),
            (2.0321568e-4, 8.459703e-6, -9.704414e-6),
            1738.0,
        ),
        # JPL's satellite solution MAR097.
        _body(
            "mars",
            42_828.3736206991,
            3396.19,
            (317.681, 52.886),
            (1.9566086e-3, 3.147496e-5, -1.538684e-5),
            3396.0,
        ),
        # Iess et al., "Measurement of Jupiter's asymmetric gravity field", 2018.
        _body(
            "jupiter",
            126_686_531.9003704,
            71_492.0,
            (268.057, 64.496),
            (14_696.572e-6, -0.042e-6, -586.609e-6),
        ),
        # Iess et al., "Measurement and implications of Saturn's gravity field and ring mass", 2019.
        _body(
            "saturn",
            37_931_206.15901047,
            60_268.0,
            (40.589, 83.537),
            (16_290.573e-6, 0.059e-6, -935.314e-6),
            60_330.0,
        ),
        # Jacobson, Astronomical Journal 148, 76 (2014), which takes J3 as zero.
        _body("uranus", 5_793_951.256527211, 25_559.0, (257.311, -15.175), (3510.7e-6, 0.0, -34.2e-6)),
        # Jacobson, Astronomical Journal 137, 4322 (2009), which takes J3 as zero.
        _body(
            "neptune",
            6_835_099.968446816,
            24_764.0,
            (299.334, 42.950),
            (3408.43e-6, 0.0, -33.40e-6),
            25_225.0,
        ),
        # Too elongated for a zonal field to describe.
        _body("eros", 4.463e-4, 17.0, (11.35, 17.22)),
        _body("vesta", 17.288232879171513, 289.0, (309.031, 42.235)),
    )
}


def body_axes(body: Body) -> NDArray[np.float64]:
    """The body's inertial x, y and z axes as rows, in ICRF: z is the pole, x the equator's ascending node."""
    if body.frame:
        return np.reshape(body.frame, (3, 3))
    if body.pole is None:
        return np.eye(3)
    ra, dec = body.pole
    z = np.array([math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)])
    x = np.array([-math.sin(ra), math.cos(ra), 0.0])
    return np.array([x, np.cross(z, x), z])


def read_body(table: Table, extra_keys: tuple[str, ...] = ()) -> Body:
    """The [body] table. `extra_keys` are allowed in it and left for the caller to read."""
    table.allow("name", "mu", "radius", *_ZONAL_KEYS, *extra_keys)
    body = _base(table)
    radius = table.quantity("radius", "length", body.radius)
    if radius < 0:
        raise table.error("radius", "must not be negative")
    body = replace(body, radius=radius, zonal_radius=body.zonal_radius or radius)
    given = [key for key in _ZONAL_KEYS if table.has(key)]
    if not given:
        return body
    if body.zonal_radius == 0:
        raise table.error("radius", f"missing; {given[0]} needs the radius that it refers to")
    known = body.zonal or (0.0, 0.0, 0.0)
    zonal = tuple(table.number(key, value) for key, value in zip(_ZONAL_KEYS, known, strict=True))
    for key, value in zip(_ZONAL_KEYS, zonal, strict=True):
        # |Jn| <= 1 for any mass within the reference sphere.
        if abs(value) > 1:
            raise table.error(key, f"must lie between -1 and 1, not {value:g}; Earth's J2 is 1.0826e-3")
    return replace(body, zonal=zonal)


def _base(table: Table) -> Body:
    if table.canonical:
        if table.has("name"):
            raise table.error("name", 'a named body needs physical units; remove it or units = "canonical"')
        if table.quantity("mu", "mu", 1.0) != 1:
            raise table.error("mu", 'is 1 when units = "canonical"; remove it')
        return Body("", 1.0, 0.0)
    if table.has("mu") and not table.has("name"):
        return Body("", table.quantity("mu", "mu", positive=True), 0.0)
    try:
        body = BODIES[table.choice("name", BODIES)]
    except InputError as error:
        cause = f"{error.cause} (for another body, give mu and radius and no name)"
        raise InputError(error.key, cause) from None
    return replace(body, mu=table.quantity("mu", "mu", body.mu, positive=True))
