"""The second-order test on both sides of known conjugate points, focal points and folds."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from kernel import mission_for
from transfers import circle, transfer

import extremal
from extremal.indirect.bvp.iterate import ArcIterate, Iterate
from extremal.indirect.bvp.shooting import ROUGH, shoot
from extremal.indirect.multirev.spiral import part_of
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.verify.second_order import SecondVariation, integrated_stms
from extremal.models.core.controls import Box, Unbounded
from extremal.models.core.errors import Cause
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Conditions, Phase, Variable, one_phase
from extremal.results.candidate import Candidate
from extremal.results.optimality import interpolated_looks
from extremal.results.verification import checked
from extremal.strategy.context import Context
from extremal.strategy.optimum import Optimum
from extremal.strategy.plan import STRATEGY
from extremal.transcription.nlp.backends import solver_named

x, y, u, v, p, t = map(ca.SX.sym, "xyuvpt")


def examined(phase, start, end, cost, z, span, active=()):
    """The extremal near the one that starts from `z`, with its checks."""
    mission = mission_for(one_phase(phase, start, end, cost), None)
    whole = Arc(Flow(mission.form), np.array([0.0, span]), np.array([z], float), np.ones(len(z)))
    knots = np.linspace(0, span, 6)
    arc = replace(whole, knots=knots, nodes=whole.scaled(knots[:-1])[0])
    found = checked(
        Candidate(mission, extremal=shoot(Iterate([ArcIterate(arc)], active), Monitor()).extremal), Monitor()
    )
    assert {check.name for check in found.checks if not check.passed} <= {"second order", "first arrival"}
    return found


def strut(length, end, inequalities=(), active=()):
    phase = Phase(Variable(t), [Variable(x)], u, [Unbounded(u)], (u**2 - x**2) / 2)
    ends = Conditions([x]), Conditions([t - length, *end], inequalities)
    return examined(phase, *ends, 0.0, [0, 0, 0, 0, 0, -1], length, active)


@pytest.mark.parametrize(
    ("turns", "negative"), [(0.5, 0), (0.9999, 0), (1.0001, 1), (1.9, 1), (2.1, 2), (9.5, 9)]
)
def test_a_strut_has_a_negative_direction_for_each_multiple_of_pi(turns, negative):
    found = strut(turns * np.pi, [x])
    assert (found.assessment.negative, found.verified) == (negative, not negative)
    assert found.assessment.optimality == (None if negative else "local minimum")
    assert found.assessment.conjugate_point == (pytest.approx(np.pi, abs=1e-3) if negative else None)


@pytest.mark.parametrize(("length", "negative"), [(1.57, 0), (1.572, 1)])
def test_a_free_end_has_its_focal_point_at_half_that(length, negative):
    found = strut(length, [])
    assert (found.assessment.negative, found.assessment.conjugate_point) == (negative, None)
    assert ["focal point" in reason.message for reason in found.reasons] == [True] * negative


def test_an_inequality_with_no_multiplier_proves_nothing():
    assert strut(2.0, [], [x], (True,)).assessment.optimality == "extremal"
    assert strut(1.0, [], [x], (True,)).assessment.optimality == "local minimum"


@pytest.mark.parametrize("angle", [3.1, 3.2])
def test_a_great_circle_is_shortest_up_to_the_antipode(angle):
    phase = Phase(
        Variable(t),
        [Variable(x), Variable(y)],
        ca.vertcat(u / ca.cos(y), v),
        [Unbounded(ca.vertcat(u, v))],
        (u**2 + v**2) / 2,
    )
    ends = Conditions([x, y]), Conditions([x - angle, y, t - 1])
    found = examined(phase, *ends, 0.0, [0, 0, 0, 0, angle, 0, -(angle**2) / 2, -1], 1.0)
    assert found.assessment.conjugate_point == (
        pytest.approx(np.pi / angle, abs=1e-4) if angle > np.pi else None
    )
    assert found.has(Cause.SADDLE) == (angle > np.pi)


@pytest.mark.parametrize(("reward", "negative"), [(0.49, 0), (0.51, 1)])
def test_a_switch_folds_where_moving_it_gains_more_than_it_loses(reward, negative):
    """With u = 1 up to s and then -1, the cost is (1 - 2 reward) (s - 1)^2 - 1."""
    phase = Phase(Variable(t), [Variable(x)], u, [Box(u, -1, 1)], (t - 1) * u)
    found = examined(
        phase, Conditions([x]), Conditions([t - 2]), -reward * x**2 / 2, [0, 0, 0, 0, -1, -1], 2.0
    )
    assert (found.cost, found.assessment.negative) == (pytest.approx(-1), negative)


@pytest.mark.parametrize(("weight", "negative"), [(0.9, 0), (1.1, 1)])
def test_a_free_time_is_varied_too(weight, negative):
    """Reaching x = 1 costs 1 / (2 t). With the end cost, the second derivative at t = 1 is 1 - weight."""
    phase = Phase(Variable(t), [Variable(x)], u, [Unbounded(u)], u**2 / 2)
    cost = t / 2 - weight * (t - 1) ** 2 / 2
    found = examined(phase, Conditions([x]), Conditions([x - 1]), cost, [0, 0, 0, 1, -0.5, -1], 1.0)
    assert found.assessment.negative == negative


@pytest.mark.parametrize(
    ("cost", "optimality"), [(p**2, "local minimum"), (-(p**2), None), (p**3, "extremal"), (p**4, "extremal")]
)
def test_a_parameter_is_varied_too_and_a_flat_one_is_not_taken_for_a_symmetry(cost, optimality):
    phase = Phase(Variable(t), [Variable(x)], u, [Unbounded(u)], u**2 / 2, [Variable(p)])
    found = examined(
        phase, Conditions([x]), Conditions([x - 1, t - 1]), cost, [0, 0, 0, 0, 1, 0, -0.5, -1], 1.0
    )
    assert found.assessment.optimality == optimality


@pytest.mark.parametrize(
    ("squash", "optimality"), [(0.0, "local minimum"), (-1e-5, "local minimum"), (1e-5, None)]
)
def test_a_symmetry_is_no_obstacle_and_breaking_it_slightly_is_seen(squash, optimality):
    """From the centre of an ellipse to its rim, along the x axis."""
    phase = Phase(
        Variable(t),
        [Variable(x), Variable(y)],
        ca.vertcat(u, v),
        [Unbounded(ca.vertcat(u, v))],
        (u**2 + v**2) / 2,
    )
    ends = Conditions([x, y]), Conditions([x**2 + (1 + squash) * y**2 - 1, t - 1])
    assert examined(phase, *ends, 0.0, [0, 0, 0, 0, 1, 0, -0.5, -1], 1.0).assessment.optimality == optimality


def test_the_solver_leaves_a_straight_strut_for_a_buckled_one():
    problem = {
        "states": [x],
        "rates": [u],
        "controls": extremal.Unbounded(u),
        "start": [0],
        "end": [0],
        "duration": 4,
    }
    result = extremal.solve(
        extremal.Problem(**problem, integrand=(u**2 - x**2) / 2 + x**4 / 4, guess={x: 0, u: 0})
    )
    assert (result.status, result.optimality) == ("verified", "local minimum")
    assert result.details["cost"] < -0.05
    assert ("collocation off a saddle", "succeeded") in [
        (row["name"], row["outcome"]) for row in result.summary["trace"]
    ]


def worst_arrival(leg):
    """The extremal between the leg's arrival and the next best one, with its checks."""
    iterate, found = Iterate([part_of(leg.extremal.only)]), leg
    for _ in range(16):
        final = iterate.only.arc.final_state + 0.3 * np.eye(8)[5]
        iterate = shoot(Iterate([iterate.only.held(final_state=final)]), Monitor(), ROUGH)
        if iterate.extremal.cost < found.cost:
            break
        found = Candidate(leg.mission, leg.direct, iterate.extremal)
    summit = shoot(Iterate([part_of(found.extremal.only)]), Monitor()).extremal
    return checked(Candidate(leg.mission, leg.direct, summit), Monitor())


