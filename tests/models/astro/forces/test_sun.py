"""The Sun's position against seasons and other epochs' orbits, and the fitted series against that."""

from datetime import UTC, datetime, timedelta, timezone

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from extremal.models.astro.bodies import BODIES, Body, body_axes
from extremal.models.astro.elements import classical_to_cartesian
from extremal.models.astro.forces.sun import SUN_COEFFICIENTS, fit_sun, sun_position, sun_series
from extremal.models.core.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
AU, DAY = 1.495978707e11, 86400.0
EARTH = BODIES["earth"]
EPOCH = datetime(2031, 5, 1, tzinfo=UTC)
ORBITERS = [name for name in BODIES if name != "sun"]


def angle(a, b):
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, axis=-1))


def declination(sun):
    return np.degrees(np.arcsin(sun[:, 2] / np.linalg.norm(sun, axis=1)))


def series(fit, seconds):
    coefficients, time = ca.SX.sym("c", SUN_COEFFICIENTS), ca.SX.sym("t")
    function = ca.Function("f", [coefficients, time], [sun_series(coefficients, time)])
    return np.array(function(fit.coefficients, seconds[None])).T


@pytest.mark.parametrize(
    ("instant", "longitude"),
    [((3, 20, 7, 35), 0), ((6, 21, 1, 48), 90), ((9, 22, 17, 28), 180), ((12, 21, 13, 37), 270)],
)
def test_equinoxes_and_solstices_of_2000(instant, longitude):
    turn, tilt = np.radians([longitude, 23.4393])
    expected = np.array([np.cos(turn), np.sin(turn) * np.cos(tilt), np.sin(turn) * np.sin(tilt)])
    # Seasons are defined by the apparent Sun of date: aberration, nutation and precession add up to 2e-4.
    assert angle(sun_position(EARTH, datetime(2000, *instant, tzinfo=UTC), [0.0]), expected) < 2.5e-4


def test_utc_is_converted_as_astropy_does():
    from astropy.coordinates import get_body_barycentric
    from astropy.time import Time

    instant = Time("2020-03-01T00:01:09.184", scale="tt")  # 37 leap seconds and 32.184 s
    expected = (get_body_barycentric("sun", instant) - get_body_barycentric("earth", instant)).xyz.to_value(
        "m"
    )
    local = datetime(2020, 3, 1, 3, tzinfo=timezone(timedelta(hours=3)))
    assert_allclose(sun_position(EARTH, local, [0.0])[0], expected, atol=100)


@pytest.mark.parametrize(
    ("name", "years", "tilt"),
    [("mercury", 0.25, 0.03), ("venus", 0.62, 2.64), ("earth", 1, 23.44), ("mars", 1.9, 25.19),
     ("jupiter", 12, 3.12), ("saturn", 30, 26.73), ("uranus", 84, 82.23), ("neptune", 165, 28.32)],
)  # fmt: skip
def test_the_highest_sun_is_the_axial_tilt(name, years, tilt):
    sun = sun_position(BODIES[name], EPOCH, np.linspace(0, years * 365.25 * DAY, 1500))
    assert declination(sun).max() == pytest.approx(tilt, abs=0.03)


def test_northern_spring_on_mars_began_on_7_february_2021():
    before, after = declination(sun_position(BODIES["mars"], datetime(2021, 2, 7, tzinfo=UTC), [0, DAY]))
    assert before < 0 < after


def test_the_moon_is_sunward_of_the_earth_during_a_solar_eclipse():
    eclipse = datetime(2017, 8, 21, 18, 26, tzinfo=UTC)
    from_earth = sun_position(EARTH, eclipse, [0.0])
    moon = from_earth - sun_position(BODIES["moon"], eclipse, [0.0]) @ body_axes(BODIES["moon"])
    assert np.degrees(angle(moon, from_earth)) < 0.5
    assert np.linalg.norm(moon) == pytest.approx(372e6, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "date", "elements", "limit"),
    [  # The Minor Planet Center's a, e, i, node, perihelion and mean anomaly at other epochs.
        # The limits allow for the planets' pull in between, which a fixed ellipse lacks.
        ("eros", (2026, 6, 9), (1.4582437, 0.2228780, 10.82855, 304.26797, 178.91814, 62.51145), 2e-4),
        ("vesta", (2023, 2, 25), (2.3630382, 0.0887575, 7.13926, 103.75733, 151.59911, 115.13302), 5e-3),
        ("vesta", (2011, 8, 27), (2.3612165, 0.0883124, 7.13461, 103.90428, 149.88186, 56.40276), 2e-2),
    ],
)
def test_asteroids_are_near_where_other_epochs_put_them(name, date, elements, limit):
    a, e, *degrees = elements
    *orientation, mean = np.radians(degrees)
    eccentric = brentq(lambda x: x - e * np.sin(x) - mean, 0, 2 * np.pi)
    anomaly = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(eccentric / 2))
    expected = -classical_to_cartesian(1.0, a * AU, e, *orientation, anomaly)[0] @ body_axes(BODIES["sun"])
    found = sun_position(BODIES[name], datetime(*date, tzinfo=UTC), [0.0]) @ body_axes(BODIES[name])
    assert np.linalg.norm(found - expected) < limit * a * AU


def test_heliocentric_axes_are_ecliptic():
    axes = body_axes(BODIES["sun"])
    assert_allclose(axes[0], [1, 0, 0], atol=1e-15)
    sun = sun_position(EARTH, EPOCH, np.linspace(0, 365 * DAY, 12)) @ axes.T
    assert np.abs(declination(sun)).max() < 0.01


@pytest.mark.parametrize("days", [0, 1, 140, 3652])
@pytest.mark.parametrize("name", ORBITERS)
def test_fit_states_its_error_and_stays_on_the_orbit_outside_the_span(name, days):
    body = BODIES[name]
    fit = fit_sun(body, EPOCH, days * DAY)
    assert fit.coefficients.shape == (SUN_COEFFICIENTS,)
    assert fit.error < {"earth": 1.5e-4, "moon": 3.5e-3}.get(name, 6e-4)
    inside = np.linspace(0, days * DAY, 333)
    measured = angle(series(fit, inside), sun_position(body, EPOCH, inside)).max()
    assert measured == pytest.approx(fit.error, rel=0.1, abs=1e-12)
    outside = np.linspace(-1000, days + 1000, 100) * DAY
    exact = sun_position(body, EPOCH, outside)
    assert np.max(np.linalg.norm(series(fit, outside) - exact, axis=1) / np.linalg.norm(exact, axis=1)) < 0.02


@pytest.mark.parametrize(
    ("body", "year", "days", "key"),
    [
        (BODIES["sun"], 2030, 1, "body.name"),
        (Body("", 1e9, 1e3), 2030, 1, "body.name"),
        (EARTH, 1850, 1, "epoch"),
        (EARTH, 2099, 1000, "epoch"),
        (BODIES["mars"], 3500, 1, "epoch"),
    ],
)
def test_refusals(body, year, days, key):
    with pytest.raises(InputError, match=f"^{key}: "):
        fit_sun(body, datetime(year, 1, 1, tzinfo=UTC), days * DAY)
