"""What a flight by date is read as, and what is refused."""

import sys

import numpy as np
import pytest
import spiceypy
from by_date import AU, DAY, MU, flight, planet, tdb
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import extremal
from extremal.files.problem import problem_text, read_problem
from extremal.models.astro.ephemerides import jpl
from extremal.models.astro.propulsion import THRUSTERS, Cluster, SolarArray
from extremal.models.catalogue import mission_of, problem_table
from extremal.models.transfer.planets.itinerary import read_itinerary
from extremal.models.transfer.planets.lambert import conics

NSTAR = {"mass": "500 kg", "thruster": "nstar"}
COMET = {
    "a": "3.46 au",
    "e": 0.64,
    "i": "7 deg",
    "raan": "50 deg",
    "argp": "12 deg",
    "mean_anomaly": "300 deg",
}


def stops(problem):
    return read_itinerary(problem_table(read_problem(problem))).stops


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(0.2, 6.0), st.floats(0.4, 3.0), st.floats(-0.3, 0.3), st.floats(0.5, 25.0))
def test_every_conic_of_lambert_arrives(angle, radius, height, duration):
    first, last = np.array([[1.0, 0, 0]]), radius * np.array([[np.cos(angle), np.sin(angle), height]])
    found = conics(first, last, np.array([duration]), 3)
    assert len(found.rows) % 2 == 1 or duration < 2
    for leaving, arriving in zip(found.leaving, found.arriving, strict=True):
        flown = solve_ivp(
            lambda _, y: [*y[3:], *(-y[:3] / np.linalg.norm(y[:3]) ** 3)],
            (0, duration),
            [*first[0], *leaving],
            "DOP853",
            rtol=1e-11,
            atol=1e-12,
        )
        assert flown.y[:, -1] == pytest.approx([*last[0], *arriving], abs=1e-4)
        assert np.cross(first[0], leaving)[2] > 0


def test_nstar_gives_the_published_thrust_and_flow():
    array, nstar = (
        SolarArray(5.0, (1.32077, -0.10848, -0.11665, 0.10843, -0.01279)),
        Cluster(THRUSTERS["nstar"]),
    )
    assert array.available(np.array(1.5344)) == pytest.approx(2.24381, rel=1e-4)
    thrust, flow = nstar.output(np.array([5.0, 2.24381, 0.52]))
    assert thrust == pytest.approx([93.37e-3, 81.52e-3, 0], abs=1e-5)
    assert flow == pytest.approx([3.162114e-6, 2.685309e-6, 0], rel=1e-5)


def test_each_thruster_takes_what_the_last_leaves():
    one, three = (Cluster(THRUSTERS["nstar"], count).output for count in (1, 3))
    full, part = one(np.array([2.6, 1.0]))[0]
    assert three(np.array([2.9, 3.6, 6.2, 20.0]))[0] == pytest.approx(
        [full, full + part, 2 * full + part, 3 * full]
    )


def test_a_thruster_of_ones_own_about_a_planet_runs_at_that_planets_power(quick):
    curves = {"power": ["1 kW", "1000 kW"], "thrust": [0, 100], "flow": [0, 100e3 / 19_613.3]}
    craft = {"mass": quick.problem["spacecraft"]["mass"], "thruster": curves | {"count": 2}}
    problem = {
        **quick.problem,
        "body": {"name": "earth"},
        "spacecraft": craft,
        "solar_array": {"power": "610 kW", "bus": "10 kW"},
    }
    result = extremal.solve(problem)
    assert result.status == "verified"
    assert result.propellant / result.duration == pytest.approx(60 / 19_613.3, rel=1e-4)


def test_solar_power_needs_no_date():
    ends = {"start": {"a": "1 au"}, "target": {"a": "1.5 au", "e": 0}}
    result = extremal.solve(
        flight(
            epoch=None,
            duration=None,
            minimize="time",
            spacecraft=NSTAR,
            solar_array={"power": "4 kW"},
            **ends,
        )
    )
    assert result.status == "verified"
    assert result.table()["thrust_N"][[0, -1]] == pytest.approx([0.09337, 0.065497], rel=1e-4)


