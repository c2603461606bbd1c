"""The feedback laws' formulas: slopes, efficiencies, weights, and the fall of V."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from guided import MEO, transfer
from hypothesis import given, settings
from hypothesis import strategies as st

from extremal.guidance import flight
from extremal.guidance import mission as guiding
from extremal.guidance.aims import aims_of
from extremal.guidance.laws import q_law
from extremal.guidance.steering import Settings, bound_peak, grid_peak, slope_at
from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import column, compiled, evaluate
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Constants
from extremal.models.core.trajectory import REVOLUTION, around_revolution
from extremal.models.transfer.guess.route import gauss

LONGITUDES = np.linspace(0, REVOLUTION, 1441)
quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def formulas():
    orbit, gradient = Orbit(), ca.SX.sym("gradient", 5)
    slope = ca.sqrt(orbit.p) * slope_at(orbit, gradient, ca.cos(orbit.longitude), ca.sin(orbit.longitude))
    peaks = [ca.sqrt(peak(orbit, gradient)) for peak in (grid_peak, bound_peak)]
    return compiled("formulas", [orbit.elements, gradient], [slope, *peaks])


def orbits(most_eccentric):
    def elements(p, e, apse, tilt, node):
        return np.array([p, e * np.cos(apse), e * np.sin(apse), tilt * np.cos(node), tilt * np.sin(node), 0])

    angle = st.floats(0, REVOLUTION)
    return st.builds(
        elements, st.floats(0.1, 20), st.floats(0, most_eccentric), angle, st.floats(0, 3), angle
    )


gradients = st.lists(st.integers(-100, 100), min_size=5, max_size=5).filter(any).map(np.array)


def slopes_from_gauss(elements, gradient):
    return np.einsum("i,nia->na", gradient, gauss(around_revolution(elements[None], 5, LONGITUDES))[0])


@quick
@given(orbits(0.99), gradients)
def test_the_slope_is_the_gradient_through_gauss_equations(formulas, elements, gradient):
    wanted = slopes_from_gauss(elements, gradient)
    slopes = evaluate(formulas, around_revolution(elements[None], 5, LONGITUDES), gradient)[0]
    assert np.abs(slopes - wanted).max() <= 1e-12 * np.abs(wanted).max()


@settings(quick, max_examples=300)
@given(orbits(0.99), gradients)
def test_the_bound_is_a_bound(formulas, elements, gradient):
    highest = np.linalg.norm(slopes_from_gauss(elements, gradient), axis=1).max()
    assert highest <= evaluate(formulas, elements, gradient)[2][0, 0]


def test_the_bound_as_printed_is_not_one(formulas):
    elements, gradient = np.array([1.0, 0, 0, 2, 0, 0]), np.array([0, 0, 0, 1.0, 0])
    highest = np.linalg.norm(slopes_from_gauss(elements, gradient), axis=1).max()
    printed = np.sqrt((1 + 2**2) / 2)
    assert printed < highest < evaluate(formulas, elements, gradient)[2][0, 0]


@quick
@given(orbits(0.75), gradients)
def test_the_grid_finds_the_greatest_slope(formulas, elements, gradient):
    highest = np.linalg.norm(slopes_from_gauss(elements, gradient), axis=1).max()
    assert 0.965 * highest <= evaluate(formulas, elements, gradient)[1][0, 0] <= highest * (1 + 1e-5)


@pytest.mark.parametrize(
    "target",
    [
        {"a": "20001 km"},
        {"p": "15001 km"},
        {"periapsis_altitude": "3623 km"},
        {"apoapsis_altitude": "23623 km"},
        {"e": 0.6},
        {"i": "31 deg"},
        {"i": "31 deg", "raan": "22 deg"},
    ],
)
def test_the_q_laws_weights_are_the_best_rates_on_the_orbit(target):
    request = guiding.guided_request(transfer(MEO | {"e": 0.5, "raan": "20 deg", "argp": "50 deg"}, target))
    request, orbit, constants = replace(request, min_radius=0.0), Orbit(), Constants()
    (term,) = q_law(request, orbit, aims_of(request, orbit, constants), constants)
    outputs = [column(term.weight), ca.gradient(ca.norm_2(term.error), orbit.elements[:5])]
    function = compiled("term", [orbit.elements, constants.symbols], outputs)
    weight, gradient = evaluate(function, request.start, constants.values)
    best = np.linalg.norm(slopes_from_gauss(request.start, gradient[0]), axis=1).max()
    assert weight[0, 0] ** -0.5 == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("law", ["equinoctial", "aei", "q-law"])
@pytest.mark.parametrize("coast", [None, pytest.param(0.4, marks=slow)])
def test_v_never_rises_in_two_body_flight(law, coast):
    random = np.random.default_rng(5)
    for _ in range(3):
        start, target = (
            {"a": f"{random.uniform(22e3, 40e3)} km", "e": random.uniform(0.1, 0.5), "i": f"{i} deg"}
            for i in random.uniform(10, 50, 2)
        )
        request = guiding.guided_request(transfer(start | {"argp": f"{random.uniform(0, 360)} deg"}, target))
        chosen = Settings(law, coast)
        flown = flight.fly(request, guiding.flight_mission(request, chosen).form, chosen, Monitor())
        assert flown.ending == "reached"
        assert np.diff(flown.lyapunov).max() <= 1e-10 * flown.lyapunov[0]
        assert flown.lyapunov[-1] < 1e-3 * flown.lyapunov[0]
