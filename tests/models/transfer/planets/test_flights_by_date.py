"""Solved flights, against SPICE's planets, another integrator and Lawden's conditions."""

from dataclasses import replace

import numpy as np
import pytest
from by_date import AU, DAY, MU, flight, planet, tdb
from scipy.integrate import solve_ivp

import extremal
from extremal.models.astro.elements import cartesian_to_equinoctial
from extremal.models.astro.ephemerides.series import Series
from extremal.models.transfer.planets import encounters, itinerary

ELEMENTS = ("p", "f", "g", "h", "k", "true_longitude")


def launch(result):
    return tdb(result.details["departure"])


def state(result, time):
    sample = result.sample(time)
    return np.append(sample.position, sample.velocity)


def cartesian_costates(result, time):
    """By differences of the elements."""
    sample, x, steps = result.sample(time), state(result, time), np.diag([1e4] * 3 + [1e-2] * 3)
    slopes = [
        np.subtract(*(cartesian_to_equinoctial(MU, *(x + sign * step).reshape(2, 3)) for sign in (1, -1)))
        / (2 * step.sum())
        for step in steps
    ]
    return np.array(slopes) @ [sample.costate[name] for name in ELEMENTS]


def test_the_ends_are_at_the_planets_on_their_dates(window):
    assert window.optimality == "local minimum"
    for event, time, speed in zip(window.summary["events"], (0, window.duration), (2000, 1000), strict=True):
        miss = state(window, time) - planet(event["body"], launch(window) + time)
        assert np.linalg.norm(miss[:3]) < 3e3
        assert np.linalg.norm(miss[3:]) == pytest.approx(event["v_infinity"], abs=0.05)
        assert event["v_infinity"] == pytest.approx(speed)
        assert tdb(event["date"]) == pytest.approx(launch(window) + time, abs=0.51)
    assert window.summary["events"][-1]["mass"] == pytest.approx(window.final_mass)
    assert window.summary["events"][0]["date"][:10] in str(window)


def test_a_bounded_excess_speed_lies_along_the_primer(window):
    first, last = window.summary["events"]
    assert window.sample(0.0).direction @ first["leaving_excess"] == pytest.approx(2000)
    assert window.sample(window.duration).direction @ last["arriving_excess"] == pytest.approx(-1000)


def test_no_other_launch_date_nearby_is_better(window):
    day = np.datetime64(window.details["departure"][:19])
    for days in (-2, 2):
        other = extremal.solve(flight(epoch=str(day + np.timedelta64(days, "D"))), start_from=window)
        assert other.status == "verified"
        assert 0 < other.propellant - window.propellant < 1


def test_a_flight_that_needs_no_thrust_is_a_global_minimum():
    ends = {
        "start": {"body": "earth", "v_infinity": "4.5 km/s"},
        "target": {"body": "mars", "v_infinity": "4 km/s"},
    }
    result = extremal.solve(flight(epoch=["2020-06-15", "2020-08-15"], duration=["150 d", "250 d"], **ends))
    assert (result.optimality, result.propellant) == ("global minimum", pytest.approx(0, abs=1e-9))
    first, last = (state(result, time) for time in (0, result.duration))
    assert np.cross(*first.reshape(2, 3)) == pytest.approx(np.cross(*last.reshape(2, 3)), rel=1e-8)


def test_an_arrival_that_can_slide_along_its_target_is_found():
    result = extremal.solve("planets-mars-by-date")
    assert result.optimality == "local minimum" and result.delta_v < 2815
    assert ("sliding ends", "succeeded") in [
        (step["name"], step["outcome"]) for step in result.summary["trace"]
    ]
    assert any("only coasts beside it" in warning for warning in result.warnings)


def test_a_poor_series_fails_its_check(monkeypatch):
    monkeypatch.setattr(itinerary, "_FIT_TOLERANCE", 1e-4)
    problem = flight(epoch="2031-01-01", duration="300 d", start={"body": "earth", "v_infinity": "3 km/s"})
    monkeypatch.setattr("extremal.strategy.start.Start.has_duration", lambda _: False)
    result = extremal.solve(problem, time_limit=15)
    assert result.status == "failed"
    assert "ephemeris: position" in [check.name for check in result.checks if not check.passed]


