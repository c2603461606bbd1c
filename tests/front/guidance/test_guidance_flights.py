"""Guided flights that arrive, against closed forms and other integrators."""

import numpy as np
import pytest
from guided import EARTH, GEO, GTO, MEO, final_orbit, transfer, vectors
from scipy.integrate import solve_ivp

from extremal import guide, verify
from extremal.guidance import mission as guiding
from extremal.models.astro.elements import classical_to_cartesian
from extremal.models.astro.forces.sun import sun_position
from extremal.models.core.trajectory import REVOLUTION

THRUST, EXHAUST = 4.0, 2000 * 9.80665
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def raising():
    return guide(transfer(GTO, GEO), "q-law")


@pytest.fixture(scope="module")
def coasting():
    return guide(transfer(GTO, GEO), "equinoctial", coast=0.3, efficiency="bound")


def test_a_spiral_takes_the_difference_of_the_circular_speeds():
    result = guide(transfer({"a": "20000 km"}, {"a": "30000 km"}, {"acceleration": "0.5 mm/s^2"}), "aei")
    wanted = np.sqrt(EARTH.mu / 20e6) - np.sqrt(EARTH.mu / (30e6 * (1 - 1e-3)))
    assert result.status == "reached" and result.propellant is None
    assert result.delta_v == pytest.approx(wanted, rel=1e-3)
    assert result.details["motor_time"] == pytest.approx(result.duration, rel=2e-3)


def test_a_pure_plane_change_flips_the_thrust_and_takes_edelbaums_time():
    result = guide(transfer({"a": "20000 km"}, {"i": "10 deg"}), "equinoctial")
    assert result.status == "reached"
    assert result.delta_v == pytest.approx(np.pi / 2 * np.sqrt(EARTH.mu / 20e6) * np.radians(10), rel=0.03)


def test_the_flight_stops_on_the_tolerance(raising):
    orbit = final_orbit(raising)
    errors = [abs(orbit.a / 42164e3 - 1), orbit.e, orbit.i]
    assert (
        raising.status == "reached" and max(errors) == pytest.approx(1e-3, rel=1e-3) and max(errors) <= 1e-3
    )
    assert list(raising.details["errors"].values()) == pytest.approx(errors, rel=1e-6)


def test_another_integrator_flies_the_same_law_to_the_same_place():
    result = guide(transfer(MEO, {"a": "26000 km"}), "equinoctial", tolerance=0.05)

    def rates(_, y):
        r, v, mass = y[:3], y[3:6], y[6]
        push = THRUST / mass * v / np.linalg.norm(v)
        return [*v, *(push - EARTH.mu * r / np.linalg.norm(r) ** 3), -THRUST / EXHAUST]

    # With only a to raise, the law thrusts along the velocity.
    rows = vectors(result, "x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s", "mass_kg")
    end = solve_ivp(rates, (0, result.duration), rows[0], method="DOP853", rtol=1e-11, atol=1e-6).y[:, -1]
    assert np.linalg.norm(end[:3] - rows[-1, :3]) < 1e-5 * np.linalg.norm(end[:3])
    assert end[6] == pytest.approx(result.final_mass, rel=1e-7)


def test_the_slow_integrator_agrees(monkeypatch):
    problem = transfer(MEO, {"a": "22000 km"})
    tuned = guide(problem, "equinoctial", coast=0.9)
    monkeypatch.setenv("EXTREMAL_INTEGRATOR", "cvodes")
    portable = guide(problem, "equinoctial", coast=0.9)
    assert portable.status == "reached"
    assert (portable.duration, portable.propellant) == pytest.approx((tuned.duration, tuned.propellant), 1e-5)


def test_coasting_trades_time_for_propellant(coasting):
    steady = guide(transfer(GTO, GEO), "equinoctial")
    assert coasting.status == steady.status == "reached"
    assert coasting.propellant < 0.9 * steady.propellant
    assert coasting.details["motor_time"] < 0.8 * coasting.duration


def test_motor_time_is_the_integral_of_the_throttle(coasting):
    time, throttle = vectors(coasting, "time_s", "throttle").T
    assert coasting.details["motor_time"] == pytest.approx(np.trapezoid(throttle, time), rel=5e-3)
    assert coasting.details["motor_time"] == pytest.approx(coasting.propellant * EXHAUST / THRUST)


def test_the_rows_are_close_enough(raising, coasting):
    short = guide(transfer(GEO | {"a": "42464 km"}, GEO), "q-law")
    for result in (raising, coasting, short):
        time, longitude = vectors(result, "time_s", "true_longitude_rad").T
        assert len(time) >= 200 and np.diff(time).min() > 0 and np.diff(longitude).max() <= REVOLUTION / 32
    assert np.abs(np.diff(coasting.table()["throttle"])).max() < 0.5


