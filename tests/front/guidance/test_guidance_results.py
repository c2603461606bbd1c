"""A guided result: its checks, its folder, and its use as a first guess."""

import json
from dataclasses import replace

import numpy as np
import pytest
from guided import CRAFT, GEO, GTO, transfer

from extremal import guide, solve, verify
from extremal.cli.parser import main
from extremal.files.problem import read_problem
from extremal.guidance.mission import guided_candidate
from extremal.models.core.monitor import Monitor


@pytest.fixture(scope="module")
def raising():
    return guide(transfer(GTO, GEO), "q-law")


def failed_checks(result, path):
    return {check.name for check in result._legs[0].mission.checks(path) if not check.passed}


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
    leg = guided_candidate(transfer(GTO, GEO | {"true_longitude": "10 deg"}), Monitor())
    errors = leg.mission.details(leg.path)["errors"]
    assert max(errors.values()) <= 1e-2
    assert guided_candidate(read_problem("relative-1"), Monitor()) is None
    assert guided_candidate(transfer(GEO, GEO), Monitor()) is None
    assert guided_candidate(transfer(GTO, GEO, CRAFT | {"dry_mass": "990 kg"}), Monitor()) is None
