"""Every way to state an end gives the state that another program works out, or is refused with the cause."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import GCRS, ITRS, CartesianRepresentation
from astropy.time import Time
from astropy.utils import iers
from transfers import MU, circle, transfer

from extremal import InputError
from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.catalogue import mission_of, problem_table
from extremal.models.transfer.request import read_request

EPOCH = "2021-06-05T07:30:00"


def request_of(start, **more):
    return read_request(problem_table(transfer(start, circle(50000), **{"epoch": EPOCH} | more)))


def test_long_names_and_other_sizes_give_the_same_start():
    e, eccentric, period = 0.2, 1.0, 2 * np.pi * np.sqrt(9e6**3 / MU)
    anomaly = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(eccentric / 2))
    usual = request_of(
        {"a": "9000 km", "e": e, "i": "9 deg", "argp": "5 deg", "true_anomaly": f"{anomaly} rad"}
    )
    rest = {"Eccentricity": e, "inclination": "9 deg", "argument_of_perigee": "5 deg"}
    rest["mean_anomaly"] = f"{eccentric - e * np.sin(eccentric)} rad"
    sizes = {"semi_major_axis": "9000 km", "period": f"{period} s", "c3": f"{-MU / 9e6} m^2/s^2"}
    for key, size in (sizes | {"mean_motion": f"{86400 / period} rev/day"}).items():
        assert request_of({key: size} | rest).position == pytest.approx(usual.position, abs=1e-5)


def longitude_of(position):
    with iers.conf.set_temp("auto_download", False):
        place = GCRS(CartesianRepresentation(position * u.m), obstime=Time(EPOCH))
        return place.transform_to(ITRS(obstime=Time(EPOCH))).spherical.lon.deg


@pytest.mark.parametrize("frame", ["icrf", "true-of-date"])
def test_a_longitude_and_a_local_time_are_where_astropy_has_them(frame):
    over = request_of(circle(9000, 40) | {"raan": "1 rad", "longitude": "-114.9 deg"}, frame=frame)
    axes = np.reshape(over.body.frame or np.eye(3), (3, 3))
    assert longitude_of(over.position @ axes) == pytest.approx(360 - 114.9, abs=0.002)
    node = request_of(circle(7000, 98) | {"ltan": "22:15"}, frame=frame).position
    assert longitude_of(node @ axes) / 15 + 7.5 == pytest.approx(22.25, abs=3e-4)


def test_an_open_start_has_its_excess_speed_and_periapsis():
    request = request_of({"c3": "4 km^2/s^2", "periapsis_altitude": "1000 km", "true_anomaly": "-2 rad"})
    a, e, *_, anomaly = cartesian_to_classical(MU, request.position, request.velocity)
    assert (-MU / a, a * (1 - e), anomaly) == pytest.approx((4e6, 7378137, 2 * np.pi - 2))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *[("inclinaton", "inclination"), ("trueanomaly", "true_anomaly"), ("altitdue", "altitude")],
        *[(key, None) for key in ("eccentric_anomaly", "latitude", "ltdn", "periapsis_radius", "periapsis")],
    ],
)
def test_a_suggestion_is_never_another_quantity(typed, meant):
    with pytest.raises(InputError, match="unknown key") as caught:
        request_of(circle(7000) | {typed: 1})
    assert f'did you mean "{meant}"' in str(caught.value) if meant else "did you" not in str(caught.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": circle(7000) | {"inclination": "1 deg"}}, "start.inclination: is another name for i"),
        ({"start": {"a": "7000 km", "inclination": "200 deg"}}, "start.inclination: must lie"),
        ({"start": circle(7000) | {"period": "2 h"}}, "start.period: conflicts with a"),
        ({"start": circle(7000) | {"ltan": 10.5}}, "start.ltan: must be a time of day"),
        ({"start": circle(7000) | {"ltan": "10:30"}, "epoch": None}, "start.ltan: needs the date"),
        ({"start": circle(7000, 90) | {"longitude": "3 deg"}, "frame": "true-of-date"}, "polar orbit"),
        ({"start": {"a": "free"}}, 'start.a: cannot be "free"'),
        ({"start": circle(7000) | {"true_anomaly": "free"}, "revolutions": 3}, "revolutions: cannot be"),
        ({"start": {"c3": "1 km^2/s^2"}}, "start.periapsis_altitude: missing"),
        ({"start": {"e": 2, "p": "30000 km", "true_anomaly": "130 deg"}}, "asymptotes, at 120 deg"),
        ({"target": {"e": 1.5, "a": "9000 km"}}, "target.e: fixes no orbit"),
        ({"target": {"c3": "0 km^2/s^2", "elements": "mean"}}, "target.elements: cannot be mean"),
        ({"target": {"a": "9000 km", "mean_anomaly": "1 deg"}}, "target.mean_anomaly: needs the ecc"),
        ({"target": {"a": ["9000 km", "8000 km"]}}, "target.a: the first value"),
        ({"target": {"e": [0, 0.1, 0.2]}}, "target.e: must be one value or a pair"),
        ({"target": {"a": "9000 km", "moving": True}}, "target.i: missing"),
        ({"target": circle(9000) | {"epoch": EPOCH}}, "target.epoch: .*moving = true"),
        ({"frame": "true-of-date", "body": {"name": "mars"}}, "frame: is known only for the Earth"),
        ({"forces": {"drag": True}}, "spacecraft.area: missing"),
        ({"forces": {"earth": True}}, "forces.earth: needs another body"),
        ({"atmosphere": {"solar_flux": 100}}, "atmosphere: has no effect"),
        ({"minimize": "thrust", "duration": "1 d"}, "spacecraft.thrust: has no place"),
    ],
)
def test_refused_ends(changes, message):
    problem = transfer(circle(7000), circle(9000), epoch=EPOCH) | changes
    with pytest.raises(InputError, match=message):
        mission_of({key: value for key, value in problem.items() if value is not None})
