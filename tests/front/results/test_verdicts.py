"""What a result claims, and the evidence against it that it must not drop."""

import html
import json
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from transfers import circle, transfer

import extremal
from extremal import Box, Problem, Unbounded
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.multirev.spiral import part_of
from extremal.models.astro.forces import sun
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import Cause
from extremal.models.core.mayer import Smoothing
from extremal.models.core.monitor import Monitor
from extremal.results.candidate import Candidate
from extremal.results.text import summary_text
from extremal.results.verification import checked
from extremal.solving import solve_mission
from extremal.strategy import plan
from extremal.strategy.context import Context
from extremal.strategy.starts import multistart
from extremal.transcription.averaged.solve import first_mean
from extremal.transcription.nlp.backends import solver_named
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.solve import Direct

DATA = Path(__file__).parents[2] / "data"
x, v, u, t = map(ca.SX.sym, "xvut")
TRIM = transfer(
    {"a": "6900 km", "e": 0.001, "i": "80 deg", "argp": "90 deg", "true_anomaly": "20 deg"},
    {"a": "6902 km"},
    "0.15 N",
    forces={"zonal_degree": 2},
)


def failures(candidate):
    return {check.name for check in checked(candidate, Monitor()).checks if not check.passed}


def with_direct(leg, **changes):
    return replace(leg, direct=DirectSolution([replace(leg.direct.only, **changes)]))


def test_the_first_line_says_what_is_proved(quick):
    convex = extremal.solve("relative-1")
    assert (quick.optimality, convex.optimality) == ("local minimum", "global minimum")
    assert all(result.optimality in str(result).splitlines()[1] for result in (quick, convex))
    assert extremal.solve(quick.problem, method="direct", start_from=quick).optimality is None


def test_a_released_folder_is_proved_on_verifying_and_a_false_claim_is_refused(quick, tmp_path):
    folder = DATA / "format-1" / "least-time"
    assert (extremal.load(folder).optimality, extremal.verify(folder).optimality) == (
        "extremal",
        "local minimum",
    )
    (quick.save(tmp_path) / "result.json").write_text(
        json.dumps({**quick.summary, "optimality": "global minimum"})
    )
    assert extremal.verify(tmp_path).status == "failed"


@pytest.mark.parametrize("linearised", [True, False])
def test_a_trim_that_oscillates_through_its_target_stops_the_first_time(linearised, monkeypatch):
    monkeypatch.setattr(
        plan, "STRATEGY", [s for s in plan.STRATEGY if linearised or "linearised" not in s.name]
    )
    result = extremal.solve(TRIM)
    assert (result.status, result.optimality) == ("verified", "local minimum")
    rows = result.table()
    sizes = rows["p_m"] / (1 - rows["f"] ** 2 - rows["g"] ** 2)
    assert result.duration < 400 and np.all(sizes[:-1] < 6902e3)
    assert linearised or any(row["cause"] == "earlier-arrival" for row in result.summary["trace"])
    assert "osculating" in result.warnings[0] and f"Warning: {result.warnings[0]}" in str(result)
    assert 'elements = "mean"' in result.warnings[0]
    assert html.escape(result.warnings[0]) in result._repr_html_()


def test_a_large_change_gets_no_warning():
    assert not mission_of(TRIM | {"target": {"a": "8000 km"}}).warnings()


def test_a_users_model_stops_at_its_first_arrival_too():
    """The drift of 10 cos t alone takes x through 5 within a radian, and again on every period."""
    stated = {"states": [x], "rates": [10 * ca.cos(t) + u], "controls": Box(u, -0.1, 0.1), "time": t}
    result = extremal.solve(Problem(**stated, start=[0], end=[5], minimize=t, guess={t: 6.8}))
    assert result.status == "verified" and result.duration < 1
    assert 10 * np.sin(result.duration) + 0.1 * result.duration == pytest.approx(5)
    assert ("earlier arrival", "succeeded") in [
        (row["name"], row["outcome"]) for row in result.summary["trace"]
    ]


@pytest.mark.parametrize("factor", [1.01, 1.5, 10])
def test_agreement_fails_for_a_direct_path_with_a_slow_clock(quick, factor):
    leg = quick._legs[0]
    slow = leg.direct.only.states * np.where(np.arange(8) == leg.mission.form.time_index, factor, 1)
    assert "agreement" in failures(with_direct(leg, states=slow))


def test_agreement_has_a_ceiling_whatever_the_estimate(quick):
    leg = quick._legs[0]
    (check,) = (
        c
        for c in checked(with_direct(leg, costates=1e9 * leg.direct.only.costates), Monitor()).checks
        if c.name == "agreement"
    )
    assert check.limit == pytest.approx(0.05)


