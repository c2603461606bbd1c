"""Missions as operators state them, against closed forms and other flights."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from transfers import MU, circle, transfer

import extremal
from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.astro.physics import Setting
from extremal.models.catalogue import problem_table
from extremal.models.core.ocp import Constants, Variable
from extremal.models.transfer.request import read_request
from extremal.models.transfer.satellite import Satellite

J2, RADIUS, MEAN = 1.08262668e-3, 6378136.3, {"elements": "mean"}
OBLATE = {"forces": {"zonal_degree": 2}, "epoch": "2028-03-01"}


def verified(problem):
    result = extremal.solve(problem)
    assert result.status == "verified", result.message
    return result


def last_orbit(result):
    end = result.sample(result.duration)
    return cartesian_to_classical(MU, end.position, end.velocity)


def between_circles(first, last):
    return np.sqrt(MU / first) - np.sqrt(MU / last)


@pytest.mark.parametrize("anomaly", [0, 70])
def test_a_trim_of_the_mean_size_costs_the_same_from_anywhere(anomaly, tmp_path):
    start = MEAN | circle(6900, 97) | {"true_anomaly": f"{anomaly} deg"}
    result = verified(transfer(start, MEAN | {"a": "6902 km"}, "0.2 N", **OBLATE))
    assert result.delta_v == pytest.approx(between_circles(6900e3, 6902e3), rel=3e-3)
    assert result.details["final_mean_orbit"]["a"] == pytest.approx(6902e3) and not result.warnings
    assert extremal.verify(result.save(tmp_path)).status == "verified"


def test_a_satellite_is_met_where_its_own_flight_takes_it():
    start = {"position": ["9000 km", "0 km", "0 km"], "velocity": ["0 km/s", "5 km/s", "4.4 km/s"]}
    target = start | {"moving": True, "position": ["9050 km", "150 km", "100 km"]}
    result = verified(transfer(start, target, "10 N", **OBLATE))

    def rates(_, y):
        r = np.linalg.norm(y[:3])
        bulge = 1.5 * J2 * (RADIUS / r) ** 2 * (np.array([1, 1, 3]) - 5 * (y[2] / r) ** 2)
        return [*y[3:], *(-MU * y[:3] / r**3 * (1 + bulge))]

    flown = solve_ivp(
        rates, (0, result.duration), [9050e3, 150e3, 100e3, 0, 5e3, 4.4e3], "DOP853", rtol=1e-12
    )
    assert result.sample(result.duration).position == pytest.approx(flown.y[:3, -1], abs=20)
    request = read_request(problem_table(result.problem))
    fit = Satellite(
        request, request.arrival, Setting(request.units, Constants(), Variable(ca.SX.sym("t"), 10.0))
    )
    assert [fit.checks(time)[0].passed for time in (10.0, 1000.0)] == [True, False]


def test_a_range_is_met_at_its_nearest_bound_and_is_free_within():
    ranged = verified(
        transfer(circle(9000, 5), {"a": ["10000 km", "11000 km"], "i": ["0 deg", "9 deg"]}, "90 N")
    )
    assert ranged.duration == pytest.approx(
        verified(transfer(circle(9000, 5), {"a": "10000 km"}, "90 N")).duration
    )
    tilted = verified(transfer(circle(9000, 5), {"i": ["0 deg", "3 deg"]}, "90 N"))
    assert np.degrees(last_orbit(tilted).i) == pytest.approx(3)


def test_a_free_departure_is_no_worse_than_any_fixed_one():
    start, target = {"a": "12000 km", "e": 0.3}, {"a": "13000 km"}
    free = verified(transfer(start | {"true_anomaly": "free"}, target, "90 N"))
    chosen = free.details["start_orbit"]["true_anomaly"]
    fixed = [
        verified(transfer(start | {"true_anomaly": f"{chosen + d} rad"}, target, "90 N"))
        for d in (0, -0.2, 0.2)
    ]
    assert (free.duration, free.revolutions) == pytest.approx((fixed[0].duration, fixed[0].revolutions))
    assert free.duration < min(other.duration for other in fixed[1:])


def test_the_least_thrust_is_the_one_whose_least_time_is_the_duration(quick):
    craft = {key: value for key, value in quick.problem["spacecraft"].items() if key != "thrust"}
    sized = verified(
        quick.problem | {"minimize": "thrust", "duration": f"{quick.duration} s", "spacecraft": craft}
    )
    assert sized.details["thrust"] == pytest.approx(60, rel=1e-7) and "thrust" in str(sized)


def test_an_escape_ends_on_its_energy_sooner_than_thrust_along_the_velocity():
    problem = {"model": "transfer", "minimize": "time", "units": "canonical", "start": {"a": 1}}
    result = verified(problem | {"spacecraft": {"acceleration": 0.01}, "target": {"c3": 0}})
    end = result.sample(result.duration)
    assert end.velocity @ end.velocity == pytest.approx(2 / np.linalg.norm(end.position))

    def escaped(_, y):
        return y[2:] @ y[2:] - 2 / np.hypot(*y[:2])

    def rates(_, y):
        return [*y[2:], *(0.01 * y[2:] / np.hypot(*y[2:]) - y[:2] / np.hypot(*y[:2]) ** 3)]

    tangential = solve_ivp(rates, (0, 100), np.array([1.0, 0, 0, 1]), events=escaped, rtol=1e-9).t_events[0][
        0
    ]
    assert 0.98 * tangential < result.duration < tangential


def test_a_craft_that_drag_will_bring_down_is_told_so():
    problem = transfer({"altitude": "180 km"}, {"altitude": "400 km"}, "0.01 N", forces={"drag": True})
    problem["spacecraft"]["area"] = "10 m^2"
    result = extremal.solve(problem)
    assert result.status == "failed" and "drag will bring the craft down" in result.message


@pytest.mark.slow
def test_a_local_time_is_kept_through_a_climb():
    start, target = (MEAN | {"altitude": h, "i": "97.5 deg", "ltan": "10:30"} for h in ("520 km", "540 km"))
    result = verified(transfer(start, target, "0.1 N", **OBLATE))
    first = cartesian_to_classical(MU, result.sample(0.0).position, result.sample(0.0).velocity).raan
    turned = result.details["final_mean_orbit"]["raan"] - first
    assert turned == pytest.approx(2 * np.pi * result.duration / (365.2422 * 86400), abs=2e-6)


@pytest.mark.slow
def test_a_capture_is_the_escape_flown_backwards():
    problem = {
        "model": "transfer",
        "minimize": "time",
        "units": "canonical",
        "spacecraft": {"acceleration": 0.02},
    }
    out = verified(problem | {"start": {"a": 1}, "target": {"c3": 0.01}})
    end = out.sample(out.duration)
    start = {"position": [*end.position * [1, -1, 1]], "velocity": [*end.velocity * [-1, 1, 1]]}
    assert verified(problem | {"start": start, "target": {"a": 1, "e": 0}}).duration == pytest.approx(
        out.duration
    )
