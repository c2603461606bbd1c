"""Both integrators against closed forms, and what happens where the fast one cannot be had."""

import sys

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

from extremal.indirect.integrate.cvodes import Cvodes
from extremal.indirect.integrate.ode import Ode
from extremal.indirect.integrate.picard import Picard
from extremal.indirect.integrate.select import integrator
from extremal.models.core.errors import Failure, Stopped
from extremal.models.core.monitor import Monitor

NOTHING = ca.SX(0, 1)
X, FLAG = ca.SX.sym("x", 2), ca.SX.sym("flag")
both = pytest.mark.parametrize("make", [Picard, Cvodes])


def fly(flyer, start, span, grid=(), constants=(), monitor=None):
    given = np.array([start], float), np.array([span], float), np.array(constants, float)
    return flyer.run(*given, monitor or Monitor(), [np.array(grid, float)])[0]


def places(propagation):
    return [crossing.at for crossing in propagation.crossings[1:]]


@both
def test_switches_are_located_exactly(make):
    """x'' = -sign(x) from rest at 1/2 crosses zero at 1, 3, 5 and so on, and has the period 4."""
    ode = Ode(X, NOTHING, ca.vertcat(X[1], 1 - 2 * FLAG), X[0], FLAG, stride=1.5)
    flown = fly(make(ode, 1e-14), [0.5, 0], 8, [0.5, 2])
    assert places(flown) == pytest.approx([1, 3, 5, 7], abs=1e-10)
    assert np.vstack([flown.samples, flown.end]) == pytest.approx(
        np.array([[0.375, -0.5], [-0.5, 0], [0.5, 0]]), abs=1e-9
    )


@both
def test_a_ball_bounces(make):
    """It lands after 1, and each flight is then half as long as the last. The jump lifts it off the floor."""
    jump = ca.vertcat(X[0], ca.fabs(X[1]) * (1 - FLAG / 2))
    flown = fly(make(Ode(X, NOTHING, ca.vertcat(X[1], -1), X[0], FLAG, {0: jump}), 1e-14), [0.5, 0], 2.6)
    assert places(flown)[::2] == pytest.approx([1, 2, 2.5], abs=1e-9)


@pytest.mark.parametrize("e", [0.0, 0.7, 0.99])
def test_kepler_s_equation_holds_within_the_steps_and_after_many_orbits(e):
    state = ca.SX.sym("state", 4)
    ode = Ode(state, NOTHING, ca.vertcat(state[2:], -state[:2] * ca.sumsqr(state[:2]) ** -1.5), stride=np.pi)
    times = np.sort(np.random.default_rng(0).uniform(0, 40 * np.pi, 50))
    flown = fly(Picard(ode, 1e-15), [-1 - e, 0, 0, -np.sqrt((1 - e) / (1 + e))], times[-1], times)
    anomalies = np.array(
        [brentq(lambda a, t=t: a - e * np.sin(a) - t - np.pi, 0, 200, xtol=1e-14) for t in times]
    )
    wanted = np.column_stack([np.cos(anomalies) - e, np.sqrt(1 - e**2) * np.sin(anomalies)])
    assert flown.samples[:, :2] == pytest.approx(wanted, abs=2e-12 / (1 - e))


@pytest.mark.parametrize("depth", [1e-3, 1e-9, -1e-9])
def test_a_pair_of_roots_is_found_however_close_they_are(depth):
    symbol = ca.SX.sym("depth")
    ode = Ode(X, symbol, ca.vertcat(1, FLAG), ca.cos(X[0] - 1.234) - 1 + symbol, FLAG)
    flown = fly(Picard(ode, 1e-15), [0, 0], 3, constants=[depth])
    assert flown.end[1] == pytest.approx(2 * np.arccos(min(1, 1 - depth)), rel=1e-5)
    assert len(places(flown)) == 2 * (depth > 0)


@pytest.mark.parametrize("seed", range(5))
def test_a_jump_or_a_corner_that_is_no_event_is_still_resolved(seed):
    at = np.random.default_rng(seed).uniform(0, 1)
    ode = Ode(X, NOTHING, ca.vertcat(1, ca.sign(X[0]) + ca.fabs(X[0] - 1)))
    wanted = 3 - 2 * at + ((1 + at) ** 2 + (2 - at) ** 2) / 2
    assert fly(Picard(ode, 1e-15), [-at, 0], 3).end[1] == pytest.approx(wanted, abs=1e-10)


@both
def test_whole_periods_are_given_back(make):
    ode = Ode(X, NOTHING, ca.vertcat(1, ca.cos(X[0])), stride=np.pi, periods={0: ca.SX(2 * np.pi)})
    flown, angles = fly(make(ode, 1e-14), [100, np.sin(100)], 50, [0, 7, 31]), np.array([100, 107, 131, 150])
    assert np.vstack([flown.samples, flown.end]) == pytest.approx(
        np.column_stack([angles, np.sin(angles)]), abs=1e-10
    )


@both
@pytest.mark.parametrize(
    "ode",
    [
        Ode(X, NOTHING, X**2),
        Ode(X, NOTHING, -ca.sqrt(X) - 1),
        Ode(X, NOTHING, ca.vertcat(1 - 2 * FLAG, 0), X[0], FLAG),
    ],
    ids=["blows up", "leaves its domain", "chatters"],
)
def test_what_has_no_solution_fails(make, ode):
    with pytest.raises(Failure):
        fly(make(ode, 1e-14), [1, 1], 3)


def test_a_long_flight_can_be_stopped():
    (monitor := Monitor()).interrupt()
    with pytest.raises(Stopped):
        fly(Picard(Ode(X, NOTHING, ca.vertcat(X[1], -X[0]), stride=1), 1e-15), [1, 0], 1e12, monitor=monitor)


def test_an_operation_with_no_machine_code_falls_back_with_its_name():
    flown = fly(
        integrator(Ode(X, NOTHING, ca.erfinv(ca.erf(X))), 1e-13), [0.1, 0.2], 1, monitor=(m := Monitor())
    )
    assert flown.end == pytest.approx(np.e * np.array([0.1, 0.2]))
    assert m.integrator == "cvodes" and "'erfinv'" in m.warnings[0]


def test_a_missing_compiler_falls_back_with_the_cause(monkeypatch):
    monkeypatch.setitem(sys.modules, "extremal.indirect.integrate.picard", None)
    assert fly(integrator(Ode(X, NOTHING, X), 1e-13), [1, 0], 1, monitor=(m := Monitor())).end[
        0
    ] == pytest.approx(np.e)
    assert m.integrator == "cvodes" and "llvmlite cannot be loaded" in m.warnings[0]


def test_round_off_in_the_rates_does_not_stall_the_steps():
    """At 1e8 an angle is known to 1e-8, and so is its cosine."""
    flown = fly(Picard(Ode(X, NOTHING, ca.vertcat(1e-8, ca.cos(1e8 * X[0]))), 1e-15), [1, np.sin(1e8)], 20)
    assert flown.end[1] == pytest.approx(np.sin(1e8 + 20), abs=1e-6)
