"""Flight near an asteroid: against another integrator, closed forms and independently computed times."""

from datetime import UTC, datetime

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import extremal
from extremal.models.asteroid.point_masses import read_point_masses
from extremal.models.astro.bodies import BODIES
from extremal.models.astro.elements import cartesian_to_equinoctial
from extremal.models.astro.forces.sun import sun_position
from extremal.models.catalogue import mission_of
from extremal.models.core.arrays import column
from extremal.models.core.mayer import Smoothing
from extremal.models.inputs.table import Table
from extremal.studies.papers import asteroid as study

G, DAY = 6.67430e-11, 86_400.0
PAPER = study.paper_problem("3 mN")


def told(values, unit):
    return [f"{value} {unit}" for value in values]


def gravity(masses, places, spin, time, position):
    cos, sin = np.cos(spin * time), np.sin(spin * time)
    places = places - masses @ places / masses.sum()
    apart = position - places @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    return -G * (masses / np.linalg.norm(apart, axis=1) ** 3) @ apart


@pytest.fixture(scope="module")
def earliest():
    return extremal.solve(study.paper_problem(study.MATCHING_THRUST))


def test_least_time_flies_in_another_integrator_and_survives_saving(earliest, tmp_path):
    assert earliest.status == "verified"
    assert earliest.duration / DAY == pytest.approx(4.2297512, abs=2e-7)
    assert earliest.revolutions == pytest.approx(0.75, abs=1e-5)
    table = earliest.table()
    steering = CubicSpline(table["time_s"], np.column_stack([table["ux"], table["uy"], table["uz"]]))
    masses, places, thrust = (
        np.array([4.356e15, 2.334e15]),
        np.array([[0, 0, 0], [10.4e3, 0, 0]]),
        2.806849e-3,
    )

    def rates(time, y):
        push = thrust / (1200 - thrust * time / (2000 * 9.80665)) * steering(time)
        return np.append(y[3:], gravity(masses, places, 5.6e-4, time, y[:3]) + push)

    end = solve_ivp(rates, (0, earliest.duration), [2e5, 0, 0, 0, 1.494, 0], "DOP853", rtol=1e-11, atol=1e-11)
    assert end.y[:3, -1] == pytest.approx([0, -1e5, 0], abs=0.05)
    assert end.y[3:, -1] == pytest.approx([2.113, 0, 0], abs=1e-6)
    assert extremal.verify(earliest.save(tmp_path / "run")).status == "verified"


def test_the_papers_duration_is_a_latest_arrival_and_is_rejected(earliest):
    latest = study.latest_arrival(earliest)
    assert latest.rows.figures.duration / DAY == pytest.approx(4.38, abs=1e-4)
    passed = {check.name: check.passed for check in latest.checks}
    assert all(passed[name] for name in ("flight", "ends", "joins", "control law", "hamiltonian"))
    assert not passed["arrival sign"]
    assert not latest.verified


def test_micronewtons_are_answered_without_a_solve():
    said = []
    result = extremal.solve(study.paper_problem("2.1 uN"), progress=said.append)
    assert (result.status, said) == ("failed", [])
    # The difference of the circular speeds, and the time that 2.1 uN takes to give that to 1200 kg.
    assert "0.619 m/s" in result.message
    assert "11.2 years" in result.message
    assert "mN would do it in a revolution or two" in result.message


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"minimize": "propellant", "duration": "5 y"}, "allow at most"),
        ({"revolutions": 500}, "fewer revolutions"),
    ],
)
def test_other_long_flights_are_told_what_to_change(change, advice):
    assert advice in mission_of(PAPER | change).obstacle


def test_strong_thrust_between_two_hovers_is_the_double_integrator():
    rest = told([0, 0, 0], "m/s")
    problem = PAPER | {
        "spacecraft": {"acceleration": "0.05 m/s^2"},
        "start": {"position": told([200, 0, 0], "km"), "velocity": rest},
        "target": {"position": told([200, 30, 40], "km"), "velocity": rest},
    }
    result = extremal.solve(problem)
    assert result.status == "verified"
    # Gravity is 2e-4 of the thrust.
    assert result.duration == pytest.approx(2 * np.sqrt(50e3 / 0.05), rel=2e-4)


