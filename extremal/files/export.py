"""An ephemeris file for another program: an OEM, the OEM that GMAT reads, STK's own, or an SPK file."""

import os
from pathlib import Path

import numpy as np

from extremal.files.atomic import replacing
from extremal.files.ephemeris import Ephemeris, ephemeris_of
from extremal.files.oem import write_oem
from extremal.files.spk import write_spk
from extremal.models.core.errors import InputError
from extremal.results.record import Record

FILE_NAMES = {"oem": "export.oem", "gmat": "export-gmat.oem", "stk": "export.e", "spk": "export.bsp"}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def _write_stk(ephemeris: Ephemeris, path: Path) -> None:
    epoch = ephemeris.epoch
    lines = [
        "stk.v.11.0",
        "BEGIN Ephemeris",
        f"NumberOfEphemerisPoints {len(ephemeris.times)}",
        f"ScenarioEpoch {epoch.day} {_MONTHS[epoch.month - 1]} {epoch.year} {epoch:%H:%M:%S.%f}",
        "InterpolationMethod Lagrange",
        f"InterpolationSamplesM1 {min(7, len(ephemeris.times) - 1)}",
        f"CentralBody {ephemeris.centre.title()}",
        "CoordinateSystem ICRF",
        "DistanceUnit Meters",
    ]
    if len(ephemeris.segments) > 1:
        boundaries = ephemeris.times[[*(rows.start for rows in ephemeris.segments), -1]]
        lines += [
            "BEGIN SegmentBoundaryTimes",
            *(f"{time:.15e}" for time in boundaries),
            "END SegmentBoundaryTimes",
        ]
    lines.append("EphemerisTimePosVel")
    rows = np.column_stack([ephemeris.times, ephemeris.positions, ephemeris.velocities])
    np.savetxt(path, rows, "%.15e", header="\n".join(lines), footer="END Ephemeris", comments="")


def export(result: Record, kind: str, path: str | os.PathLike[str]) -> Ephemeris:
    """Write the file whole or not at all. Raises `InputError` if the result has no ephemeris."""
    ephemeris = ephemeris_of(result)
    if kind != "oem" and not ephemeris.centre:
        raise InputError("body.name", f"missing; {kind.upper()} needs a body that it knows by name")
    with replacing(Path(path)) as new:
        if kind == "stk":
            _write_stk(ephemeris, new)
        elif kind == "spk":
            write_spk(ephemeris, new)
        else:
            write_oem(result, new, ephemeris, for_gmat=kind == "gmat")
    return ephemeris
