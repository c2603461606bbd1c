"""Ephemeris files, read back by the independent `oem` package and timed by astropy."""

import math
from dataclasses import replace

import erfa
import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from astropy.utils import data, iers
from hypothesis import given, settings
from hypothesis import strategies as st
from oem import OrbitEphemerisMessage
from scipy.interpolate import KroghInterpolator

import extremal
from extremal.cli import main
from extremal.files.export import export
from extremal.files.problem import read_problem
from extremal.models.astro.bodies import BODIES

pytestmark = pytest.mark.filterwarnings("ignore:.*dubious year")
MICROSECOND = 1e-6


@pytest.fixture(autouse=True, scope="module")
def offline():
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        data.conf.set_temp("allow_internet", False),
    ):
        yield


def problem(**changes):
    return {
        "model": "transfer",
        "minimize": "propellant",
        "duration": "2 h",
        "epoch": "2024-03-01T06:00:00Z",
        "body": {"name": "earth"},
        "spacecraft": {"mass": "1000 kg", "thrust": "150 N", "isp": "1000 s"},
        "start": {"a": "12000 km", "e": 0.05, "i": "0 deg"},
        "target": {"a": "14000 km", "e": 0},
    } | changes


@pytest.fixture(scope="module")
def result():
    solved = extremal.solve(problem())
    assert solved.status == "verified" and solved.summary["indirect"]["switches"] > 0
    return solved


def altered(result, summary=None, **keys):
    return replace(result, summary={**result.summary, **(summary or {})}, problem={**result.problem, **keys})


def read_back(result, folder):
    export(result, "oem", folder / "path.oem")
    (segment,) = OrbitEphemerisMessage.open(folder / "path.oem")
    return segment


def columns(segment):
    states = list(segment.states)
    return Time([s.epoch for s in states]), np.array([[*s.position, *s.velocity] for s in states]) * 1e3


def test_a_saved_result_reads_back(result, tmp_path):
    (segment,) = OrbitEphemerisMessage.open(result.save(tmp_path) / "trajectory.oem")
    header = [segment.metadata[key] for key in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")]
    assert header == ["EARTH", "ICRF", "UTC"]
    epochs, states = columns(segment)
    elapsed = (epochs - Time("2024-03-01T06:00:00", scale="utc")).sec
    assert elapsed[[0, -1]] == pytest.approx([0, 2 * 3600], abs=MICROSECOND)
    assert np.all(np.diff(elapsed) > 0)
    exact = result.sample(np.clip(elapsed, 0, result.duration))
    assert np.abs(states[:, :3] - exact.position).max() < 0.01
    assert np.abs(states[:, 3:] - exact.velocity).max() < 1e-5


def test_a_reader_can_interpolate_across_switches(result, tmp_path):
    segment, table = read_back(result, tmp_path), result.table()
    switches = table["time_s"][np.flatnonzero(np.abs(np.diff(table["throttle"])) > 0.5)]
    start = Time("2024-03-01T06:00:00", scale="utc")
    times = np.concatenate([switches - 7, switches + 7])
    assert len(times) > 0
    for time, position in zip(times, result.sample(times).position, strict=True):
        found = segment(start + TimeDelta(time, format="sec"))
        assert np.linalg.norm(found.position * 1e3 - position) < 1.0


@pytest.mark.parametrize(
    ("epoch", "system", "stop"),
    [
        ("2016-12-31T23:00:00", "UTC", "2017-01-01T00:59:59.000000"),
        ("2017-12-31T23:00:00", "UTC", "2018-01-01T01:00:00.000000"),
        ("2090-02-28T23:00:00.25", "UTC", "2090-03-01T01:00:00.250000"),
        ("1950-06-01T00:00:00", "TT", "1950-06-01T02:00:32.184000"),
    ],
)
def test_epochs_count_leap_seconds(result, tmp_path, epoch, system, stop):
    segment = read_back(altered(result, epoch=epoch), tmp_path)
    assert segment.metadata["TIME_SYSTEM"] == system
    assert f"STOP_TIME = {stop}\n" in (tmp_path / "path.oem").read_text()
    last = list(segment.states)[-1].epoch
    assert (last - Time(epoch, scale="utc")).sec == pytest.approx(2 * 3600, abs=MICROSECOND)


def test_a_row_within_a_leap_second_is_second_sixty(result, tmp_path):
    elapsed = export(result, "oem", tmp_path / "path.oem").times[10]
    epoch = Time("2016-12-31T23:59:60.5", scale="utc", precision=6) - TimeDelta(elapsed, format="sec")
    epochs, _ = columns(read_back(altered(result, epoch=epoch.isot), tmp_path))
    assert "2016-12-31T23:59:60.5" in (tmp_path / "path.oem").read_text()
    assert (epochs[10] - epoch).sec == pytest.approx(elapsed, abs=2 * MICROSECOND)


@pytest.mark.parametrize(
    ("body", "right_ascension", "declination"),
    # The pole of Mars (IAU 2015 at J2000), and that of the J2000 ecliptic.
    [("mars", 317.681, 52.886), ("sun", 270.0, 66.5607)],
)
def test_an_equatorial_orbit_circles_the_pole(result, tmp_path, body, right_ascension, declination):
    segment = read_back(altered(result, {"details": {}}, body={"name": body.title()}), tmp_path)
    assert segment.metadata["CENTER_NAME"] == body.upper()
    first = next(iter(segment.states))
    x, y, z = np.cross(first.position, first.velocity)
    assert math.degrees(math.atan2(y, x)) % 360 == pytest.approx(right_ascension, abs=1e-3)
    assert math.degrees(math.atan2(z, math.hypot(x, y))) == pytest.approx(declination, abs=1e-3)
    assert first.position[2] == pytest.approx(0, abs=1e-6)  # It starts at the equator's node.


def test_an_unnamed_body_is_not_passed_off_as_another(result, tmp_path):
    unnamed = altered(result, {"details": {"body": ""}}, body={"mu": f"{BODIES['earth'].mu} m^3/s^2"})
    assert read_back(unnamed, tmp_path).metadata["CENTER_NAME"] == "UNKNOWN"


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["\nMETA_STOP\n", "\r", "=", "é", "Луна", "\u2028", "x" * 300, "\0", " a "])))
def test_a_name_cannot_break_the_format(result, tmp_path_factory, parts):
    folder = tmp_path_factory.mktemp("name")
    segment = read_back(altered(result, {"name": "".join(parts)}), folder)
    lines = (folder / "path.oem").read_bytes().decode("ascii").split("\n")
    assert all(line.isprintable() and len(line) <= 254 for line in lines)
    assert lines.count("META_STOP") == 1 and segment.metadata["OBJECT_NAME"]


