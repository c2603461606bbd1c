"""Forces and the shadow against closed forms, integration and exact arithmetic."""

from decimal import Decimal, localcontext

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from extremal.models.astro.bodies import BODIES
from extremal.models.astro.elements import cartesian_to_classical, classical_to_cartesian
from extremal.models.astro.forces.gravity import third_body_acceleration, zonal_acceleration, zonal_potential
from extremal.models.astro.forces.shadow import shadow_event

EARTH, SUN = BODIES["earth"], BODIES["sun"]
AU = 1.495978707e11
R = ca.SX.sym("r", 3)
MARGIN = shadow_event(R, [AU, 0, 0], EARTH.radius, SUN.radius)


def numeric(expression):
    function = ca.Function("f", [R], [expression])
    return lambda r: np.array(function(r)).squeeze()


def on_circle(radius, angle_from_midnight):
    return radius * np.array([-np.cos(angle_from_midnight), np.sin(angle_from_midnight), 0])


@pytest.mark.parametrize("count", range(4))
def test_acceleration_is_minus_the_gradient_of_the_potential(count):
    rng = np.random.default_rng(count)
    arguments = (R, Rotation.random(None, rng).apply([0, 0, 1]), 1.7, 0.9, [0.3, -0.2, 0.1][:count])
    acceleration = numeric(zonal_acceleration(*arguments))
    gradient = numeric(ca.gradient(zonal_potential(*arguments), R))
    for r in 2 * rng.normal(size=(20, 3)):
        assert_allclose(acceleration(r), -gradient(r), rtol=1e-10, atol=1e-15)


def test_acceleration_on_the_equator_and_over_the_pole():
    j2, j3, j4 = 0.3, -0.2, 0.1
    acceleration = numeric(zonal_acceleration(R, [0, 0, 1], 1.0, 1.0, [j2, j3, j4]))
    assert_allclose(acceleration([1, 0, 0]), [-1.5 * j2 + 15 / 8 * j4, 0, 1.5 * j3], atol=1e-15)
    assert_allclose(acceleration([0, 0, 1]), [0, 0, 3 * j2 + 4 * j3 + 5 * j4], atol=1e-15)


def test_the_node_of_a_sun_synchronous_orbit_follows_the_sun():
    zonal = zonal_acceleration(R, [0, 0, 1], EARTH.mu, EARTH.zonal_radius, EARTH.zonal[:1])
    gravity = numeric(zonal - EARTH.mu * R / ca.norm_2(R) ** 3)
    # Landsat's orbit: 705 km and 98.2 degrees. At 45 degrees from the node the osculating a is the mean one.
    a = EARTH.radius + 699.6e3
    start = np.concatenate(classical_to_cartesian(EARTH.mu, a, 0, np.radians(98.2), 1.0, 0, np.pi / 4))
    time = 10 * 2 * np.pi * np.sqrt(a**3 / EARTH.mu)
    end = solve_ivp(lambda _, y: [*y[3:], *gravity(y[:3])], (0, time), start, "DOP853", rtol=1e-9).y[:, -1]
    drift = (cartesian_to_classical(EARTH.mu, end[:3], end[3:]).raan - 1.0) / time
    first_order = -1.5 * np.sqrt(EARTH.mu / a**3) * EARTH.zonal[0] * (EARTH.radius / a) ** 2
    assert drift == pytest.approx(first_order * np.cos(np.radians(98.2)), rel=3e-3)
    assert np.degrees(drift) * 86400 == pytest.approx(360 / 365.2422, rel=5e-3)


@pytest.mark.parametrize(("radius", "minutes"), [(42_164.17e3, 71.7), (EARTH.radius + 400e3, 36.2)])
def test_longest_eclipse_at_geostationary_height_and_in_low_orbit(radius, minutes):
    margin = numeric(MARGIN)
    edge = brentq(lambda angle: margin(on_circle(radius, angle)), 0, np.pi, xtol=1e-14)
    # The penumbra is the cone tangent to both spheres with its apex between them.
    cone = np.arcsin(EARTH.radius / radius) + np.arcsin((SUN.radius + EARTH.radius) / AU)
    assert edge == pytest.approx(cone, abs=1e-12)
    solar_rate = np.sqrt(EARTH.mu / radius**3) - 2 * np.pi / (365.2422 * 86400)
    assert 2 * edge / solar_rate / 60 == pytest.approx(minutes, abs=0.1)
    slope = (margin(on_circle(radius, edge + 1e-6)) - margin(on_circle(radius, edge - 1e-6))) / 2e-6
    assert slope == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("radius", [1.001 * EARTH.radius, 7 * EARTH.radius, 500 * EARTH.radius])
def test_margin_is_smooth_on_the_axis_and_changes_sign_once(radius):
    margin, curvature = numeric(MARGIN), numeric(ca.hessian(MARGIN, R)[0])
    values = np.array([margin(on_circle(radius, angle)) for angle in np.linspace(0, np.pi, 50)])
    assert values[0] < 0 < values[-1]
    assert np.all(np.diff(values) > 0)
    assert np.isfinite([curvature([radius, 0, 0]), curvature([-radius, 0, 0])]).all()


@pytest.mark.parametrize("distance", [1.0, 1e5, 1e9, 5e10])
def test_tide_keeps_its_digits(distance):
    position, sun = distance * np.array([0.3, -0.5, 0.8]), np.array([1.1e11, 0.9e11, -0.4e11])
    with localcontext(prec=60):
        r, s = (np.array([Decimal(x) for x in vector]) for vector in (position, sun))
        exact = (s - r) / ((s - r) @ (s - r)).sqrt() ** 3 - s / (s @ s).sqrt() ** 3
    assert_allclose(
        numeric(third_body_acceleration(R, sun, SUN.mu))(position), SUN.mu * exact.astype(float), rtol=1e-13
    )


def test_only_analytic_operations_are_used():
    r, other, scale = ca.SX.sym("r"), ca.SX.sym("other", 3), ca.SX.sym("scale")
    position = ca.vertcat(r, 0, 0)
    outputs = [
        zonal_acceleration(position, other, 1, scale, [1e-3, 1e-6, 1e-6]),
        zonal_potential(position, other, 1, scale, [1e-3, 1e-6, 1e-6]),
        shadow_event(position, other, scale, 100),
        third_body_acceleration(position, other, scale),
    ]
    function = ca.Function("f", [r, other, scale], outputs)
    used = {function.instruction_id(n) for n in range(function.n_instructions())}
    allowed = "INPUT OUTPUT CONST ADD SUB MUL DIV NEG INV TWICE SQ SQRT POW CONSTPOW"
    assert used <= {getattr(ca, f"OP_{name}") for name in allowed.split()}


def test_the_continued_shadow_is_the_true_one_above_the_surface_and_finite_below():
    continued = shadow_event(R, [AU, 0, 0], EARTH.radius, SUN.radius, anywhere=True)
    for angle in (0.3, 1.4, 3.0):
        above = on_circle(EARTH.radius + 20e3, angle)
        assert numeric(continued)(above) == pytest.approx(numeric(MARGIN)(above), rel=1e-13)
        for radius in (EARTH.radius, EARTH.radius / 3):
            below = on_circle(radius, angle)
            assert np.isfinite(numeric(ca.vertcat(continued, ca.gradient(continued, R)))(below)).all()
