"""The report of a small manoeuvre: its burns first, and then the motion that a figure to scale would hide."""

import re

import numpy as np
import pytest
from transfers import circle, transfer

import extremal
from extremal.report.manoeuvre.burns import burns_of
from extremal.report.manoeuvre.motion import offsets
from extremal.report.manoeuvre.reference import coast_of, small_request, target_of
from extremal.report.scene import Scene


@pytest.fixture(scope="module")
def meeting():
    target = circle(7002, 30) | {"moving": True, "true_anomaly": "1 deg"}
    return extremal.solve(
        transfer(circle(7000, 30), target, "5 N", duration="9 h", epoch="2029-05-01T12:00:00Z")
    )


def test_it_opens_with_the_burns(meeting, tmp_path):
    meeting.save(tmp_path)
    page = meeting.report(tmp_path).read_text(encoding="utf-8")
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", page)[0] == "Burns"
    assert list(meeting.figures())[:3] == ["burns", "relative", "path"]
    table = np.loadtxt(tmp_path / "burns.csv", delimiter=",", skiprows=1, ndmin=2)
    for start in table[:12, 0]:
        assert str(np.datetime64("2029-05-01T12:00:00") + round(start)).replace("T", " ") in page


def test_the_burns_along_the_track_add_up_to_the_climb(meeting):
    burns = burns_of(Scene(meeting))
    assert burns.delta_v.sum() == pytest.approx(meeting.delta_v, rel=1e-6)
    assert burns.parts[:, 1].sum() == pytest.approx(7546 * 2 / 7000 / 2, rel=0.01)


def test_the_motion_runs_from_the_coast_to_the_target(meeting):
    request = small_request(scene := Scene(meeting))
    to_target = offsets(scene.sample.position, target_of(scene, request), True)
    assert to_target[0] == pytest.approx([-2e3, -7002e3 * np.radians(1), 0], abs=1)
    assert to_target[-1] == pytest.approx(0, abs=1)
    assert offsets(scene.sample.position, coast_of(scene, request), False)[0] == pytest.approx(0, abs=1e-3)


def test_near_the_geostationary_orbit_it_shows_the_place_and_the_vectors():
    figure = extremal.solve("operator-station-keeping").figures()["geostationary"]
    longitude, latitude, eccentricity, inclination = figure.axes
    assert longitude.lines[-1].get_ydata()[[0, -1]] == pytest.approx(28.2, abs=1e-3)
    assert latitude.lines[-1].get_ydata()[[0, -1]] == pytest.approx(0, abs=1e-3)
    assert " e cos" in eccentricity.get_xlabel() and "i cos" in inclination.get_xlabel()


def test_a_large_transfer_still_opens_with_its_path(quick):
    assert next(iter(quick.figures())) == "path"