def test_no_manoeuvre_gives_one_state(tmp_path):
    still = extremal.solve(problem(minimize="time", duration=None, target={"a": "12000 km"}))
    assert still.duration == 0
    assert len(list(read_back(still, tmp_path).states)) == 1


def test_nothing_is_written_where_it_would_mislead(result, tmp_path):
    leg = result._legs[0]
    turning = replace(leg, mission=replace(leg.mission, views=[replace(leg.mission.view, inertial=False)]))
    for unfit in (
        altered(result, {"status": "failed"}),
        altered(result, {"units": "canonical"}),
        altered(result, epoch="9999-12-31T23:00:00"),
        replace(result, problem=read_problem(problem(epoch=None))),
        replace(result, _legs=(turning,)),
    ):
        with pytest.raises(extremal.InputError, match=r"result|epoch"):
            export(unfit, "oem", tmp_path / "path.oem")
        assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def eccentric(tmp_path_factory):
    """From 400 by 90,000 km, where rows that are even in angle are hours apart."""
    solved = extremal.solve(
        problem(
            duration="6 d",
            frame="true-of-date",
            spacecraft={"mass": "1000 kg", "thrust": "2 N", "isp": "1000 s"},
            start={"periapsis_altitude": "400 km", "apoapsis_altitude": "90000 km", "i": "20 deg"},
            target={"periapsis_altitude": "6000 km"},
        )
    )
    assert solved.status == "verified"
    return solved, solved.save(tmp_path_factory.mktemp("eccentric"))


def icrf(positions):
    """From the true axes of the problem's date."""
    date = Time("2024-03-01T06:00:00", scale="utc").tt
    return positions @ erfa.pnm06a(date.jd1, date.jd2)


@pytest.mark.parametrize(("points", "hermite"), [(4, True), (8, False), (8, True)])
def test_readers_of_four_or_eight_points_are_within_ten_metres(eccentric, points, hermite):
    solved, folder = eccentric
    (segment,) = OrbitEphemerisMessage.open(folder / "trajectory.oem")
    epochs, states = columns(segment)
    knots = (epochs - epochs[0]).sec
    times = np.interp(np.random.default_rng(0).uniform(0, len(knots) - 1, 600), range(len(knots)), knots)
    for time, position in zip(times, icrf(solved.sample(times).position), strict=True):
        first = np.clip(np.searchsorted(knots, time) - points // 2, 0, len(knots) - points)
        near, rows = knots[first : first + points] - time, states[first : first + points]
        given = (np.repeat(near, 2), rows.reshape(-1, 3)) if hermite else (near, rows[:, :3])
        assert np.linalg.norm(KroghInterpolator(*given)(0.0) - position) < 10


def test_export_writes_what_gmat_and_stk_read(eccentric, capsys):
    solved, folder = eccentric
    assert [main(["export", str(folder), "--format", kind]) for kind in ("gmat", "stk")] == [0, 0]
    message = OrbitEphemerisMessage.open(folder / "export-gmat.oem")
    (segment,) = message
    assert (message.version, segment.metadata["REF_FRAME"]) == ("1.0", "EME2000")
    assert segment.metadata["INTERPOLATION"] == "LAGRANGE"
    last = icrf(solved.sample(solved.duration).position)
    # The two frames are 23 milliarcseconds apart.
    assert 1e-8 < np.linalg.norm(columns(segment)[1][-1, :3] - last) / np.linalg.norm(last) < 1.2e-7
    header, rows = (folder / "export.e").read_text().split("EphemerisTimePosVel\n")
    rows = np.loadtxt(rows.splitlines()[:-1])
    assert f"Points {len(rows)}\nScenarioEpoch 1 Mar 2024 06:00:00.000000\n" in header
    assert rows[-1, :4] == pytest.approx([solved.duration, *last], abs=0.01)
    assert main(["export", str(folder), "--out", str(folder / "result.json")]) == 2
    assert "part of the result" in capsys.readouterr().err
