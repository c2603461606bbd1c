"""Sweeps, on a real dask scheduler with two worker processes on loopback."""

import csv
import json
import logging
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import casadi as ca
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import extremal
from extremal.cli.parser import main
from extremal.cli.sweep import read_vary
from extremal.files.problem import problem_text, read_problem
from extremal.sweeping import cluster as connecting
from extremal.sweeping import store
from extremal.sweeping.grid import read_grid, value_text
from extremal.sweeping.plot import sweep_figure
from extremal.sweeping.running import next_point
from extremal.sweeping.table import sweep_row, write_rows

PROBLEM = {
    "model": "transfer",
    "minimize": "time",
    "body": {"name": "earth"},
    "spacecraft": {"mass": "1000 kg", "thrust": "200 N", "isp": "1000 s"},
    "start": {"a": "12000 km", "e": 0.05},
    "target": {"a": "14000 km", "e": 0},
}
THRUSTS = ["190 N", "0.21 kN", "200 N", "220 N", "230 N"]
PATIENCE = 300  # seconds after which a wait counts as a hang


@pytest.fixture(scope="module")
def scheduler():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster.scheduler_address


def read_csv(folder):
    with (folder / "sweep.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def stamps(folder):
    files = (folder / "points").glob("[!.]*/point.json")
    return {file.parent.name: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def command(tmp_path, *arguments):
    (tmp_path / "problem.toml").write_text(problem_text(PROBLEM))
    return ["sweep", str(tmp_path / "problem.toml"), "--out", str(tmp_path / "out"), *arguments]


def test_a_sweep_outlives_a_killed_worker_and_its_own_death(scheduler, tmp_path, capsys):
    arguments = command(tmp_path, "--vary", f"thrust={','.join(THRUSTS)}", "--scheduler", scheduler)
    out = tmp_path / "out"
    with Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2)
        pids = client.run(os.getpid)
        process = subprocess.Popen([sys.executable, "-m", "extremal", *arguments], stderr=subprocess.DEVNULL)
        try:
            busy = until(lambda: [worker for worker, tasks in client.processing().items() if tasks])
            psutil.Process(pids[busy[0]]).kill()
            # Only the first point of each worker is a cold start, so both done means the lost one was redone.
            until(
                lambda: (
                    sum(row["status"] == "verified" and not row["started_from"] for row in read_csv(out)) == 2
                )
            )
        finally:
            process.kill()
            process.wait()
        before = stamps(out)
        assert len(before) < len(THRUSTS) and busy[0] not in client.nthreads()
    assert "pending" in [row["status"] for row in read_csv(out)]

    assert main(arguments) == 0
    assert "5 of 5 points obtained" in capsys.readouterr().out
    assert before.items() <= stamps(out).items()
    rows = read_csv(out)
    assert [row["spacecraft.thrust"] for row in rows] == THRUSTS
    assert {row["status"] for row in rows} == {"verified"}
    assert sum(bool(row["started_from"]) for row in rows) == 3
    thrusts, durations, used = (
        np.array([float(row[name]) for row in rows])
        for name in ("spacecraft.thrust_si", "duration_s", "propellant_kg")
    )
    assert list(thrusts) == [190, 210, 200, 220, 230]
    # The engine burns throughout, so each row's own thrust must account for its propellant.
    assert used == pytest.approx(thrusts * durations / (1000 * 9.80665), rel=1e-9)
    assert np.all(np.diff(durations[np.argsort(thrusts)]) < 0)
    assert extremal.load(out / rows[1]["folder"]).duration == durations[1]
    assert (out / "sweep.png").read_bytes().startswith(b"\x89PNG")

    # With nothing left to do no scheduler is needed, and fewer values reuse the same points.
    before = stamps(out)
    again = extremal.sweep(PROBLEM, {"spacecraft.thrust": THRUSTS[:2]}, out, scheduler="no such address")
    assert [row["duration_s"] for row in again] == list(durations[:2]) and stamps(out) == before
    for changed, vary, options, cause in (
        (PROBLEM | {"target": {"a": "15000 km", "e": 0}}, "thrust", {}, "target.a was 14000 km and is now"),
        (PROBLEM, "thrust", {"method": "direct"}, "--method was both"),
    ):
        with pytest.raises(extremal.InputError, match=cause):
            extremal.sweep(changed, {vary: THRUSTS}, out, scheduler=scheduler, **options)


def test_failed_and_refused_points_are_recorded_and_the_rest_go_on(scheduler, tmp_path):
    # An isp of 2 s uses up the mass, and a dry mass of 500 kg does not fit in 400 kg.
    vary = {"mass": ["1000 kg", "400 kg"], "dry_mass": ["500 kg", "100 kg"], "isp": ["2 s"]}
    rows = extremal.sweep(PROBLEM, vary, tmp_path, scheduler=scheduler)
    assert [row["status"] for row in rows] == ["failed", "failed", "refused", "failed"]
    assert "too little mass" in rows[0]["message"] and "dry_mass: must be less" in rows[2]["message"]
    assert all(row["duration_s"] is None and not row["obtained"] for row in rows)
    before = stamps(tmp_path)
    assert extremal.sweep(PROBLEM, vary, tmp_path, scheduler=scheduler) == rows
    assert stamps(tmp_path) == before

    (tmp_path / rows[0]["folder"] / "result.json").write_text("{")
    extremal.sweep(PROBLEM, vary, tmp_path, scheduler=scheduler)
    assert len(stamps(tmp_path).items() - before.items()) == 1
    before = stamps(tmp_path)
    extremal.sweep(PROBLEM, vary, tmp_path, scheduler=scheduler, time_limit=100)
    assert not stamps(tmp_path).items() & before.items()


@pytest.mark.slow
def test_a_point_that_keeps_losing_its_worker_is_recorded_and_retried(scheduler, tmp_path):
    vary = {"thrust": THRUSTS[:1]}
    with Client(scheduler, set_as_default=False) as client, ThreadPoolExecutor(1) as pool:
        client.wait_for_workers(2)
        rows, killed = pool.submit(extremal.sweep, PROBLEM, vary, tmp_path, scheduler=scheduler), set()

        def kill_the_busy():
            for worker, tasks in client.processing().items():
                if tasks and worker not in killed:
                    killed.add(worker)
                    psutil.Process(client.run(os.getpid, workers=[worker])[worker]).kill()
            return rows.done()

        until(kill_the_busy)
    assert rows.result()[0]["status"] == "failed" and "KilledWorker" in rows.result()[0]["message"]
    assert extremal.sweep(PROBLEM, vary, tmp_path, scheduler=scheduler)[0]["status"] == "verified"


@pytest.mark.slow
def test_a_duration_that_is_too_short_is_one_failed_point(scheduler, tmp_path):
    slack = PROBLEM | {"minimize": "propellant", "duration": "2 h"}
    rows = extremal.sweep(slack, {"duration": ["20 min", "1.7 h", "1.8 h"]}, tmp_path, scheduler=scheduler)
    assert [row["status"] for row in rows] == ["failed", "verified", "verified"]
    assert "too short" in rows[0]["message"] and rows[2]["propellant_kg"] < rows[1]["propellant_kg"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="looks at the sockets of processes")
def test_an_unguarded_script_sweeps_on_loopback_and_leaves_no_process(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import extremal\nprint('began')\nextremal.sweep({PROBLEM!r}, {{'thrust': {THRUSTS!r}}}, 'out')\n"
    )
    process = subprocess.Popen([sys.executable, "-u", "script.py"], cwd=tmp_path, stdout=subprocess.PIPE)
    try:
        until(lambda: stamps(tmp_path / "out"))
        family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
        hosts = {socket.laddr.ip for member in family for socket in member.net_connections()}
    finally:
        process.send_signal(signal.SIGKILL)
    assert hosts == {"127.0.0.1"}
    # Every process of the family holds the pipe, so it closes only when the last has gone.
    assert process.communicate(timeout=PATIENCE)[0] == b"began\n"


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        (["thrst=1N"], 'thrst: unknown key; did you mean "thrust"'),
        (["spacecraft.thrst=1N"], "spacecraft.thrst: unknown key"),
        (["a=13000km"], "write start.a or target.a"),
        (["thrust=100N,200"], "spacecraft.thrust: a force needs a unit"),
        (["thrust=100N,-1N"], "must be positive"),
        (["thrust=100N,,200N"], "empty value"),
        (["thrust=100N,100N"], "100N twice"),
        (["thrust=100N", "spacecraft.thrust=200N"], "varied twice"),
        (["thrust"], "--vary: needs KEY=V1,V2"),
        (["epoch=2030-01-01,2030-13-01"], "epoch: must be a UTC date"),
        (["duration=1d"], "duration: has no place"),
        (["model.x=1"], "model is not a table"),
        (["start.a[1]=1"], "no list there"),
        (["start..a=1"], "is not a key"),
        (["thrust=" + "[" * 5000], "bracket"),
        ([f"{key}={','.join(map(str, range(101)))}" for key in ("start.e", "target.e")], "limit is 10,000"),
    ],
)
def test_bad_keys_and_values_are_refused_before_any_work(tmp_path, capsys, vary, cause):
    assert main(command(tmp_path, *(f"--vary={each}" for each in vary))) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("vary", "options", "cause"),
    [
        ({"thrust": "1 N"}, {}, "needs a list"),
        ({"thrust": []}, {}, "no values"),
        ({}, {}, "needs a key"),
        ({"thrust": ["1 N"]}, {"time_limt": 1}, 'did you mean "time_limit"'),
        ({"thrust": ["1 N"]}, {"nlp": "snopt"}, "nlp"),
        ({"thrust": ["1 N"]}, {"scheduler": ""}, "must be an address"),
    ],
)
def test_bad_arguments_from_python(tmp_path, vary, options, cause):
    with pytest.raises(extremal.InputError, match=cause):
        extremal.sweep(PROBLEM, vary, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setattr(connecting, "find_spec", lambda _: None)
    with pytest.raises(extremal.InputError, match=r"pip install .*\[sweep\]"):
        extremal.sweep(PROBLEM, {"thrust": THRUSTS}, tmp_path)


def test_a_folder_in_use_or_with_other_files_is_refused(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(extremal.InputError, match="not part of a sweep"):
        extremal.sweep(PROBLEM, {"thrust": THRUSTS}, tmp_path)
    assert (tmp_path / "sweep.csv").read_text() == "mine"
    grid = read_grid(PROBLEM, {"thrust": THRUSTS})
    with store.opened(tmp_path / "out", grid, "both"), pytest.raises(extremal.InputError, match="is running"):
        extremal.sweep(PROBLEM, {"thrust": THRUSTS}, tmp_path / "out")


def test_short_keys_find_their_place():
    cartesian = {"position": ["12000 km", "0 km", "0 km"], "velocity": ["0 km/s", "5.8 km/s", "0 km/s"]}
    vary = read_vary(["Thrust=1N", "epoch=2030-01-01", "zonal_degree=2", "position[2]=5km", "a=13000km"])
    grid = read_grid(PROBLEM | {"start": cartesian}, vary)
    keys = ["spacecraft.thrust", "epoch", "forces.zonal_degree", "start.position[2]", "target.a"]
    assert [axis.key for axis in grid.axes] == keys
    assert grid.problem_at(grid.points[0])["start"]["position"] == ["12000 km", "0 km", "5km"]
    assert cartesian["position"][2] == "0 km"


WORDS = st.sampled_from(["20mN", "-1.5 km/s", "1e3 d", "2030-01-01T06:00:00Z", "inf", "q-law"])
VALUES = st.recursive(
    st.one_of(WORDS, st.booleans(), st.integers(), st.floats(allow_nan=False, allow_infinity=False)),
    lambda inner: st.lists(inner, min_size=1, max_size=3),
    max_leaves=5,
)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(VALUES, min_size=1, max_size=4))
def test_values_read_back_as_written(values):
    assert json.dumps(read_vary([f"key={','.join(map(value_text, values))}"])) == json.dumps({"key": values})


def test_points_start_from_the_neighbour_in_value_not_in_the_list():
    grid = read_grid(PROBLEM, {"thrust": ["100 N", "0.5 kN", "200 N", "400 N", "300 N"]})
    assert next_point(grid, grid.points, [], []) == ((4,), None)
    assert next_point(grid, [(1,), (2,), (3,)], [], [(0,)]) == ((1,), None)
    assert next_point(grid, [(0,), (2,), (3,)], [(1,)], [(1,)]) == ((3,), (1,))


def test_a_users_text_stays_text(tmp_path):
    names = ["=1+1", "../../$\\frac{$", "a\r\nb", "A\r\nB"]
    grid = read_grid(PROBLEM | {"name": ""}, {"name": names, "revolutions": [1]})
    write_rows(tmp_path / "sweep.csv", [sweep_row(grid, point, None) for point in grid.points])
    rows = read_csv(tmp_path)
    assert [row["name"] for row in rows] == ["'=1+1", *names[1:]]
    assert rows[0]["given_revolutions"] == "1" and rows[0]["revolutions"] == ""
    folders = {(tmp_path / row["folder"].lower()).resolve() for row in rows}
    assert len(folders) == 4 and {folder.parent for folder in folders} == {tmp_path.resolve() / "points"}
    sweep_figure(grid, {}).draw_without_rendering()  # Broken mathtext would raise here.


def test_canonical_columns_have_no_unit_endings():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    own = extremal.Problem(
        states=[x], rates=[u], controls=extremal.Box(u, -1, 1), start=[1], end=[0], minimize="time"
    )
    grid = read_grid(read_problem(own), {"controls[0].upper[0]": [1, 2]})
    assert list(sweep_row(grid, (0,), None))[:4] == ["controls[0].upper[0]", "status", "obtained", "duration"]


def test_the_plot_orders_dates_and_marks_failures():
    grid = read_grid(PROBLEM, {"epoch": ["2030-03-01", "2030-01-01", "2030-02-01"]})
    done = {
        (0,): store.Entry({"status": "verified", "units": "SI", "duration": 5 * 86400, "delta_v": 7.0}),
        (1,): store.Entry({"status": "verified", "units": "SI", "duration": 4 * 86400, "delta_v": 7.0}),
        (2,): store.Entry({"status": "failed", "units": "SI", "duration": 1.0, "delta_v": 1.0}),
    }
    (axes,) = sweep_figure(grid, done).axes
    curve, failures = axes.lines
    np.testing.assert_array_equal(curve.get_ydata(), [4, np.nan, 5])
    assert [date.month for date in failures.get_xdata()] == [2]


def test_a_table_that_cannot_be_replaced_is_written_beside_it(scheduler, tmp_path, monkeypatch):
    def locked(part, path):
        if path.name == "sweep.csv":
            raise PermissionError(13, "Permission denied")
        return os.replace(part, path)

    run, lines = partial(extremal.sweep, PROBLEM, out=tmp_path, scheduler=scheduler), []
    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "replace", locked)
        rows = run({"thrust": THRUSTS[:2]}, progress=lines.append)
    assert [row["status"] for row in rows] == ["verified"] * 2
    assert sum("sweep.csv cannot be replaced (Permission denied)" in line for line in lines) == 1
    spare = store.published(tmp_path / "sweep.csv")
    assert (spare.name, spare.read_text().count("verified")) == ("sweep.new.csv", 2)
    run({"thrust": THRUSTS[:2]})
    assert len(read_csv(tmp_path)) == 2 and not spare.exists()
