"""Where the Sun is, seen from a body: from pyerfa's series, and as a short fitted series for the solver.

Positions are geometric (no light time or aberration), in metres, in the axes of `bodies.body_axes`.
Times are SI seconds after a UTC epoch. TDB is taken as TT, from which it differs by under 2 ms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import casadi as ca
import erfa
import numpy as np
from numpy.typing import ArrayLike

from extremal.models.astro.bodies import BODIES, Body, body_axes
from extremal.models.astro.elements import Array, classical_to_cartesian
from extremal.models.astro.physics import Ephemeris, Setting
from extremal.models.core.errors import InputError
from extremal.models.inputs.units import ASTRONOMICAL_UNIT, DAY

# Each harmonic is smaller than the last by about the eccentricity, which is at most 0.22 (Eros).
_HARMONICS = 5
SUN_COEFFICIENTS = 1 + 3 * (1 + 2 * _HARMONICS)  # the length of SunFit.coefficients

_SAMPLE_STEP = DAY  # resolves the quickest term, the month
_SAMPLE_COUNTS = (64, 4096)  # least and most; the most keeps a fit over decades to a fraction of a second
# A short span alone does not determine the harmonics. One whole orbit joins the fit with this weight,
# small enough to cost little within the span and large enough to keep the series on the orbit outside it.
_ORBIT_WEIGHT = 0.1

# About twice the largest error of the series over ten years. The Moon's is its monthly motion.
_TOLERANCES, _TOLERANCE = {"earth": 3e-4, "moon": 7e-3}, 1.2e-3

_YEAR = 365.25 * DAY
_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)  # as a calendar label; the time scale is converted separately

# Number in plan94, and mean motion in arcseconds a Julian millennium (Simon et al., "Numerical
# expressions for precession formulae and mean elements for the Moon and the planets", 1994).
_PLANETS = {
    "mercury": (1, 5_381_016_286.88982),
    "venus": (2, 2_106_641_364.33548),
    "earth": (3, 1_295_977_422.83429),
    "moon": (3, 1_295_977_422.83429),
    "mars": (4, 689_050_774.93988),
    "jupiter": (5, 109_256_603.77991),
    "saturn": (6, 43_996_098.55732),
    "uranus": (7, 15_424_811.93933),
    "neptune": (8, 7_865_503.20744),
}
# Osculating a (au), e, and i, node, argument of perihelion and mean anomaly (degrees, J2000 ecliptic) on
# 2025 November 21.0 TT, from the Minor Planet Center's orbit database (MPO 950953 and MPO 925791).
ASTEROID_EPOCH = (2_461_000.5 - 2_451_545.0) * DAY
ASTEROIDS = {
    "eros": (1.4581210, 0.2228360, 10.82847, 304.27008, 178.92978, 310.55432),
    "vesta": (2.3615413, 0.0901676, 7.14406, 103.70232, 151.53712, 26.80968),
}


@dataclass(frozen=True, eq=False)
class SunFit:
    """Constants for `sun_series`, and its largest angle from `sun_position` over the span, in radians."""

    coefficients: Array
    error: float


@dataclass(frozen=True)
class Sun(Ephemeris):
    """As seen from `body`, with times counted from `epoch`."""

    body: Body
    epoch: datetime

    def _fit(self, setting: Setting) -> Callable[[ca.SX], ca.SX]:
        fit, constants, units = fit_sun(self.body, self.epoch, setting.span), setting.constants, setting.units
        series = constants("sun", fit.coefficients)
        second, per_metre = constants("second", units.time), constants("metre", 1 / units.length)
        return lambda time: sun_series(series, time * second) * per_metre

    @property
    def tolerance(self) -> float:
        return _TOLERANCES.get(self.body.name, _TOLERANCE)

    def reference(self, seconds: ArrayLike) -> Array:
        return sun_position(self.body, self.epoch, seconds)


def sun_position(body: Body, epoch: datetime, seconds: ArrayLike) -> Array:
    """The Sun from the body, one row for each time.

    Earth: ERFA's epv00; the Moon adds moon98; other planets: plan94; asteroids: a fixed Kepler ellipse.
    """
    return _sun(body, checked_times(body, epoch, seconds))


def fit_sun(body: Body, epoch: datetime, span_seconds: float) -> SunFit:
    """Fit `sun_series` from the epoch to `span_seconds` after it, by linear least squares.

    The series has the period of the body's orbit, so the monthly swing of the Earth (3e-5 rad) or of the
    Moon (3e-3 rad) about their barycentre stays in the error.
    """
    origin, _ = checked_times(body, epoch, [0.0, span_seconds])
    rate = _mean_motion(body.name)
    span = np.linspace(0.0, span_seconds, int(np.clip(abs(span_seconds) / _SAMPLE_STEP, *_SAMPLE_COUNTS)))
    orbit = span_seconds / 2 + np.linspace(-math.pi, math.pi, _SAMPLE_COUNTS[0]) / rate
    times = np.concatenate([span, orbit])
    weights = np.repeat([len(span) ** -0.5, _ORBIT_WEIGHT * len(orbit) ** -0.5], [len(span), len(orbit)])
    waves = [wave(n * rate * times) for n in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin)]
    basis = np.column_stack([np.ones_like(times), *waves])
    sun = _sun(body, origin + times)
    amplitudes = np.linalg.lstsq(basis * weights[:, None], sun * weights[:, None])[0]
    fitted, exact = basis[: len(span)] @ amplitudes, sun[: len(span)]
    angles = np.arctan2(np.linalg.norm(np.cross(fitted, exact), axis=1), np.sum(fitted * exact, axis=1))
    return SunFit(np.concatenate([[rate], amplitudes.ravel()]), float(angles.max()))


def sun_series(coefficients: ca.SX, seconds: ca.SX) -> ca.SX:
    """The Sun from the body, in metres: A0 + sum of Ak cos(k n t) + Bk sin(k n t).

    `coefficients` is (n, A0, A1, B1, A2, ...), three numbers to a vector. The harmonics come from
    Chebyshev's recurrence w[k+1] = 2 cos(n t) w[k] - w[k-1].
    """
    coefficients = ca.SX(coefficients)
    angle = coefficients[0] * seconds
    cos, sin = ca.cos(angle), ca.sin(angle)
    previous, current, twice_cos = ca.SX([1, 0]), ca.vertcat(cos, sin), 2 * cos
    position = coefficients[1:4]
    for first in range(4, SUN_COEFFICIENTS, 6):
        position = position + ca.reshape(coefficients[first : first + 6], 3, 2) @ current
        previous, current = current, twice_cos * current - previous
    return position


def checked_times(body: Body, epoch: datetime, seconds: ArrayLike) -> Array:
    """TT seconds from J2000, refused unless the Sun's position is known for this body at those times."""
    if body.name == "sun":
        raise InputError(
            "body.name", "the central body is the Sun, so there is no shadow and no pull of the Sun to add"
        )
    if body.name not in _PLANETS and body.name not in ASTEROIDS:
        raise InputError("body.name", "missing; shadows and the Sun's pull need a named body, for its orbit")
    utc = epoch.astimezone(UTC) if epoch.tzinfo else epoch.replace(tzinfo=UTC)
    # The bare ufunc returns a status where the wrapper warns. After the last known leap second TAI - UTC
    # keeps its value, and before 1960 it is zero; either way the Sun moves 2e-7 rad for a second of error.
    leap_seconds, _ = erfa.ufunc.dat(utc.year, utc.month, utc.day, 0.0)
    elapsed = (utc - _J2000).total_seconds() + np.atleast_1d(np.asarray(seconds, dtype=np.float64))
    # The years that ERFA states for plan94 and for epv00; the asteroids are given the shorter range.
    planet = body.name in _PLANETS and body.name not in ("earth", "moon")
    first, last = (1000, 3000) if planet else (1900, 2100)
    low, high = ((datetime(year, 1, 1, tzinfo=UTC) - _J2000).total_seconds() for year in (first, last))
    if not np.all((low <= elapsed) & (elapsed <= high)):
        raise InputError(
            "epoch",
            f"the Sun's position from {body.name.title()} is known from {first}-01-01 to {last}-01-01, "
            f"and a flight from {utc.date()} does not stay within that",
        )
    return elapsed + float(leap_seconds + erfa.TTMTAI)


