import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import linprog

from extremal.models.catalogue import mission_of, problem_table
from extremal.models.core.errors import InputError
from extremal.models.relative import hill
from extremal.models.relative.min_effort import least_delta_v
from extremal.models.relative.plan import effort_plan, timed_plans
from extremal.models.relative.primer import influence, primer
from extremal.models.relative.request import read_request
from extremal.solving import solve
from extremal.studies import study
from extremal.verifying import verify

# Hill's equations as a matrix, for mean motion 1.
A = np.block(
    [[np.zeros((3, 3)), np.eye(3)], [np.diag([3.0, 0, -1]), np.array([[0, 2, 0], [-2, 0, 0], [0, 0, 0]])]]
)
MU, EARTH = 3.986004418e14, 6378137.0
MOVING = {"radial_offset": 0.3, "amplitude": 0.8, "phase": "40 deg", "lateral_amplitude": 0.5}
PHYSICAL = {
    "model": "relative-motion",
    "minimize": "time",
    "body": {"name": "Earth", "mu": "398600.4418 km^3/s^2", "radius": "6378.137 km"},
    "reference": {"altitude": "500 km"},
    "spacecraft": {"mass": "100 kg", "thrust": "0.2 N", "isp": "20 s"},
    "start": {"position": ["-300 m", "-2 km", "400 m"], "velocity": ["0.1 m/s", "0.4 m/s", "-0.2 m/s"]},
    "target": {"position": ["20 m", "-100 m", "30 m"], "velocity": ["0 m/s", "0.05 m/s", "0.01 m/s"]},
}
START, TARGET = np.array([-300, -2000, 400, 0.1, 0.4, -0.2]), np.array([20, -100, 30, 0, 0.05, 0.01])


def canonical(start, target=None, **more):
    problem = {"model": "relative-motion", "minimize": "time", "units": "canonical", "start": start}
    return problem | ({"target": target} if target else {}) | more


def cartesian(state):
    return {"position": list(state[:3]), "velocity": list(state[3:])}


def paper(radial, along, amplitude, lateral):
    keys = ("radial_offset", "along_track_offset", "amplitude", "lateral_amplitude")
    return dict(zip(keys, (radial, along, amplitude, lateral), strict=True))


def verified(problem, **options):
    result = solve(problem, **options)
    assert result.status == "verified", result.message
    return result


def final(result):
    sample = result.sample(result.duration)
    return np.append(sample.position, sample.velocity)


def plans(problem):
    return timed_plans(read_request(problem_table(problem)))


def polygon_programme(start, target, duration, steps=60, sides=48):
    """The least delta-v of planar thrust of at most 1/2, steady in each step and within a polygon."""
    step = expm(np.block([[A, np.eye(6)[:, 3:5]], [np.zeros((2, 8))]]) * duration / steps)
    angles = np.arange(sides) * 2 * np.pi / sides
    pushes = step[:6, 6:] @ np.array([np.cos(angles), np.sin(angles)])
    effects = np.hstack([np.linalg.matrix_power(step[:6, :6], k) @ pushes for k in range(steps)])
    found = linprog(
        np.full(steps * sides, duration / steps),
        np.kron(np.eye(steps), np.ones(sides)),
        np.full(steps, 0.5),
        effects[[0, 1, 3, 4]],
        (target - expm(A * duration) @ start)[[0, 1, 3, 4]],
    )
    return found.fun if found.status == 0 else np.inf


def planar_ends(seed):
    return np.random.default_rng(seed).normal(size=(2, 6)) * [0.5, 2, 0, 0.5, 0.5, 0]


@pytest.fixture(scope="module")
def physical():
    return verified(PHYSICAL)


