"""Result folders of each released format still open, verify and serve as a start."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import extremal

DATA = Path(__file__).parents[2] / "data"
FOLDERS = sorted([*DATA.glob("format-*/*"), *DATA.glob("revision-2/*")])
each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")


@each_folder
def test_a_released_folder_still_holds_and_is_saved_whole(folder, tmp_path):
    saved = extremal.load(folder)
    assert extremal.verify(folder).status == saved.status != "failed"
    assert extremal.verify(saved.save(tmp_path)).status == saved.status
    assert extremal.load(tmp_path).summary == saved.summary
    assert {file.name for file in tmp_path.iterdir()} == {file.name for file in folder.iterdir()}
    assert saved.sample(saved.duration).time == pytest.approx(saved.duration)


@each_folder
def test_a_released_folder_serves_as_a_start(folder):
    saved, again = extremal.load(folder), extremal.solve(folder / "problem.toml", start_from=folder)
    if saved.status == "verified":
        assert again.status == "verified"
        for key in ("duration", "cost"):
            assert again.summary["indirect"][key] == pytest.approx(saved.summary["indirect"][key], rel=1e-7)
    else:
        assert again.summary["obtained"]
        assert again.duration < 1.001 * saved.duration


def test_a_released_sweep_is_resumed_without_solving_again(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-1", tmp_path / "sweep")
    files = {file: file.read_bytes() for file in folder.glob("points/*/*")}
    problem = tomllib.loads(next(folder.glob("points/*/problem.toml")).read_text())
    rows = extremal.sweep(problem, {"spacecraft.thrust": ["200N", "220N"]}, folder)
    assert [row["status"] for row in rows] == ["verified", "verified"]
    assert {file: file.read_bytes() for file in folder.glob("points/*/*")} == files


def test_there_are_folders_of_the_current_format(quick):
    assert f"format-{quick.summary['format']}" in {folder.parent.name for folder in FOLDERS}


def test_a_shadowed_path_keeps_the_sun_that_it_was_solved_with(tmp_path):
    folder = DATA / "revision-0" / "shadowed"
    extremal.load(folder).save(tmp_path)
    assert extremal.verify(folder).status == extremal.verify(tmp_path).status == "verified"
    stages = dict(np.load(tmp_path / "stages.npz"))
    np.savez(tmp_path / "stages.npz", **stages | {"revision": 1})
    assert extremal.verify(tmp_path).status == "failed"
