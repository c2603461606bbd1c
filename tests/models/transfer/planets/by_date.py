"""Flights by date, and the planets by another reader than the project's."""

from datetime import datetime

import numpy as np
import spiceypy
from astropy.time import Time

from extremal.models.astro.ephemerides.jpl import DE421

MU, AU, DAY = 132_712_440_041.27942e9, 149_597_870_700.0, 86400.0
NAIF = {"venus": 2, "earth": 399, "mars": 4, "jupiter": 5}


def flight(**changes):
    return {
        "model": "transfer",
        "minimize": "propellant",
        "epoch": ["2030-11-01", "2031-03-01"],
        "duration": ["200 d", "330 d"],
        "body": {"name": "sun"},
        "spacecraft": {"mass": "1000 kg", "thrust": "0.35 N", "isp": "3000 s"},
        "start": {"body": "earth", "v_infinity": "2 km/s"},
        "target": {"body": "mars", "v_infinity": "1 km/s"},
    } | changes


def tdb(date):
    utc = Time(datetime.fromisoformat(date).replace(tzinfo=None), scale="utc")
    return ((utc.tdb.jd1 - 2_451_545.0) + utc.tdb.jd2) * DAY


def planet(name, time, frame="ECLIPJ2000"):
    """By SPICE, about the Sun, in SI."""
    handle = spiceypy.spklef(str(DE421.path))
    try:
        return 1e3 * np.array(spiceypy.spkgeo(NAIF[name], time, frame, 10)[0])
    finally:
        spiceypy.spkuef(handle)