def test_the_flyby_is_a_hyperbola_at_its_least_altitude(dawn):
    assert dawn.optimality == "local minimum"
    event = dawn.summary["events"][1]
    mars = planet("mars", launch(dawn) + event["time"])
    before, after = (state(dawn, event["time"] + side) - mars for side in (-1e-3, 1e-3))
    assert np.linalg.norm(before[:3]) < 5e3 and np.linalg.norm(after[:3]) < 5e3
    speed, mu, periapsis = np.linalg.norm(before[3:]), 42_828.3736e9, 3396.19e3 + 500e3
    assert np.linalg.norm(after[3:]) == pytest.approx(speed, rel=1e-5)
    turn = np.arccos(before[3:] @ after[3:] / speed**2)
    assert turn == pytest.approx(2 * np.arcsin(1 / (1 + periapsis * speed**2 / mu)), rel=1e-4)
    assert event["altitude"] == pytest.approx(500e3, abs=0.1)


def test_the_date_of_the_flyby_is_stationary(dawn):
    """Delaying it moves both legs' ends along the planet's path, and changes their durations."""
    time = dawn.summary["events"][1]["time"]
    mars = planet("mars", launch(dawn) + time)
    motion = np.append(mars[3:], -MU * mars[:3] / np.linalg.norm(mars[:3]) ** 3)
    terms = [
        (dawn.sample(t).hamiltonian, cartesian_costates(dawn, t) @ motion) for t in (time - 1e-3, time + 1e-3)
    ]
    (early, first), (late, second) = terms
    assert early - first == pytest.approx(
        late - second, abs=3e-4 * max(abs(first), abs(second), abs(first - second))
    )
    assert abs(early - late) > 0.01 * max(abs(first), abs(second))


def test_a_flyby_that_is_too_low_or_has_the_wrong_jump_fails(dawn):
    (leg,) = dawn._legs
    flyby = leg.mission.checks.__self__._encounters(leg.path)[1]
    arriving, leaving = flyby.passages

    def failed(encounter):
        return {check.name for check in encounters.encounter_checks([encounter], 1e-3) if not check.passed}

    assert failed(flyby) == set()
    assert failed(flyby._replace(stop=replace(flyby.stop, min_altitude=501e3))) == {"flyby altitude"}
    assert failed(flyby._replace(passages=[arriving, leaving._replace(primer=1.001 * leaving.primer)])) == {
        "flyby costates"
    }
    # A limit that is not met can have no multiplier.
    assert failed(flyby._replace(stop=replace(flyby.stop, min_altitude=400e3))) == {"flyby costates"}


def test_solar_power_flies_by_the_published_curves(dawn):
    def nstar(distance):
        power = min(10 / (distance / AU) ** 2 - 0.5, 2.6)
        curves = (
            (5.145602, -36.720293, 90.486509, -51.694393, 26.337459),
            (0.36985, -2.5372, 6.2539, -5.3568, 2.506),
        )
        return [
            np.polyval(curve, power) * size * (power >= 0.525)
            for curve, size in zip(curves, (1e-3, 1e-6), strict=True)
        ]

    table = dawn.table()
    distances = np.linalg.norm([table[f"{axis}_m"] for axis in "xyz"], axis=0)
    assert table["power_W"].min() < 2600 < table["power_W"].max()
    assert table["full_thrust_N"] == pytest.approx([nstar(distance)[0] for distance in distances], rel=1e-6)
    times = np.linspace(dawn.duration - 100 * DAY, dawn.duration, 401)
    sample = dawn.sample(times)
    assert sample.throttle.min() == 1

    def rates(time, y):
        thrust, flow = nstar(np.linalg.norm(y[:3]))
        direction = np.array([np.interp(time, times, component) for component in sample.direction.T])
        return [*y[3:6], *(thrust / y[6] * direction - MU * y[:3] / np.linalg.norm(y[:3]) ** 3), -flow]

    last = solve_ivp(
        rates, times[[0, -1]], [*state(dawn, times[0]), sample.mass[0]], rtol=1e-10, max_step=DAY
    ).y[:, -1]
    assert last[6] == pytest.approx(dawn.final_mass, rel=1e-8)
    assert last[3:6] == pytest.approx(sample.velocity[-1], abs=0.05)


