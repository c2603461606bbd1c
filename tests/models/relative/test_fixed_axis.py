import re

import numpy as np
import pytest
from scipy.linalg import expm

from extremal.files.problem import read_problem
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import InputError
from extremal.models.relative.fixed_axis_solution import AXES, Intercept, singular_durations
from extremal.solving import solve
from extremal.studies import study
from extremal.verifying import verify


def system(axis):
    """Hill's planar equations in (x, y, vx, vy), with the thrust acceleration as two more states."""
    matrix = np.zeros((6, 6))
    matrix[:4, 2:] = np.eye(4)
    matrix[2, 0], matrix[2, 3], matrix[3, 2] = 3, 2, -2
    if axis == "inertial":
        matrix[4, 5], matrix[5, 4] = 1, -1
    return matrix


def controls(axis, start, target, duration):
    """(dv, u) from the matrix exponential."""
    flow, direction = expm(system(axis) * duration)[:2], np.array(AXES[axis])
    effects = np.column_stack([flow[:, 2:4] @ direction, flow[:, 4:] @ direction])
    return np.linalg.solve(effects, target[:2] - flow[:, :4] @ start[[0, 1, 3, 4]])


def ends(seed):
    random = np.random.default_rng(seed)
    return random.normal(size=6) * [1, 3, 0, 1, 1, 0], random.normal(size=3) * [0.2, 0.2, 0]


def canonical(axis, duration, start=(1, 1, 0, 0, 0, 0), target=(0, 0, 0)):
    return {
        "model": "fixed-axis",
        "units": "canonical",
        "axis": axis,
        "duration": duration,
        "start": {"position": list(start[:3]), "velocity": list(start[3:])},
        "target": {"position": list(target)},
    }


def verified(problem):
    result = solve(problem)
    assert result.status == "verified", result.message
    return result


@pytest.mark.parametrize("axis", AXES)
def test_the_shipped_examples_match_the_matrix_exponential(axis, tmp_path):
    result = verified(f"fixed-axis-{axis}")
    impulse, steady = controls(axis, np.array([-500, -2000, 0, 200, 800, 0]), np.array([50, -100, 0]), 2)
    assert result.details["impulse"] == pytest.approx(impulse * 1e-3, rel=1e-10)
    assert result.details["acceleration"] == pytest.approx(steady * 1e-6, rel=1e-10)
    assert result.delta_v == pytest.approx((abs(impulse) + 2 * abs(steady)) * 1e-3, rel=1e-10)
    assert result.sample(2000).position == pytest.approx([50, -100, 0], abs=1e-7)
    assert verify(result.save(tmp_path)).status == "verified"


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        ("horizontal", [8.8387428442, 8.9868189158]),
        ("vertical", [2 * np.pi, 8.9868189158, 4 * np.pi]),
        ("inertial", [3.5261125156, 7.5971453573, 10.7416178049]),
    ],
)
def test_singular_durations(axis, expected):
    assert singular_durations(axis, 0, 12.6) == pytest.approx(expected, abs=1e-9)


def test_close_pairs_of_singular_durations_are_told_apart():
    odd = 199 * np.pi
    assert singular_durations("horizontal", odd - 1, odd + 1) == pytest.approx(
        [odd - 16 / (3 * odd), odd - 4 / odd], abs=1e-6
    )


@pytest.mark.parametrize("seed", range(9))
def test_a_range_gives_a_duration_that_no_scan_beats(seed):
    axis, (start, target) = list(AXES)[seed % 3], ends(seed)
    result = verified(canonical(axis, [1, 14], start, target))
    impulse, steady = controls(axis, start, target, result.duration)
    assert (result.details["impulse"], result.details["acceleration"]) == pytest.approx(
        (impulse, steady), abs=1e-9
    )
    scan = Intercept(axis, start, target).cost(np.linspace(1, 14, 200_001)).min()
    assert scan * 0.99 < result.delta_v <= scan * (1 + 1e-9)


