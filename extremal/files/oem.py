"""A result as a CCSDS Orbit Ephemeris Message: version 2.0, in keyword-value form (CCSDS 502.0-B-2)."""

import math
import unicodedata
from datetime import UTC, datetime
from pathlib import Path

import erfa
import numpy as np
from numpy.typing import NDArray

from extremal.models.astro.bodies import BODIES, body_axes
from extremal.models.catalogue import problem_table
from extremal.models.core.arrays import Array
from extremal.models.inputs.units import DAY
from extremal.results.record import Record
from extremal.results.sampling import stage_rows, trajectory_table

_FIRST_LEAP_YEAR = 1972  # before it, UTC stepped by fractions of a second, or did not exist
_LAST_YEAR = 9999  # the format has four digits for the year
_TIME_DIGITS = 6  # the most that common readers keep
_DIGITS = 15  # of the largest coordinate; the standard allows 16
_NAME_LENGTH = 120  # a line may have 254 characters
# The table has rows a hair apart at each switch, and a reader's polynomial through those would swing
# wildly. A row is left out if it follows the one before by less than this share of the mean spacing.
_CROWDED = 0.05
_HERMITE_DEGREE = 7
_ROWS_AT_A_TIME = 20_000


def _value(text: str) -> str:
    """`text` as one line of printable ASCII, without the signs that mark a keyword or a unit."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    kept = "".join(c if " " <= c <= "~" and c not in "=[]" else " " for c in letters)
    line = " ".join(kept.split())[:_NAME_LENGTH].strip()
    return line if any(c.isalnum() for c in line) else "UNKNOWN"


def _spaced_rows(result: Record) -> Array:
    """Time, position and velocity from the table, with both ends and no crowded rows."""
    table = trajectory_table(result._legs)[1][:, :7]
    apart = np.concatenate(
        [
            np.append(False, np.diff(rows.grid) > _CROWDED * rows.path.span / len(rows.grid))
            for rows in stage_rows(result._legs, None)
        ]
    )
    kept = np.append(0, np.flatnonzero(apart))
    if len(kept) > 1:
        kept[-1] = len(table) - 1
    table = table[kept]
    table[:, 0] = np.round(table[:, 0], _TIME_DIGITS)
    later = table[1:, 0] > np.maximum.accumulate(table[:-1, 0])
    return np.asarray(table[np.append(True, later)])


def _calendar(epoch: datetime, seconds: Array) -> tuple[str, NDArray[np.int32]]:
    """The time system, and year, month, day, hour, minute, second and microsecond at each elapsed time.

    The bare ufuncs return a status where ERFA's wrappers warn of a year beyond the table of leap seconds.
    """
    second = epoch.second + epoch.microsecond * 1e-6
    day, part, _ = erfa.ufunc.utctai(*erfa.ufunc.dtf2d(b"UTC", *epoch.timetuple()[:5], second)[:2])
    days, rest = np.divmod(seconds, DAY)
    system, convert = (
        ("UTC", erfa.ufunc.taiutc) if epoch.year >= _FIRST_LEAP_YEAR else ("TT", erfa.ufunc.taitt)
    )
    dates = convert(day + days, part + rest / DAY)[:2]
    *date, clock, _ = erfa.ufunc.d2dtf(system.encode(), _TIME_DIGITS, *dates)
    return system, np.column_stack([*date, *(clock[field] for field in "hmsf")])


def _number_format(values: Array) -> str:
    whole = math.floor(math.log10(max(float(np.abs(values).max()), 1.0))) + 1
    return f" %.{max(_DIGITS - whole, 1)}f"


def write_oem(result: Record, path: Path) -> None:
    """Write the path about its central body, in ICRF axes, kilometres and seconds.

    Nothing is written unless the result is a solution in physical units, in an inertial frame, with an epoch.
    """
    legs = result._legs
    if result.status == "failed" or result.summary["units"] == "canonical" or not legs:
        return
    problem = problem_table(result.problem)
    epoch = problem.epoch("epoch")
    if epoch is None or not all(leg.mission.view.inertial for leg in legs):
        return
    rows = _spaced_rows(result)
    system, dates = _calendar(epoch, rows[:, 0])
    if dates[-1, 0] > _LAST_YEAR:
        return
    centre = str(result.details.get("body") or problem.table("body").choice("name", BODIES, ""))
    axes = body_axes(BODIES[centre]) if centre in BODIES else np.eye(3)
    position, velocity = rows[:, 1:4] @ axes / 1e3, rows[:, 4:7] @ axes / 1e3

    stamp = f"%04d-%02d-%02dT%02d:%02d:%02d.%0{_TIME_DIGITS}d"
    name = _value(result.summary["name"])
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        f"COMMENT Status of the result: {_value(result.status)}",
        f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = EXTREMAL",
        "",
        "META_START",
        *([] if centre in BODIES else ["COMMENT The body has no name, so its axes are taken to be ICRF's"]),
        f"OBJECT_NAME = {name}",
        "OBJECT_ID = UNKNOWN",
        f"CENTER_NAME = {_value(centre).upper()}",
        "REF_FRAME = ICRF",
        f"TIME_SYSTEM = {system}",
        f"START_TIME = {stamp % tuple(dates[0])}",
        f"STOP_TIME = {stamp % tuple(dates[-1])}",
    ]
    if len(rows) > _HERMITE_DEGREE:
        lines += ["INTERPOLATION = HERMITE", f"INTERPOLATION_DEGREE = {_HERMITE_DEGREE}"]
    line = stamp + 3 * _number_format(position) + 3 * _number_format(velocity) + "\n"
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write("\n".join([*lines, "META_STOP", "", ""]))
        for first in range(0, len(rows), _ROWS_AT_A_TIME):
            part = slice(first, first + _ROWS_AT_A_TIME)
            columns = (column for block in (dates, position, velocity) for column in block[part].T.tolist())
            file.writelines(line % row for row in zip(*columns, strict=True))