@pytest.mark.parametrize("seed", range(4))
def test_closed_forms_agree_with_the_matrix_exponential(seed):
    random = np.random.default_rng(seed)
    state, costate, time = random.normal(size=6), random.normal(size=6), random.uniform(-20, 20)
    later = expm(A * time) @ state
    assert hill.coast(state, time) == pytest.approx(later, abs=1e-10)
    assert hill.drift(hill.TO_OFFSETS @ state, time) == pytest.approx(hill.TO_OFFSETS @ later, abs=1e-10)
    matrix = (hill.TO_OFFSETS @ expm(-A * time))[:, 3:]
    assert influence(np.array([time]))[0] == pytest.approx(matrix, abs=1e-10)
    vector, rate = primer(costate, time)
    assert vector == pytest.approx(costate @ matrix, abs=1e-10)
    assert rate == pytest.approx(-(costate @ hill.TO_OFFSETS @ expm(-A * time) @ A)[3:], abs=1e-10)


@pytest.mark.parametrize(
    ("start", "joint", "in_plane", "lateral"),
    [
        (paper(2, 140, 10, 2), 20.24466707, 19.99135566, 2 * np.pi),
        (paper(2, 140, 2, 10), 31.79517111, 17.94010244, 10 * np.pi),
        (paper(20, 2800, 2, 10), 72.42827408, 70.90204672, 10 * np.pi),
    ],
)
def test_the_convex_bound_gives_the_papers_times(start, joint, in_plane, lateral):
    assert plans(canonical(start))[0].end == pytest.approx(joint, abs=1e-8)
    first, second = plans(canonical(start, scheme="staged"))
    assert (first.end, second.end - first.end) == pytest.approx((in_plane, lateral), abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_programme_finds_no_earlier_arrival_at_a_moving_target(seed):
    start, target = planar_ends(seed)
    least = plans(canonical(cartesian(start), cartesian(target)))[0].end
    assert all(
        polygon_programme(start, target, share * least, 30) == np.inf for share in (0.3, 0.6, 0.9, 0.999)
    )
    assert polygon_programme(start, target, 1.01 * least) < np.inf


@pytest.mark.parametrize("seed", range(3))
def test_the_dual_delta_v_lies_just_below_a_linear_programmes(seed):
    start, target = planar_ends(seed)
    gain = hill.TO_OFFSETS @ (expm(-A * 12) @ target - start)
    assert 1 <= polygon_programme(start, target, 12, 120) / least_delta_v(gain, 12, 0.5).cost < 1.01


def test_the_first_case_of_the_paper_with_its_steering():
    result = verified("relative-1")
    assert result.duration == pytest.approx(20.24466707, abs=1e-8)
    assert result.details["lower_bound"] == pytest.approx(20.24466707, abs=1e-8)
    table = result.table()
    alpha, beta = table["alpha_rad"], table["beta_rad"]
    assert table["uy"] == pytest.approx(np.cos(alpha) * np.cos(beta), abs=1e-9)
    assert table["uz"] == pytest.approx(np.sin(beta), abs=1e-9)
    smooth = (table["time"] > 0.1) & (table["time"] < 15)
    for name, angle in (("alpha_rate", np.unwrap(alpha)), ("beta_rate", beta)):
        assert table[name][smooth] == pytest.approx(np.gradient(angle, table["time"])[smooth], abs=5e-3)


def test_a_lateral_oscillation_loses_one_unit_each_half_turn_and_flips_between():
    result = verified(canonical({"lateral_amplitude": 2}))
    assert result.duration == pytest.approx(2 * np.pi, abs=1e-9)
    assert [flip["time"] for flip in result.details["flips"]] == pytest.approx([np.pi / 2, 3 * np.pi / 2])
    assert [flip["turn_rate"] for flip in result.details["flips"]] == [None, None]


def test_a_short_hop_takes_the_time_of_free_space():
    assert verified(canonical({"position": [0, 1e-8, 1e-8]})).duration == pytest.approx(
        2 * np.sqrt(np.sqrt(2) * 1e-8 / 0.5), rel=1e-6
    )


def test_physical_units_and_a_moving_target(physical):
    assert final(physical) == pytest.approx(TARGET, abs=1e-6)
    assert physical.details["mean_motion"] == pytest.approx(np.sqrt(MU / (EARTH + 5e5) ** 3))
    assert physical.propellant == pytest.approx(0.2 / (20 * 9.80665) * physical.duration)


def test_the_two_body_miss_agrees_with_an_inertial_flight(physical):
    from scipy.interpolate import CubicSpline

    radius, rate = EARTH + 5e5, physical.details["mean_motion"]
    times = np.linspace(0, physical.duration, 3000)
    sample = physical.sample(times)
    push = CubicSpline(times, sample.direction * 0.2 / sample.mass[:, None])

    def axes(time):
        return expm(np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]]) * rate * time)

    def rates(time, state):
        return np.append(state[3:], axes(time) @ push(time) - MU * state[:3] / np.linalg.norm(state[:3]) ** 3)

    position = START[:3] + np.array([radius, 0, 0])
    start = np.append(position, START[3:] + np.cross([0, 0, rate], position))
    end = solve_ivp(rates, times[[0, -1]], start, "DOP853", rtol=1e-12, atol=1e-9).y[:3, -1]
    miss = axes(times[-1]).T @ end - [radius, 0, 0] - TARGET[:3]
    assert np.linalg.norm(miss) > 0.1
    assert physical.details["two_body_miss"]["position"] == pytest.approx(miss, abs=2e-3)


