"""Reorientation: against the paper's corrected equations, closed forms and independently computed times."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import extremal
from extremal.files.problem import read_problem
from extremal.models.astro.elements import classical_to_cartesian
from extremal.models.catalogue import mission_of
from extremal.models.core.arrays import column
from extremal.studies.papers import reorientation as study

SMALL = read_problem("reorientation-small")
MU = 398_600.4418e9


def product(a, b):
    return np.append(a[0] * b[0] - a[1:] @ b[1:], a[0] * b[1:] + b[0] * a[1:] + np.cross(a[1:], b[1:]))


def conjugate(q):
    return q * [1, -1, -1, -1]


def unit(values):
    return np.array(values) / np.linalg.norm(values)


def from_angles(i, raan, argp):
    def about(axis, angle):
        return np.append(np.cos(angle / 2), np.sin(angle / 2) * np.eye(3)[axis])

    return product(product(about(2, raan), about(0, i)), about(2, argp))


def earth(acceleration, start, target, **more):
    problem = {"model": "reorientation", "minimize": "time", "body": {"name": "earth"}}
    return problem | {"spacecraft": {"acceleration": acceleration}, "start": start, "target": target} | more


def paper_control(z):
    r, _, c, phi, _, s1, e = z[:7]
    n = product(conjugate(z[7:11]), z[11:])
    tilt = n[1] * np.cos(phi) + n[2] * np.sin(phi)
    return unit([s1, e * r, r / (2 * c) * tilt]), tilt, n[3] / 2


def paper_rates(_, z, thrust):
    """The paper's equations 10 (corrected) and 13, under its law 8."""
    r, v1, c, phi, rho, s1, e = z[:7]
    control, tilt, chi = paper_control(z)
    p1, p2, p3 = thrust * control
    eccentricity = np.sqrt(1 + c**2 * (v1**2 + c**2 / r**2 - 2 / r))
    w = (c * p1 * np.cos(phi) - (c + r / c) * p2 * np.sin(phi)) / eccentricity
    omega = np.array([0, p3 * r / c * np.cos(phi), p3 * r / c * np.sin(phi), -w])
    return [
        *(v1, c**2 / r**3 - 1 / r**2 + p1, r * p2, c / r**2 + w),
        3 * s1 * c**2 / r**4 - 2 * (s1 - chi * c) / r**3 - e * p2 - p3 / (2 * c) * tilt,
        -rho,
        -2 * c * s1 / r**3 - chi / r**2 + p3 * r / (2 * c**2) * tilt,
        *product(z[7:11], omega) / 2,
        *product(z[11:], omega) / 2,
    ]


def assert_obeys_the_paper(result):
    """Fly the paper's fifteen equations from the result's first costates, and test all its end conditions."""
    problem, table, first = result.problem, result.table(), result.sample(0.0)
    of_r, of_v = (np.array([first.costate[prefix + axis] for axis in "xyz"]) for prefix in ("", "v"))
    ecc, phi, thrust = problem["start"]["e"], 2.954779, problem["spacecraft"]["acceleration"]
    c = np.sqrt(problem["start"]["a"] * (1 - ecc**2))
    r, quaternion = c**2 / (1 + ecc * np.cos(phi)), unit(problem["start"]["quaternion"])
    radial = unit(first.position)
    ahead = unit(first.velocity - radial * (radial @ first.velocity))
    moment = np.cross(first.position, of_r) + np.cross(first.velocity, of_v)
    costates = [of_r @ radial - of_v @ ahead * c / r**2, of_v @ radial, of_v @ ahead / r]
    z = [
        r,
        ecc * np.sin(phi) / c,
        c,
        phi,
        *costates,
        *quaternion,
        *product(np.append(0, 2 * moment), quaternion),
    ]
    times = table["time"]
    flown = solve_ivp(
        paper_rates, times[[0, -1]], z, "DOP853", times, args=(thrust,), rtol=1e-12, atol=1e-13
    ).y

    for name, values in zip(
        ("r", "v1", "c", "phi", "q0", "q1", "q2", "q3"), [*flown[:4], *flown[7:11]], strict=True
    ):
        assert table[name] == pytest.approx(values, abs=1e-7), name
    controls = np.array([paper_control(z)[0] for z in flown.T])
    assert np.column_stack([table["p1"], table["p2"], table["p3"]]) == pytest.approx(controls, abs=1e-6)
    r, v1, last_c, _, rho, s1, e = flown[:7, -1]
    control, tilt, chi = paper_control(flown[:, -1])
    assert last_c == pytest.approx(c, abs=1e-8)
    assert np.sqrt(1 + c**2 * (v1**2 + c**2 / r**2 - 2 / r)) == pytest.approx(ecc, abs=1e-8)
    left = product(conjugate(flown[7:11, -1]), unit(problem["target"]["quaternion"]))
    assert left[1:] == pytest.approx(0, abs=1e-8)
    shortened = rho * v1 + s1 * (c**2 / r**3 - 1 / r**2)
    assert shortened + chi * c / r**2 == pytest.approx(0, abs=1e-7)
    assert abs(shortened) > 0.1
    assert thrust * control @ [s1, e * r, r / (2 * c) * tilt] == pytest.approx(1, abs=1e-7)


def test_small_turn_obeys_the_corrected_equations_and_survives_saving(tmp_path):
    result = extremal.solve(SMALL)
    assert result.status == "verified"
    assert result.duration == pytest.approx(0.44998744, abs=2e-8)
    assert result.details["under_surface"] is None
    assert_obeys_the_paper(result)
    assert extremal.verify(result.save(tmp_path / "run")).status == "verified"


