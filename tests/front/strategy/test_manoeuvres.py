"""Everyday manoeuvres against closed forms, and what is left when one cannot be solved."""

import re

import numpy as np
import pytest
from transfers import MU, circle, transfer

import extremal
from extremal.cli.parser import main
from extremal.files.problem import problem_text
from extremal.models.core.errors import Cause, Stopped
from extremal.strategy import plan
from extremal.strategy.steps import Step
from extremal.transcription.linearised.solve import Linearised

OBLATE = {"forces": {"zonal_degree": 2}}
SHADED = {"epoch": "2028-03-01", "forces": {"zonal_degree": 2, "eclipse": True}}
TRIM = transfer(circle(7000, 50), circle(7010, 50), "2 N", duration="8 h")


def verified(problem, **options):
    result = extremal.solve(problem, **options)
    assert result.status == "verified", result.message
    return result


def mean(km, **more):
    return {"elements": "mean", "a": f"{km} km", "e": 0, "i": "50 deg", **more}


def spiral(low, high):
    return np.sqrt(MU / 1e3) * abs(low**-0.5 - high**-0.5)


def rationed(problem, share):
    return problem | {"spacecraft": problem["spacecraft"] | {"duty_cycle": share}}


def test_short_strong_burns_are_those_of_hohmann():
    low, high = 6778e3, 7178e3
    result = verified(transfer(circle(6778, 51), circle(7178, 51), "20000 N", duration="4000 s"))
    first = np.sqrt(MU / low) * (np.sqrt(2 * high / (low + high)) - 1)
    second = np.sqrt(MU / high) * (1 - np.sqrt(2 * low / (low + high)))
    assert result.summary["direct"]["transcription"] == "linearised"
    assert result.delta_v == pytest.approx(first + second, rel=1e-5)


def test_phasing_costs_what_the_drift_formula_says():
    """The formula has instant burns, and these take some of the time from the drift."""
    target = circle(7000) | {"moving": True, "true_anomaly": "5 deg"}
    result = verified(transfer(circle(7000), target, "2 N", duration="2 d"))
    assert 1 < result.delta_v / (2 * 7000e3 * np.radians(5) / (3 * 2 * 86400)) < 1.05


def test_a_target_equal_to_the_start_costs_what_drag_takes():
    air = {"density": "2e-12 kg/m^3", "altitude": "421.863 km", "scale_height": "6000 km"}
    polar = circle(6800, 90)
    problem = transfer(polar, polar, "0.05 N", duration="1 d", forces={"drag": True}, atmosphere=air)
    problem["spacecraft"] |= {"area": "10 m^2", "drag_coefficient": 2.2}
    assert verified(problem).delta_v == pytest.approx(1e-12 * MU / 6800e3 * 0.022 * 86400, rel=5e-3)


def test_a_target_that_a_coast_reaches_costs_nothing():
    result = verified(transfer(circle(7000, 50), circle(7000, 50), duration="5 h"))
    assert (result.delta_v, result.optimality) == (pytest.approx(0, abs=1e-9), "global minimum")


def test_an_osculating_start_may_have_a_mean_target():
    result = verified(transfer(circle(7000, 50), mean(7030), "2 N", duration="9 h", **OBLATE))
    assert result.details["final_mean_orbit"]["a"] == pytest.approx(7030e3, abs=1)
    assert any(
        "The start has osculating" in text and re.search(r"about [\d.]+ km", text) for text in result.warnings
    )


@pytest.mark.parametrize("method", ["both", "direct"])
def test_shadows_and_a_duty_cycle_go_together(method):
    problem = rationed(transfer(mean(7000), mean(7010), "0.5 N", duration="1 d", **SHADED), 0.3)
    result = extremal.solve(problem, method=method)
    assert (result.status, result.summary["obtained"]) == (
        {"both": "verified"}.get(method, "direct-only"),
        True,
    )
    assert 1 - 1e-3 < result.delta_v / spiral(7000, 7010) < 1.1
    assert {"duty cycle", "shadow"} <= {
        check["name"] for check in result.summary["checks"] if check["passed"]
    }


def test_a_perigee_is_lowered_for_less_than_the_whole_orbit():
    """By Gauss's equations, thrust moves it in proportion to `gain`, and thrust along the velocity to 2."""
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    gain = np.hypot(2 * (1 - np.cos(angles)), np.sin(angles)).mean()
    result = verified(
        transfer(mean(7100), {"elements": "mean", "periapsis_altitude": "622 km"}, "0.3 N", **OBLATE)
    )
    assert result.delta_v == pytest.approx(
        spiral(7100, 7000) * 2 / gain, abs=spiral(7100, 7000) / result.revolutions
    )


def test_full_collocation_may_start_from_the_plan():
    problem = transfer(circle(7000, 50), circle(7010, 50.1), "5 N", duration="4 h")
    full = verified(problem, transcription="full")
    assert full.summary["direct"]["transcription"] == "full"
    assert full.delta_v == pytest.approx(verified(problem).delta_v, rel=2e-4)


def test_a_plan_starts_a_problem_nearby():
    further = TRIM | {"target": circle(7012, 50)}
    assert verified(further, start_from=verified(TRIM)).delta_v == pytest.approx(spiral(7000, 7012), rel=1e-4)


def test_a_problem_that_cannot_be_linearised_says_why():
    with pytest.raises(extremal.InputError, match=r"transcription.*its control"):
        extremal.solve("classic-goddard", transcription="linearised")


