"""The verdict of a flat optimum, and the plans that it must refuse."""

import json
from dataclasses import replace

import numpy as np
import pytest
from transfers import MU, circle, transfer

import extremal
from extremal.models.catalogue import mission_of
from extremal.models.core.monitor import Monitor
from extremal.results.candidate import Candidate
from extremal.results.verification import checked
from extremal.transcription.linearised.solve import Iterate, Linearised
from extremal.transcription.linearised.step import Model
from extremal.transcription.linearised.step import flat as flat_model

TRIM = transfer(circle(7000, 50), circle(7010, 50), "2 N", duration="8 h")


@pytest.fixture(scope="module")
def flat():
    """Any pair of opposite burns will do, on any revolution."""
    return extremal.solve(TRIM)


def failed(candidate):
    return [check.name for check in candidate.checks if not check.passed]


def test_a_flat_optimum_is_a_near_minimum_within_its_gap_of_hohmann(flat):
    low, high = 7000e3, 7010e3
    hohmann = np.sqrt(MU / low) * (np.sqrt(2 * high / (low + high)) - 1)
    hohmann += np.sqrt(MU / high) * (1 - np.sqrt(2 * low / (low + high)))
    assert (flat.status, flat.optimality) == ("verified", "near minimum")
    assert 0 <= flat.summary["gap"] <= 1e-4 and "near minimum" in flat.message
    assert hohmann * (1 - 1e-9) < flat.delta_v < hohmann * (1 + flat.summary["gap"] + 1e-6)


def test_verify_repeats_it_from_the_folder(flat, tmp_path):
    flat.save(tmp_path)
    again = extremal.verify(tmp_path)
    assert (again.status, again.optimality) == ("verified", "near minimum")
    assert again.summary["gap"] == pytest.approx(flat.summary["gap"], abs=1e-9)


def test_a_near_minimum_does_not_support_a_claim_to_be_a_local_one(flat, tmp_path):
    flat.save(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps(flat.summary | {"optimality": "local minimum"}))
    assert "do not support" in extremal.verify(tmp_path).message


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [("conditions", lambda old: 1.01 * old, "gap"), ("throttle", lambda old: 0.999 * old, "flight")],
)
def test_a_changed_folder_does_not_hold(name, change, fault, flat, tmp_path):
    flat.save(tmp_path)
    stages = dict(np.load(tmp_path / "stages.npz"))
    np.savez(tmp_path / "stages.npz", **stages | {(key := f"leg0.plan.{name}"): change(stages[key])})
    again = extremal.verify(tmp_path)
    assert again.status == "failed" and fault in again.message


def test_a_plan_that_is_a_thousandth_too_dear_is_refused(flat):
    """Its thrust is turned out of the plane, to each side in turn, and its burns are lengthened to match."""
    (leg,) = flat._legs
    plan, angle = leg.direct, np.sqrt(2e-3)
    method, schedule = Linearised(plan.form, Monitor(), plan.span), plan.flight.schedule
    schedule = schedule.split(np.full(len(schedule), 2))
    sides = np.outer((-1.0) ** np.arange(len(schedule)), [0, 0, np.sin(angle)])
    tilted = replace(schedule, direction=np.cos(angle) * schedule.direction + sides)
    tilted = replace(tilted, direction=tilted.direction / np.linalg.norm(tilted.direction, axis=1)[:, None])
    dear = method.plan(Iterate(method._linearise(tilted, plan.linearisation.moved()), plan.multipliers))
    assert dear.cost / plan.cost - 1 == pytest.approx(1e-3, rel=0.2)
    candidate = checked(Candidate(leg.mission, dear), Monitor())
    assert candidate.flies and not candidate.verified and failed(candidate) == ["gap"]
    assert candidate.gap >= dear.cost / plan.cost - 1 - 1e-6


def test_a_plan_that_misses_its_target_is_refused(flat, tmp_path):
    flat.save(tmp_path)
    problem = tmp_path / "problem.toml"
    problem.write_text(problem.read_text().replace("7010 km", "7010.01 km"))
    again = extremal.verify(tmp_path)
    assert again.status == "failed" and {"flight", "ends"} <= {
        check["name"] for check in again.summary["checks"] if not check["passed"]
    }


def test_a_saddle_is_refused_though_it_has_no_gap():
    """The target's line of apsides is free. Reversing it is the dearest way there, at twice the cost."""
    start, target = circle(7000) | {"e": 0.001, "argp": "0 deg"}, circle(7000) | {"e": 0.003}
    reversing = extremal.solve(transfer(start, target | {"argp": "180 deg"}, "20 N", duration="5 h"))
    mission, path = (
        mission_of(free := transfer(start, target, "20 N", duration="5 h")),
        reversing._legs[0].path,
    )
    method = Linearised(mission.form, Monitor(), path.span)
    linear = method.start(path).linear
    step = Model(linear, linear.fitted(), flat_model(linear), 1e-3, 1e-9 * linear.cost).convex()
    iterate = method._refined(Iterate(linear, step.multipliers), 1e-6 * linear.cost)
    candidate = checked(Candidate(mission, method.plan(iterate)), Monitor())
    assert failed(candidate) == ["negative curvature"] and not candidate.verified
    assert "saddle" in candidate.reasons[0].message
    assert extremal.solve(free, start_from=reversing).delta_v == pytest.approx(
        reversing.delta_v / 2, rel=0.02
    )
