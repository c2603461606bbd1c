"""Phases, point conditions and arcs against closed forms, from collocation to the stored stages."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from kernel import best_of, line, mission_for

from extremal.files.stages import pack, unpack
from extremal.indirect.bvp.equations import Equations
from extremal.indirect.bvp.iterate import ArcIterate, Iterate
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.pmp.interior import Interior
from extremal.models.core.controls import Box, Unbounded
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import (
    Conditions,
    Endpoint,
    Ocp,
    PathConstraint,
    Phase,
    PointCondition,
    Side,
    Variable,
    one_phase,
)
from extremal.results.candidate import Candidate
from extremal.results.verification import checked

START, ARRIVAL = [Endpoint(0, Side.START)], [Endpoint(1, Side.END)]
JUNCTION = [Endpoint(0, Side.END), Endpoint(1, Side.START)]
# The second phase's gain, the jump's factor, the distance to go and the time for it.
GAIN, FACTOR, DISTANCE, END = 2.0, 0.5, 3.5, 2.0


def failures(candidate):
    return {check.name for check in checked(candidate, Monitor()).checks if not check.passed}


def staged(condition, factor=FACTOR):
    """x' = u and then z' = GAIN v, with z = factor x at the junction, for the least integral of u^2 / 2.

    The second phase also has a clock of its own, so that the phases differ in size.
    """
    x, u, t, z, clock, v, later = map(ca.SX.sym, ("x", "u", "t", "z", "clock", "v", "later"))
    first = Phase(Variable(t), [Variable(x)], u, [Unbounded(u)], u**2 / 2)
    second = Phase(
        Variable(later, 2.0),
        [Variable(z, 3.0), Variable(clock)],
        ca.vertcat(GAIN * v, 1),
        [Unbounded(v)],
        v**2 / 2,
    )
    points = [
        PointCondition(START, Conditions([x, t])),
        PointCondition(JUNCTION, Conditions([z - factor * x, later - t, clock, condition(x, t)])),
        PointCondition(ARRIVAL, Conditions([z - DISTANCE, later - END])),
    ]
    return mission_for(
        Ocp([first, second], points), line([0, 0, 0], [1, 1, 0]), line([1, 0, 1, 0], [3, 1, 2, 0])
    )


@pytest.fixture(scope="module")
def free_junction():
    return best_of(staged(lambda x, t: x - 1))


def junction_costates(solution):
    first, second = solution.phases
    return first.ends().costates[1, 0], second.ends().costates[0, 0]


@pytest.mark.parametrize("stage", ["direct", "extremal"])
def test_a_free_junction_time_and_the_costates_jump(free_junction, stage):
    """With x = 1 at the junction, the cost is 1 / (2 t) + d^2 / (2 (END - t)) for d = the rest over GAIN."""
    rest, solution = (DISTANCE - FACTOR) / GAIN, getattr(free_junction, stage)
    time, close = END / (1 + rest), 1e-9 if stage == "extremal" else 1e-5
    assert free_junction.verified and free_junction.assessment.optimality == "local minimum"
    assert solution.phases[0].span == pytest.approx(time, rel=close)
    assert solution.cost == pytest.approx((1 + rest) ** 2 / (2 * END), rel=close)
    assert junction_costates(solution) == pytest.approx((1 / time, 1 / (GAIN * time)), rel=close)


@pytest.mark.parametrize("nlp", ["casadi", "pyomo"])
def test_a_jump_in_the_state_scales_the_costate(nlp):
    best = best_of(staged(lambda x, t: t - 0.5), nlp)
    after = DISTANCE / (FACTOR**2 * 0.5 + GAIN**2 * (END - 0.5))
    assert best.verified
    assert junction_costates(best.extremal) == pytest.approx((FACTOR * after, after), rel=1e-9)


def test_the_collocated_phases_fly_alone():
    best = best_of(staged(lambda x, t: x - 1), direct_only=True)
    assert best.passed and best.extremal is None


def test_the_jacobian_of_several_arcs_matches_differences(free_junction):
    iterate = Iterate([ArcIterate(arc).held(1.0, 0.3) for arc in free_junction.extremal.arcs])
    equations = Equations(iterate, Monitor())
    step = 1e-6 * np.random.default_rng(0).normal(size=len(equations.start))
    change = equations.residual(equations.start + step) - equations.residual(equations.start - step)
    assert 2 * equations.jacobian(equations.start) @ step == pytest.approx(change, abs=1e-11)


def held_against(extremal, mission):
    arcs = [replace(arc, flow=Flow(mission.problem.phases[arc.form.index])) for arc in extremal.arcs]
    return Candidate(mission, extremal=Extremal(arcs))


def test_a_junction_at_the_wrong_time_fails_transversality_alone(free_junction):
    """It is the extremal of another problem, and meets every condition of this one but continuity of H."""
    fixed = best_of(staged(lambda x, t: ca.vertcat(x - 1, t - 0.7)))
    assert fixed.verified and fixed.extremal.arcs[0].final_state[0] == pytest.approx(1)
    assert failures(held_against(fixed.extremal, free_junction.mission)) == {"transversality"}


def test_a_wrong_jump_in_the_state_fails_the_ends(free_junction):
    other = staged(lambda x, t: x - 1, factor=FACTOR + 1e-7)
    assert failures(held_against(free_junction.extremal, other)) == {"ends"}


def test_every_phase_is_stored_and_checked_again(free_junction):
    arrays = pack([free_junction])
    (opened,) = unpack(free_junction.mission, arrays)
    assert checked(opened, Monitor()).verified
    assert (opened.direct.cost, opened.cost) == (free_junction.direct.cost, free_junction.cost)
    with pytest.raises(ValueError, match="do not fit"):
        unpack(free_junction.mission, {name: a for name, a in arrays.items() if ".indirect1." not in name})


def test_bang_bang_control_through_two_phases():
    """A push of 1 up to x = 1/2 gives a speed of 1. A push of 2 then peaks at sqrt(3.5), and stops at 2."""
    (x, v, u, t), after = map(ca.SX.sym, "xvut"), ca.SX.sym("after", 3)
    phases = [
        Phase(Variable(t), [Variable(x), Variable(v)], ca.vertcat(v, u), [Box(u, -b, b)]) for b in (1, 2)
    ]
    both = [JUNCTION[0], JUNCTION[1]._replace(symbols=after)]
    points = [
        PointCondition(START, Conditions([x, v, t])),
        PointCondition(both, Conditions([after - ca.vertcat(x, v, t), x - 0.5])),
        PointCondition(ARRIVAL, Conditions([x - 2, v]), t),
    ]
    best = best_of(
        mission_for(Ocp(phases, points), line([0, 0, 0], [0.5, 1, 1]), line([0.5, 1, 1], [2, 0, 2]))
    )
    assert best.verified
    assert best.cost == pytest.approx(0.5 + np.sqrt(3.5), rel=1e-9)
    assert [len(arc.switches()) for arc in best.extremal.arcs] == [0, 1]


def test_a_periodic_condition_sees_both_ends_of_one_phase():
    """Tracking cos t with x' = u gives x'' = x - cos t, whose periodic solution is half of cos t."""
    (x, u, t), first = map(ca.SX.sym, "xut"), ca.SX.sym("first", 2)
    phase = Phase(Variable(t, 6.0), [Variable(x)], u, [Unbounded(u)], (u**2 + (x - ca.cos(t)) ** 2) / 2)
    ends = [Endpoint(0, Side.START, first), Endpoint(0, Side.END)]
    period = PointCondition(ends, Conditions([x - first[0], first[1], t - 2 * np.pi]))
    best = best_of(mission_for(Ocp([phase], [period]), line([0, 0, 0], [0, 6, 0], 6.0)))
    assert best.verified
    assert (best.cost, best.path.first_state[0]) == pytest.approx((np.pi / 4, 0.5), rel=1e-9)


