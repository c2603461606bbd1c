"""Guided flights that cannot arrive, and problems that the laws refuse."""

import numpy as np
import pytest
from guided import CRAFT, EARTH, GEO, GTO, MEO, transfer, vectors

from extremal import InputError, guide, load
from extremal.guidance.loop import Loop

slow = pytest.mark.slow


def assert_fails(result, ending, words):
    assert (result.status, result.details["ending"], result.summary["obtained"]) == ("failed", ending, False)
    assert words in result.message


def test_aei_stalls_on_a_circular_orbit_of_the_targets_size():
    assert_fails(guide(transfer(MEO | {"e": 0}, MEO | {"e": 0.3}), "aei"), "stall", "stalls at the start")


def test_a_threshold_that_is_never_passed_stalls_soon():
    result = guide(transfer(GTO, GEO), "equinoctial", coast=0.95, efficiency="bound")
    assert_fails(result, "stall", "a lower coasting threshold")
    assert result.revolutions < 200


def test_endless_chatter_stops_soon():
    # Tiny targets for e and i weigh so heavily that they hold the thrust to a narrow valley of V.
    result = guide(
        transfer(GEO | {"a": "38000 km", "e": 0.01, "i": "1 deg"}, GEO | {"e": 1e-3, "i": "0.1 deg"}), "aei"
    )
    assert_fails(result, "chatter", "chatters")
    assert result.revolutions < 300


@slow
def test_the_penalty_holds_the_periapsis_against_a_target_below_the_limit():
    start, target = {"altitude": "3000 km"}, {"periapsis_altitude": "100 km", "e": 0.3}
    result = guide(transfer(start, target, limits={"min_altitude": "2000 km"}), "q-law")
    assert result.details["ending"] in ("stall", "chatter") and result.revolutions < 200
    assert np.linalg.norm(vectors(result, "x_m", "y_m", "z_m"), axis=1).min() > EARTH.radius + 2e6


@slow
def test_a_node_that_drifts_faster_than_the_thrust_can_turn_it_stalls():
    start, target = (
        {"altitude": "700 km", "i": "50 deg"},
        {"altitude": "900 km", "i": "50 deg", "raan": "0 deg"},
    )
    problem = transfer(start, target, {"acceleration": "0.3 mm/s^2"}, forces={"zonal_degree": 2})
    result = guide(problem, "equinoctial")
    assert_fails(result, "drift", "other forces")
    assert result.revolutions < 500


def test_a_flight_stops_at_the_surface_and_the_q_laws_penalty_avoids_it():
    problem = transfer({"altitude": "300 km"}, {"periapsis_altitude": "50 km", "e": 0.5, "i": "5 deg"})
    crash = guide(problem, "equinoctial")
    assert_fails(crash, "crash", "hits the body")
    assert 0 <= np.linalg.norm(vectors(crash, "x_m", "y_m", "z_m")[-1]) - EARTH.radius < 10
    assert guide(problem, "q-law").status == "reached"


def test_a_flight_stops_at_the_least_altitude():
    target = {"periapsis_altitude": "300 km", "e": 0.5, "i": "5 deg"}
    result = guide(transfer({"altitude": "300 km"}, target, limits={"min_altitude": "250 km"}), "equinoctial")
    assert_fails(result, "crash", "min_altitude")


@pytest.mark.parametrize(("change", "left"), [({"dry_mass": "950 kg"}, 950), ({"isp": "10 s"}, 1)])
def test_a_flight_stops_when_the_mass_runs_out(change, left):
    result = guide(transfer(GTO, GEO, CRAFT | change), "equinoctial")
    assert_fails(result, "mass", "runs out of mass")
    assert result.final_mass == pytest.approx(left, rel=1e-2) and result.final_mass >= left


def test_the_time_limit_keeps_the_flight_so_far(tmp_path, monkeypatch):
    assert_fails(guide(transfer(GTO, GEO), "q-law", time_limit=1e-9), "stopped", "time limit")
    stretch = Loop.stretch

    def interrupted(loop, origin, span, count, monitor):
        track = stretch(loop, origin, span, count, monitor)
        monitor.interrupt()
        return track

    monkeypatch.setattr(Loop, "stretch", interrupted)
    result = guide(transfer(GTO, GEO), "q-law")
    assert_fails(result, "stopped", "interrupted")
    assert load(result.save(tmp_path)).revolutions == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("problem", "law", "options", "key", "cause"),
    [
        (transfer(GTO, GEO), "aei", {}, "target.e", "circular"),
        (transfer(GTO, GEO | {"e": 0.1}), "aei", {}, "target.i", "equatorial"),
        (transfer(GTO, MEO | {"i": "180 deg"}), "aei", {}, "target.i", "equatorial"),
        (transfer(GTO, MEO | {"argp": "0 deg"}), "aei", {}, "target.argp", "only a, e and i"),
        (
            transfer(GTO, GEO | {"true_longitude": "1 deg"}),
            "q-law",
            {},
            "target.true_longitude",
            "rendezvous",
        ),
        ("earth-mars", "q-law", {}, "target.position", "rendezvous"),
        ("relative-1", "q-law", {}, "model", "transfer"),
        (transfer(GTO, GEO), "qlaw", {}, "law", "q-law"),
        (transfer(GTO, GEO), "q-law", {"efficiency": "bound"}, "efficiency", "grid"),
        (transfer(GTO, GEO), "q-law", {"coast": 1.0}, "coast", "below 1"),
        (transfer(GTO, GEO), "q-law", {"coast": float("nan")}, "coast", ""),
        (transfer(GTO, GEO), "q-law", {"tolerance": 0.0}, "tolerance", "at least"),
        (transfer(GTO, GEO), "q-law", {"time_limit": -1}, "time_limit", "positive"),
        (
            transfer(GTO, GEO, {"mass": "1 t", "power": "5 kW"}, minimize="energy", duration="90 d"),
            "q-law",
            {},
            "spacecraft.thrust",
            "power alone",
        ),
    ],
)
def test_what_a_law_cannot_do_is_refused(problem, law, options, key, cause):
    with pytest.raises(InputError) as caught:
        guide(problem, law, **options)
    assert caught.value.key == key and cause in caught.value.cause
