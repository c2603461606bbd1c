"""The speed benchmark's arithmetic on made-up measurements, and its harness on tiny processes."""

import json
import math
import os
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from extremal.files.problem import example_names, read_problem
from extremal.studies.speed import peers, pyqlaw_driver, running
from extremal.studies.speed import tables as t
from extremal.studies.speed.process import Measurement, measure
from extremal.studies.speed.running import Job, time_jobs
from extremal.studies.study import Comparison

pytestmark = pytest.mark.skipif(not hasattr(os, "wait4"), reason="needs Linux or macOS")

RESULT = {"status": "verified", "message": "fine", "duration": 172800.0, "propellant": 3.0}


def timing(*seconds, cold=None, megabytes=100, **result):
    def run(value):
        return Measurement(value, value, int(megabytes * 1e6), RESULT | result)

    return t.Timing([run(value) for value in seconds], cold and run(cold))


def verdicts(timings, job, unit=""):
    place = next(i for i, target in enumerate(t.TARGETS) if (target.job, target.unit) == (job, unit))
    return t.targets(timings).rows[1 + place][2:]


def python(code):
    return [sys.executable, "-S", "-c", code]


def writing(result):
    return python(f"open('out/result.json', 'w').write({json.dumps(result)!r})")


def quiet(_):
    pass


def test_ratios_are_of_medians_and_cold_is_judged_apart():
    timings = {t.PEER_Q_LAW: timing(100), t.FREE_ANGLES: timing(3, 50, 2, cold=12)}
    assert verdicts(timings, t.FREE_ANGLES) == ["0.0300", "met", "0.120", "missed"]


def test_a_stage_is_compared_with_the_same_stage():
    timings = {t.PEER_BETTS: timing(3, seconds={"direct": 2}), t.BETTS: timing(5, seconds={"direct": 2.5})}
    rows = {row[0]: row[2:4] for row in t.targets(timings).rows}
    assert rows["Betts: verified / asset-asrl"] == ["1.67", "missed"]
    assert rows["Betts: its direct stage alone / asset-asrl's"] == ["1.25", "missed"]


def test_growth_compares_cold_with_cold():
    timings = {t.TIME: timing(2, cold=10), t.TENTH: timing(20, cold=30, megabytes=1001)}
    assert verdicts(timings, t.TENTH) == ["10.0", "missed", "3.00", "met"]
    assert verdicts(timings, t.TENTH, "MB") == ["1001 MB", "missed"] * 2


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.floats(0.01, 1000), st.floats(0.5, 0.999))
def test_the_verdict_turns_at_the_limit(base, share):
    for ours, verdict in ((5 * base * share, "met"), (5 * base / share, "missed")):
        assert verdicts({t.TIME: timing(base), t.PROPELLANT: timing(ours)}, t.PROPELLANT)[1] == verdict


def test_a_quick_failure_misses_and_a_failed_peer_decides_nothing():
    failed = t.Timing(timing(0.1).runs, failure="it broke")
    assert verdicts({t.PEER_BETTS: timing(3), t.BETTS: failed}, t.BETTS) == ["failed", "missed"] * 2
    for timings in ({t.PEER_BETTS: failed}, {}):
        assert verdicts(timings | {t.BETTS: timing(1, cold=2)}, t.BETTS) == ["-", "not measured"] * 2
    assert "asset-asrl: it broke" in t.processes({t.PEER_BETTS: failed}).notes


def test_stages_add_up_to_the_process():
    ours = timing(10, seconds={"direct": 2, "indirect": 3, "checks": 1, "total": 7.5})
    peer = timing(6, seconds={"imports": 1, "set-up": 2, "flight": 2.5})
    assert t.stages({t.TIME: ours, t.PEER_Q_LAW: peer}).rows[1:] == [
        [t.TIME, "2.00", "3.00", "1.00", "-", "1.50", "2.50"],
        [t.PEER_Q_LAW, "-", "-", "-", "2.50", "2.00", "1.50"],
    ]


def test_the_solve_is_a_multiple_of_each_floor():
    facts = {"arcs": 16, "tolerance": 1e-15, "gap": 1e-9}
    flights = timing(3, seconds={"batched": 0.02, "serial": 0.25}, **facts)
    (table,) = t.floor({t.TIME: timing(5, cold=10), t.FLOOR: flights})
    assert [row[1:] for row in table.rows[1:]] == [
        ["0.0200", "250, missed", "500"],
        ["0.250", "20.0, met", "40.0"],
    ]


def test_the_baseline_is_a_geometric_mean_of_all_its_cases():
    timings = {case: timing(1) for case in t.COMPARED}
    timings |= {case + t.BASELINE: timing(2**n) for n, case in enumerate(t.COMPARED)}
    assert t.baseline(timings)[0].rows[-1][-1] == "0.250, met"
    assert t.baseline(timings | {t.COMPARED[0]: t.Timing(failure="it broke")}) == []