def test_a_small_body_moves_on_its_ellipse():
    orbiter = stops(flight(target=COMET | {"moving": True, "epoch": "2028-01-01"}))[-1].orbiter
    elements = [3.46 * AU * (1 - 0.64), 0.64, *np.radians([7, 50, 12, 300]), tdb("2028-01-01"), MU]
    for time in (-400 * DAY, 300 * DAY):
        assert orbiter.states(np.array([time]))[0] == pytest.approx(
            spiceypy.conics(elements, tdb("2030-11-01") + time), rel=1e-9
        )


def test_a_planet_pulls_a_flight_about_another():
    problem = flight(body={"name": "mars"}, epoch="2030-01-01", duration="3 d", forces={"jupiter": True})
    from extremal.models.transfer.request import read_request

    (pull,) = read_request(
        problem_table(problem | {"start": {"a": "9000 km"}, "target": {"a": "9100 km"}})
    ).forces
    apart = planet("jupiter", tdb("2030-01-02")) - planet("mars", tdb("2030-01-02"))
    assert np.linalg.norm(pull.ephemeris.reference(np.array([DAY]))) == pytest.approx(
        np.linalg.norm(apart[:3]), rel=1e-4
    )
    assert pull.mass_ratio == pytest.approx(2958, rel=1e-3)


@pytest.fixture
def comet_file(tmp_path):
    """About the solar system's barycentre, in a type that holds an exact conic."""
    times = tdb("2030-01-01") + DAY * np.arange(0, 1100, 4.0)
    elements = [1.2 * AU / 1e3, 0.6, *np.radians([7, 50, 12, 300]), times[0], MU / 1e9]
    states = np.array([spiceypy.conics(elements, time) for time in times])
    handle = spiceypy.spkopn(str(tmp_path / "comet.bsp"), "comet", 0)
    for body in (20_000_067, 1_000_012):
        spiceypy.spkw13(
            handle, body, 10, "ECLIPJ2000", *times[[0, -1]], "conic", 11, len(times), states, times
        )
    spiceypy.spkcls(handle)
    return tmp_path / "comet.bsp", elements


def test_an_spk_file_is_kept_in_the_problem(comet_file):
    path, elements = comet_file
    (path.parent / "mine.toml").write_text(problem_text(flight(target={"file": "comet.bsp", "id": 67})))
    kept = path.parent / "kept.toml"
    kept.write_text(problem_text(read_problem(path.parent / "mine.toml")))
    path.unlink()
    stop = stops(kept)[-1]
    wanted = 1e3 * spiceypy.conics(elements, tdb("2030-11-01") + 250 * DAY)
    assert stop.orbiter.states(np.array([250 * DAY]))[0] == pytest.approx(wanted, rel=1e-7)
    assert stop.series.at(np.array([250 * DAY]))[0] == pytest.approx(wanted[:3], abs=5e3)


def refusal(problem):
    with pytest.raises(extremal.InputError) as caught:
        mission_of(read_problem(problem))
    return str(caught.value)


def test_bad_spk_files_are_refused(comet_file, monkeypatch):
    path, _ = comet_file
    target = {"file": str(path), "id": 1_000_012}
    assert "target.id: must be the number of a body in the file, which holds 1000012, 20000067" in refusal(
        flight(target={"file": str(path)})
    )
    assert "gives the body from 2030-01-01 to 2033-01-01" in refusal(
        flight(target=target, epoch="2040-01-01")
    )
    assert "the flight may meet it from" in refusal(flight(target=target, epoch="2032-06-01"))
    assert "target.ephemeris: is damaged" in refusal(flight(target={"ephemeris": "abcd"}))
    path.write_bytes(path.read_bytes()[:4000])
    assert refusal(flight(target=target)).startswith("target.file")
    monkeypatch.setitem(sys.modules, "spiceypy", None)
    assert "extremal[spice]" in refusal(flight(target=target))


