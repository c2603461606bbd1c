"""Whole transfers against closed forms, published values and the independent audit."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from transfers import MU, circle, transfer

import extremal
from extremal.models.astro.elements import cartesian_to_equinoctial, equinoctial_to_cartesian
from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import compiled, evaluate
from extremal.strategy import plan
from extremal.studies.campaign.audit import audit
from extremal.studies.campaign.running import attempt, findings

ELLIPSE = {"a": "16000 km", "e": 0.3, "i": "40 deg", "raan": "20 deg", "argp": "50 deg"}
DAY = 86400


def verified(problem, **options):
    result = extremal.solve(problem, **options)
    assert result.status == "verified", result.message
    return result


def speed(km):
    return np.sqrt(MU / (km * 1e3))


def hohmann(first, second):
    middle = (first + second) / 2
    return speed(first) * (np.sqrt(second / middle) - 1) + speed(second) * (1 - np.sqrt(first / middle))


@pytest.mark.parametrize("beyond", [0.0, 1e-10, -1e-12])
def test_an_arrival_on_a_whole_turn_counts_that_turn(beyond):
    problem = {
        "model": "transfer",
        "minimize": "energy",
        "units": "canonical",
        "duration": 14.0,
        "revolutions": 2,
        "spacecraft": {"mass": 1.0, "power": 0.05},
        "start": {"a": 1.0, "true_anomaly": "30 deg"},
        "target": {"a": 1.15, "e": 0, "i": "0 deg", "true_anomaly": f"{np.pi / 6 + beyond!r} rad"},
    }
    result = extremal.solve(problem)
    assert (result.status, result.revolutions) == ("verified", pytest.approx(2, abs=1e-8))


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_gauss_equations_are_the_change_of_elements_under_an_impulse(seed):
    random, orbit, thrust = np.random.default_rng(seed), Orbit(), ca.SX.sym("thrust", 3)
    elements = random.uniform([0.5, -0.6, -0.6, -2, -2, 0.1], [3, 0.6, 0.6, 2, 2, 3])
    push = random.normal(size=3)
    function = compiled(
        "f", [orbit.elements, thrust], [orbit.change(thrust) / orbit.sundman, orbit.local @ thrust]
    )
    rates, inertial = (values[0] for values in evaluate(function, elements, push))
    r, v = equinoctial_to_cartesian(1.0, *elements)
    ahead, behind = (cartesian_to_equinoctial(1.0, r, v + step * inertial) for step in (1e-6, -1e-6))
    assert rates == pytest.approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-7)


def test_published_optima(quick, mars):
    assert quick.duration / 3600 == pytest.approx(14.80036435, abs=1e-6)
    assert mars.final_mass == pytest.approx(603.935, abs=0.01)


def test_a_slow_spiral_costs_the_difference_of_speeds():
    result = verified(transfer(circle(7000), circle(12000), "2 N"))
    assert result.summary["direct"]["transcription"] == "averaged"
    assert result.delta_v == pytest.approx(speed(7000) - speed(12000), rel=2e-3)


def test_a_plane_change_costs_a_little_less_than_edelbaums():
    result = verified(transfer(circle(20000, 10), circle(20000, 20), "2 N"))
    edelbaum = 2 * speed(20000) * np.sin(np.pi / 4 * np.radians(10))
    assert 0.97 * edelbaum < result.delta_v < 1.003 * edelbaum


def test_strong_thrust_with_time_to_spare_approaches_hohmann():
    result = verified(transfer(circle(7000), circle(9000), "2000 N", duration="4000 s"))
    assert hohmann(7000, 9000) < result.delta_v < 1.005 * hohmann(7000, 9000)


def spiral_with_time_to_spare(first, second, newtons, duty, degrees=0):
    exhaust = 2000 * 9.80665
    burning = -1000 * np.expm1(-abs(speed(first) - speed(second)) / exhaust) * exhaust / newtons
    ends = circle(first, degrees), circle(second, degrees)
    return transfer(*ends, f"{newtons} N", duration=f"{burning / duty:.0f} s")


@pytest.mark.parametrize(
    ("first", "second", "newtons", "duty", "degrees"),
    [
        (7000, 12000, 2, 0.77, 0),
        pytest.param(7000, 8000, 1, 0.5, 0, marks=pytest.mark.slow),
        pytest.param(7000, 9000, 0.2, 0.25, 0, marks=pytest.mark.slow),
        pytest.param(12000, 7000, 1, 0.5, 98, marks=pytest.mark.slow),
    ],
)
def test_burns_at_the_apsides_save_their_share_of_hohmanns_saving(first, second, newtons, duty, degrees):
    # The saving goes as the square of the eccentricity reached, which burns of that width cut by a sinc.
    result = verified(spiral_with_time_to_spare(first, second, newtons, duty, degrees))
    spiral = abs(speed(first) - speed(second))
    saving = np.sinc(duty) ** 2 * (spiral - abs(hohmann(first, second)))
    assert spiral - result.delta_v == pytest.approx(saving, rel=0.25)
    assert set(np.round(result.table()["throttle"], 9)) == {0, 1}


def test_constant_power_spiral_follows_its_closed_form():
    result = verified(transfer(circle(7000), circle(12000), "2 N", duration="10 d", minimize="energy"))
    power = 2 * 2000 * 9.80665 / 2
    gain = (speed(7000) - speed(12000)) ** 2 / (2 * power * 10 * DAY)
    assert 1 / result.final_mass - 1e-3 == pytest.approx(gain, rel=2e-3)


@pytest.mark.parametrize(
    ("start", "target", "thrust"),
    [
        pytest.param(circle(7000, 51), {"a": "7001 km", "e": 0}, "0.02 N", id="one kilometre"),
        pytest.param(ELLIPSE, ELLIPSE | {"argp": "90 deg"}, "3 N", id="apse line"),
        pytest.param(circle(7000), circle(7500), "3000 N", id="part of a revolution"),
        pytest.param(circle(12000, 180), circle(15000, 170), "3 N", id="retrograde"),
        pytest.param(ELLIPSE, circle(12000, 35), "3 N", id="lowering"),
        pytest.param(ELLIPSE, {"a": "20000 km"}, "3 N", id="size alone"),
        pytest.param(ELLIPSE, {"i": "45 deg"}, "2 N", id="inclination alone"),
    ],
)
def test_degenerate_and_partial_targets(start, target, thrust):
    problem = transfer(start, target, thrust)
    assert not audit(problem, verified(problem).table())


def test_a_start_on_the_target_needs_no_time(tmp_path):
    result = verified(transfer(ELLIPSE, ELLIPSE))
    assert (result.duration, result.propellant) == (0, 0)
    assert extremal.verify(result.save(tmp_path)).status == "verified"


def test_a_start_on_the_target_needs_no_propellant():
    assert verified(transfer(ELLIPSE, ELLIPSE, duration="8 h")).propellant == pytest.approx(0, abs=1e-9)


def test_too_little_mass_is_said_plainly():
    problem = transfer(circle(7000), circle(42000))
    problem["spacecraft"]["isp"] = "30 s"
    result = extremal.solve(problem)
    assert result.status == "failed"
    assert "too little mass" in result.message


def test_an_engine_that_empties_the_craft_too_soon_is_named_as_the_cause():
    result = extremal.solve(transfer(circle(7000), circle(42164), "50000 N"), ipopt={"max_iter": 20})
    assert result.status == "failed"
    assert f"burns the whole craft in {1000 * 2000 * 9.80665 / 50000:.0f} s" in result.message


def test_a_dry_mass_that_is_reached_fails(quick):
    problem = {**quick.problem, "spacecraft": quick.problem["spacecraft"] | {"dry_mass": "1400 kg"}}
    result = extremal.solve(problem, start_from=quick)
    assert result.status == "failed"
    assert "dry mass" in result.message


def test_a_duration_below_a_local_least_time_is_tried_and_then_doubted(quick):
    result = extremal.solve({**quick.problem, "minimize": "propellant", "duration": "12 h"})
    assert (result.status, result.summary["causes"][0]) == ("failed", "too-short")
    assert "probably too short: the least time found is 14.80036" in result.message


def test_a_range_of_durations_picks_its_cheapest_end():
    start, target = circle(12000) | {"e": 0.2}, circle(16000, 5)
    ranged = verified(transfer(start, target, duration=["3.5 d", "4 d"]))
    assert ranged.duration == pytest.approx(4 * DAY, rel=1e-9)
    assert ranged.propellant < verified(transfer(start, target, duration="3.5 d")).propellant


def test_a_count_of_revolutions_is_kept(quick):
    result = verified({**quick.problem, "revolutions": 2})
    assert 2 <= result.revolutions < 3
    assert result.duration > quick.duration


def test_the_costate_is_the_sensitivity_of_the_cost(quick):
    heavier = {**quick.problem, "spacecraft": quick.problem["spacecraft"] | {"mass": "1500.1 kg"}}
    slope = (verified(heavier, start_from=quick).duration - quick.duration) / 0.1
    costate = next(row for row in quick.summary["indirect"]["costates"] if row["name"] == "mass")
    assert (costate["value"], costate["unit"]) == (pytest.approx(-slope, rel=1e-3), "s/kg")


def test_costates_account_for_the_shadows_edges():
    """Leaving the jumps out would not change the flight, but the costate would no longer be the slope."""

    def solved(km, **options):
        start = {"p": f"{km} km", "f": 0.1, "g": 0, "h": 0.05, "k": 0}
        forces = {"eclipse": True, "zonal_degree": 2}
        return verified(transfer(start, circle(18000), "10 N", epoch="2030-03-20", forces=forces), **options)

    result = solved(12000)
    slope = (solved(12000.05, start_from=result).duration - result.duration) / 50
    assert result.sample(0).costate["p"] == pytest.approx(-slope, rel=1e-3)
    assert result.table()["throttle"].min() == 0


def test_a_sample_obeys_the_maximum_principle(mars):
    times = np.random.default_rng(4).uniform(0, mars.duration, 40)
    at = mars.sample(times)
    assert at.time == pytest.approx(times, rel=1e-11)
    assert np.array_equal(at.throttle, at.switching[:, 0] > 0)
    assert np.ptp(at.hamiltonian) < 1e-7 * np.abs(at.switching).max()
    assert at.position == pytest.approx(mars.sample(times, "direct").position, abs=1e-3 * 2e11)
    assert mars.sample(mars.duration).costate["mass"] == pytest.approx(1)
    with pytest.raises(extremal.InputError, match="times"):
        mars.sample(-1.0 * DAY)


def test_an_active_altitude_limit_is_touched():
    free = transfer(circle(7000), circle(7000) | {"true_anomaly": "150 deg"}, "400 N")
    lowest = np.linalg.norm(verified(free).sample(np.linspace(0, 2000, 99)).position, axis=1).min()
    assert lowest < 6990e3
    result = extremal.solve(free | {"limits": {"min_altitude": f"{6995 - 6378.137} km"}})
    assert (result.status, result.summary["arcs"][0][0]["touches"][0]["limit"]) == ("verified", "altitude")
    assert (
        np.linalg.norm(result.sample(np.linspace(0, result.duration, 5000)).position, axis=1).min()
        > 6995e3 - 0.1
    )


@pytest.mark.parametrize("status", ["verified", "direct-only"])
def test_a_spiral_keeps_to_an_active_limit(status, tmp_path, monkeypatch):
    """It touches it on several revolutions. If shooting fails, a penalty keeps it clear."""
    if status == "direct-only":
        monkeypatch.setattr(
            plan, "STRATEGY", [step for step in plan.STRATEGY if step.name != "collocated costates"]
        )
    target = {"a": "20000 km", "e": 0.62, "i": "50 deg"}
    result = extremal.solve(transfer(circle(7100), target, "6 N", limits={"min_altitude": "700 km"}))
    rows = result.table()
    assert result.status == extremal.verify(result.save(tmp_path)).status == status
    assert np.sqrt(rows["x_m"] ** 2 + rows["y_m"] ** 2 + rows["z_m"] ** 2).min() > 7078.137e3 - 0.01
    if status == "verified":
        (touches,) = result.summary["arcs"][0][0]["touches"]
        radii = np.linalg.norm(result.sample(touches["times"]).position, axis=1)
        assert touches["count"] > 1 and radii == pytest.approx(7078.137e3, abs=0.01)
    else:
        assert "altitude limit is active" in result.message


@pytest.mark.parametrize("transcription", ["averaged", "full"])
def test_both_transcriptions_lead_to_one_extremal(transcription):
    result = verified("gto-geo-700mN", transcription=transcription)
    assert result.summary["direct"]["transcription"] == transcription
    assert result.duration / 3600 == pytest.approx(1211.5583, abs=1e-3)


@pytest.mark.parametrize("name", ["quick", "mars"])
def test_the_direct_method_alone_gives_a_path_that_flies(name, request):
    wanted = request.getfixturevalue(name)
    result = extremal.solve(wanted.problem, method="direct", start_from=wanted)
    assert (result.status, result.summary["indirect"]) == ("direct-only", None)
    assert result.propellant == pytest.approx(wanted.propellant, rel=1e-4)


def test_an_earlier_result_leads_to_a_moved_problem(mars):
    craft = mars.problem["spacecraft"] | {"thrust": "0.6 N"}
    assert verified({**mars.problem, "spacecraft": craft}, start_from=mars).propellant < mars.propellant


def test_too_large_a_mesh_is_refused_at_once():
    with pytest.raises(extremal.InputError, match=r"transcription: .*limit is 5,000"):
        extremal.solve("leo-heo-tenth-thrust", transcription="full")


def test_phasing_costs_about_two_tangential_impulses():
    """To gain 40 degrees in ten revolutions, an impulse out and one back each take 1/270 of the speed."""
    result = verified(transfer(circle(7000), circle(7000) | {"true_anomaly": "40 deg"}, duration="16.19 h"))
    assert 1 < result.delta_v / (2 * speed(7000) / 270) < 1.15


def test_a_dash_is_solved_in_cartesian_variables():
    problem = transfer(circle(7000), circle(9000), "20000 N")
    result = verified(problem)
    assert "vx" in result.sample(0).costate
    assert not audit(problem, result.table())


def test_the_audit_notices_a_spoiled_table():
    problem = transfer(ELLIPSE, {"a": "20000 km"}, "3 N")
    table = verified(problem).table()
    assert "the rows do not follow Newton's law" in audit(problem, table | {"ux": -table["ux"]})
    assert "the last row misses a" in audit(problem | {"target": {"a": "20001 km"}}, table)


def test_the_campaign_reports_its_share():
    outcomes = [attempt(1, 100, number) for number in (13, 30)]
    assert "2 of 2 (100%)" in str(findings(1, outcomes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "number", "status", "limited"),
    [
        pytest.param(3, 56, "verified", False, id="a sharper shadow changes the count of turns"),
        pytest.param(3, 64, "verified", False, id="arrival on a shadow's edge"),
        pytest.param(3, 96, "verified", False, id="a burn is born as the shadow sharpens"),
        pytest.param(3, 98, "verified", False, id="a long curved valley"),
        pytest.param(2027, 80, "verified", False, id="passes that graze the shadow"),
        pytest.param(2612, 52, "verified", True, id="the path skirts the shadow"),
        pytest.param(2027, 22, "verified", True, id="an active limit over many turns"),
        pytest.param(2027, 96, "verified", True, id="an active limit with a shadow"),
    ],
)
def test_hard_random_transfers(seed, number, status, limited):
    outcome = attempt(seed, 900, number)
    assert (outcome["status"], outcome["limited"], outcome["faults"]) == (status, limited, [])