def test_stages_meet_a_moving_target_and_verify_from_their_folder(physical, tmp_path):
    result = verified(PHYSICAL | {"scheme": "staged"})
    assert final(result) == pytest.approx(TARGET, abs=1e-6)
    assert result.duration > physical.duration
    assert result.propellant == pytest.approx(0.2 / (20 * 9.80665) * result.duration)
    table, handover = result.table(), result.details["in_plane_duration"]
    assert not table["uz"][table["time_s"] < handover - 1e-6].any()
    assert not table["uy"][table["time_s"] > handover + 1e-6].any()
    assert verify(result.save(tmp_path)).status == "verified"


@pytest.mark.parametrize("scheme", ["joint", "staged"])
def test_a_start_at_the_target_takes_no_time(scheme):
    assert verified(canonical(MOVING, MOVING, scheme=scheme)).duration == 0


@pytest.mark.parametrize(
    ("start", "part"), [({"along_track_offset": 3}, "in-plane"), ({"lateral_amplitude": 3}, "lateral")]
)
def test_a_stage_with_nothing_to_do_is_left_out(start, part):
    assert [plan.part for plan in plans(canonical(start, scheme="staged"))] == [part]


def test_least_propellant_for_a_lateral_oscillation_burns_about_the_nodes():
    # Each burn of half-width w about a node takes sin(w) off the amplitude, and two nodes are passed.
    start = {"lateral_amplitude": 1, "lateral_phase": "90 deg"}
    result = verified(canonical(start, minimize="propellant", duration=2 * np.pi))
    assert result.delta_v == pytest.approx(2 * np.arcsin(0.5), rel=1e-9)
    assert not result.details["singular"]


def test_a_tie_between_throttle_histories_is_broken_at_no_cost():
    # The radial offset changes by twice the along-track delta-v, however that is spread.
    result = verified(canonical(paper(1, 8, 0, 0), minimize="propellant", duration=12))
    assert result.details["singular"]
    assert result.delta_v == pytest.approx(0.5, rel=1e-8)


def test_a_range_finds_the_time_at_which_a_coast_arrives():
    ends = {"amplitude": 1}, {"amplitude": 1, "phase": "2 rad"}
    result = verified(canonical(*ends, minimize="propellant", duration=[1, 4]))
    assert (result.duration, result.delta_v) == pytest.approx((2, 0), abs=1e-9)


def test_a_range_finds_a_narrow_window_in_which_a_moving_target_can_be_reached():
    ends = {"amplitude": 50}, {"amplitude": 50.2, "phase": "2.1 rad"}
    plan = effort_plan(read_request(problem_table(canonical(*ends, minimize="propellant", duration=[1, 4]))))
    # An amplitude changes by at most twice the delta-v.
    assert plan.end == pytest.approx(2.1, abs=0.02)
    assert 0.1 < plan.delta_v < 0.5


