"""Slow transfers in low orbit, where oblateness swings the elements by many revolutions' progress."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from transfers import MU, circle, transfer

import extremal
from extremal.studies.campaign.audit import audit

RADIUS, J2 = 6378137.0, 1.0826267e-3
OBLATE = {"forces": {"zonal_degree": 2}}
SHADED = {"epoch": "2028-03-01", "forces": {"zonal_degree": 2, "eclipse": True}}


def first_crossing(start, newtons, size):
    """When thrust along the velocity first brings the osculating semi-major axis to `size`."""

    def rates(t, y):
        r, v, far = y[:3], y[3:], np.linalg.norm(y[:3])
        flattening = 1.5 * J2 * (RADIUS / far) ** 2 * (np.array([1, 1, 3]) - 5 * (r[2] / far) ** 2)
        push = newtons / (1000 - newtons * t / (2000 * 9.80665))
        return [*v, *(push * v / np.linalg.norm(v) - MU * r / far**3 * (1 + flattening))]

    def beyond(_, y):
        return 1 / size + y[3:] @ y[3:] / MU - 2 / np.linalg.norm(y[:3])

    beyond.terminal = True
    return solve_ivp(rates, (0, 1e7), start, "DOP853", events=beyond, rtol=1e-11, max_step=100).t[-1]


@pytest.mark.parametrize("km", [6930, 6941, 6952])
def test_a_size_alone_is_reached_on_the_first_swing_that_passes_it(km):
    result = extremal.solve(transfer(circle(6878, 45), {"a": f"{km} km"}, "0.2 N", **OBLATE))
    assert result.status == "verified", result.message
    start = result.sample(0.0)
    tangential = first_crossing(np.append(start.position, start.velocity), 0.2, km * 1e3)
    assert 0.99 * tangential < result.duration < 1.00001 * tangential


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "target", "thrust", "more"),
    [
        pytest.param(circle(6728, 53), circle(6928, 53), "0.27 N", SHADED, id="twice the estimated time"),
        pytest.param(circle(6878, 97.4), circle(7078, 98.2), "0.1 N", SHADED, id="sun-synchronous"),
        pytest.param(circle(6878, 45), {"a": "6978 km"}, "0.1 N", SHADED, id="a swing that falls short"),
        pytest.param(
            circle(6878, 45), {"a": "6978 km"}, "0.1 N", OBLATE | {"duration": "12 d"}, id="in time"
        ),
    ],
)
def test_low_orbit_raising(start, target, thrust, more):
    problem = transfer(start, target, thrust, **more)
    result = extremal.solve(problem)
    assert result.status == "verified", result.message
    assert not audit(problem, result.table())
