"""SPICE's SPK files, through spiceypy: a small body's, read into the problem, and a result's, written."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from extremal.files.ephemeris import Ephemeris
from extremal.models.astro.ephemerides.jpl import DE421, DE440, day_of, tdb_of
from extremal.models.astro.ephemerides.pieces import Pieces
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import DAY

CRAFT_ID = -999
_SUN = 10
_CENTRES = {"sun": _SUN, "mercury": 199, "venus": 299, "earth": 399, "moon": 301, "mars": 499, "jupiter": 599}
_CENTRES |= {"saturn": 699, "uranus": 799, "neptune": 899, "eros": 2_000_433, "vesta": 2_000_004}
_HERMITE_POINTS = 4
# So much of a file is kept on either side of the flight's dates, so that a sweep can move those. A least time
# is taken to be no longer than the second.
_MARGIN, _LONGEST_TIME = 5 * 365.25 * DAY, 25 * 365.25 * DAY
# The numbers that JPL gives to the asteroid with the number 0: until 2022, and since.
_ASTEROIDS = 2_000_000, 20_000_000


@contextmanager
def _spice(key: str, doing: str) -> Iterator[Any]:
    """The library, whose errors become an `InputError` about `key`."""
    try:
        import spiceypy
    except ImportError:
        raise InputError(key, 'an SPK file needs spiceypy; run pip install "extremal[spice]"') from None
    try:
        yield spiceypy
    except spiceypy.utils.exceptions.SpiceyError as error:
        raise InputError(key, f"{doing}: {' '.join(str(error.long or error.short).split())[:300]}") from None


def _chosen(end: Table, bodies: list[int]) -> int:
    wanted = end.integer("id", None)
    numbers = [] if wanted is None else [wanted, *(first + wanted for first in _ASTEROIDS)]
    found = [body for body in numbers if body in bodies] if numbers else bodies
    if not found or (wanted is None and len(found) > 1):
        held = ", ".join(map(str, bodies[:12])) + ", ..." * (len(bodies) > 12)
        raise end.error("id", f"must be the number of a body in the file, which holds {held or 'none'}")
    return found[0]


def _dates(problem: Table) -> tuple[float, float]:
    if (window := problem.window("epoch")) is None:
        raise problem.error("epoch", "missing; an SPK file needs the launch date or window")
    longest = problem.interval("duration", "time")[1] if problem.has("duration") else _LONGEST_TIME
    return tdb_of(window[0]), tdb_of(window[1]) + longest


def read_spk(problem: Table, end: Table, path: str) -> str:
    """The text of the `Pieces` that follow the end's body about the Sun, around the dates of the flight."""
    (early, late), name = _dates(problem), end.text("file")
    with _spice(f"{end.path}.file", f"{name} cannot be read") as spice, ExitStack() as loaded:
        body = _chosen(end, list(spice.spkobj(path)))
        spans = np.reshape(list(spice.spkcov(path, body)), (-1, 2))
        first, last = spans[np.argmax(np.minimum(spans[:, 1], late) - np.maximum(spans[:, 0], early))]
        if last <= early or first >= late:
            known, wanted = (" to ".join(map(day_of, pair)) for pair in ((first, last), (early, late)))
            raise end.error("file", f"gives the body from {known}, and the flight may last from {wanted}")
        first, last = max(first, early - _MARGIN), min(last, late + _MARGIN)
        # The file may give the body from another centre than the Sun. What is loaded last comes first.
        planets = (
            DE440 if DE440.path and not DE421.coverage[0] <= early <= late <= DE421.coverage[1] else DE421
        )
        for kernel in (str(planets.path), path):
            loaded.callback(spice.spkuef, spice.spklef(kernel))
        if planets.coverage[0] <= early < planets.coverage[1]:
            first, last = max(first, planets.coverage[0]), min(last, planets.coverage[1])

        def positions(times: Array) -> Array:
            return np.array([1e3 * spice.spkgps(body, time, "J2000", _SUN)[0] for time in times])

        try:
            return Pieces.fit(positions, first, last).text
        except ValueError as error:
            if isinstance(error, spice.utils.exceptions.SpiceyError):
                raise
            raise end.error("file", f"the path in {name} {error}") from None


def write_spk(ephemeris: Ephemeris, path: Path) -> None:
    """A segment of type 13, Hermite's interpolation, for each phase."""
    if len(ephemeris.times) < 2:
        raise InputError("result", "is a flight of no length, which an SPK file cannot hold")
    times, centre = tdb_of(ephemeris.epoch) + ephemeris.times, _CENTRES[ephemeris.centre]
    states = np.hstack([ephemeris.positions, ephemeris.velocities]) / 1e3
    # SPICE makes a file of its own, and takes only a short name of ASCII letters.
    with _spice("--format", "the SPK file cannot be written") as spice, TemporaryDirectory() as folder:
        handle = spice.spkopn(scratch := os.path.join(folder, "craft.bsp"), "Extremal", 0)
        try:
            for number, rows in enumerate(ephemeris.segments, start=1):
                own, count = times[rows], len(times[rows])
                degree, label = 2 * min(_HERMITE_POINTS, count) - 1, f"Extremal, phase {number}"
                spice.spkw13(
                    handle,
                    CRAFT_ID,
                    centre,
                    "J2000",
                    own[0],
                    own[-1],
                    label,
                    degree,
                    count,
                    states[rows],
                    own,
                )
        finally:
            spice.dafcls(handle)
        path.write_bytes(Path(scratch).read_bytes())