@pytest.mark.parametrize(("forces", "name"), [({"eclipse": True}, "shadow"), ({"sun": True}, "ephemeris")])
def test_a_poor_fit_of_the_sun_fails(forces, name, monkeypatch):
    problem = transfer(circle(20000), circle(22000), "10 N", epoch="2030-03-20", forces=forces)
    fit_sun = sun.fit_sun

    def late(body, epoch, span):
        fit = fit_sun(body, epoch.replace(day=epoch.day + 1), span)
        return replace(fit, error=0.02)

    leg = extremal.solve(problem)._legs[0]
    assert leg.verified and name in {check.name for check in leg.checks}
    monkeypatch.setattr(sun, "fit_sun", late)
    mission = mission_of(problem)
    arc = replace(leg.path, flow=type(leg.path.flow)(mission.form))
    assert name in failures(Candidate(mission, extremal=shoot(Iterate([part_of(arc)]), Monitor()).extremal))


def test_averaged_collocation_keeps_a_users_path_constraint():
    """With |u| <= 1, x' = u sin(angle) gains 2 / pi in unit time; u <= 0.5 leaves three quarters of it."""
    angle = ca.SX.sym("angle")
    stated = {
        "states": [x, angle],
        "rates": [u * ca.sin(angle), 1],
        "controls": Box(u, -1, 1),
        "phase": angle,
    }
    mission = mission_of(Problem(**stated, start=[0, 0], duration=200, maximize=x, limits=[u <= 0.5]))
    direct = Direct(mission.problem, solver_named("casadi", {}), Monitor())
    path = first_mean(direct, next(iter(mission.mean_guesses())), Smoothing())
    assert path.active_constraints == ["path"]
    assert -path.cost == pytest.approx(0.75 * 200 * 2 / np.pi, rel=0.01)


def test_a_smoothed_switch_is_not_called_a_singular_arc_and_its_failed_checks_stay(mars):
    leg = mars._legs[0]
    smoothed = shoot(Iterate([part_of(replace(leg.path, smoothing=Smoothing(5e-4)))]), Monitor()).extremal
    found = checked(Candidate(leg.mission, leg.direct, smoothed), Monitor())
    assert "switching" in {check.name for check in found.checks if not check.passed}
    assert found.flies and not found.final
    assert found.has(Cause.HOMOTOPY) and not found.has(Cause.SINGULAR_ARC)


def test_a_finer_direct_stage_that_disagrees_is_reported(quick, monkeypatch):
    compared = multistart.compared
    monkeypatch.setattr(
        multistart,
        "compared",
        lambda best, finer: compared(best, with_direct(best, costates=-best.direct.only.costates).direct),
    )
    result = extremal.solve(quick.problem, start_from=quick)
    assert "not on a finer one" in result.warnings[0]


def test_a_path_that_only_flies_states_its_error(mars):
    result = extremal.solve(mars.problem, method="direct", start_from=mars)
    assert abs(result.propellant - mars.propellant) < result.summary["cost_error"] < 0.02 * mars.propellant
    assert f"within {result.summary['cost_error']:.2g} kg" in result.message


@pytest.mark.parametrize(
    "cost", [{"maximize": x}, {"integrand": (u**2 - x**2) / 2, "end": [0]}], ids=["end", "strut"]
)
def test_an_unbounded_problem_is_called_unbounded(cost):
    result = extremal.solve(
        Problem(states=[x], rates=[u], controls=Unbounded(u), start=[0], duration=4, **cost)
    )
    assert (result.status, result.summary["causes"][0]) == ("failed", "unbounded")
    assert "unbounded" in result.message


def test_only_verified_optima_are_counted(quick):
    others = [{"verified": True}, {"verified": False}, {"verified": False}]
    assert "Other local optima found: 1 " in summary_text({**quick.summary, "other_optima": others})


def test_a_stage_that_is_nonsense_is_not_kept(quick):
    leg = quick._legs[0]
    states = leg.direct.only.states.copy()
    states[3:, :, 1] = 2000
    wild, near = (
        Candidate(leg.mission, d, converged=False)
        for d in (with_direct(leg, states=states).direct, leg.direct)
    )
    for reached, kept in (([wild], []), ([near, wild], [near])):
        context = Context(leg.mission, (), solver_named("casadi", {}), Monitor(), candidates=reached)
        assert solve_mission(context)[0][:1] == kept


def test_a_stop_during_shooting_leaves_a_path_that_flies(quick, monkeypatch):
    log = Monitor.log

    def interrupting(monitor, text):
        log(monitor, text)
        if text == "shooting":
            monitor.interrupt()

    monkeypatch.setattr(Monitor, "log", interrupting)
    result = extremal.solve(quick.problem, start_from=quick)
    assert (result.status, result.summary["obtained"], result.summary["causes"][0]) == (
        "direct-only",
        False,
        "interrupted",
    )
    assert result.duration == pytest.approx(quick.duration, rel=1e-4)
    assert result.summary["trace"][-1]["name"] == "last feasible path"


@pytest.mark.slow
def test_an_extremal_of_the_wrong_control_law_does_not_displace_a_cheaper_path():
    """A separate shooting solve gives 275.2054. The law that is derived for this throttle flies, at 280."""
    result = extremal.solve(Path(__file__).parents[2] / "data" / "mars-descent.toml")
    assert result.details["cost"] == pytest.approx(275.2054, abs=result.summary["cost_error"] or 1e-3)
    assert result.details["cost"] < 275.3
