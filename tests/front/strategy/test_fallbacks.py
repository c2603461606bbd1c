"""Each fallback rescues a problem here. The trace is asserted, since a later step could mask a broken one."""

import re
from pathlib import Path

import casadi as ca
import pytest
from transfers import circle, transfer

import extremal
from extremal import Box, Problem, Unbounded
from extremal.strategy import plan
from extremal.studies.campaign.random_transfers import random_transfer
from extremal.studies.classics import bryson_denham, free_flying_robot, solar_sail

x, v, u, t = map(ca.SX.sym, "xvut")
OBLATE = {"forces": {"zonal_degree": 2}}


def oscillator():
    """Stopping it takes eight periods."""
    return Problem(
        states=[x, v],
        rates=[v, u - x],
        controls=Box(u, -0.03, 0.03),
        time=t,
        start=[1, 0],
        end=[0, 0],
        minimize=t,
    )


def van_der_pol():
    stated = {"states": [x, v], "rates": [v, 5 * (1 - x**2) * v - x + u], "controls": Unbounded(u)}
    return Problem(**stated, start=[2, 0], end=[0, 0], duration=30, integrand=u**2 + x**2)


def short_burns(size, duration):
    start = {
        "radial_offset": size,
        "along_track_offset": 3 * size,
        "amplitude": 2 * size,
        "lateral_amplitude": size,
    }
    return {
        "model": "relative-motion",
        "units": "canonical",
        "minimize": "propellant",
        "duration": duration,
        "start": start,
    }


def succeeded(result):
    return {row["name"] for row in result.summary["trace"] if row["outcome"] == "succeeded"}


def case(steps, problem, slow=False):
    return pytest.param(steps.split(", "), problem, id=steps, marks=[pytest.mark.slow] * slow)


RESCUES = [
    case("spare guesses", oscillator),
    case("arc structure, first reading", bryson_denham),
    case("maximum condition", solar_sail),
    case("finer reading", free_flying_robot, slow=True),
    case("smoothed shooting, control homotopy", lambda: short_burns(3e-4, 9)),
    case("unrolled collocation, held arrival, arrival search", lambda: random_transfer(7, 19)),
    case("release, revolution search", lambda: random_transfer(7, 29)),
    case("rotation search", lambda: random_transfer(7, 50)),
    case("linearised manoeuvre", lambda: transfer(circle(6878, 45), {"a": "6930 km"}, "0.2 N", **OBLATE)),
    case(
        "narrow-shadow shooting, revolution count, shadow homotopy", lambda: random_transfer(7, 28), slow=True
    ),
    case("linearised mean path", lambda: transfer(circle(7000, 28), circle(11000, 28), duration="6 d")),
    case("smoothed collocation", lambda: random_transfer(7, 27), slow=True),
]


@pytest.mark.parametrize(("steps", "problem"), RESCUES)
def test_a_hard_problem_is_rescued(steps, problem):
    result = extremal.solve(problem())
    assert result.status == "verified", result.message
    assert set(steps) <= succeeded(result)


def without(monkeypatch, *names):
    """Where no cheap problem defeats the steps before a fallback, those are taken away."""
    assert set(names) <= {step.name for step in plan.STRATEGY}
    monkeypatch.setattr(plan, "STRATEGY", [step for step in plan.STRATEGY if step.name not in names])


@pytest.mark.parametrize(
    ("removed", "steps"),
    [
        (["full collocation", "averaging"], {"guided guess"}),
        (["collocated costates"], {"finer mesh"}),
        (["collocated costates", "finer mesh"], {"linearised plan"}),
        (["collocated costates", "finer mesh", "linearised plan"], {"finest mesh"}),
        (["Newton", "free arrival", "regularised Newton"], {"first recovery", "proximal descent"}),
        (["final Newton", "proximal descent"], {"final recovery", "Levenberg-Marquardt"}),
    ],
)
def test_a_fallback_does_the_work_of_the_steps_before_it(removed, steps, quick, monkeypatch):
    without(monkeypatch, *removed)
    result = extremal.solve(quick.problem)
    assert (result.status, result.duration) == ("verified", pytest.approx(quick.duration, rel=1e-8))
    assert steps <= succeeded(result)


def test_a_flight_of_several_revolutions_needs_no_averaging(monkeypatch):
    without(monkeypatch, "averaging")
    result = extremal.solve(random_transfer(7, 49))
    assert result.status == "verified" and "late full collocation" in succeeded(result)


def test_a_linearised_plan_stands_in_for_the_smoothing(mars, monkeypatch):
    without(monkeypatch, "collocated costates", "smoothed collocation")
    result = extremal.solve(mars.problem, start_from=mars)
    assert (result.status, result.propellant) == ("verified", pytest.approx(mars.propellant, rel=1e-8))
    assert "linearised plan" in succeeded(result)


def test_a_stiff_oscillator_needs_no_fallback():
    assert {"finer mesh", "first recovery"}.isdisjoint(succeeded(result := extremal.solve(van_der_pol())))
    assert result.status == "verified"


def test_the_parameter_homotopy_follows_an_earlier_result(quick, monkeypatch):
    without(monkeypatch, "warm start")
    weaker = {**quick.problem, "spacecraft": quick.problem["spacecraft"] | {"thrust": "50 N"}}
    result = extremal.solve(weaker, start_from=quick)
    assert result.status == "verified" and "parameter homotopy" in succeeded(result)


def test_a_second_collocation_settles_a_disagreement(quick, monkeypatch):
    monkeypatch.setattr("extremal.results.verification._AGREEMENT", 2e-6)
    without(monkeypatch, "finer mesh", "finest mesh")
    result = extremal.solve(quick.problem, start_from=quick)
    assert result.status == "verified" and "second collocation" in succeeded(result)


@pytest.mark.parametrize(("limit", "secured"), [(50, True), (5000, False)])
def test_a_path_that_flies_is_secured_when_time_is_short(limit, secured, quick, monkeypatch):
    without(monkeypatch, "Newton")
    monkeypatch.setattr("extremal.strategy.optimum._SHORT_OF_TIME", 100.0)
    result = extremal.solve(quick.problem, start_from=quick, time_limit=limit)
    assert (result.status, "early feasible path" in succeeded(result)) == ("verified", secured)


def test_the_least_time_explains_a_failure_that_no_estimate_foresaw(quick, monkeypatch):
    without(monkeypatch, "least time", "guided guess")
    monkeypatch.setattr("extremal.strategy.start.Start.may_be_too_short", lambda _: False)
    result = extremal.solve({**quick.problem, "minimize": "propellant", "duration": "6 h"})
    assert ("late least time", "too-short") in [
        (row["name"], row["cause"]) for row in result.summary["trace"]
    ]


def test_the_manual_describes_every_step_and_no_other():
    page = (Path(__file__).parents[3] / "docs" / "method.md").read_text(encoding="utf-8")
    rows = page[page.index("| Task | Step") : page.index("## Shadows")].splitlines()
    named = {name for row in rows if row for name in re.findall("`(.*?)`", row.split("|")[2])}
    assert named == {step.name for step in plan.STRATEGY}