def test_interpolated_matrices_give_the_curvature_of_a_long_spiral_and_of_its_saddle():
    leg = extremal.solve(transfer(circle(9000), circle(20000, 5) | {"e": 0.3}, "0.45 N"))._legs[0]
    for found, sign in ((leg, 1), (worst_arrival(leg), -1)):
        exact, quick = (
            SecondVariation(found.extremal, Monitor(), stms).curvatures(hold_weak=False).values
            for stms in (integrated_stms, interpolated_looks)
        )
        assert quick == pytest.approx(exact, rel=0.02)
        assert (np.sign(quick[0]), found.verified) == (sign, sign > 0)


def test_the_worst_arrival_between_two_best_is_a_saddle_of_many_revolutions_and_is_left():
    leg = extremal.solve("gto-geo-700mN")._legs[0]
    saddle = worst_arrival(leg)
    assert saddle.cost > leg.cost
    assert [check.name for check in saddle.checks if not check.passed] == ["second order"]
    context = Context(leg.mission, STRATEGY, solver_named("casadi", {}), Monitor())
    assert context.pursue(optimum := Optimum(context, leg.direct, found=[saddle]))
    assert optimum.found[-1].verified and optimum.found[-1].cost < saddle.cost
    assert context.monitor.trace[0].name == "descent off a saddle"