@pytest.mark.parametrize(
    ("start", "target", "law", "wanted"),
    [
        (GEO, {"a": "30000 km", "e": 0.4, "i": "10 deg"}, "aei", {"a": 30e6, "e": 0.4, "i": 10}),
        (MEO | {"i": "160 deg"}, GEO | {"i": "180 deg"}, "equinoctial", {"e": 0, "i": 180}),
        (MEO, MEO | {"e": 0.3, "raan": "15 deg", "argp": "80 deg"}, "equinoctial", {"raan": 15, "argp": 80}),
        pytest.param(
            MEO, MEO | {"e": 0.3, "raan": "15 deg", "argp": "80 deg"}, "q-law", {"argp": 80}, marks=slow
        ),
        pytest.param(MEO, {"raan": "20 deg"}, "q-law", {"raan": 20}, marks=slow),
        pytest.param(MEO | {"e": 0.4}, {"argp": "60 deg"}, "equinoctial", {"argp": 60}, marks=slow),
        pytest.param({"a": "20000 km"}, {"e": 0.3}, "q-law", {"e": 0.3}, marks=slow),
        pytest.param(MEO | {"i": "45 deg"}, MEO | {"i": "140 deg"}, "q-law", {"i": 140}, marks=slow),
    ],
)
def test_free_elements_and_singular_ends_are_ordinary(start, target, law, wanted):
    result = guide(transfer(start, target), law)
    orbit = final_orbit(result)
    assert result.status == "reached"
    for name, value in wanted.items():
        if name in ("a", "e"):
            assert getattr(orbit, name) == pytest.approx(value, rel=1e-3, abs=1e-3)
        else:
            assert np.degrees(getattr(orbit, name)) == pytest.approx(value, abs=0.06 if name == "i" else 0.3)


def test_fixed_directions_count_as_vectors():
    result = guide(transfer(MEO, MEO | {"e": 0.3, "raan": "15 deg", "argp": "80 deg"}), "equinoctial")

    def directions(e, i, raan, argp):
        r, v = classical_to_cartesian(1.0, 1.0, 0.0, i, raan, argp, 0.0)
        return np.array([e * r, np.cross(r, v)])

    gaps = directions(*final_orbit(result)[1:5]) - directions(0.3, *np.radians([30, 15, 80]))
    errors = result.details["errors"]
    assert np.linalg.norm(gaps, axis=1) == pytest.approx([errors["e"], errors["i"]], rel=1e-6)


def test_a_start_within_the_tolerance_needs_no_flight(tmp_path):
    result = guide(transfer(GEO | {"a": "42165 km"}, GEO), "q-law")
    assert (result.status, result.duration) == ("reached", 0)
    assert verify(result.save(tmp_path)).status == "reached"


def test_oblateness_turns_the_node_and_the_engine_is_off_in_shadow(tmp_path):
    forces = {"zonal_degree": 2, "eclipse": True}
    start, craft = {"a": "7200 km", "i": "50 deg"}, {"acceleration": "1 mm/s^2"}
    result = guide(transfer(start, {"a": "7400 km"}, craft, forces=forces, epoch="2030-03-21"), "aei")
    assert result.status == "reached" and verify(result.save(tmp_path)).status == "reached"
    rate = -1.5 * EARTH.zonal[0] * (EARTH.radius / 7.3e6) ** 2 * np.sqrt(EARTH.mu / 7.3e6**3)
    drift = rate * np.cos(np.radians(50)) * result.duration
    assert final_orbit(result).raan - REVOLUTION == pytest.approx(drift, rel=0.02)

    time, throttle = vectors(result, "time_s", "throttle").T
    position = vectors(result, "x_m", "y_m", "z_m")
    sun = sun_position(EARTH, guiding.guided_request(result.problem).epoch, time)
    sun /= np.linalg.norm(sun, axis=1, keepdims=True)
    behind = np.sum(position * sun, axis=1) < 0
    dark = behind & (np.linalg.norm(np.cross(position, sun), axis=1) < EARTH.radius)
    assert dark.sum() > 100 and not throttle[dark].any()
    assert 0.6 < result.details["motor_time"] / result.duration < 0.7
    switches = np.abs(np.diff(throttle)) > 0.5
    assert switches.sum() >= 2 * int(result.revolutions) and np.diff(time)[switches].max() < 1


@slow
def test_the_study_reproduces_the_thesis(tmp_path):
    from extremal.studies.study import run

    findings = run("lyapunov-transfer", tmp_path, lambda _: None)
    assert findings.complete and all(path.stat().st_size > 10_000 for path in findings.figures)
    days = next(row for row in findings.tables[0].rows if row[:2] == ["aei", "days"])
    assert float(days[3]) == pytest.approx(236.40, abs=0.6)
