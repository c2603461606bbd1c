"""Each check passes on a true solution and fails on one spoiled in the way that it is there to catch."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from transfers import circle, transfer

import extremal
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.multirev.spiral import part_of
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.verify import first_order
from extremal.models.catalogue import mission_of
from extremal.models.core.controls import Direction
from extremal.models.core.mayer import MayerProblem
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Conditions, PathConstraint, Phase, Variable, one_phase
from extremal.results.verification import checked
from extremal.transcription.radau.solution import DirectSolution


def failures(leg):
    return {check.name for check in checked(leg, Monitor()).checks if not check.passed}


def with_arc(leg, **changes):
    return replace(leg, extremal=Extremal([replace(leg.extremal.only, **changes)]))


def with_direct(leg, **changes):
    return replace(leg, direct=DirectSolution([replace(leg.direct.only, **changes)]))


def restated(leg, mission):
    """The same numbers, held against another mission."""
    return with_arc(with_direct(replace(leg, mission=mission), form=mission.form), flow=Flow(mission.form))


def changed(leg, **changes):
    return restated(leg, replace(leg.mission, ocp=leg.mission.ocp.with_phase(**changes)))


def ending(leg, conditions):
    return restated(leg, replace(leg.mission, ocp=leg.mission.ocp.with_arrival(conditions=conditions)))


def shot_again(leg):
    return shoot(Iterate([part_of(leg.extremal.only)]), Monitor()).extremal


def test_true_solutions_pass_every_check(quick, mars):
    names = {check.name for result in (quick, mars) for check in result.checks if check.passed}
    assert quick.status == mars.status == "verified"
    assert names == {
        *("flight", "ends", "joins", "control law", "switching", "transversality", "arrival sign"),
        *(
            "hamiltonian",
            "collocated control law",
            "agreement",
            "limit: altitude",
            "first arrival",
            "second order",
        ),
    }


def test_flight_fails_when_the_models_equations_are_wrong(quick):
    leg = quick._legs[0]
    rates = leg.mission.form.phase.rates * ca.DM([1, 1, 1, 1.001, 1, 1, 1])
    wrong = changed(leg, rates=rates)
    consistent = shot_again(wrong)
    assert failures(replace(wrong, extremal=consistent, direct=None)) == {"flight"}


def test_ends_and_flight_fail_for_a_target_that_is_a_hundred_metres_off(quick):
    problem = {**quick.problem, "target": quick.problem["target"] | {"a": "42165.1 km"}}
    assert {"ends", "flight"} <= failures(restated(quick._legs[0], mission_of(problem)))


def test_joins_fail_when_a_segment_is_moved(quick):
    leg = quick._legs[0]
    nodes = leg.path.nodes.copy()
    nodes[7, 1] += 1e-8
    assert "joins" in failures(with_arc(leg, nodes=nodes))


@pytest.mark.parametrize(
    "spoil", [lambda u: -u, lambda u: 0.99 * u, lambda u: 1.01 * u, lambda u: np.roll(u, 3, axis=0)]
)
def test_control_law_fails_for_thrust_reversed_weak_strong_or_late(quick, spoil):
    leg = quick._legs[0]
    samples = leg.rows.samples
    assert not first_order.control_law(
        leg.mission.form, samples._replace(controls=spoil(samples.controls))
    ).passed


def test_switching_and_control_law_fail_for_a_burn_that_ends_late(mars):
    leg = mars._legs[0]
    z, flags = leg.rows.scaled
    late = np.maximum(flags, np.roll(flags, 3, axis=0))
    assert not first_order.switching(leg.path, z, late).passed
    assert not first_order.control_law(leg.mission.form, leg.path.unscaled(z, late)).passed


def test_transversality_fails_for_an_extremal_held_at_the_wrong_arrival(quick):
    leg = quick._legs[0]
    form = leg.mission.form
    pinned = Conditions([*form.end.equalities, form.phase.fast_angle - leg.path.final_state[5] - 0.01])
    held = shot_again(ending(leg, pinned))
    assert failures(with_arc(replace(leg, extremal=held, direct=None), flow=leg.path.flow)) == {
        "transversality"
    }


def test_transversality_fails_for_an_inequality_that_pulls_the_wrong_way(quick):
    leg = quick._legs[0]
    size, *rest = leg.mission.form.end.equalities
    assert not failures(ending(leg, Conditions(rest, [-size])))
    assert failures(ending(leg, Conditions(rest, [size]))) == {"transversality"}


@pytest.mark.parametrize(("end", "costate", "earliest"), [(1.0, 1.0, True), (3.0, -1.0, False)])
def test_arrival_sign_tells_the_earliest_arrival_from_the_latest(end, costate, earliest):
    """With the rate u + 1 - t and |u| <= 1, the place 1.5 is within reach only from t = 1 to t = 3."""
    x, u, t = map(ca.SX.sym, "xut")
    phase = Phase(Variable(t), [Variable(x)], u + 1 - t, [Direction(u)])
    problem = MayerProblem(one_phase(phase, Conditions([x]), Conditions([x - 1.5]), t))
    # At full thrust x = 2 t - t^2 / 2, which is 1.5 at t = 1 and again at t = 3.
    nodes = np.array([[0.0, 0.0, 1.0, -2.0]])
    path = Extremal([Arc(Flow(problem.only), np.array([0, end]), nodes, np.ones(4))])
    assert first_order.ends(problem, path).passed
    sign = first_order.transversality(path)[1]
    assert (sign.passed, sign.value) == (earliest, pytest.approx(-costate))


def test_hamiltonian_fails_when_the_costate_of_time_is_off(quick):
    leg = quick._legs[0]
    samples = leg.rows.samples
    costates = samples.costates * np.where(np.arange(8) == leg.mission.form.time_index, 1 + 1e-5, 1)
    assert not first_order.hamiltonian(leg.mission.form, samples._replace(costates=costates)).passed


def test_agreement_fails_for_a_direct_cost_that_is_off(quick):
    leg = quick._legs[0]
    states = leg.direct.only.states.copy()
    states[..., leg.mission.form.time_index] += 0.01 * leg.cost
    assert failures(with_direct(leg, states=states)) == {"agreement"}


def test_collocated_law_fails_for_costates_of_the_wrong_sign(quick):
    leg = quick._legs[0]
    assert failures(with_direct(leg, costates=-leg.direct.only.costates)) == {"collocated control law"}


def test_a_limit_broken_only_between_the_rows_is_found(quick):
    leg = quick._legs[0]
    form, grid = leg.mission.form, leg.rows.grid
    middle = leg.path.sample(np.array([(grid[400] + grid[401]) / 2])).states[0, 5]
    narrow = 1e-7 - (form.y[5] - middle) ** 2
    assert form.measure(narrow, leg.rows.samples.states).max() < 0
    assert failures(changed(leg, path_constraints=[PathConstraint("narrow", narrow)])) == {"limit: narrow"}


def test_shadow_fails_for_thrust_in_the_dark():
    problem = transfer(circle(20000), circle(26000), "10 N", epoch="2030-03-20", forces={"eclipse": True})
    leg = extremal.solve(problem)._legs[0]
    assert leg.verified
    shadow = leg.mission.form.phase.shadow
    lenient = leg.mission.ocp.with_phase(shadow=replace(shadow, event=shadow.event + 0.01, continued=None))
    leg.mission.__dict__["problem"] = MayerProblem(lenient)
    assert "shadow" in {check.name for check in leg.mission.checks(leg.path) if not check.passed}
