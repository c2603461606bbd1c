"""Result folders of each released format still open, verify and serve as a start."""

from pathlib import Path

import numpy as np
import pytest

import extremal

FOLDERS = sorted((Path(__file__).parent / "data").glob("format-*/*"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_a_released_folder_still_holds(folder):
    saved = extremal.load(folder)
    assert extremal.verify(folder).status == saved.status == "verified"
    again = extremal.solve(folder / "problem.toml", start_from=folder)
    assert (again.duration, again.propellant) == pytest.approx((saved.duration, saved.propellant), rel=1e-8)


def test_there_are_folders_of_the_current_format(quick):
    assert f"format-{quick.summary['format']}" in {folder.parent.name for folder in FOLDERS}


def test_a_shadowed_path_keeps_the_sun_that_it_was_solved_with(tmp_path):
    folder = Path(__file__).parent / "data" / "revision-0" / "shadowed"
    extremal.load(folder).save(tmp_path)
    assert extremal.verify(folder).status == extremal.verify(tmp_path).status == "verified"
    stages = dict(np.load(tmp_path / "stages.npz"))
    np.savez(tmp_path / "stages.npz", **stages | {"revision": 1})
    assert extremal.verify(tmp_path).status == "failed"
