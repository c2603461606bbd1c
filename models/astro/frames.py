"""The Earth's axes and turning at a date, from ERFA. UT1 is taken as UTC, which it follows within 0.9 s."""

import math
from dataclasses import replace
from datetime import datetime

import erfa
import numpy as np

from extremal.models.astro.bodies import Body, body_axes
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import DAY

# Of the Earth rotation angle (IERS Conventions 2010), and of the mean Sun's right ascension, in rad/s.
EARTH_SPIN = math.tau * 1.002_737_811_911_354_48 / DAY
MEAN_SUN_RATE = EARTH_SPIN - math.tau / DAY


def utc_date(epoch: datetime) -> tuple[float, float]:
    """As ERFA's two-part Julian date. The bare ufuncs do not warn of years beyond the known leap seconds."""
    day, part, _ = erfa.ufunc.dtf2d(b"UTC", *epoch.timetuple()[:5], epoch.second + epoch.microsecond * 1e-6)
    return float(day), float(part)


def tai_minus_utc(epoch: datetime) -> float:
    return float(erfa.ufunc.dat(epoch.year, epoch.month, epoch.day, 0.0)[0])


def elapsed(since: datetime, until: datetime) -> float:
    """SI seconds between two instants in UTC, leap seconds included."""
    return (until - since).total_seconds() + tai_minus_utc(until) - tai_minus_utc(since)


def _tt(epoch: datetime) -> tuple[float, float]:
    day, part = utc_date(epoch)
    return day, part + (tai_minus_utc(epoch) + erfa.TTMTAI) / DAY


def true_of_date(epoch: datetime) -> Array:
    """Rows, in ICRF: the true equinox, the third axis, and the true pole (IAU 2006/2000A)."""
    return np.asarray(erfa.pnm06a(*_tt(epoch)))


def teme(epoch: datetime) -> Array:
    """The same for SGP4's axes, whose x is the mean equinox on the true equator."""
    return np.asarray(erfa.rz(erfa.ee06a(*_tt(epoch)), true_of_date(epoch)))


def earth_fixed(body: Body, epoch: datetime) -> Array:
    """Takes a vector in the problem's axes to the Earth's own at `epoch`, without polar motion."""
    sidereal_time = erfa.gst06a(*utc_date(epoch), *_tt(epoch))
    return np.asarray(erfa.rz(sidereal_time, true_of_date(epoch)) @ body_axes(body).T)


def node_at_local_time(body: Body, epoch: datetime, hours: float) -> float:
    """The right ascension, in the problem's axes, of the point of the equator with that mean local time."""
    longitude = math.tau * (hours / 24 - utc_date(epoch)[1])
    x, y, _ = np.array([math.cos(longitude), math.sin(longitude), 0.0]) @ earth_fixed(body, epoch)
    return math.atan2(y, x)


def earth_epoch(table: Table, key: str, body: Body, epoch: datetime | None) -> datetime:
    """The epoch, for a `key` that has a meaning only at the Earth and at a date."""
    if body.name != "earth":
        raise table.error(key, 'is known only for the Earth; give body.name = "earth", in physical units')
    if epoch is None:
        raise table.error(key, "needs the date; add it at the top, such as epoch = 2030-01-01T00:00:00Z")
    return epoch


def in_frame(problem: Table, body: Body) -> Body:
    """`body` with the axes that the problem's `frame` asks for."""
    if problem.choice("frame", ("icrf", "true-of-date"), "icrf") == "icrf":
        if problem.has("frame") and body.pole is not None:
            raise problem.error("frame", "is for the Earth; another body's axes follow its own pole")
        return body
    axes = true_of_date(earth_epoch(problem, "frame", body, problem.epoch("epoch")))
    return replace(body, frame=tuple(axes.ravel().tolist()))