def random_body(random):
    count = random.integers(1, 6)
    masses, places = random.uniform(1e15, 3e15, count), random.uniform(-6e3, 6e3, (count, 3))
    spin = random.choice([-1, 1]) * random.uniform(3e-4, 6e-4)
    body = {"name": "eros", "masses": told(masses, "kg"), "positions": [told(row, "m") for row in places]}
    return body | {"spin_rate": f"{spin} rad/s"}, masses, places, spin


def acceleration_of(mission, position, velocity, times, spin_averaging=0.0):
    """The statement's acceleration in a coast, in SI."""
    form, units = mission.form, mission.units
    state = np.append(position / units.length, velocity / units.speed)
    if form.fast_angle is not None:
        state = cartesian_to_equinoctial(1.0, state[:3], state[3:])
    rows = np.array([[*state, 0.0, time / units.time] for time in times])
    change = ca.jtimes(mission.view.velocity, form.y, form.rates / form.phase.sundman) / units.time
    return form.measure(column(change), rows, smoothing=Smoothing(spin_averaging=spin_averaging))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("thrust", ["3 mN", "0.2 mN"])
def test_both_statements_feel_newtons_law_and_the_tide(seed, thrust):
    random = np.random.default_rng(seed)
    body, masses, places, spin = random_body(random)
    mission = mission_of(study.paper_problem(thrust, sun=True) | {"body": body})
    assert (mission.form.fast_angle is None) == (thrust == "3 mN")
    position, velocity = np.array([9e4, 2e4, -3e4]), np.array([-0.3, 1.9, 0.4])
    times = random.uniform(0, 3 * DAY, 5)
    sun = sun_position(BODIES["eros"], datetime(2025, 5, 30, tzinfo=UTC), times)
    tide = sum(
        sign * to / np.linalg.norm(to, axis=1)[:, None] ** 3 for sign, to in ((1, sun - position), (-1, sun))
    )
    tide *= BODIES["sun"].mu
    pull = np.array([gravity(masses, places, spin, time, position) for time in times])
    found = acceleration_of(mission, position, velocity, times)
    assert found - pull == pytest.approx(tide, abs=1e-2 * np.abs(tide).max())


def test_the_blurred_field_is_the_mean_over_a_turn():
    body, masses, places, spin = random_body(np.random.default_rng(0))
    position, velocity = np.array([9e6, 3e6, 6e6]), np.array([0.0, 0.2, 0.0])
    times = np.arange(16) / 16 * 2 * np.pi / spin
    central = -G * masses.sum() * position / np.linalg.norm(position) ** 3
    mean = np.mean([gravity(masses, places, spin, time, position) for time in times], axis=0) - central
    found = acceleration_of(
        mission_of(PAPER | {"body": body}), position, velocity, [0.0], spin_averaging=1.0
    )[0]
    # The next term is smaller by the body's size over the distance.
    assert found - central == pytest.approx(mean, abs=0.05 * np.abs(mean).max())


def test_named_eros_and_its_overrides():
    body, masses = read_point_masses(Table({"name": "Eros"}))
    assert (body.mu, body.radius) == (BODIES["eros"].mu, 17e3)
    assert 2 * np.pi / masses.spin_rate == pytest.approx(5.27 * 3600)
    assert masses.places[:, 0] == pytest.approx([-10.4e3 * 2.334 / 6.69, 10.4e3 * 4.356 / 6.69])
    _, turned = read_point_masses(Table({"name": "eros", "spin_period": "1 h", "spin_angle": "90 deg"}))
    assert turned.spin_rate == pytest.approx(2 * np.pi / 3600)
    assert turned.places[:, 1] == pytest.approx(masses.places[:, 0])


