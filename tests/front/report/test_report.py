"""Reports and figures: that they show the result's own numbers, for every kind of result."""

import base64
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import casadi as ca
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import extremal
from extremal.cli.parser import main
from extremal.files.problem import read_problem
from extremal.report.drawing import literal, png, trace
from extremal.report.histories import _is_steady
from extremal.report.tables import summary_html
from extremal.transcription.radau.solution import DirectSolution

HOSTILE = '</title><script>alert("$\\frac{$")</script><img src=x onerror=alert(1)>&amp;'
COMPARED = ["states", "controls", "costates"]
ORBITAL = ["path", "elements", "steering", "throttle", *COMPARED]
HOP = {
    "name": HOSTILE,
    "model": "transfer",
    "minimize": "propellant",
    "duration": "2 h",
    "body": {"name": "earth"},
    "spacecraft": {"mass": "1000 kg", "thrust": "150 N", "isp": "1000 s"},
    "start": {"a": "12000 km", "e": 0.05, "i": "30 deg"},
    "target": {"a": "14000 km", "e": 0},
}
# Some fifty revolutions of thrust along the motion.
SPIRAL = {
    "model": "transfer",
    "minimize": "time",
    "units": "canonical",
    "spacecraft": {"acceleration": 6e-4},
    "start": {"a": 1, "true_anomaly": "90 deg"},
    "target": {"a": 2},
}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(title))


def reported(result, folder):
    page = Page(result.report(folder).read_text(encoding="utf-8"))
    return page, [link[1:] for link in page.links if link.startswith("#") and link != "#problem"]


@pytest.fixture(scope="module")
def hop():
    result = extremal.solve(HOP)
    assert result.status == "verified"
    return result


def test_the_report_is_one_file_with_the_answer_first(hop, tmp_path):
    hop.save(tmp_path)
    (tmp_path / "figures").mkdir()
    for name in ("variables.png", "mine.png"):
        (tmp_path / "figures" / name).write_text("earlier")
    assert main(["report", str(tmp_path)]) == 0
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.tags.index("table") < page.tags.index("img") and "script" not in page.tags
    assert page.text.count(HOSTILE) == 2 and f"{hop.propellant:.9g} kg" in page.text
    assert all(check.name in page.text for check in hop.checks)
    images = [base64.b64decode(link.split(",")[1]) for link in page.links if not link.startswith("#")]
    assert images == [(tmp_path / "figures" / f"{name}.png").read_bytes() for name in ORBITAL]
    assert {file.stem for file in (tmp_path / "figures").iterdir()} == {*ORBITAL, "mine"}


def test_the_figures_hold_the_solution(hop):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        figures = hop.figures()
        assert matplotlib.rcParams["font.size"] == 31
    assert list(figures) == ORBITAL and all(isinstance(figure, Figure) for figure in figures.values())
    minutes, axis = panel(figures["elements"], "semi-major axis, km").lines[0].get_data()
    assert minutes[-1] == pytest.approx(120) and axis[[0, -1]] == pytest.approx([12000, 14000])
    assert panel(figures["elements"], "inclination").lines[0].get_ydata() == pytest.approx(30)
    throttle, switching = (panel(figures["throttle"], t).lines[0].get_ydata() for t in ("throttle", "switch"))
    assert set(np.round(throttle)) == {0, 1} and np.all((switching > 0) == (throttle > 0.5))
    out_of_plane = panel(figures["steering"], "out of").lines[0].get_ydata()
    assert np.all(np.isnan(out_of_plane) == (throttle < 0.5)) and np.nanmax(np.abs(out_of_plane)) < 1e-3
    axes = figures["states"].axes
    mass = axes.index(panel(figures["states"], "mass, kg"))
    assert axes[mass + 1].lines[-1].get_ydata()[-1] == pytest.approx(
        hop.summary["direct"]["final_mass"] - hop.final_mass, abs=1e-8
    )
    assert not any(text.get_usetex() for text in figures["path"].findobj(matplotlib.text.Text))


def test_many_revolutions_become_bands_and_maps():
    result = extremal.solve(SPIRAL)
    assert result.status == "verified" and result.revolutions > 45
    figures = result.figures()
    # A slow spiral keeps to circular orbits, on which the speed falls by the delta-v.
    axes = panel(figures["elements"], "semi-major axis")
    time, axis = axes.lines[0].get_data()
    assert len(time) <= result.revolutions and len(axes.collections) == 1
    assert axis == pytest.approx((1 - 6e-4 * time) ** -2, rel=2e-3)
    angles = panel(figures["steering"], "in the orbit's plane").images[0].get_array()
    assert angles.shape[1] == np.ceil(result.revolutions + 0.25) and np.abs(angles).max() < 5
    assert angles.mask[:, 0].mean() == pytest.approx(0.25, abs=0.01)  # The start is at 90 degrees.
    assert np.nanmax(np.abs(figures["states"].axes[1].lines[-1].get_ydata())) < 1e-3


