"""Seeded random missions as satellite operators state them. The problems of a seed take each kind in turn."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sgp4.api import WGS72, Satrec
from sgp4.exporter import export_tle

Problem = dict[str, Any]
_MASS = 200.0  # kg
_SGP4_ORIGIN = np.datetime64("1949-12-31")


def _km(value: float) -> str:
    return f"{value:.3f} km"


def _deg(value: float) -> str:
    return f"{value:.4f} deg"


class _Draw:
    """What most kinds share: a small craft in a low orbit under the zonal field, for the least time."""

    def __init__(self, random: np.random.Generator) -> None:
        self.uniform = uniform = random.uniform
        self.altitude, self.i, self.raan = uniform(400, 800), uniform(30, 100), uniform(0, 360)
        self.date = np.datetime64("2027-01-01") + random.integers(3000)
        self.thrust = uniform(10, 40)  # mN
        self.craft: Problem = {"mass": f"{_MASS:g} kg", "isp": f"{uniform(1000, 2000):.0f} s"}
        self.forces: Problem = {"zonal_degree": int(random.choice([2, 4]))}
        self.top: Problem = {"minimize": "time", "body": {"name": "earth"}}

    def mean(self, climb: float = 0.0, **more: Any) -> Problem:
        return {"elements": "mean", "altitude": _km(self.altitude + climb), **more}

    def low_start(self, **more: Any) -> Problem:
        return self.mean(i=_deg(self.i), raan=_deg(self.raan), **more)

    def transfer_orbit(self, apoapsis: float, **more: Any) -> Problem:
        sizes = {"periapsis_altitude": _km(self.altitude), "apoapsis_altitude": _km(apoapsis)}
        return sizes | {"i": _deg(self.uniform(5, 28)), **more}

    def within(self, shortest: float, longest: float, minimize: str = "propellant") -> None:
        self.top |= {"minimize": minimize, "duration": f"{self.uniform(shortest, longest):.2f} d"}


Ends = tuple[Problem, Problem]


def _trim(draw: _Draw) -> Ends:
    return draw.low_start(), draw.mean(draw.uniform(2, 40))


def _cheap_trim(draw: _Draw) -> Ends:
    draw.within(7, 12)
    return draw.low_start(), draw.mean(draw.uniform(5, 30), i=_deg(draw.i + draw.uniform(-0.1, 0.1)))


def _plane_by_drift(draw: _Draw) -> Ends:
    draw.i, draw.thrust = draw.uniform(40, 65), draw.uniform(25, 40)
    draw.within(22, 30)
    plane = {"i": _deg(draw.i), "raan": _deg(draw.raan - draw.uniform(2, 4))}
    return draw.low_start(), draw.mean(100, moving=True, **plane)


def _climb_against_drag(draw: _Draw) -> Ends:
    draw.altitude, draw.forces["drag"], draw.craft["area"] = draw.uniform(300, 350), True, "2 m^2"
    draw.thrust = draw.uniform(20, 40)
    exponential = {"density": "2e-11 kg/m^3", "altitude": "300 km", "scale_height": "50 km"}
    draw.top["atmosphere"] = (
        exponential if draw.uniform() < 0.5 else {"solar_flux": round(draw.uniform(70, 200))}
    )
    return draw.low_start(), draw.mean(draw.uniform(40, 100))


def _relocation(draw: _Draw) -> Ends:
    draw.forces, draw.top["frame"] = {"zonal_degree": 2, "sun": True, "moon": True}, "true-of-date"
    draw.within(10, 20)
    longitude = draw.uniform(0, 360)
    slot = {"i": [_deg(0), _deg(0.2)], "longitude": _deg(longitude + draw.uniform(-40, 40))}
    return {"a": _km(42164.2), "e": 0, "longitude": _deg(longitude)}, {"a": _km(42165), "e": 0, **slot}


def _escape(draw: _Draw) -> Ends:
    draw.forces, draw.thrust = {}, draw.uniform(150, 500)
    return draw.transfer_orbit(draw.uniform(10_000, 36_000)), {"c3": f"{draw.uniform(0, 2):.2f} km^2/s^2"}


def _sizing(draw: _Draw) -> Ends:
    draw.within(20, 60, "thrust")
    return draw.low_start(), draw.mean(draw.uniform(100, 500), i=_deg(draw.i + draw.uniform(0, 1)))


def _rendezvous(draw: _Draw) -> Ends:
    draw.within(4, 8)
    other = {"altitude": _km(draw.altitude + draw.uniform(2, 15)), "true_anomaly": _deg(draw.uniform(0, 40))}
    return draw.low_start(true_anomaly=_deg(0)), draw.low_start(moving=True) | other


def _phasing(draw: _Draw) -> Ends:
    ahead = _deg(draw.uniform(-30, 30))
    return draw.low_start(true_anomaly=_deg(0)), draw.low_start(moving=True, true_anomaly=ahead)


def _geostationary_box(draw: _Draw) -> Ends:
    draw.forces, draw.craft["area"] = {"moon": True, "radiation_pressure": True}, "5 m^2"
    draw.thrust = draw.uniform(70, 150)
    box = {"a": [_km(42100), _km(42200)], "e": [0, 0.002], "i": [_deg(0), _deg(0.1)]}
    return draw.transfer_orbit(35786, mean_anomaly="free"), box


def _sun_synchronous(draw: _Draw) -> Ends:
    draw.altitude, time = 500, f"{int(draw.uniform(6, 14)):02d}:30"
    return draw.mean(i=_deg(97.4), ltan=time), draw.mean(draw.uniform(20, 100), i=_deg(97.6), ltan=time)


def _capture(draw: _Draw) -> Ends:
    draw.forces, draw.top["body"], draw.thrust = {}, {"name": "mars"}, draw.uniform(250, 400)
    approach = {"c3": "0.05 km^2/s^2", "periapsis_altitude": _km(draw.uniform(20_000, 40_000))}
    return approach | {"true_anomaly": _deg(-110)}, {"a": _km(draw.uniform(15_000, 20_000)), "e": 0}


def _supersynchronous(draw: _Draw) -> Ends:
    draw.forces, draw.thrust = {}, draw.uniform(90, 150)
    return draw.transfer_orbit(draw.uniform(90_000, 130_000)), {"altitude": _km(35786), "i": _deg(0)}


def _free_injection(draw: _Draw) -> Ends:
    draw.forces, draw.thrust = {}, draw.uniform(60, 150)
    start = {"a": _km(6378 + draw.altitude), "e": 0.001, "i": _deg(draw.i)}
    target = {"altitude": _km(draw.altitude + 300), "i": _deg(draw.i + 0.5), "raan": _deg(draw.raan)}
    return start | dict.fromkeys(("raan", "argp", "true_anomaly"), "free"), target


def _disposal(draw: _Draw) -> Ends:
    satellite, angles = Satrec(), np.radians([draw.uniform(0, 360), draw.i, draw.uniform(0, 360), draw.raan])
    days, motion = (
        float((draw.date - _SGP4_ORIGIN).astype(int)),
        60 * np.sqrt(398_600.8 / (6478 + draw.altitude) ** 3),
    )
    satellite.sgp4init(
        WGS72, "i", 99999, days, 1e-5, 0.0, 0.0, draw.uniform(0.002, 0.01), *angles[:3], motion, angles[3]
    )
    satellite.classification, satellite.intldesg = "U", "27001A"
    return {"tle": list(export_tle(satellite))}, {
        "elements": "mean",
        "periapsis_altitude": _km(draw.uniform(250, 350)),
    }


def _rationed_climb(draw: _Draw) -> Ends:
    draw.craft["duty_cycle"] = round(draw.uniform(0.25, 0.6), 2)
    draw.forces["eclipse"] = bool(draw.uniform() < 0.5)
    return draw.low_start(), draw.mean(draw.uniform(5, 25))


def _rationed_transfer(draw: _Draw) -> Ends:
    draw.forces, draw.craft["duty_cycle"] = {}, round(draw.uniform(0.5, 0.9), 2)
    draw.thrust = draw.uniform(100, 300)
    if draw.uniform() < 0.5:
        draw.within(*np.array([1.5, 2.0]) * 5000 / draw.thrust / draw.craft["duty_cycle"])
    return draw.transfer_orbit(35786), {"altitude": _km(35786), "i": _deg(0)}


KINDS: tuple[Callable[[_Draw], Ends], ...] = (
    *(_trim, _cheap_trim, _plane_by_drift, _climb_against_drag, _relocation, _escape, _sizing, _rendezvous),
    *(_phasing, _geostationary_box, _sun_synchronous, _capture, _supersynchronous, _free_injection),
    *(_disposal, _rationed_climb, _rationed_transfer),
)


def random_mission(seed: int, number: int) -> Problem:
    draw, kind = _Draw(np.random.default_rng([seed, number])), KINDS[number % len(KINDS)]
    start, target = kind(draw)
    thrust = {} if draw.top["minimize"] == "thrust" else {"thrust": f"{draw.thrust / 1e3:.4f} N"}
    return {
        "name": f"{kind.__name__.replace('_', ' ').strip().capitalize()}: mission {number} of seed {seed}",
        "model": "transfer",
        "epoch": f"{draw.date}T03:00:00Z",
        **draw.top,
        **({"forces": draw.forces} if draw.forces else {}),
        "spacecraft": draw.craft | thrust,
        "start": start,
        "target": target,
    }
