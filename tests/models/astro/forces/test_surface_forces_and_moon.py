"""Drag, radiation pressure and the Moon against their sources."""

from datetime import UTC, datetime

import casadi as ca
import numpy as np
import pymsis
import pytest

from extremal.files.problem import read_problem
from extremal.models.astro.bodies import BODIES
from extremal.models.astro.forces.drag import Drag, read_atmosphere
from extremal.models.astro.forces.moon import Companion
from extremal.models.astro.forces.radiation import RadiationPressure
from extremal.models.astro.forces.sun import Sun
from extremal.models.astro.physics import Setting, State
from extremal.models.catalogue import mission_of
from extremal.models.core.mission import Units
from extremal.models.core.ocp import Constants, Variable
from extremal.models.inputs.table import Table

EARTH, EPOCH = BODIES["earth"], datetime(1992, 4, 12, tzinfo=UTC)
UNITS = Units(7e6, np.sqrt(7e6**3 / EARTH.mu))


def setting_for(days):
    return Setting(UNITS, Constants(), Variable(ca.SX.sym("t"), days * 86400 / UNITS.time))


def both_ways(force, r, v):
    """In m/s^2, at half the starting mass."""
    setting, at = setting_for(10), State(ca.SX(r / UNITS.length), ca.SX(v / UNITS.speed), 0.5, ca.SX(0))
    both = ca.horzcat(force.acceleration(at, setting), force.reference(at, setting))
    return (
        ca.Function("f", [setting.constants.symbols], [both])(setting.constants.values).full().T
        * UNITS.acceleration
    )


@pytest.mark.parametrize("flux", [70, 125, 230])
def test_the_standard_atmosphere_is_within_12_percent_of_nrlmsise(flux):
    heights, latitudes = np.arange(130.0, 1000, 70), np.degrees(np.arcsin(np.arange(-0.9, 1, 0.2)))
    dates = np.array([f"2015-{month:02d}-01T00:00" for month in range(1, 13, 2)], "datetime64[s]")
    indices = [flux] * 6, [flux] * 6, [[15] * 7] * 6
    truth = pymsis.calculate(dates, np.arange(0, 360, 60), latitudes, heights, *indices, version=0)[..., 0]
    air = read_atmosphere(Table({"atmosphere": {"solar_flux": flux}}), EARTH)
    assert air.density(EARTH.radius + 1e3 * heights) / truth.mean(axis=(0, 1, 2)) == pytest.approx(
        1, abs=0.12
    )


def test_drag_is_against_the_turning_air():
    table = {"density": "1e-11 kg/m^3", "altitude": "300 km", "scale_height": "50 km"}
    drag, r = Drag(read_atmosphere(Table({"atmosphere": table}), EARTH), 0.02), EARTH.radius + 350e3
    wanted = [0, -0.5 * 1e-11 / np.e * 0.04 * (7700 - 7.292115e-5 * r) ** 2, 0]
    assert both_ways(drag, np.array([r, 0, 0]), np.array([0, 7700.0, 0])) == pytest.approx(
        np.array([wanted] * 2), rel=1e-6
    )


def test_sunlight_pushes_away_from_the_sun_but_not_in_the_shadow():
    (sun,) = Sun(EARTH, EPOCH).reference([0.0])
    force, towards = RadiationPressure(Sun(EARTH, EPOCH), 0.03, EARTH.radius), sun / np.linalg.norm(sun)
    wanted = -4.54e-6 * 0.06 * (1.495978707e11 / np.linalg.norm(sun)) ** 2 * towards
    assert both_ways(force, 9e6 * towards, towards) == pytest.approx(np.array([wanted] * 2), rel=2e-3)
    assert np.abs(both_ways(force, -9e6 * towards, towards)).max() < 1e-3 * np.linalg.norm(wanted)


def test_the_moon_is_where_meeus_has_it():
    """Example 47.a of "Astronomical Algorithms": 368,409.7 km away, at a declination of date of 13.77 deg."""
    (moon,) = Companion(EARTH, EPOCH).reference(np.array([-58.184]))
    assert np.linalg.norm(moon) == pytest.approx(368_409_700, abs=1e3)
    assert np.degrees(np.arcsin(moon[2] / np.linalg.norm(moon))) == pytest.approx(13.77, abs=0.05)


@pytest.mark.parametrize("body", ["earth", "moon"])
@pytest.mark.parametrize("days", [1, 200, 2000])
def test_the_moons_series_keeps_its_tolerance(body, days):
    setting = setting_for(days)
    assert Companion(BODIES[body], EPOCH).check(setting.time.scale, setting).passed


@pytest.mark.parametrize("eclipse", [False, True])
def test_every_force_is_analytic(eclipse):
    """An absolute value that slipped in would send each flight to the slow integrator."""
    forces = dict.fromkeys(("sun", "moon", "drag", "radiation_pressure"), True) | {
        "zonal_degree": 4,
        "eclipse": eclipse,
    }
    problem = read_problem("operator-drag") | {"epoch": "2030-01-01", "forces": forces}
    form = mission_of(problem).form
    function = ca.Function("rates", [form.y, form.u, form.authority, form.constants], [form.rates])
    used = {function.instruction_id(k) for k in range(function.n_instructions())}
    assert ca.OP_EXP in used and used.isdisjoint(
        {ca.OP_FABS, ca.OP_SIGN, ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO}
    )
