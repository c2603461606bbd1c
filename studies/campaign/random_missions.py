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


def _sometimes(draw: _Draw, *forces: str) -> None:
    draw.forces |= {force: True for force in forces if draw.uniform() < 0.5}
    if draw.forces.keys() & {"drag", "radiation_pressure"}:
        draw.craft["area"] = "2.5 m^2"


def _in_low_orbit(draw: _Draw) -> None:
    """Shadows, drag and a duty cycle, in any combination."""
    _sometimes(draw, "eclipse", "drag")
    if draw.uniform() < 0.4:
        draw.craft["duty_cycle"] = round(draw.uniform(0.3, 0.6), 2)


def _slot(draw: _Draw) -> Problem:
    draw.forces, draw.top["frame"] = {"zonal_degree": 2, "sun": True, "moon": True}, "true-of-date"
    _sometimes(draw, "eclipse", "radiation_pressure")
    return {"a": _km(42165), "e": 0, "i": _deg(0), "longitude": _deg(draw.uniform(0, 360))}


def _chemical(draw: _Draw, least: float, most: float) -> None:
    """With a thrust between those, in newtons."""
    draw.thrust, draw.craft["isp"] = 1e3 * draw.uniform(least, most), f"{draw.uniform(220, 320):.0f} s"


def _drag_make_up(draw: _Draw) -> Ends:
    draw.altitude, draw.forces["drag"] = draw.uniform(420, 520), True
    _in_low_orbit(draw)
    draw.within(3, 9)
    return draw.low_start(), draw.mean(i=_deg(draw.i))


def _cheap_phasing(draw: _Draw) -> Ends:
    draw.altitude, draw.thrust = draw.uniform(550, 800), draw.uniform(25, 40)
    _in_low_orbit(draw)
    draw.within(8, 16)
    return draw.low_start(), draw.low_start(moving=True, mean_anomaly=_deg(draw.uniform(-35, 35)))


def _perigee_lowering(draw: _Draw) -> Ends:
    draw.altitude, draw.thrust = draw.uniform(550, 900), draw.uniform(25, 60)
    _in_low_orbit(draw)
    return draw.low_start(), {"elements": "mean", "periapsis_altitude": _km(draw.uniform(300, 400))}


def _station_keeping(draw: _Draw) -> Ends:
    draw.within(7, 28)
    return (slot := _slot(draw)), slot


def _graveyard(draw: _Draw) -> Ends:
    if draw.uniform() < 0.5:
        draw.within(5, 9)
    heights = [_km(35786 + draw.uniform(260, 340)), _km(36800)]
    return _slot(draw), {"periapsis_altitude": heights, "e": [0, 0.003]}


def _chemical_raise(draw: _Draw) -> Ends:
    _chemical(draw, 20, 250)
    draw.within(0.12, 0.3)
    return draw.low_start(), draw.mean(draw.uniform(10, 400), i=_deg(draw.i))


def _apogee_burns(draw: _Draw) -> Ends:
    _chemical(draw, 18, 40)
    draw.within(1.4, 3)
    return draw.transfer_orbit(35786, argp=_deg(180)), {"altitude": _km(35786), "i": _deg(0)}


def _electric_raise(draw: _Draw) -> Ends:
    draw.thrust, slot = draw.uniform(35, 80), _slot(draw)
    return draw.transfer_orbit(35786, argp=_deg(180)), slot


def _shadowed_escape(draw: _Draw) -> Ends:
    draw.forces["eclipse"], draw.thrust = True, draw.uniform(40, 120)
    return draw.transfer_orbit(35786), {"c3": f"{draw.uniform(0, 2):.2f} km^2/s^2"}


def _descent_at_another_body(draw: _Draw) -> Ends:
    body, radius = ("moon", 1737) if draw.uniform() < 0.5 else ("mars", 3396)
    draw.forces, draw.top["body"], draw.thrust = {"zonal_degree": 2}, {"name": body}, draw.uniform(35, 110)
    _sometimes(draw, "eclipse")
    high, low = (_km(radius * draw.uniform(*heights)) for heights in ((1, 3), (0.15, 0.5)))
    return {"altitude": high, "i": _deg(draw.i)}, {"altitude": low, "i": _deg(draw.i + draw.uniform(-4, 4))}


def _to_a_planet(draw: _Draw) -> Ends:
    draw.forces, draw.thrust, draw.craft["isp"] = {}, draw.uniform(35, 75), "3000 s"
    draw.top |= {"minimize": "propellant", "body": {"name": "sun"}, "duration": ["250 d", "800 d"]}
    draw.top["epoch"] = [f"{draw.date + days}T00:00:00Z" for days in (0, 780)]
    launch = {"body": "earth", "v_infinity": f"{draw.uniform(0.5, 2):.2f} km/s"}
    return launch, {"body": "mars" if draw.uniform() < 0.5 else "venus"}


def _between_halos(draw: _Draw) -> Ends:
    draw.forces, draw.thrust = {}, draw.uniform(100, 200)
    draw.top = {"model": "three-body", "system": {"name": "earth-moon"}, "epoch": None}
    draw.within(26, 38)
    periods = {"L1": draw.uniform(10.6, 11.8), "L2": draw.uniform(8, 14)}
    first, second = (
        {"family": "halo", "point": point, "branch": "south", "period": f"{days:.2f} d"}
        for point, days in periods.items()
    )
    return (first, second) if draw.uniform() < 0.5 else (second, first)


KINDS: tuple[Callable[[_Draw], Ends], ...] = (
    *(_trim, _cheap_trim, _plane_by_drift, _climb_against_drag, _relocation, _escape, _sizing, _rendezvous),
    *(_phasing, _geostationary_box, _sun_synchronous, _capture, _supersynchronous, _free_injection),
    *(_disposal, _rationed_climb, _rationed_transfer, _drag_make_up, _cheap_phasing, _perigee_lowering),
    *(_station_keeping, _graveyard, _chemical_raise, _apogee_burns, _electric_raise, _shadowed_escape),
    *(_descent_at_another_body, _to_a_planet, _between_halos),
)


def random_mission(seed: int, number: int) -> Problem:
    draw, kind = _Draw(np.random.default_rng([seed, number])), KINDS[number % len(KINDS)]
    start, target = kind(draw)
    thrust = {} if draw.top["minimize"] == "thrust" else {"thrust": f"{draw.thrust / 1e3:.4f} N"}
    problem = {
        "name": f"{kind.__name__.replace('_', ' ').strip().capitalize()}: mission {number} of seed {seed}",
        "model": "transfer",
        "epoch": f"{draw.date}T03:00:00Z",
        **draw.top,
        **({"forces": draw.forces} if draw.forces else {}),
        "spacecraft": draw.craft | thrust,
        "start": start,
        "target": target,
    }
    return {key: value for key, value in problem.items() if value is not None}