def test_the_cheapest_hop_along_the_track_is_a_radial_impulse_alone():
    result = verified(canonical("vertical", [1, 5], (0, 1, 0, 0, 0, 0)))
    assert result.duration == pytest.approx(np.pi, abs=1e-9)
    assert (result.details["impulse"], result.details["acceleration"]) == pytest.approx((0.25, 0), abs=1e-10)
    assert not result.table()["throttle"].any()


@pytest.mark.parametrize("duration", [2, [1, 9]])
def test_a_craft_at_rest_at_the_target_needs_nothing(duration):
    assert verified(canonical("vertical", duration, (0, 1, 0, 0, 0, 0), (0, 1, 0))).delta_v < 1e-12


def test_an_inertial_axis_turns_backwards_in_the_hill_frame():
    result = verified(canonical("inertial", 2))
    expected = np.sign(result.details["acceleration"]) * np.array([np.sin(1.5), np.cos(1.5), 0])
    assert result.sample(1.5).direction == pytest.approx(expected)


def test_the_two_body_miss_grows_with_the_square_of_the_offsets():
    def miss(metres):
        problem = {**read_problem("fixed-axis-vertical"), "target": {}}
        result = verified(problem | {"start": {"position": ["0 m", f"{metres} m", "0 m"]}})
        return np.array(result.details["two_body_miss"]["position"])

    assert np.linalg.norm(miss(1000)) > 0.01
    assert miss(1000) == pytest.approx(100 * miss(100), rel=2e-3)


def test_a_singular_duration_is_refused_with_ones_that_work():
    with pytest.raises(InputError, match="singular") as caught:
        mission_of(canonical("horizontal", 8.83874))
    offers = [float(text) for text in re.findall(r"([\d.]+) \(delta-v", caught.value.cause)]
    assert caught.value.key == "duration"
    assert offers[0] < 8.83874 < 8.98682 < offers[1]
    assert [verified(canonical("horizontal", offer)).duration for offer in offers] == pytest.approx(offers)


def test_a_cross_track_oscillation_is_met_only_as_it_passes_the_target():
    start = (1, 1, 1, 0, 0, 0)
    with pytest.raises(InputError, match=r"cross-track.*1\.570796327 or 4\.71238898"):
        mission_of(canonical("inertial", 2, start))
    result = verified(canonical("inertial", [1, 9], start))
    assert result.sample(result.duration).position == pytest.approx([0, 0, 0], abs=1e-9)


def test_the_checks_reject_a_dearer_duration_and_wrong_parameters():
    path = verified(canonical("vertical", 2))._legs[0].path

    def failed(problem):
        return [check.name for check in mission_of(problem).checks(path) if not check.passed]

    assert failed(canonical("vertical", 2)) == []
    assert failed(canonical("vertical", [1, 5])) == ["global optimum"]
    assert "closed form" in failed(canonical("vertical", 2, target=(0, 1e-6, 0)))


@pytest.mark.parametrize(
    ("change", "key", "words"),
    [
        ({"axis": "diagonal"}, "axis", "horizontal"),
        ({"minimize": "time"}, "minimize", "propellant"),
        ({"duration": 1e-5}, "duration", "short"),
        ({"duration": [1, 1e4]}, "duration", "limit"),
        ({"duration": [6.28318, 6.28319]}, "duration", "singular"),
        ({"target": {"position": [0, 0, 1]}}, "target.position", "cross-track"),
        ({"target": {"velocity": [0, 0, 0]}}, "target.velocity", "free"),
    ],
)
def test_bad_input_is_refused_by_key(change, key, words):
    with pytest.raises(InputError, match=words) as caught:
        mission_of(canonical("vertical", 2) | change)
    assert caught.value.key == key


@pytest.mark.slow
def test_the_study_agrees_with_the_papers_determinants(tmp_path):
    findings = study.run("fixed-axis", tmp_path, lambda _: None)
    determinants, *programmes = findings.tables
    assert findings.complete
    assert [float(row[1]) < 1e-10 and row[2] == row[3] for row in determinants.rows[1:]] == [True] * 3
    assert [row[4] == row[5] for table in programmes for row in table.rows[1:]] == [True] * 6
    assert findings.figures[0].exists()