def test_a_band_holds_the_extremes_and_the_mean_in_time():
    x = np.unique(np.concatenate([np.linspace(0, 4, 400, endpoint=False), np.linspace(0.2, 0.3, 500)]))
    axes = Figure().subplots()
    trace(axes, x, 3 + np.sin(2 * np.pi * x), np.searchsorted(x, [0, 1, 2, 3]))
    assert axes.lines[0].get_ydata() == pytest.approx(3, abs=0.01)
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1].round(3)) == {2, 4}


def test_own_dynamics_show_states_and_controls_under_their_names():
    x, v, u = (ca.SX.sym(name) for name in ("height", "_rate", "push"))
    problem = extremal.Problem(
        states=[x, v],
        rates=[v, u],
        controls=extremal.Box(u, -1, 1),
        start=[1, 0],
        end=[0, 0],
        minimize="time",
    )
    figures = extremal.solve(problem).figures()
    assert list(figures) == ["throttle", *COMPARED]
    time, rate = panel(figures["states"], "_rate").lines[0].get_data()
    assert rate == pytest.approx(np.abs(time - 1) - 1, abs=1e-7)
    assert set(panel(figures["controls"], "push").lines[0].get_ydata()) == {-1, 1}


def test_a_guided_flight_has_no_costates():
    figures = extremal.guide(SPIRAL | {"spacecraft": {"acceleration": 0.01}}, "q-law").figures()
    assert list(figures) == ORBITAL[:-1]
    assert all(len(axes.lines) == 1 for axes in figures["states"].axes)


def test_a_failure_is_drawn_as_far_as_it_makes_sense(hop, tmp_path):
    leg = extremal.solve(HOP, transcription="full")._legs[0]
    states = leg.direct.only.states.copy()
    states[3, :, 0], states[5, :, 1], states[7, :, 0] = np.nan, np.inf, -1e300
    wreck = replace(leg, extremal=None, direct=DirectSolution([replace(leg.direct.only, states=states)]))
    failed = replace(hop, summary={**hop.summary, "status": "failed", "indirect": None}, _legs=(wreck,))
    page, names = reported(failed, tmp_path)
    assert "It is not a solution" in page.text and names == ORBITAL


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"target": {"a": 1}}, "verified"),
        ({"spacecraft": {"mass": 1, "thrust": 0.1, "exhaust_velocity": 1e-3}}, "failed"),
    ],
)
def test_a_result_with_no_path_has_a_report_with_no_figures(tmp_path, changes, status):
    result = extremal.solve(SPIRAL | changes)
    page, names = reported(result, tmp_path)
    assert result.status == status and result.message in page.text and names == []
    assert [file.name for file in tmp_path.iterdir()] == ["report.html"]


def test_a_failed_write_leaves_the_earlier_report(hop, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"report\.html"):
        replace(hop, _legs=()).report(tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_notebook_shows_a_table_without_matplotlib(hop):
    checks = [{"name": "<b>", "value": None, "limit": 1.0, "passed": False}]
    page = Page(summary_html({**hop.summary, "checks": checks}))
    assert set(page.tags) == {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td"}
    assert HOSTILE in page.text and "<b>-1FAILED" in page.text and "<table>" in hop._repr_html_()
    script = "import sys, extremal.report.tables; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["$", "\\", "\\$", "^{", "\\frac", "\n", "\0", "月", "x" * 58]), max_size=6))
def test_a_label_is_never_read_as_mathematics(parts):
    figure = Figure(figsize=(0.2, 0.2))
    text = figure.text(0, 0, literal("".join(parts)))
    assert not matplotlib.cbook.is_math_text(text.get_text())
    assert png(figure).startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("example", "options", "names"),
    [
        ("fixed-axis-inertial", {}, ["path", "steering", "states", "costates"]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("relative-1-staged", {}, ["path", "variables", *ORBITAL[2:]]),
                ("reorientation-small", {}, [*ORBITAL[:2], "variables", *ORBITAL[2:]]),
                ("eros-3mN", {}, ORBITAL),
                ("gto-geo-60N", {"method": "direct"}, ORBITAL),
                ("leo-heo-energy", {}, ORBITAL),
            ]
        ),
    ],
)
def test_each_model_gets_its_figures(tmp_path, example, options, names):
    result = extremal.solve(example, **options)
    page, found = reported(result, tmp_path)
    assert result.summary["obtained"] and found == names and read_problem(example)["name"] in page.text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_the_name_as_text(hop, tmp_path):
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync dump-dom"
    )
    flags += " disable-component-update" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    arguments = [f"--{flag}" for flag in flags.split()]
    arguments += [f"--user-data-dir={tmp_path / 'browser'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    shown = subprocess.run(
        ["chromium", *arguments, hop.report(tmp_path).as_uri()], capture_output=True, text=True, timeout=300
    )
    page = Page(shown.stdout)
    assert page.tags.count("img") == len(ORBITAL) and "script" not in page.tags and HOSTILE in page.text


def test_a_periapsis_that_goes_round_on_each_revolution_is_left_out():
    latitude = np.linspace(0.01, 8 * np.pi - 0.01, 400)
    periapsis = np.where(latitude < 4 * np.pi, 3 * latitude, 1 + 0.3 * np.sin(latitude))
    assert np.all(_is_steady(periapsis, latitude - periapsis) == (latitude > 4 * np.pi))
