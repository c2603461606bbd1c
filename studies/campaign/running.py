"""Random problems, solved as a user would: the share verified, the times, and each failure's cause.

`python -m extremal.studies.campaign --seed N` runs another seed, and `--operators` the operators' missions.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from extremal.models.core.errors import Cause
from extremal.models.core.machine.cores import on_one_core, usable_cores
from extremal.solving import solve
from extremal.strategy.plan import STRATEGY
from extremal.studies.campaign.audit import audit
from extremal.studies.campaign.random_missions import KINDS, random_mission
from extremal.studies.campaign.random_transfers import random_transfer
from extremal.studies.study import Comparison, Findings, Log

SEED, COUNT = 7, 100
OPERATORS_SEED, OPERATORS_COUNT = 31, 4 * len(KINDS)
_TIME_LIMIT = 300.0  # s, for each problem
# A duration that is found too short is lengthened by this factor, as its user would do.
_LONGER = 1.4

Outcome = dict[str, Any]


def attempt(seed: int, time_limit: float, number: int, operators: bool = False) -> Outcome:
    """Solve one problem on one core, and audit a flight about one planet or moon from its table alone."""
    problem = (random_mission if operators else random_transfer)(seed, number)
    began, cpu = time.monotonic(), time.process_time()
    lines: list[str] = []
    while True:
        with on_one_core():
            result = solve(problem, time_limit=time_limit, progress=lines.append)
        if Cause.TOO_SHORT not in result.summary["causes"]:
            break
        problem["duration"] = f"{_LONGER * float(problem['duration'].split()[0]):.5g} d"
    return {
        "number": number,
        "name": problem["name"],
        "minimize": problem["minimize"],
        "forces": "forces" in problem,
        "status": result.status,
        "limited": Cause.ACTIVE_CONSTRAINT in result.summary["causes"]
        or any(arc["touches"] or arc["limits"] for phase in result.summary["arcs"] for arc in phase),
        "optimality": result.optimality,
        "message": result.message,
        "checks": result.summary["checks"],
        "second_order_seconds": result.summary["seconds"].get("second order", 0.0),
        "revolutions": result.revolutions,
        "cost": result.details.get(
            "thrust", result.duration if problem["minimize"] == "time" else result.propellant
        ),
        "seconds": time.monotonic() - began,
        "cpu_seconds": time.process_time() - cpu,
        "faults": audit(problem, result.table(), result.details.get("thrust"))
        if result.status == "verified" and problem.get("body", {}).get("name") not in (None, "sun")
        else [],
        "log": lines,
        "trace": result.summary["trace"],
    }


def _row(name: str, outcomes: Sequence[Outcome]) -> list[str]:
    verified = sum(outcome["status"] == "verified" for outcome in outcomes)
    seconds = [outcome["seconds"] for outcome in outcomes] or [np.nan]
    times = [f"{value:.1f}" for value in np.percentile(seconds, [50, 90, 100])]
    share = f"{verified} of {len(outcomes)} ({verified / max(len(outcomes), 1):.0%})"
    minima = sum(outcome["optimality"] not in (None, "extremal") for outcome in outcomes)
    certified = f"{minima} of {verified} ({minima / max(verified, 1):.0%})"
    return [name, str(len(outcomes)), str(sum(o["limited"] for o in outcomes)), share, certified, *times]


def findings(seed: int, outcomes: Sequence[Outcome]) -> Findings:
    groups = {
        "all": outcomes,
        "least time": [o for o in outcomes if o["minimize"] == "time"],
        "least propellant": [o for o in outcomes if o["minimize"] == "propellant"],
        "with forces": [o for o in outcomes if o["forces"]],
    }
    header = [
        "problems",
        "count",
        "limit active",
        "verified",
        "proved minima",
        "median s",
        "90% s",
        "longest s",
    ]
    wrong = [
        f"problem {o['number']} was verified, but {'; '.join(o['faults'])}" for o in outcomes if o["faults"]
    ]
    tests = [o["second_order_seconds"] / o["seconds"] for o in outcomes if o["status"] == "verified"] or [
        np.nan
    ]
    cost = (
        f"The second-order test took {np.median(tests):.0%} of a verified solve in the median, "
        f"and {max(tests):.0%} at most."
    )
    shares = Comparison(
        f"Seed {seed}",
        [header, *(_row(name, group) for name, group in groups.items())],
        [*(wrong or ["An independent audit of each verified trajectory's table found no fault."]), cost],
    )
    rest = [[str(o["number"]), o["status"], o["message"]] for o in outcomes if o["status"] != "verified"]
    causes = [Comparison("Not verified", [["problem", "status", "cause"], *rest])] if rest else []
    steps = Counter((row["name"], row["outcome"]) for o in outcomes for row in o["trace"])
    kinds = ("succeeded", "failed", "unneeded", "stopped")
    used = [[step.name, *(str(steps[step.name, kind]) for kind in kinds)] for step in STRATEGY]
    return Findings(
        [shares, Comparison("Steps of the strategy", [["step", *kinds], *used]), *causes], complete=not wrong
    )


def run(
    folder: Path,
    log: Log,
    seed: int = SEED,
    numbers: Sequence[int] = range(COUNT),
    workers: int | None = None,
    time_limit: float = _TIME_LIMIT,
    operators: bool = False,
) -> Findings:
    """Each outcome is also written to outcomes.jsonl in `folder` as it comes."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    outcomes = []
    with (
        ProcessPoolExecutor(workers or usable_cores(), multiprocessing.get_context("spawn")) as pool,
        (folder / "outcomes.jsonl").open("w", encoding="utf-8") as file,
    ):
        for outcome in pool.map(partial(attempt, seed, time_limit, operators=operators), numbers):
            outcomes.append(outcome)
            print(json.dumps(outcome), file=file, flush=True)
            log(f"problem {outcome['number']}: {outcome['status']} in {outcome['seconds']:.1f} s")
    return findings(seed, outcomes)


def run_operators(folder: Path, log: Log) -> Findings:
    return run(folder, log, OPERATORS_SEED, range(OPERATORS_COUNT), operators=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m extremal.studies.campaign", description="Solve a campaign of random transfers."
    )
    parser.add_argument("--operators", action="store_true", help="operators' missions, in place of transfers")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    parser.add_argument("--time-limit", type=float, default=_TIME_LIMIT, help="seconds for each problem")
    parser.add_argument("--out", type=Path, default=Path("campaign-study"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    log = partial(print, file=sys.stderr)
    seed, count = (OPERATORS_SEED, OPERATORS_COUNT) if options.operators else (SEED, COUNT)
    seed, numbers = seed if options.seed is None else options.seed, options.only or range(count)
    print(run(options.out, log, seed, numbers, options.workers, options.time_limit, options.operators))
