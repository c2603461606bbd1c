"""Mean orbits and coasts, against another integrator's flight under the zonal field."""

import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy.integrate import solve_ivp

from extremal.models.astro.bodies import BODIES
from extremal.models.astro.elements import cartesian_to_equinoctial, classical_to_cartesian
from extremal.models.astro.ends.coasting import coast
from extremal.models.astro.ends.mean_elements import to_mean, to_osculating
from extremal.models.astro.forces.gravity import Zonal

EARTH = BODIES["earth"]
FIELD = Zonal(EARTH.zonal, EARTH.zonal_radius)
ORBITS = [(6900e3, 0, 97, 0), (7000e3, 0.001, 0, 40), (9000e3, 0.2, 34, 200), (24000e3, 0.7, 140, 70)]


def state(a, e, i, argp):
    return classical_to_cartesian(EARTH.mu, a, e, np.radians(i), 1.0, np.radians(argp), 2.0)


def flown(r, v, times):
    def rates(_, y):
        near = y[:3] + 1e-20j * np.eye(3)
        size = np.sqrt(np.sum(near**2, axis=1))
        terms = sum(
            j * (FIELD.radius / size) ** n * Legendre.basis(n)(near[:, 2] / size)
            for n, j in enumerate(FIELD.coefficients, start=2)
        )
        return [*y[3:], *np.imag(EARTH.mu / size * (1 - terms)) * 1e20]

    return solve_ivp(rates, times[[0, -1]], [*r, *v], "DOP853", times, rtol=1e-12, atol=1e-9).y.T


@pytest.mark.parametrize("orbit", ORBITS)
def test_mean_elements_are_the_average_in_time_and_hardly_oscillate(orbit):
    times = np.linspace(0, 2 * np.pi * np.sqrt(orbit[0] ** 3 / EARTH.mu), 801)
    r, v = np.hsplit(flown(*to_osculating(EARTH.mu, FIELD, *state(*orbit)), times), 2)
    true, mean = (
        cartesian_to_equinoctial(EARTH.mu, *one)[:, :5] / [orbit[0], 1, 1, 1, 1]
        for one in ((r, v), to_mean(EARTH.mu, FIELD, r, v))
    )
    wiggle = [np.abs(x - np.linspace(x[0], x[-1], len(x))).max() for x in (true, mean)]
    assert wiggle[0] > 3e-4 and wiggle[1] < wiggle[0] / 50
    assert np.abs(np.trapezoid(true - mean, axis=0) / 800).max() < wiggle[0] / 100
    sizes = orbit[0] * mean[:, 0] / (1 - mean[:, 1] ** 2 - mean[:, 2] ** 2)
    assert np.abs(sizes - orbit[0]).max() < 0.5


@pytest.mark.parametrize("orbit", ORBITS)
@pytest.mark.parametrize("seconds", [30_000.0, -7.0])
def test_a_coast_ends_where_newtons_law_does(orbit, seconds):
    r, v = state(*orbit)
    found = coast(EARTH.mu, [FIELD], r, v, 0.0, seconds, "start")
    assert found.times[-1] == pytest.approx(seconds, abs=1e-9)
    assert found.positions[-1] == pytest.approx(flown(r, v, np.array([0, seconds]))[-1, :3], abs=0.05)