def test_least_energy_follows_the_gramian():
    craft = {"mass": "100 kg", "power": "0.01 W"}
    result = verified(PHYSICAL | {"minimize": "energy", "duration": "4000 s", "spacecraft": craft})
    rate = result.details["mean_motion"]
    per_radian, span = np.repeat([1, 1 / rate], 3), 4000 * rate
    # Van Loan's formula for the Gramian.
    blocks = expm(np.block([[-A, np.diag([0.0, 0, 0, 1, 1, 1])], [np.zeros((6, 6)), A.T]]) * span)
    miss = TARGET * per_radian - expm(A * span) @ (START * per_radian)
    integral = miss @ np.linalg.solve(blocks[6:, 6:].T @ blocks[:6, 6:], miss) * rate**3
    assert result.final_mass == pytest.approx(1 / (1 / 100 + integral / 0.02), rel=1e-9)


def test_the_certificate_rejects_a_path_that_is_not_the_quickest():
    slower = verified(canonical({"amplitude": 1.001}))._legs[0].path
    assert [check.passed for check in mission_of(canonical({"amplitude": 1.001})).checks(slower)] == [True]
    assert [check.passed for check in mission_of(canonical({"amplitude": 1})).checks(slower)] == [False]


def test_the_direct_method_alone_gives_a_path_that_flies():
    result = solve(canonical(MOVING), method="direct")
    assert result.status == "direct-only"
    assert result.duration == pytest.approx(result.details["lower_bound"], rel=1e-4)


FUEL = {"minimize": "propellant", "duration": 4}


@pytest.mark.parametrize(
    ("problem", "key", "words"),
    [
        (canonical(MOVING, scheme="staged", **FUEL), "scheme", "joint"),
        (canonical({"along_track_offset": 10}, **FUEL), "duration", "6.236031"),
        (
            canonical({"amplitude": 10}, {"amplitude": 10, "phase": "1 rad"}, **FUEL),
            "duration",
            "does not stay",
        ),
        (canonical({"amplitude": -1}), "start.amplitude", "negative"),
        (canonical({"amplitude": 1, "position": [0, 0, 0]}), "start.amplitude", "conflicts"),
        (canonical({"amplitude": 1e6}), "start", "300 revolutions"),
        (canonical(MOVING, minimize="propellant", duration=1e4), "duration", "limit"),
        (canonical(MOVING, minimize="energy", duration=4), "minimize", "physical"),
        (canonical(MOVING, spacecraft={"acceleration": 1}), "spacecraft", "canonical"),
        (PHYSICAL | {"reference": {}}, "reference", "altitude"),
        (PHYSICAL | {"reference": {"mean_motion": "1 rad/s"}}, "reference.mean_motion", "surface"),
        (PHYSICAL | {"spacecraft": PHYSICAL["spacecraft"] | {"isp": "0.001 s"}}, "spacecraft", "mass"),
    ],
)
def test_bad_input_is_refused_by_key(problem, key, words):
    with pytest.raises(InputError, match=words) as caught:
        mission_of(problem)
    assert caught.value.key == key


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("goal", [{}, {"scheme": "staged"}, {"minimize": "propellant", "duration": [20, 26]}])
def test_random_problems_arrive(seed, goal):
    start, target = np.random.default_rng(seed).normal(size=(2, 6)) * [0.3, 3, 0.5, 0.5, 0.5, 0.5]
    assert final(verified(canonical(cartesian(start), cartesian(target), **goal))) == pytest.approx(
        target, abs=1e-7
    )


@pytest.mark.slow
def test_the_study_reproduces_the_table(tmp_path):
    findings = study.run("relative-motion", tmp_path, lambda _: None)
    assert findings.complete
    assert [abs(float(row[-1])) < 1e-4 for row in findings.tables[0].rows[1:]] == [True] * 12
    assert "21.19819822" in str(findings)
    assert [path.exists() for path in findings.figures] == [True] * 3
