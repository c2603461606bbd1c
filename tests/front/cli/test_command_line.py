"""The command as a user runs it: its output, its exit status and its folder."""

import csv
import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import extremal
from extremal.cli.parser import main
from extremal.files import folder as folders
from extremal.files.problem import example_text
from extremal.models.core.errors import Stopped
from extremal.models.core.monitor import Monitor

COMMAND = [sys.executable, "-m", "extremal"]


def rows_of(path):
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, dtype=float)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_json_is_all_that_reaches_standard_output(tmp_path):
    words = ["solve", "gto-geo-60N", "--json", "--out", tmp_path, "--ipopt", "print_level=3"]
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == json.loads((tmp_path / "result.json").read_text())
    assert "shooting" in done.stderr
    assert "Number of Iterations" in done.stderr
    header, rows = rows_of(tmp_path / "trajectory.csv")
    assert ",".join(header[:12]) == "time_s,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s,mass_kg,throttle,ux,uy,uz"
    assert len(rows) >= 200
    assert main(["verify", str(tmp_path)]) == 0


def test_help_imports_nothing_heavy():
    code = "import sys, extremal.cli; print({'numpy', 'casadi', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_examples_are_listed_and_printed(capsys):
    assert main(["examples"]) == 0
    assert "leo-heo-time" in capsys.readouterr().out
    assert main(["examples", "earth-mars"]) == 0
    assert capsys.readouterr().out == example_text("earth-mars")
    assert main(["examples", "earth-mras"]) == 2


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('mass = "90 kg"', "", "spacecraft.mass"),
        ('mass = "90 kg"', 'mass = "-90 kg"', "spacecraft.mass"),
        ("thrust =", "trust =", "thrust"),
        ('"22 mN"', '"22 km"', "spacecraft.thrust"),
        ('"22 mN"', "0.022", "spacecraft.thrust"),
        ('"22 mN"', '"1e-6 mN"', "revolutions"),
        ("e = 0.742462", "e = 1.2", "target.e"),
        ("e = 0.742462", "e = 0.95", "periapsis"),
        ('minimize = "time"', 'minimize = "propellant"', "duration"),
        ('model = "transfer"', 'model = "transfre"', "model"),
        ("[start]", "[forces]\neclipse = true\n[start]", "epoch"),
        ("[start]", '[limits]\nmin_altitude = "900 km"\n[start]', "limits.min_altitude"),
    ],
)
def test_bad_input_exits_2_and_names_the_key(old, new, said, tmp_path, capfd):
    (tmp_path / "bad.toml").write_text(example_text("leo-heo-time").replace(old, new))
    assert main(["solve", str(tmp_path / "bad.toml"), "--out", str(tmp_path / "run")]) == 2
    assert said in capfd.readouterr().err
    assert not (tmp_path / "run").exists()


def test_burns_match_the_rows_and_the_total(mars, tmp_path):
    mars.save(tmp_path)
    (header, burns), (_, rows) = rows_of(tmp_path / "burns.csv"), rows_of(tmp_path / "trajectory.csv")
    assert (header, len(burns)) == (["start_s", "end_s", "delta_v_m_s"], 3)
    assert burns[:, 2].sum() == pytest.approx(mars.delta_v, rel=1e-9)
    assert np.diff(burns[:, :2]).sum() * 0.5 / (2000 * 9.80665) == pytest.approx(mars.propellant, rel=1e-8)
    assert np.diff(rows[:, 0])[np.diff(rows[:, 8]) != 0].max() < 1


def test_a_loaded_result_samples_like_the_original(mars, tmp_path):
    loaded = extremal.load(mars.save(tmp_path))
    assert loaded.summary == mars.summary
    assert loaded.sample(1e7).costate == pytest.approx(mars.sample(1e7).costate)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("problem.toml", lambda text: text.replace("60 N", "59 N")),
        ("result.json", lambda text: text.replace('"duration": 5', '"duration": 4')),
        ("trajectory.csv", lambda text: text.replace(",1.0,", ",0.5,", 1)),
    ],
)
def test_verify_fails_on_a_spoiled_folder(name, spoil, quick, tmp_path):
    quick.save(tmp_path)
    (tmp_path / name).write_text(spoil((tmp_path / name).read_text()))
    assert main(["verify", str(tmp_path)]) == 1


@pytest.mark.parametrize("name", ["stages.npz", "result.json"])
def test_a_damaged_folder_is_bad_input(name, quick, tmp_path, capfd):
    quick.save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
    assert main(["verify", str(tmp_path)]) == 2
    assert name in capfd.readouterr().err


def test_a_write_that_stops_early_leaves_the_earlier_result(quick, mars, tmp_path, monkeypatch):
    before = contents(quick.save(tmp_path))

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(folders, "write_table", full_disk)
    with pytest.raises(OSError, match="No space"):
        mars.save(tmp_path)
    assert contents(tmp_path) == before


def test_a_write_that_stops_late_is_finished_on_opening(quick, mars, tmp_path, monkeypatch):
    mars.save(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(folders, "_finish_writing", lambda _: None)
        quick.save(tmp_path)
    (tmp_path / ".ready" / "stages.npz").replace(tmp_path / "stages.npz")
    assert extremal.verify(tmp_path).duration == quick.duration
    assert not (tmp_path / "burns.csv").exists()


def test_a_folder_of_other_files_is_not_overwritten(tmp_path):
    (tmp_path / "trajectory.csv").write_text("mine")
    assert main(["solve", "gto-geo-60N", "--out", str(tmp_path)]) == 2
    assert contents(tmp_path) == {"trajectory.csv": b"mine"}


def test_a_failed_solve_exits_1_and_keeps_an_earlier_success(quick, tmp_path):
    quick.save(tmp_path)
    assert main(["solve", "gto-geo-60N", "--ipopt", "max_iter=1", "--out", str(tmp_path)]) == 1
    failed = extremal.load(tmp_path)
    assert failed.status == "failed"
    assert "maximum iterations" in failed.message
    assert extremal.verify(tmp_path / "previous").status == "verified"


def test_a_time_limit_stops_the_solve():
    result = extremal.solve("leo-heo-time", time_limit=1e-6)
    assert result.status == "failed"
    assert "time limit" in result.message


def test_a_time_limit_names_the_step_that_it_cut_short():
    monitor = Monitor(1e-9)
    monitor.log("shooting")
    with pytest.raises(Stopped, match=r"time limit .* \(last step: shooting\)"):
        monitor.check()


def test_an_interrupt_keeps_the_direct_stage(tmp_path):
    words = ["solve", "leo-heo-tenth-thrust", "--out", tmp_path]
    with subprocess.Popen(
        [*COMMAND, *words], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as run:
        next(line for line in run.stderr if "shooting" in line)
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.stderr.read()
    summary = json.loads((tmp_path / "result.json").read_text())
    assert (run.returncode, summary["status"], summary["indirect"]) == (1, "failed", None)
    assert "interrupted" in summary["message"]
    assert summary["direct"]["duration"] / 86400 == pytest.approx(2292, abs=2)


def test_progress_survives_a_terminal_with_no_size(tmp_path, monkeypatch, capfd):
    """Windows says that NUL is a terminal, and then cannot give its size."""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["solve", "fixed-axis-vertical", "--out", str(tmp_path)]) == 0
    assert "checking\n" in capfd.readouterr().err