def mean_distance(name: str) -> float:
    """From the Sun, in metres."""
    return float((BODIES["sun"].mu / _mean_motion(name) ** 2) ** (1 / 3))


def _mean_motion(name: str) -> float:
    """Of the orbit about the Sun, in rad/s."""
    if name in _PLANETS:
        return math.radians(_PLANETS[name][1] / 3600) / (1000 * _YEAR)
    return math.sqrt(BODIES["sun"].mu / (ASTEROIDS[name][0] * ASTRONOMICAL_UNIT) ** 3)


def _sun(body: Body, tt: Array) -> Array:
    days = tt / DAY
    if body.name in ASTEROIDS:
        heliocentric = _asteroid(body.name, tt)
    elif body.name in ("earth", "moon"):
        heliocentric = erfa.ufunc.epv00(erfa.DJ00, days)[0]["p"]
        if body.name == "moon":
            heliocentric = heliocentric + erfa.ufunc.moon98(erfa.DJ00, days)["p"]
    else:
        heliocentric = erfa.ufunc.plan94(erfa.DJ00, days, _PLANETS[body.name][0])[0]["p"]
    return -ASTRONOMICAL_UNIT * heliocentric @ body_axes(body).T


def _asteroid(name: str, tt: Array) -> Array:
    """Heliocentric ICRF position in au, by Newton's method on Kepler's equation."""
    a, e, *degrees = ASTEROIDS[name]
    i, node, argp, mean_at_epoch = np.radians(degrees)
    eccentric = mean = mean_at_epoch + _mean_motion(name) * (tt - ASTEROID_EPOCH)
    for _ in range(5):  # the error starts below e < 1/4 and is squared by each step
        eccentric = eccentric - (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    anomaly = np.arctan2(math.sqrt(1 - e * e) * np.sin(eccentric), np.cos(eccentric) - e)
    ecliptic, _ = classical_to_cartesian(1.0, a, e, i, node, argp, anomaly)
    return ecliptic @ body_axes(BODIES["sun"])
