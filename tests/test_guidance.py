"""The feedback laws: their formulas, their flights, their failures and their folders."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from extremal import InputError, guide, load, solve, verify
from extremal.cli import main
from extremal.files.problem import read_problem
from extremal.guidance import flight, guiding
from extremal.guidance.aims import aims_of
from extremal.guidance.guiding import guided_leg
from extremal.guidance.laws import q_law
from extremal.guidance.loop import Loop
from extremal.guidance.steering import Settings, bound_peak, grid_peak, slope_at
from extremal.models.arrays import column, compiled, evaluate
from extremal.models.bodies import BODIES
from extremal.models.elements import cartesian_to_classical, classical_to_cartesian
from extremal.models.statement import Constants
from extremal.models.sun import sun_position
from extremal.models.trajectory import TURN, ring
from extremal.models.transfer.orbit import Orbit
from extremal.models.transfer.route import gauss
from extremal.models.watch import Watch

EARTH, DAY = BODIES["earth"], 86400.0
CRAFT = {"mass": "1000 kg", "thrust": "4 N", "isp": "2000 s"}
THRUST, EXHAUST = 4.0, 2000 * 9.80665
GTO = {"periapsis_altitude": "250 km", "apoapsis_altitude": "35786 km", "i": "27 deg"}
GEO = {"a": "42164 km", "e": 0, "i": "0 deg"}
MEO = {"a": "20000 km", "e": 0.1, "i": "30 deg"}
LONGITUDES = np.linspace(0, TURN, 1441)
quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)
slow = pytest.mark.slow


def transfer(start, target, craft=CRAFT, **more):
    problem = {"model": "transfer", "minimize": "time", "body": {"name": "earth"}}
    return problem | {"spacecraft": craft, "start": start, "target": target} | more


def vectors(result, *names):
    table = result.table()
    return np.column_stack([table[name] for name in names])


def final_orbit(result):
    last = vectors(result, "x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s")[-1]
    return cartesian_to_classical(EARTH.mu, last[:3], last[3:])


def failed_checks(result, path):
    return {check.name for check in result._legs[0].mission.checks(path) if not check.passed}


@pytest.fixture(scope="module")
def raising():
    return guide(transfer(GTO, GEO), "q-law")


@pytest.fixture(scope="module")
def coasting():
    return guide(transfer(GTO, GEO), "equinoctial", coast=0.3, efficiency="bound")


# The formulas.


@pytest.fixture(scope="module")
def formulas():
    orbit, gradient = Orbit(), ca.SX.sym("gradient", 5)
    slope = ca.sqrt(orbit.p) * slope_at(orbit, gradient, ca.cos(orbit.longitude), ca.sin(orbit.longitude))
    peaks = [ca.sqrt(peak(orbit, gradient)) for peak in (grid_peak, bound_peak)]
    return compiled("formulas", [orbit.elements, gradient], [slope, *peaks])


def orbits(most_eccentric):
    def elements(p, e, apse, tilt, node):
        return np.array([p, e * np.cos(apse), e * np.sin(apse), tilt * np.cos(node), tilt * np.sin(node), 0])

    angle = st.floats(0, TURN)
    return st.builds(
        elements, st.floats(0.1, 20), st.floats(0, most_eccentric), angle, st.floats(0, 3), angle
    )


gradients = st.lists(st.integers(-100, 100), min_size=5, max_size=5).filter(any).map(np.array)


def slopes_from_gauss(elements, gradient):
    return np.einsum("i,nia->na", gradient, gauss(ring(elements[None], 5, LONGITUDES))[0])


@quick
@given(orbits(0.99), gradients)
def test_the_slope_is_the_gradient_through_gauss_equations(formulas, elements, gradient):
    wanted = slopes_from_gauss(elements, gradient)
    slopes = evaluate(formulas, ring(elements[None], 5, LONGITUDES), gradient)[0]
    assert np.abs(slopes - wanted).max() <= 1e-12 * np.abs(wanted).max()


@settings(quick, max_examples=300)
@given(orbits(0.99), gradients)
def test_the_bound_is_a_bound(formulas, elements, gradient):
    highest = np.linalg.norm(slopes_from_gauss(elements, gradient), axis=1).max()
    assert highest <= evaluate(formulas, elements, gradient)[2][0, 0]


def test_the_bound_as_printed_is_not_one(formulas):
    elements, gradient = np.array([1.0, 0, 0, 2, 0, 0]), np.array([0, 0, 0, 1.0, 0])
    highest = np.linalg.norm(slopes_from_gauss(elements, gradient), axis=1).max()
    printed = np.sqrt((1 + 2**2) / 2)
    assert printed < highest < evaluate(formulas, elements, gradient)[2][0, 0]


@quick
@given(orbits(0.75), gradients)
def test_the_grid_finds_the_greatest_slope(formulas, elements, gradient):
    highest = np.linalg.norm(slopes_from_gauss(elements, gradient), axis=1).max()
    assert 0.965 * highest <= evaluate(formulas, elements, gradient)[1][0, 0] <= highest * (1 + 1e-5)


@pytest.mark.parametrize(
    "target",
    [
        {"a": "20001 km"},
        {"p": "15001 km"},
        {"periapsis_altitude": "3623 km"},
        {"apoapsis_altitude": "23623 km"},
        {"e": 0.6},
        {"i": "31 deg"},
        {"i": "31 deg", "raan": "22 deg"},
    ],
)
def test_the_q_laws_weights_are_the_best_rates_on_the_orbit(target):
    request = guiding._request(transfer(MEO | {"e": 0.5, "raan": "20 deg", "argp": "50 deg"}, target))
    request, orbit, constants = replace(request, floor=0.0), Orbit(), Constants()
    (term,) = q_law(request, orbit, aims_of(request, orbit, constants), constants)
    outputs = [column(term.weight), ca.gradient(ca.norm_2(term.error), orbit.elements[:5])]
    function = compiled("term", [orbit.elements, constants.symbols], outputs)
    weight, gradient = evaluate(function, request.start, constants.values)
    best = np.linalg.norm(slopes_from_gauss(request.start, gradient[0]), axis=1).max()
    assert weight[0, 0] ** -0.5 == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("law", ["equinoctial", "aei", "q-law"])
@pytest.mark.parametrize("coast", [None, pytest.param(0.4, marks=slow)])
def test_v_never_rises_in_two_body_flight(law, coast):
    random = np.random.default_rng(5)
    for _ in range(3):
        start, target = (
            {"a": f"{random.uniform(22e3, 40e3)} km", "e": random.uniform(0.1, 0.5), "i": f"{i} deg"}
            for i in random.uniform(10, 50, 2)
        )
        request = guiding._request(transfer(start | {"argp": f"{random.uniform(0, 360)} deg"}, target))
        chosen = Settings(law, coast)
        flown = flight.fly(request, guiding._mission(request, chosen).form, chosen, Watch())
        assert flown.ending == "reached"
        assert np.diff(flown.lyapunov).max() <= 1e-10 * flown.lyapunov[0]
        assert flown.lyapunov[-1] < 1e-3 * flown.lyapunov[0]


# The flights.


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


def test_the_portable_integrator_agrees(monkeypatch):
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
        assert len(time) >= 200 and np.diff(time).min() > 0 and np.diff(longitude).max() <= TURN / 32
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
    assert final_orbit(result).raan - TURN == pytest.approx(drift, rel=0.02)

    time, throttle = vectors(result, "time_s", "throttle").T
    position = vectors(result, "x_m", "y_m", "z_m")
    sun = sun_position(EARTH, guiding._request(result.problem).epoch, time)
    sun /= np.linalg.norm(sun, axis=1, keepdims=True)
    behind = np.sum(position * sun, axis=1) < 0
    dark = behind & (np.linalg.norm(np.cross(position, sun), axis=1) < EARTH.radius)
    assert dark.sum() > 100 and not throttle[dark].any()
    assert 0.6 < result.details["motor_time"] / result.duration < 0.7
    switches = np.abs(np.diff(throttle)) > 0.5
    assert switches.sum() >= 2 * int(result.revolutions) and np.diff(time)[switches].max() < 1


# The checks.


def test_each_check_fails_on_a_spoiled_flight(raising):
    path = raising._legs[0].flight
    row = len(path.knots) // 2

    def spoiled(name, place, factor):
        values = getattr(path, name).copy()
        values[place] *= factor
        return failed_checks(raising, replace(path, **{name: values}))

    assert not failed_checks(raising, path)
    assert spoiled("controls", np.s_[row, :3], -1) == {"flight: worst step"}
    assert spoiled("controls", np.s_[:, 3], 0.95) == {"flight"}
    assert spoiled("controls", np.s_[row, 3], 1.01) == {"thrust bound"}
    assert "flight: worst step" in spoiled("states", np.s_[row, 0], 1.01)
    assert "flight" in spoiled("states", np.s_[:, 6], 0.95)
    assert "flight" in spoiled("states", np.s_[:, 7], 1.001)
    assert "flight" in spoiled("states", np.s_[row, 1], np.nan)
    early = replace(path, knots=path.knots[:row], states=path.states[:row], controls=path.controls[:row])
    assert failed_checks(raising, early) == {"target: a", "target: e", "target: i"}


# The failures.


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

    def interrupted(loop, origin, span, count, watch):
        track = stretch(loop, origin, span, count, watch)
        watch.interrupt()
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


# The folder, and the flight as a guess.


def test_the_command_writes_a_folder_that_verifies_until_it_is_spoiled(tmp_path, capfd):
    folder = tmp_path / "run"
    assert main(["guide", "gto-geo-60N", "--law", "q-law", "--out", str(folder), "--json"]) == 0
    summary = json.loads(capfd.readouterr().out)
    assert summary["guidance"] == {"law": "q-law", "coast": None, "efficiency": "grid", "tolerance": 1e-3}
    assert verify(folder).status == "reached"
    arrays = dict(np.load(folder / "stages.npz"))
    arrays["leg0.flight.controls"][:, 0] *= -1
    np.savez(folder / "stages.npz", **arrays)
    assert "flight" in verify(folder).message and verify(folder).status == "failed"


def test_solve_starts_from_a_guided_folder(raising, tmp_path):

    result = solve(transfer(GTO, GEO), start_from=raising.save(tmp_path))
    assert result.status == "verified"
    assert 0.6 * raising.duration < result.duration < raising.duration


def test_a_guided_leg_comes_near_the_orbit_of_a_transfer_only():
    leg = guided_leg(transfer(GTO, GEO | {"true_longitude": "10 deg"}), Watch())
    errors = leg.mission.details(leg.path)["errors"]
    assert max(errors.values()) <= 1e-2
    assert guided_leg(read_problem("relative-1"), Watch()) is None
    assert guided_leg(transfer(GEO, GEO), Watch()) is None
    assert guided_leg(transfer(GTO, GEO, CRAFT | {"dry_mass": "990 kg"}), Watch()) is None


@slow
def test_the_study_reproduces_the_thesis(tmp_path):
    from extremal.studies.study import run

    findings = run("lyapunov-transfer", tmp_path, lambda _: None)
    assert findings.complete and all(path.stat().st_size > 10_000 for path in findings.figures)
    days = next(row for row in findings.tables[0].rows if row[:2] == ["aei", "days"])
    assert float(days[3]) == pytest.approx(236.40, abs=0.6)