def test_a_date_beyond_the_ephemeris_names_the_range_and_the_extra(monkeypatch):
    monkeypatch.setattr(jpl, "DE440", jpl.DE440._replace(package="not_installed"))
    message = refusal(flight(epoch=["2053-01-01", "2053-06-01"]))
    assert message.startswith("epoch:") and "1899-07-29 to 2053-10-09" in message and "de440" in message


def test_the_stated_coverage_is_the_files_own():
    segments = jpl._opened(jpl.DE421.path).segments
    assert {(segment.start_jd, segment.end_jd) for segment in segments} == {jpl.DE421[3:]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"epoch": None}, "epoch: missing"),
        ({"epoch": ["2031-01-01", "2030-01-01"]}, "epoch: the first date"),
        ({"epoch": ["1950-01-01", "2030-01-01"]}, "epoch: the window and the duration may span 60 years"),
        ({"body": {"name": "earth"}}, 'body.name: must be "sun"'),
        ({"target": {"body": "marz"}}, 'did you mean "mars"'),
        ({"target": {"body": "mars", "a": "1 au"}}, "target.a: conflicts with body"),
        ({"target": {"body": "mars", "vinf": "1 km/s"}}, "target.vinf: unknown key"),
        ({"target": {"body": "mars", "moving": False}}, "target.moving: cannot be false"),
        ({"target": {"a": "2 au", "v_infinity": "1 km/s"}}, "target.v_infinity: is relative to a body"),
        ({"target": COMET | {"moving": True}}, "target.epoch: missing; with a launch window"),
        ({"start": {"body": "earth", "v_infinity": "-1 km/s"}}, "start.v_infinity: must not be negative"),
        ({"via": ["venus"]}, "via[0]: must be a table"),
        ({"via": [{"min_altitude": "1 km"}]}, "via[0].body: missing"),
        ({"via": [{"body": "venus", "min_altitude": "-1 km"}]}, "via[0].min_altitude: is below the surface"),
        ({"via": [{"body": "venus", "min_altitude": "1 km", "stay": "1 d"}]}, "is for a flyby"),
        ({"via": [{"body": "venus", "stay": "400 d"}]}, "duration: is no longer than the stays"),
        ({"via": [{"body": "venus", "date": "2035-01-01"}]}, "via[0].date: cannot be met"),
        ({"via": [{"body": "venus"}] * 9}, "via: has 9 bodies"),
        ({"forces": {"mars": True}}, "forces.mars: cannot pull"),
        ({"solar_array": {"power": "5 kW"}}, "solar_array: has no effect without a thruster"),
        ({"spacecraft": NSTAR | {"thrust": "1 N"}}, "spacecraft.thrust: conflicts with thruster"),
        ({"spacecraft": NSTAR | {"count": 0}}, "spacecraft.count: must be at least 1"),
        ({"spacecraft": NSTAR | {"thruster": "nstra"}}, 'did you mean "nstar"'),
        ({"spacecraft": NSTAR, "minimize": "energy"}, "spacecraft.thruster: cannot serve"),
        (
            {
                "spacecraft": NSTAR
                | {"thruster": {"power": ["1 kW", "2 kW"], "thrust": [-50, 30], "flow": [1]}}
            },
            "spacecraft.thruster.thrust: must be positive from 1 to 2 kW",
        ),
        (
            {"spacecraft": NSTAR, "solar_array": {"power": "5 kW", "coefficients": [1, 0, 0, -0.8, 0]}},
            "solar_array.coefficients: give an infinite power at 1.25 au",
        ),
    ],
)
def test_bad_input_names_its_key(changes, words):
    assert words in refusal(flight(**changes))