@pytest.mark.slow
def test_large_turn_lists_the_minimum_under_the_surface():
    result = extremal.solve(study.paper_problem("large"))
    assert result.status == "verified"
    assert result.duration == pytest.approx(4.04878226, abs=2e-8)
    assert result.details["lowest_radius"] * 37_000 == pytest.approx(8616, abs=0.5)
    assert result.details["final_quaternion"] == pytest.approx(-unit(result.problem["target"]["quaternion"]))
    assert_obeys_the_paper(result)
    second, third = result.summary["other_optima"][:2]
    assert (second["duration"], third["duration"]) == pytest.approx((4.86816619, 5.12049037), abs=2e-8)
    assert (second["under_surface"], second["verified"]) == (False, True)
    assert (third["under_surface"], third["failed_checks"]) == (True, ["limit: altitude"])


def test_weak_thrust_turns_a_circle_as_edelbaum_says():
    problem = earth("0.4 mm/s^2", {"a": "42164 km", "i": "10 deg"}, {"i": "20 deg", "raan": "0 deg"})
    result = extremal.solve(problem)
    assert result.status == "verified"
    assert result.revolutions > 20
    speed = np.sqrt(MU / 42164e3)
    assert result.delta_v == pytest.approx(2 * speed * np.sin(np.pi / 4 * np.radians(10)), rel=0.01)
    table = result.table()
    assert table["c_m2_s"][[0, -1]] == pytest.approx(42164e3 * speed)


@pytest.mark.slow
def test_least_propellant_approaches_one_impulse_at_the_node():
    start = {"a": "42164 km", "i": "5 deg", "true_anomaly": "100 deg"}
    result = extremal.solve(earth("0.1 m/s^2", start, {"i": "0 deg"}, minimize="propellant", duration="10 h"))
    assert result.status == "verified"
    impulse = 2 * np.sqrt(MU / 42164e3) * np.sin(np.radians(2.5))
    assert impulse < result.delta_v < 1.005 * impulse


@pytest.mark.parametrize("seed", range(6))
def test_angles_and_either_quaternion_state_one_problem(seed):
    random = np.random.default_rng(seed)
    start, target = random.uniform(0, [np.pi, 2 * np.pi, 2 * np.pi], (2, 3))
    target[0] = (0.0, np.pi, *[target[0]] * 4)[seed]
    shape = {"a": 1.3, "e": 0.4, "true_anomaly": "1 rad"}

    def state(angles, anomaly):
        return np.hstack(classical_to_cartesian(1.0, 1.3, 0.4, *angles, anomaly))

    for told in (
        lambda angles: {
            key: f"{value} rad" for key, value in zip(("i", "raan", "argp"), angles, strict=True)
        },
        lambda angles: {"quaternion": list(from_angles(*angles))},
        lambda angles: {"quaternion": list(-1.0009 * from_angles(*angles))},
    ):
        mission = mission_of({**SMALL, "start": shape | told(start), "target": told(target)})
        form, sizes = mission.form, np.repeat([mission.units.length, mission.units.speed], 3)

        def miss(conditions, at, form=form, sizes=sizes):
            return np.abs(form.measure(column(*conditions.equalities), np.append(at / sizes, [0, 0]))).max()

        assert miss(form.start, state(start, 1.0)) < 1e-12
        assert miss(form.end, state(target, random.uniform(0, 6))) < 1e-12
        assert miss(form.end, state(target + np.array([0, 0, np.pi]), 0.0)) > 0.1


def test_the_variables_follow_the_strength_of_the_thrust():
    def phase(acceleration):
        return mission_of({**SMALL, "spacecraft": {"acceleration": acceleration}}).form.fast_angle

    assert phase(0.35) is None
    assert phase(0.0035) is not None


@pytest.mark.parametrize(
    ("change", "key", "words"),
    [
        ({"target": {"quaternion": [1.0011, 0, 0, 0]}}, "target.quaternion", "norm 1.0011"),
        ({"target": {"quaternion": [0, 0, 0, 0]}}, "target.quaternion", "norm 0"),
        ({"target": {"quaternion": [1, 0, 0]}}, "target.quaternion", "list of 4"),
        ({"target": {"quaternion": [1, 0, 0, 0], "i": "3 deg"}}, "target.i", "conflicts"),
        ({"target": {"i": "190 deg"}}, "target.i", "0 to 180"),
        ({"target": {"i": "3 deg", "a": 2}}, "target.a", "transfer"),
        ({"target": {"true_anomaly": "3 deg"}}, "target", "no orientation"),
        ({"start": {"a": 1}, "target": {"argp": "3 deg"}}, "target.argp", "circular"),
        ({"start": {**SMALL["start"], "raan": "3 deg"}}, "start.raan", "conflicts"),
        # The start as the paper misprints it.
        (
            {"start": {"a": 1, "quaternion": [0.679417, -0.245862, -0.539909, -0.35386]}},
            "start.quaternion",
            "norm",
        ),
        ({"body": {"j2": 1e-3}}, "body.j2", "unknown key"),
    ],
)
def test_bad_input_is_refused(change, key, words):
    with pytest.raises(extremal.InputError, match=words) as error:
        mission_of({**SMALL, **change})
    assert error.value.key == key


@pytest.mark.slow
def test_study_explains_the_papers_times(tmp_path):
    findings = study.run(tmp_path, lambda _: None)
    assert findings.complete
    assert [row[2:4] for row in findings.tables[0].rows[1:]] == [
        ["0.565423", "0.44998744"],
        ["5.112610", "4.04878226"],
    ]
    assert all(path.stat().st_size > 10_000 for path in findings.figures)