def test_a_folder_reopens_and_verifies(dawn, tmp_path):
    again = extremal.load(dawn.save(tmp_path))
    assert again.summary["events"] == dawn.summary["events"]
    assert extremal.verify(tmp_path).status == "verified"


@pytest.mark.slow
def test_a_stay_goes_with_its_planet_and_other_opportunities_are_listed():
    via = [{"body": "mars", "stay": ["30 d", "500 d"]}]
    craft, home = (
        {"mass": "1500 kg", "thrust": "0.5 N", "isp": "3000 s"},
        {"body": "earth", "v_infinity": "4 km/s"},
    )
    problem = flight(
        epoch=["2030-06-01", "2031-12-31"],
        duration=["700 d", "1200 d"],
        spacecraft=craft,
        via=via,
        target=home,
    )
    result = extremal.solve(problem)
    assert result.status == "verified"
    stay = result.summary["events"][1]
    assert 30 * DAY * (1 - 1e-9) <= stay["stay"] <= 500 * DAY and stay["v_infinity"] < 1e-3
    for time in stay["time"] + stay["stay"] * np.array([0, 0.5, 1]):
        assert np.linalg.norm((state(result, time) - planet("mars", launch(result) + time))[:3]) < 5e3
        assert result.sample(time).mass == pytest.approx(stay["mass"])
    assert result.delta_v == pytest.approx(3000 * 9.80665 * np.log(1500 / result.final_mass))
    assert set(result.figures()) >= {"path", "throttle", "costates"}


@pytest.mark.slow
def test_a_wide_window_gives_the_best_of_its_parts_and_lists_the_others():
    def best(*epoch):
        return extremal.solve(flight(epoch=list(epoch), duration=["200 d", "400 d"]))

    whole, parts = (
        best("2030-06-01", "2033-12-01"),
        [best("2030-06-01", "2032-01-01"), best("2032-01-01", "2033-12-01")],
    )
    better, worse = sorted(parts, key=lambda part: part.propellant)
    assert whole.propellant == pytest.approx(better.propellant, abs=0.1)
    years = [other["events"][0]["date"][:4] for other in whole.summary["other_optima"] if other["verified"]]
    assert worse.details["departure"][:4] in years and worse.details["departure"][:4] in str(whole)


@pytest.mark.slow
def test_the_answer_is_the_same_on_one_core(window):
    from extremal.models.core.machine.cores import on_one_core

    with on_one_core():
        assert extremal.solve(window.problem).summary["events"] == window.summary["events"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"minimize": "time", "duration": None},
        {"minimize": "energy", "spacecraft": {"mass": "1000 kg", "power": "5 kW"}},
        {"minimize": "thrust", "spacecraft": {"mass": "1000 kg", "isp": "3000 s"}},
        {"forces": {"jupiter": True}},
        {"target": {"a": "1.4 au", "e": 0, "i": "2 deg"}},
        {"duration": ["500 d", "900 d"], "revolutions": 1},
    ],
    ids=str,
)
def test_other_goals_and_targets(changes):
    result = extremal.solve(flight(**changes))
    assert result.status == "verified", result.message
    assert int(result.revolutions) == changes.get("revolutions", int(result.revolutions))


def test_a_series_is_as_close_as_asked_and_so_is_its_rate():
    def wave(times):
        return np.column_stack([3 + np.cos(40 * times), np.sin(times), times])

    times = np.linspace(-1, 2, 1001)
    lengths = []
    for share in (1e-4, 1e-10):
        series = Series.fit(wave, -1.0, 2.0, share)
        assert np.abs(series.at(times) - wave(times)).max() < 3 * share
        lengths.append(len(series.coefficients))
    assert series.rate.at(times)[:, 0] == pytest.approx(-40 * np.sin(40 * times), abs=1e-5)
    assert lengths[0] < lengths[1] < 110
