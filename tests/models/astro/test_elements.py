"""Element conversions against a textbook example, hand-made states and rotation matrices."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from extremal.models.astro.elements import (
    cartesian_to_classical,
    cartesian_to_equinoctial,
    classical_to_cartesian,
    equinoctial_to_cartesian,
)
from extremal.models.astro.gauss import Orbit

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
angles = st.floats(0, 2 * np.pi)


def orbits(highest_inclination):
    return st.tuples(
        st.floats(0.5, 50), st.floats(0, 0.95), st.floats(0, highest_inclination), angles, angles, angles
    )


def test_textbook_state():
    # Vallado, "Fundamentals of Astrodynamics and Applications", example 2-5.
    found = cartesian_to_classical(
        398600.4418, [6524.834, 6862.875, 6448.296], [4.901327, 5.533756, -1.976341]
    )
    assert found.a == pytest.approx(36127.343, abs=0.01)
    assert found.e == pytest.approx(0.832853, abs=1e-6)
    assert_allclose(np.degrees(found[2:]), [87.870, 227.898, 53.38, 92.335], atol=0.006)


@seeded
@given(orbits(np.pi))
def test_state_is_the_rotated_perifocal_state(orbit):
    a, e, i, raan, argp, nu = orbit
    turn, p = Rotation.from_euler("ZXZ", [raan, i, argp]), a * (1 - e * e)
    r, v = classical_to_cartesian(2.0, *orbit)
    assert_allclose(r, turn.apply([np.cos(nu), np.sin(nu), 0]) * p / (1 + e * np.cos(nu)), atol=1e-11)
    assert_allclose(v, turn.apply([-np.sin(nu), e + np.cos(nu), 0]) * np.sqrt(2 / p), atol=1e-12)


@seeded
@given(orbits(np.pi))
def test_classical_round_trip_keeps_the_state_on_degenerate_orbits_too(orbit):
    state = classical_to_cartesian(2.0, *orbit)
    assert_allclose(classical_to_cartesian(2.0, *cartesian_to_classical(2.0, *state)), state, atol=1e-9)


@seeded
@given(orbits(3.14))
def test_equinoctial_elements_match_their_definition(orbit):
    a, e, i, raan, argp, nu = orbit
    eccentricity, node = e * np.exp(1j * (raan + argp)), np.tan(i / 2) * np.exp(1j * raan)
    expected = [a * (1 - e * e), eccentricity.real, eccentricity.imag, node.real, node.imag, raan + argp + nu]
    state = classical_to_cartesian(2.0, *orbit)
    found = cartesian_to_equinoctial(2.0, *state)
    assert_allclose(found[:5], expected[:5], rtol=1e-10, atol=1e-9)
    assert abs(np.exp(1j * found[5]) - np.exp(1j * expected[5])) < 1e-10
    assert_allclose(equinoctial_to_cartesian(2.0, *expected), state, atol=1e-10)


@pytest.mark.parametrize(
    ("r", "v", "degrees"),
    [
        ([0, 1, 0], [-1, 0, 0], [0, 0, 0, 90]),
        ([0, 1, 0], [-1.2, 0, 0], [0, 0, 90, 0]),
        ([0, 1, 0], [1, 0, 0], [180, 0, 0, 270]),
        ([0, 0, 1], [0, -1, 0], [90, 90, 0, 90]),
    ],
)
def test_undefined_angles_follow_the_convention(r, v, degrees):
    assert_allclose(np.degrees(cartesian_to_classical(1.0, r, v)[2:]), degrees, atol=1e-12)


def test_leading_axes_are_kept():
    anomalies = np.linspace(0.1, 6, 8).reshape(2, 4)
    r, v = classical_to_cartesian(1.0, 2.0, 0.3, 0.4, 0.5, 0.6, anomalies)
    assert_allclose(cartesian_to_classical(1.0, r, v).true_anomaly, anomalies)
    elements = cartesian_to_equinoctial(1.0, r, v)
    assert elements.shape == (2, 4, 6)
    assert_allclose(equinoctial_to_cartesian(1.0, *np.moveaxis(elements, -1, 0))[0], r)


@seeded
@given(orbits(2.0), angles, st.floats(0, 0.5), st.floats(-3, 3))
def test_a_turned_orbit_is_the_rotated_state(orbit, azimuth, tilt, angle):
    axis = np.array([np.sin(tilt) * np.cos(azimuth), np.sin(tilt) * np.sin(azimuth), np.cos(tilt)])
    position, velocity = classical_to_cartesian(1.0, *orbit)
    symbols = Orbit()
    turn = ca.Function("turn", [symbols.elements], [symbols.rotated(ca.SX(angle), ca.SX(axis))])
    elements = (
        turn(list(cartesian_to_equinoctial(1.0, position, velocity))).full()[:, 0] + angle * np.eye(6)[5]
    )
    expected = Rotation.from_rotvec(angle * axis).apply([position, velocity])
    assert_allclose(equinoctial_to_cartesian(1.0, *elements), expected, atol=1e-9)
