"""The state that a two-line element set, an OMM or an OPM gives (CCSDS 502.0-B-3, "Orbit Data Messages")."""

import math
import re
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import erfa
import numpy as np

from extremal.models.astro.bodies import Body, body_axes
from extremal.models.astro.frames import elapsed, tai_minus_utc, teme, true_of_date
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table, printable
from extremal.models.inputs.units import DAY

MESSAGE_KEYS = ("tle", "omm", "opm")
# SGP4's error grows by kilometres a day.
_STALE = 7 * DAY
_SGP4_ORIGIN = datetime(1949, 12, 31, tzinfo=UTC)
_ANGLE, _POWER = r"[ \d]{3}\.\d{4}", r"(?:[ +-][ \d]{5}[ +-]\d| {8})"
_LINES = (
    r"1 [ \w]{5}. .{8} \d\d[ \d]{3}\.\d{8} "
    rf"(?:[ +0-]\.\d{{8}}| {{10}}) {_POWER} {_POWER} . [ \d]{{4}}\d",
    rf"2 [ \w]{{5}} {_ANGLE} {_ANGLE} [ \d]{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}[ \d]{{5}}\d",
)
# Seconds ahead of TAI. TDB is within 2 ms of TT.
_TIME_SYSTEMS = {"TAI": 0.0, "TT": erfa.TTMTAI, "TDB": erfa.TTMTAI, "GPS": -19.0}
_INERTIAL = ("ICRF", "GCRF", "EME2000", "J2000")


class Dated(NamedTuple):
    """A state in the problem's axes, `time` seconds after its epoch; and what the user should know of it."""

    position: Array
    velocity: Array
    time: float
    warnings: list[str]


def tle_lines(table: Table) -> list[str]:
    """The two lines, checked. They may be one text, and may follow a name."""
    given = table.raw("tle")
    parts = [given] if isinstance(given, str) else given
    if not (isinstance(parts, list | tuple) and all(isinstance(part, str) for part in parts)):
        raise table.error("tle", "must be a list of its two lines, each in quotes")
    lines = [line.replace("\u00a0", " ").strip() for line in "\n".join(parts).splitlines() if line.strip()]
    if len(lines) not in (2, 3):
        raise table.error("tle", f"must have two lines, or a name and two lines, not {len(lines)}")
    for number, (line, layout) in enumerate(zip(lines[-2:], _LINES, strict=True), start=1):
        if not re.fullmatch(layout, line, re.ASCII):
            found = f"has {len(line)} characters, not 69" if len(line) != 69 else "has a field out of place"
            raise table.error("tle", f"line {number} {found}; copy it again with every space kept")
        checksum = (sum(int(c) for c in line[:-1] if c.isdigit()) + line.count("-")) % 10
        if checksum != int(line[-1]):
            cause = f"line {number} ends in the checksum {line[-1]}, but its digits give {checksum}"
            raise table.error("tle", f"{cause}; copy it again")
    if lines[-2][2:7] != lines[-1][2:7]:
        raise table.error("tle", "has lines of two different satellites")
    return lines[-2:]


def _epoch(message: Table) -> datetime:
    """In UTC. The date may be a day of the year."""
    value = message.raw("epoch")
    ordinal = re.fullmatch(r"(\d{4})-(\d{3})([T ].*)?", value.strip()) if isinstance(value, str) else None
    dated = Table({"epoch": f"{ordinal[1]}-01-01{ordinal[3] or ''}"}, message.path) if ordinal else message
    if (epoch := dated.epoch("epoch")) is None:
        raise message.error("epoch", "missing; the message must say when its values hold")
    if not 1900 < epoch.year < 2200:
        raise message.error("epoch", f"must lie between the years 1900 and 2200, not in {epoch.year}")
    epoch += timedelta(days=int(ordinal[2]) - 1 if ordinal else 0)
    if (system := message.choice("time_system", ("UTC", *_TIME_SYSTEMS), "UTC")) == "UTC":
        return epoch
    tai = epoch - timedelta(seconds=_TIME_SYSTEMS[system])
    return tai - timedelta(seconds=tai_minus_utc(tai - timedelta(seconds=tai_minus_utc(tai))))


def message_key(table: Table) -> str | None:
    return next(filter(table.has, MESSAGE_KEYS), None)


def own_epoch(table: Table) -> datetime | None:
    """That of the message in an end's table, if it has one."""
    if (key := message_key(table)) != "tle":
        return _epoch(table.table(key)) if key else None
    field = tle_lines(table)[0][18:32]
    year = 1957 + (int(field[:2]) - 57) % 100
    return datetime(year, 1, 1, tzinfo=UTC) + timedelta(days=float(field[2:].replace(" ", "0")) - 1)


