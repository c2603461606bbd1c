"""A result as a CCSDS Orbit Ephemeris Message, in keyword-value form (CCSDS 502.0-B-2)."""

import math
import unicodedata
from datetime import UTC, datetime
from pathlib import Path

import erfa
import numpy as np
from numpy.typing import NDArray

from extremal.files.ephemeris import TIME_DIGITS, Ephemeris
from extremal.models.astro.frames import utc_date
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.inputs.units import DAY
from extremal.results.record import Record

_FIRST_LEAP_YEAR = 1972  # before it, UTC stepped by fractions of a second, or did not exist
_LAST_YEAR = 9999  # the format has four digits for the year
_DIGITS = 15  # of the largest coordinate; the standard allows 16
_NAME_LENGTH = 120  # a line may have 254 characters
_DEGREE = 7
# Takes ICRF axes to those of the mean equator and equinox of J2000, 23 milliarcseconds away.
_FRAME_BIAS = erfa.bp06(erfa.DJ00, 0.0)[0]
_ROWS_AT_A_TIME = 20_000


def _value(text: str) -> str:
    """`text` as one line of printable ASCII, without the signs that mark a keyword or a unit."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    kept = "".join(c if " " <= c <= "~" and c not in "=[]" else " " for c in letters)
    line = " ".join(kept.split())[:_NAME_LENGTH].strip()
    return line if any(c.isalnum() for c in line) else "UNKNOWN"


def _calendar(epoch: datetime, seconds: Array) -> tuple[str, NDArray[np.int32]]:
    """The time system, and year, month, day, hour, minute, second and microsecond at each elapsed time.

    The bare ufuncs return a status where ERFA's wrappers warn of a year beyond the table of leap seconds.
    """
    day, part, _ = erfa.ufunc.utctai(*utc_date(epoch))
    days, rest = np.divmod(seconds, DAY)
    system, convert = (
        ("UTC", erfa.ufunc.taiutc) if epoch.year >= _FIRST_LEAP_YEAR else ("TT", erfa.ufunc.taitt)
    )
    dates = convert(day + days, part + rest / DAY)[:2]
    *date, clock, _ = erfa.ufunc.d2dtf(system.encode(), TIME_DIGITS, *dates)
    return system, np.column_stack([*date, *(clock[field] for field in "hmsf")])


def _number_format(values: Array) -> str:
    whole = math.floor(math.log10(max(float(np.abs(values).max()), 1.0))) + 1
    return f" %.{max(_DIGITS - whole, 1)}f"


def write_oem(result: Record, path: Path, ephemeris: Ephemeris, for_gmat: bool = False) -> None:
    """In kilometres and seconds. GMAT's reader takes only version 1.0, EME2000 and Lagrange interpolation."""
    system, dates = _calendar(ephemeris.epoch, ephemeris.times)
    if dates[-1, 0] > _LAST_YEAR:
        raise InputError("epoch", f"puts the arrival after the year {_LAST_YEAR}, which an OEM cannot state")
    centre, axes = ephemeris.centre, _FRAME_BIAS.T if for_gmat else np.eye(3)
    position, velocity = ephemeris.positions @ axes / 1e3, ephemeris.velocities @ axes / 1e3

    stamp = f"%04d-%02d-%02dT%02d:%02d:%02d.%0{TIME_DIGITS}d"
    name = _value(result.summary["name"])
    header = [
        f"CCSDS_OEM_VERS = {'1.0' if for_gmat else '2.0'}",
        f"COMMENT Status of the result: {_value(result.status)}",
        f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = EXTREMAL",
    ]

    def metadata(own: NDArray[np.int32]) -> list[str]:
        method = [
            f"INTERPOLATION = {'LAGRANGE' if for_gmat else 'HERMITE'}",
            f"INTERPOLATION_DEGREE = {_DEGREE}",
        ]
        return [
            *([] if centre else ["COMMENT The body has no name, so its axes are taken to be ICRF's"]),
            f"OBJECT_NAME = {name}",
            "OBJECT_ID = UNKNOWN",
            f"CENTER_NAME = {_value(centre).upper()}",
            f"REF_FRAME = {'EME2000' if for_gmat else 'ICRF'}",
            f"TIME_SYSTEM = {system}",
            f"START_TIME = {stamp % tuple(own[0])}",
            f"STOP_TIME = {stamp % tuple(own[-1])}",
            *(method if len(own) > _DEGREE else []),
        ]

    line = stamp + 3 * _number_format(position) + 3 * _number_format(velocity) + "\n"
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write("\n".join([*header, ""]))
        for rows in ephemeris.segments:
            file.write("\n".join(["", "META_START", *metadata(dates[rows]), "META_STOP", "", ""]))
            for first in range(rows.start, rows.stop, _ROWS_AT_A_TIME):
                part = slice(first, min(first + _ROWS_AT_A_TIME, rows.stop))
                columns = (
                    column for block in (dates, position, velocity) for column in block[part].T.tolist()
                )
                file.writelines(line % row for row in zip(*columns, strict=True))