def body_with(**keys):
    return {"body": {key: value for key, value in (PAPER["body"] | keys).items() if value is not None}}


@pytest.mark.parametrize(
    ("change", "key", "words"),
    [
        ({"body": {"name": "vesta"}}, "body.masses", "missing"),
        (body_with(masses=["1e15 kg", "-1 kg"]), "body.masses[1]", "positive"),
        (body_with(masses=["1e15 kg"] * 3), "body.separation", "positions"),
        (body_with(masses=["1e15 kg"] * 3, separation=None), "body.positions", "missing"),
        (body_with(separation=None, positions=[["1 km"] * 3]), "body.positions", "1 vectors for 2"),
        (body_with(separation=None, positions=[["1 km"] * 3, ["1 km"]]), "body.positions[1]", "list of 3"),
        (body_with(spin_rate=None), "body.spin_rate", "missing"),
        (body_with(spin_period="5 h"), "body.spin_period", "conflicts"),
        (body_with(mu="1 km^3/s^2"), "body.mu", "conflicts"),
        (body_with(radius="5 km"), "body.radius", "enclose"),
        ({"forces": {"sun": True}, "epoch": "2025-05-30"}, "forces.sun", "body.name"),
        ({"forces": {"sun": True}, **body_with(name="eros")}, "epoch", "missing"),
        ({"limits": {"min_altitude": "150 km"}}, "limits.min_altitude", "above the target"),
        ({"start": PAPER["start"] | {"position": told([5, 0, 0], "km")}}, "start.position", "inside"),
        ({"start": PAPER["start"] | {"velocity": ["1 m/s"]}}, "start.velocity", "list of 3"),
    ],
)
def test_bad_input_is_refused(change, key, words):
    with pytest.raises(extremal.InputError, match=words) as error:
        mission_of(PAPER | change)
    assert error.value.key == key


@pytest.mark.slow
def test_a_hop_to_the_far_side_keeps_its_altitude():
    ends = [{"position": told([x, 0, 0], "km"), "velocity": told([0, 0, 0], "m/s")} for x in (80, -80)]
    problem = study.paper_problem("200 mN") | {"start": ends[0], "target": ends[1], "body": {"name": "eros"}}
    result = extremal.solve(problem | {"limits": {"min_altitude": "20 km"}})
    assert result.status == "verified"
    assert 37e3 * (1 - 1e-9) < result.details["lowest_radius"] < 37.1e3


@pytest.mark.slow
def test_a_count_of_revolutions_is_kept():
    result = extremal.solve(PAPER | {"revolutions": 1})
    assert result.status == "verified"
    assert result.revolutions == pytest.approx(1.75, abs=1e-6)
    assert result.duration > 4.1222536 * DAY


@pytest.mark.slow
def test_weak_thrust_costs_the_difference_of_circular_speeds():
    orbits = {"start": {"a": "200 km", "i": "30 deg"}, "target": {"a": "120 km"}}
    result = extremal.solve(study.paper_problem("0.1 mN") | orbits | {"body": {"name": "eros"}})
    assert result.status == "verified"
    assert result.revolutions > 8
    mu = BODIES["eros"].mu
    assert result.delta_v == pytest.approx(np.sqrt(mu / 120e3) - np.sqrt(mu / 200e3), rel=0.02)


@pytest.mark.slow
def test_study_gives_the_reference_times(tmp_path):
    findings = study.run(tmp_path, lambda _: None)
    assert findings.complete
    days = {(row[0], row[1]): row[2] for row in findings.tables[0].rows}
    for thrust, wanted in (("3 mN", 4.1222536), ("2.1 mN", 7.5126896)):
        assert float(days[thrust, "least time"]) == pytest.approx(wanted, abs=2e-7)
        assert 0 < abs(float(days[thrust, "least time, with the Sun"]) / wanted - 1) < 7e-4
    assert all(path.stat().st_size > 10_000 for path in findings.figures)
