"""The files, the report and the sweep of a flight by date."""

import re

import numpy as np
import pytest
import spiceypy
from astropy.time import TimeDelta
from by_date import flight, planet, tdb
from oem import OrbitEphemerisMessage

import extremal
from extremal.cli import main
from extremal.cli.sweep import read_vary
from extremal.files.problem import read_problem
from extremal.sweeping.grid import read_grid
from extremal.sweeping.plot import sweep_figure
from extremal.sweeping.store import Entry


def test_spice_reads_the_exported_flight(dawn, tmp_path):
    assert main(["export", str(dawn.save(tmp_path)), "--format", "spk"]) == 0
    launch, flyby = tdb(dawn.details["departure"]), dawn.summary["events"][1]["time"]
    times = np.append(np.random.default_rng(0).uniform(0, dawn.duration, 200), [1.0, flyby - 1, flyby + 1])
    handle = spiceypy.spklef(str(tmp_path / "export.bsp"))
    try:
        states = 1e3 * np.array([spiceypy.spkgeo(-999, launch + time, "ECLIPJ2000", 10)[0] for time in times])
    finally:
        spiceypy.spkuef(handle)
    sample = dawn.sample(times)
    assert np.linalg.norm(states[:, :3] - sample.position, axis=1).max() < 10
    assert np.abs(states[:, 3:] - sample.velocity).max() < 1e-2
    assert np.linalg.norm(states[-1, :3] - planet("mars", launch + flyby + 1)[:3]) < 10e3


def test_an_oem_has_a_segment_for_each_leg(dawn, tmp_path):
    first, second = OrbitEphemerisMessage.open(dawn.save(tmp_path) / "trajectory.oem").segments
    assert first.metadata["START_TIME"].isot[:19] == dawn.details["departure"][:19]
    assert abs(first.metadata["STOP_TIME"] - second.metadata["START_TIME"]) < TimeDelta(1e-3, format="sec")
    jump = 1e3 * (next(iter(second)).velocity - list(first)[-1].velocity)
    event = dawn.summary["events"][1]
    assert np.linalg.norm(jump) == pytest.approx(
        2 * event["v_infinity"] * np.sin(event["turn"] / 2), rel=1e-6
    )


def test_the_report_shows_the_events_and_needs_no_network(dawn, tmp_path):
    page = dawn.report(tmp_path).read_text(encoding="utf-8")
    assert {"path", "power"} <= {file.stem for file in (tmp_path / "figures").iterdir()}
    assert dawn.summary["events"][1]["date"][:10] in page and "500 km" in page
    assert "turnable-path" in page and "default-src 'none'" in page
    assert not re.search(r"<script[^>]*\ssrc=", page)
    assert "<b>4 Vesta" not in page and r"\u003cb\u003e4 Vesta" not in page
    names = [text.get_text() for text in dawn.figures()["path"].legends[0].get_texts()]
    assert "orbit of Mars" in names and any(name.startswith("Mars flyby, 2009-") for name in names)


def test_without_plotly_the_report_has_no_script(window, tmp_path, monkeypatch):
    monkeypatch.setattr("extremal.report.turnable.find_spec", lambda _: None)
    assert "script" not in re.sub(r"base64,[^\"]*", "", window.report(tmp_path).read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("duration=200d..300d:50d", ["200 d", "250 d", "300 d"]),
        ("duration=1..2 d:12h,5d", ["1 d", "1.5 d", "2 d", "5d"]),
        ("e=0.3..0:-0.1", [0.3, 0.2, 0.1, 0]),
        ("epoch=2030-01-30..2030-02-20:10d", ["2030-01-30", "2030-02-09", "2030-02-19"]),
        (
            "epoch=2030-01-01T06:00:00..2030-01-01T18:00:00:12h",
            ["2030-01-01T06:00:00", "2030-01-01T18:00:00"],
        ),
        ("ltan=10:30:15", ["10:30:15"]),
        ("name=1..2", ["1..2"]),
    ],
)
def test_a_range_has_its_steps(text, values):
    assert list(read_vary([text]).values()) == [values]


@pytest.mark.parametrize(
    "text", ["1d..5d", "5d..1d:1d", "1d..5d:0d", "1d..5kg:1d", "0..1:1e-9", "2030-13-01..2031-01-01:1d"]
)
def test_a_bad_range_is_refused(text):
    with pytest.raises(extremal.InputError, match=r"^duration"):
        read_vary([f"duration={text}"])


@pytest.mark.parametrize("order", [1, -1])
def test_dates_and_durations_give_contours(order):
    vary = dict(
        [("epoch", ["2031-02-01", "2030-12-01", "2031-01-01"]), ("duration", ["250 d", "300 d"])][::order]
    )
    grid = read_grid(read_problem(flight()), vary)
    done = {
        point: Entry(
            {
                "status": "verified",
                "final_mass": 900 - 10 * point[::order][0] + point[::order][1],
                "units": "SI",
            }
        )
        for point in grid.points[:-1]
    }
    axes = sweep_figure(grid, done).axes[0]
    best = next(line for line in axes.lines if line.get_label().startswith("best"))
    assert (str(best.get_xdata()[0])[:10], best.get_ydata()[0], best.get_label()) == (
        "2031-02-01",
        300,
        "best, 901",
    )
    assert axes.collections and "no solution" in [line.get_label() for line in axes.lines]


@pytest.mark.slow
def test_a_window_is_swept(tmp_path):
    rows = extremal.sweep(
        flight(), {"epoch": ["2030-12-20", "2031-01-10"], "duration": ["300 d", "330 d"]}, tmp_path
    )
    assert [row["status"] for row in rows] == ["verified"] * 4
    assert len({row["final_mass_kg"] for row in rows}) == 4 and (tmp_path / "sweep.png").exists()
