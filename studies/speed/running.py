"""Whole processes timed beside two peers: python -m extremal.studies.speed."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from extremal.files.problem import problem_text, read_problem
from extremal.models.core.errors import InputError
from extremal.models.core.machine.cores import usable_cores
from extremal.studies.speed import tables as names
from extremal.studies.speed.peers import ASSET, PYQLAW, Unavailable, prepare
from extremal.studies.speed.process import OUT, Measurement, measure
from extremal.studies.speed.tables import Timing, markdown, tables
from extremal.studies.study import Comparison, Findings, Log

# By default a job is repeated up to this often, but not again once its warm runs have taken this long.
# That keeps the benchmark to minutes, and long runs vary least.
_REPEATS, _ENOUGH_SECONDS = 3, 10.0
# Betts' published final weight in pounds, and half a unit of its last digit.
_BETTS_WEIGHT, _BETTS_ROUNDING = 0.22018, 5e-6
# One BLAS thread is what the command line chooses for itself. Bytecode is kept, as pip keeps the peers'.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
_EXTREMAL = (sys.executable, "-m", "extremal")
_LIBRARY = (sys.executable, "-m", "extremal.studies.speed.library", OUT)


@dataclass(frozen=True)
class Job:
    """A process to time, which must end with `status` and, if one is given, with Betts' final `weight`.

    A `cached` job is first run with an empty compile cache. One that runs `once` is never repeated.
    """

    name: str
    command: Sequence[str]
    status: str | None = "verified"
    weight: float | None = None
    cached: bool = True
    once: bool = False

    def fault(self, run: Measurement) -> str:
        """Why the run does not count, or nothing."""
        if run.failure:
            return run.failure
        if (status := run.result.get("status")) != self.status:
            return f"ended {status or 'with no result'}, not {self.status}: {run.result.get('message', '')}"
        weight = run.result.get("details", {}).get("cost")
        if self.weight is not None and not (weight and abs(weight - self.weight) <= _BETTS_ROUNDING):
            return f"gave {weight} lb, not the published {self.weight}"
        return ""


def _our_jobs() -> list[Job]:
    def solve(case: str) -> Job:
        return Job(case, [*_EXTREMAL, "solve", case, "--out", OUT])

    return [
        solve(names.FREE_ANGLES),
        Job(names.Q_LAW, [*_EXTREMAL, "guide", names.FREE_ANGLES, "--law", "q-law", "--out", OUT], "reached"),
        Job(names.BETTS_DIRECT, [*_LIBRARY, "betts", "direct", "guess"], "direct-only", _BETTS_WEIGHT),
        Job(names.BETTS, [*_LIBRARY, "betts", "both", "guess"], weight=_BETTS_WEIGHT),
        Job(names.BETTS_UNAIDED, [*_LIBRARY, "betts", "both", "no-guess"]),
        *map(solve, (names.TIME, names.TENTH, names.PROPELLANT, *names.COMPARED, names.SHADOWED[-1])),
        Job(names.HELP, [*_EXTREMAL, "--help"], status=None, cached=False),
    ]


def _variant_jobs(scratch: Path, baseline: str | None) -> list[Job]:
    """The cases with no shadows, and those that the Python `baseline` solves with its own Extremal."""

    def solve(name: str, python: str, problem: Mapping[str, Any]) -> Job:
        (file := scratch / f"{name}.toml").write_text(problem_text(problem), encoding="utf-8")
        return Job(name, [python, "-m", "extremal", "solve", str(file), "--out", OUT])

    def unshadowed(case: str) -> Job:
        problem = read_problem(case)
        forces = {**problem["forces"], "eclipse": False}
        return solve(case + names.UNSHADOWED, sys.executable, {**problem, "forces": forces})

    others = [
        solve(case + names.BASELINE, baseline, read_problem(case)) for case in names.COMPARED if baseline
    ]
    return [*map(unshadowed, names.SHADOWED), *others]


def _peer_jobs(folder: Path, log: Log) -> tuple[list[Job], dict[str, Timing]]:
    """The jobs of the peers that can be had, and the failures of the others."""
    jobs, missing = [], {}
    for peer, job in (
        (PYQLAW, Job(names.PEER_Q_LAW, (), "reached", cached=False, once=True)),
        (ASSET, Job(names.PEER_BETTS, (), "direct-only", _BETTS_WEIGHT, cached=False)),
    ):
        try:
            jobs.append(replace(job, command=prepare(peer, folder, log)))
        except Unavailable as error:
            missing[job.name] = Timing(failure=f"could not be installed: {error}")
    return jobs, missing


def _due(job: Job, timing: Timing, turn: int, repeats: int | None) -> bool:
    """Turn 0 is for the cold runs."""
    if timing.failure or turn == 0:
        return job.cached and not timing.failure
    spent = sum(run.seconds for run in timing.runs)
    return turn == 1 or not (job.once or (repeats is None and spent >= _ENOUGH_SECONDS))


def time_jobs(jobs: Sequence[Job], scratch: Path, repeats: int | None, log: Log) -> dict[str, Timing]:
    """Run the jobs in turns, so that a drift in the machine's speed falls on all alike.

    Each has a compile cache of its own under `scratch`; the user's is neither read nor written.
    """
    timings = {job.name: Timing() for job in jobs}
    for turn in range(1 + (repeats or _REPEATS)):
        for job in jobs:
            timing, home = timings[job.name], scratch / job.name
            if not _due(job, timing, turn, repeats):
                continue
            log(f"{job.name}: {f'run {turn}' if turn else 'cold run'}")
            environment = {"EXTREMAL_CACHE_DIR": str(home / "cache"), **_ENVIRONMENT}
            run = measure(job.command, home / str(turn), environment)
            timing = replace(timing, runs=[*timing.runs, run]) if turn else replace(timing, cold=run)
            timings[job.name] = replace(timing, failure=job.fault(run))
    return timings


def _machine(load: float, peers: bool) -> Comparison:
    processor = platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = [f"Python {platform.python_version()}"]
    for package in ("extremal", "casadi", "llvmlite", "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    rows = [
        ["item", "value"],
        ["hardware", f"{processor}, {usable_cores()} cores, {memory:.0f} GiB"],
        ["system", f"{platform.system()} {platform.machine()}, load average {load:.1f} at the start"],
        ["software", ", ".join(versions)],
        ["peers", f"{PYQLAW}, {ASSET}" if peers else "not run"],
    ]
    notes = [
        "pyqlaw: Keplerian elements from e = 0.005, RK4 with steps of 0.2 rad in eccentric anomaly, and the "
        "free angles started away from their unused targets.",
        "asset-asrl: fifth-order Lobatto collocation on an adaptive mesh, on all cores. Its guess is a "
        "flight of 90,000 s with thrust along the velocity.",
    ]
    ours = (
        "Our guess for Betts' transfer is one number, a final longitude of 17 pi; with none we may find "
        "another optimum. Every process has OPENBLAS_NUM_THREADS=1."
    )
    return Comparison("Machine and set-up", rows, [*(notes if peers else []), ours])


def run(
    folder: Path, log: Log, repeats: int | None = None, peers: bool = True, baseline: str | None = None
) -> Findings:
    """The tables are also written to speed.md in `folder`, and every measurement to speed.json."""
    if not hasattr(os, "wait4"):
        raise InputError("study", "speed needs Linux or macOS, to read a process's peak memory")
    folder.mkdir(parents=True, exist_ok=True)
    machine = _machine(os.getloadavg()[0], peers)
    theirs, missing = _peer_jobs(folder, log) if peers else ([], {})
    with TemporaryDirectory(prefix="runs-", dir=folder.resolve()) as name:
        scratch = Path(name)
        timings = missing | time_jobs(
            [*theirs, *_our_jobs(), *_variant_jobs(scratch, baseline)], scratch, repeats, log
        )
        if timings[names.TIME].passed:
            command = [*_LIBRARY, "floor", str(scratch / names.TIME / "1" / OUT)]
            timings |= time_jobs([Job(names.FLOOR, command, "propagated", cached=False)], scratch, 1, log)
    record = {name: asdict(timing) for name, timing in timings.items()}
    (folder / "speed.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    found = [*tables(timings), machine]
    (folder / "speed.md").write_text(markdown(found), encoding="utf-8")
    return Findings(found, complete=all(timing.passed for timing in timings.values()))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m extremal.studies.speed",
        description="Time whole processes beside two peers, which pip installs under the output folder.",
        epilog="Exit status: 0, all was measured, whatever the verdicts; 1, a process failed; 2, bad input.",
    )
    parser.add_argument(
        "--out", metavar="DIR", type=Path, default=Path("speed-study"), help="default: speed-study"
    )
    parser.add_argument(
        "--repeats",
        metavar="N",
        type=int,
        help=f"warm runs of each process (default: {_REPEATS}, or until they pass {_ENOUGH_SECONDS:g} s)",
    )
    parser.add_argument("--no-peers", action="store_true", help="install and run no peer")
    parser.add_argument(
        "--baseline",
        metavar="PYTHON",
        type=os.path.abspath,
        help="the Python of an environment with an earlier Extremal",
    )
    options = parser.parse_args(arguments)
    if options.repeats is not None and options.repeats < 1:
        parser.error("--repeats: must be at least 1")
    try:
        findings = run(
            options.out,
            partial(print, file=sys.stderr),
            options.repeats,
            not options.no_peers,
            options.baseline,
        )
    except (InputError, OSError) as error:
        parser.error(str(error))
    print(f"{findings}\n\nWritten to {options.out / 'speed.md'}")
    return 0 if findings.complete else 1