def touching(height):
    """Bryson and Denham's problem, from its unconstrained solution with a knot where x is greatest."""
    x, v, u, t = map(ca.SX.sym, "xvut")
    bound = [PathConstraint("height", x - height)]
    phase = Phase(
        Variable(t), [Variable(x), Variable(v)], ca.vertcat(v, u), [Unbounded(u)], u**2 / 2, (), bound
    )
    mission = mission_for(one_phase(phase, Conditions([x, v - 1]), Conditions([x, v + 1, t - 1])), None)
    nodes = np.array([[0, 1, 0, 0, 0, -2, -2, -1], [0.25, 0, 0.5, 1, 0, -2, -2, -1]])
    arc = Arc(
        Flow(mission.form),
        np.array([0, 0.5, 1]),
        nodes,
        np.ones(8),
        interior=Interior.of(np.array([0]), (0,)),
    )
    return mission, shoot(Iterate([ArcIterate(arc)], (False, False)), Monitor())


def test_the_costate_jumps_at_a_touch_point():
    """For a height h from 1/6 to 1/4 (Bryson and Ho, "Applied Optimal Control")."""
    mission, iterate = touching(0.2)
    arc, depth = iterate.only.arc, 1 - 4 * 0.2
    assert iterate.extremal.cost == pytest.approx(2 + 6 * depth**2, rel=1e-9)
    assert arc.nodes[:, 4] == pytest.approx((-24 * depth, 24 * depth))
    (opened,) = unpack(mission, pack([Candidate(mission, extremal=iterate.extremal)]))
    assert checked(opened, Monitor()).verified
    assert opened.path.sample(np.array([0.25, 0.5, 0.75])).states[:, 2] == pytest.approx([0.25, 0.5, 0.75])
    assert failures(Candidate(mission, extremal=Extremal([replace(arc, interior=None)]))) == {"joins"}


def test_a_touch_point_that_pulls_the_wrong_way_is_dropped():
    _, iterate = touching(0.3)
    assert (iterate.only.arc.interior.held.tolist(), iterate.extremal.cost) == ([False], pytest.approx(2))


def test_the_jacobian_with_a_touch_point_matches_differences():
    equations = Equations(touching(0.2)[1].held(1.0, 0.3), Monitor())
    step = 1e-6 * np.random.default_rng(0).normal(size=len(equations.start))
    change = equations.residual(equations.start + step) - equations.residual(equations.start - step)
    assert 2 * equations.jacobian(equations.start) @ step == pytest.approx(change, abs=1e-11)