def test_the_variants_differ_only_in_their_shadows_or_their_python(tmp_path):
    jobs = {job.name: job.command for job in running._variant_jobs(tmp_path, "old-python")}
    case = t.SHADOWED[0]
    plain, old, own = *(jobs[case + more] for more in (t.UNSHADOWED, t.BASELINE)), read_problem(case)
    assert read_problem(plain[4]) == own | {"forces": own["forces"] | {"eclipse": False}} != own
    assert (old[0], read_problem(old[4])) == ("old-python", own)


def test_markdown():
    text = t.markdown([Comparison("Title", [["a", "b"], ["x|y", "1"]], ["A note."])])
    assert text == "### Title\n\n| A | B |\n|---|---|\n| x\\|y | 1 |\n\n- A note.\n"


def test_memory_is_the_process_s_own_and_not_its_parent_s(tmp_path):
    ballast = b"x" * 100_000_000
    small = measure(writing({"answer": 42}), tmp_path / "small")
    large = measure(python("held = b'x' * 100_000_000"), tmp_path / "large")
    assert (small.result, small.failure) == ({"answer": 42}, "")
    assert small.memory < len(ballast) / 2 < len(ballast) < large.memory < 2 * len(ballast)
    assert small.seconds > 0 and large.processor > 0


@pytest.mark.parametrize(
    ("command", "limit", "cause"),
    [
        (python("raise SystemExit('no luck')"), 600, "exit status 1: no luck"),
        (python("import time; time.sleep(600)"), 0.2, "stopped after 0.2 s"),
        (["./absent"], 600, "could not be run"),
    ],
)
def test_a_process_that_fails_says_why(tmp_path, command, limit, cause):
    assert cause in measure(command, tmp_path / "run", time_limit=limit).failure


def test_a_wrong_answer_does_not_count():
    job = Job("Betts", [], weight=0.22018)
    assert job.fault(Measurement(result=RESULT | {"details": {"cost": 0.2201791}})) == ""
    for cost in (0.2207, float("nan"), None):
        assert "published" in job.fault(Measurement(result=RESULT | {"details": {"cost": cost}}))
    assert "not verified" in job.fault(Measurement(result={"status": "direct-only"}))


def test_each_job_starts_with_an_empty_cache_and_then_keeps_it(tmp_path):
    count = python(
        "import json, os; cache = os.environ['EXTREMAL_CACHE_DIR']; os.makedirs(cache, exist_ok=True); "
        "found = len(os.listdir(cache)); open(f'{cache}/{found}', 'w'); "
        "open('out/result.json', 'w').write(json.dumps({'status': 'verified', 'found': found}))"
    )
    jobs = [Job("a", count), Job("bad", writing({})), Job("b", count, once=True)]
    timings = time_jobs(jobs, tmp_path, 2, quiet)
    found = {
        name: [run.result["found"] for run in (timings[name].cold, *timings[name].runs)] for name in "ab"
    }
    assert found == {"a": [0, 1, 2], "b": [0, 1]}
    assert timings["bad"].failure and not timings["bad"].runs


def test_the_rest_goes_on_without_a_peer(tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise peers.Unavailable("no such wheel")

    jobs = [Job(t.TIME, writing({"status": "failed"})), Job(t.PROPELLANT, writing(RESULT))]
    monkeypatch.setattr(peers, "_output", refuse)
    monkeypatch.setattr(running, "_our_jobs", lambda: jobs)
    monkeypatch.setattr(t, "SHADOWED", ())
    assert running.main(["--out", str(tmp_path), "--repeats", "1"]) == 1
    for text in (capsys.readouterr().out, (tmp_path / "speed.md").read_text()):
        assert "pyqlaw: could not be installed: no such wheel" in text
        assert "verified: 2.000 d, 3.000 kg" in text


def test_bad_repeats_are_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        running.main(["--repeats", "0"])
    assert "--repeats: must be at least 1" in capsys.readouterr().err


def test_pyqlaw_flies_the_shipped_problem():
    assert {t.FREE_ANGLES, t.TIME, t.TENTH, t.PROPELLANT} <= set(example_names())
    problem, d = read_problem(t.FREE_ANGLES), pyqlaw_driver
    assert problem["spacecraft"] == {
        "mass": f"{d.MASS:g} kg",
        "thrust": f"{d.THRUST * 1e3:g} mN",
        "exhaust_velocity": f"{d.EXHAUST_VELOCITY / 1e3:g} km/s",
    }
    tilt = f"{math.degrees(d.INCLINATION):g} deg"
    assert problem["target"] == {"a": f"{d.TARGET_A / 1e3:g} km", "e": d.TARGET_E, "i": tilt}
    assert (problem["start"]["a"], problem["start"]["i"]) == (f"{d.START_A / 1e3:g} km", tilt)
    assert problem["body"]["mu"] == f"{d.MU / 1e9:.10g} km^3/s^2"