def test_too_little_thrust_is_told_with_the_thrust_and_the_time_that_would_do():
    weak = transfer(circle(7000, 50), circle(7010, 50), "0.1 N", duration="8 h")
    result = extremal.solve(weak)
    assert (result.status, result.summary["causes"][0]) == ("failed", "too-short")
    factor, hours = map(
        float, re.search(r"([\d.]+) times the thrust.*allow ([\d.]+) h", result.message).groups()
    )
    least = spiral(7000, 7010) / 1e-4 / 3600
    assert (factor, hours) == (pytest.approx(least / 8, rel=0.03), pytest.approx(least, rel=0.03))
    assert not any("collocation" in row["name"] for row in result.summary["trace"] if row["depth"] == 0)
    weak["spacecraft"]["thrust"] = f"{0.105 * factor} N"
    verified(weak)


def test_a_stop_leaves_a_plan_that_flies_with_a_bound_on_its_waste(monkeypatch):
    advanced, calls = Linearised._advanced, []

    def stopping(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise Stopped(Cause.TIME_LIMIT, "the time limit was reached")
        return advanced(*arguments)

    problem = transfer(circle(7000, 50), circle(7010, 50.1), "2 N", duration="8 h")
    best = verified(problem)
    monkeypatch.setattr(Linearised, "_advanced", stopping)
    result = extremal.solve(problem)
    assert (result.status, result.summary["obtained"]) == ("direct-only", False)
    assert -1e-4 * best.propellant < result.propellant - best.propellant <= 1.1 * result.summary["cost_error"]
    assert not re.search(r"\de[+-]\d", result.message)


@pytest.fixture
def broken(monkeypatch):
    def fail(*_):
        raise ZeroDivisionError("by design")

    first = plan.STRATEGY[0]
    monkeypatch.setattr(
        plan, "STRATEGY", [Step(first.task, "broken", bool, fail, first.budget), *plan.STRATEGY]
    )


@pytest.mark.usefixtures("broken")
def test_an_internal_error_is_raised_in_the_tests():
    with pytest.raises(ZeroDivisionError):
        extremal.solve(TRIM)


@pytest.mark.usefixtures("broken")
def test_an_internal_error_is_a_warning_to_a_user(monkeypatch, tmp_path, capfd):
    monkeypatch.delenv("EXTREMAL_RAISE")
    (tmp_path / "trim.toml").write_text(problem_text(TRIM))
    assert main(["solve", str(tmp_path / "trim.toml"), "--out", str(tmp_path / "run")]) == 0
    result, shown = extremal.load(tmp_path / "run"), "".join(capfd.readouterr())
    assert (result.status, result.summary["trace"][0]["cause"]) == ("verified", "internal-error")
    assert "ZeroDivisionError: by design" in result.warnings[0] and "Traceback" not in shown


def test_an_escape_is_averaged_in_part_and_is_the_one_of_full_collocation(tmp_path):
    problem = {
        "model": "transfer",
        "minimize": "time",
        "units": "canonical",
        "spacecraft": {"acceleration": 1e-3},
    }
    problem |= {"start": {"a": 1}, "target": {"c3": 0}}
    result = verified(problem)
    assert result.summary["direct"]["transcription"] == "averaged"
    assert result.duration == pytest.approx(verified(problem, transcription="full").duration, rel=1e-6)
    assert result.summary["direct"]["duration"] == pytest.approx(result.duration, rel=3e-3)
    result.save(tmp_path)
    assert extremal.verify(tmp_path).status == "verified"
    assert extremal.load(tmp_path)._legs[0].direct.only.steady == result._legs[0].direct.only.steady != (0, 1)
    weaker = verified(problem | {"spacecraft": {"acceleration": 0.9e-3}}, start_from=result)
    assert [row["outcome"] for row in weaker.summary["trace"] if row["name"] == "warm start"] == ["succeeded"]


@pytest.mark.slow
def test_an_escape_of_900_revolutions_has_oblateness_and_shadows():
    """With thrust along the velocity and no shadow, it takes v (1 - 0.76 (f / g)^(1/4))."""
    result = verified(transfer(circle(6978, 51), {"c3": "0 km^2/s^2"}, "0.4 N", **SHADED))
    assert result.revolutions > 800 and result.delta_v == pytest.approx(7558 * 0.935, rel=0.02)


@pytest.mark.slow
def test_a_capture_has_oblateness_and_shadows():
    start = {"position": ["-400000 km", "100000 km", "50000 km"], "velocity": ["550 m/s", "-50 m/s", "0 m/s"]}
    problem = transfer(start, {"altitude": "2000 km", "e": 0}, "0.33 N", duration="130 d", **SHADED)
    result = verified(problem | {"body": {"name": "mars"}})
    assert result.summary["direct"]["transcription"] == "averaged" and result.revolutions > 100


def test_an_orbit_is_kept_from_which_a_coast_would_come_down():
    """Holding its height would cost `held`, and climbing out of the air for a while costs less."""
    air = {"density": "6e-11 kg/m^3", "altitude": "251.863 km", "scale_height": "45 km"}
    polar = circle(6630, 90)
    problem = transfer(polar, polar, "2 N", duration="12 h", forces={"drag": True}, atmosphere=air)
    problem["spacecraft"] |= {"area": "200 m^2", "drag_coefficient": 2.2}
    held = 3e-11 * MU / 6630e3 * 0.44 * 43200
    assert held / 3 < verified(problem).delta_v < held