def _satellite(table: Table, key: str, epoch: datetime) -> Any:
    from sgp4.api import WGS72, Satrec

    if key == "tle":
        first, second = tle_lines(table)
        if first[62] not in " 02":
            raise table.error("tle", f"has the ephemeris type {first[62]}, and only SGP4's (0) is read")
        blank = " 00000-0"
        rates = [first[33:43].strip() and first[33:43], first[44:52].strip() and first[44:52]]
        drag = first[53:61] if first[53:61].strip() else blank
        filled = f"{first[:33]}{rates[0] or ' .00000000'} {rates[1] or blank} {drag} 0    00"
        return Satrec.twoline2rv(filled, second, WGS72)
    omm, satellite = table.table(key), Satrec()
    omm.choice("mean_element_theory", ("SGP4", "SGP/SGP4"), "SGP4")
    omm.choice("ref_frame", ("TEME",), "TEME")
    omm.choice("center_name", ("EARTH",), "EARTH")
    omm.integer("ephemeris_type", 0, low=0, high=2)
    angles = ("arg_of_pericenter", "inclination", "mean_anomaly", "ra_of_asc_node")
    argp, i, anomaly, node = (math.radians(omm.number(name)) for name in angles)
    motion = omm.number("mean_motion", positive=True) * math.tau / 1440
    days = (epoch - _SGP4_ORIGIN) / timedelta(days=1)
    drag_term, e = omm.number("bstar", 0.0), omm.number("eccentricity")
    satellite.sgp4init(WGS72, "i", 0, days, drag_term, 0.0, 0.0, e, argp, i, anomaly, motion, node)
    return satellite


def _by_sgp4(table: Table, key: str, body: Body, own: datetime, epoch: datetime) -> Dated:
    from sgp4.api import SGP4_ERRORS

    if body.name != "earth":
        raise table.error(key, 'is an orbit about the Earth; give body.name = "earth", in physical units')
    age = elapsed(own, epoch)
    error, r, v = _satellite(table, key, own).sgp4_tsince(age / 60)
    if error or not np.isfinite([r, v]).all():
        cause = SGP4_ERRORS.get(error, "its elements are not those of an orbit")
        raise table.error(key, f"SGP4 cannot carry it {age / DAY:.3g} days to the epoch: {cause}")
    stale = (
        f"The {table.path}'s elements date from {own:%Y-%m-%d}, {abs(age) / DAY:.0f} days from the epoch. "
        "SGP4's error grows by kilometres a day, so use elements from nearer that date."
    )
    position, velocity = 1e3 * np.array([r, v]) @ teme(epoch) @ body_axes(body).T
    return Dated(position, velocity, 0.0, [stale] if abs(age) > _STALE else [])


def _from_opm(opm: Table, body: Body, own: datetime, epoch: datetime) -> Dated:
    if (centre := opm.text("center_name").strip().lower()) != body.name:
        raise opm.error(
            "center_name", f'is "{printable(centre)[:40]}", which is not the problem\'s body.name'
        )
    frame = opm.choice("ref_frame", (*_INERTIAL, *(("TOD", "TEME") if centre == "earth" else ())))
    dated = (
        _epoch(Table({"epoch": opm.raw("ref_frame_epoch")}, opm.path)) if opm.has("ref_frame_epoch") else own
    )
    axes = np.eye(3) if frame in _INERTIAL else true_of_date(dated) if frame == "TOD" else teme(dated)
    state = [[1e3 * opm.number(name + rate) for name in "xyz"] for rate in ("", "_dot")]
    position, velocity = np.array(state) @ axes @ body_axes(body).T
    ignored = "The manoeuvres in the OPM are ignored: its state is carried to the epoch under gravity alone."
    return Dated(position, velocity, elapsed(epoch, own), [ignored] if opm.has("man_epoch_ignition") else [])


def read_message(table: Table, body: Body, epoch: datetime | None) -> Dated:
    """A TLE or an OMM is carried to `epoch` by SGP4. An OPM's state is left at its own time."""
    key, own = message_key(table), own_epoch(table)
    assert key and own
    if epoch is None:
        raise table.error(key, "needs the date of the start; add it at the top, such as epoch = 2030-01-01")
    if key == "opm":
        return _from_opm(table.table(key), body, own, epoch)
    return _by_sgp4(table, key, body, own, epoch)
