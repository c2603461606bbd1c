"""The time and peak memory of a whole process, on Linux or macOS.

A child's peak memory starts at its parent's size. So this file, which imports only the standard library, is
also run as a small go-between that starts the process and waits for it.
"""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# Where a process leaves its result.json, from the folder in which it runs.
OUT = "out"
# Several times the slowest process: a hung one must not hold up the rest for ever.
_TIME_LIMIT = 900.0


@dataclass(frozen=True)
class Measurement:
    """One process: wall and processor seconds, peak resident bytes, and the result.json that it wrote."""

    seconds: float = 0.0
    processor: float = 0.0
    memory: int = 0
    result: Mapping[str, Any] = field(default_factory=dict)
    failure: str = ""


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()


def measure(
    command: Sequence[str],
    folder: Path,
    environment: Mapping[str, str] | None = None,
    time_limit: float = _TIME_LIMIT,
) -> Measurement:
    """Run `command` in the new `folder`, with `environment` added to ours."""
    (folder / OUT).mkdir(parents=True)
    done = subprocess.run(
        [sys.executable, "-I", "-S", __file__, str(time_limit), *command],
        cwd=folder,
        env={**os.environ, **(environment or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        return Measurement(failure=f"could not be run: {last_line(done.stderr)}")
    status, seconds, processor, memory = json.loads(done.stdout)
    failure = ""
    if seconds >= time_limit:
        failure = f"stopped after {time_limit:g} s"
    elif status:
        failure = f"exit status {status}: {last_line(done.stderr)}".rstrip(": ")
    try:
        result = json.loads((folder / OUT / "result.json").read_bytes())
    except (OSError, ValueError):
        result = {}
    return Measurement(seconds, processor, memory, result, failure)


def _go_between(time_limit: float, command: Sequence[str]) -> None:
    began = time.perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    signal.signal(signal.SIGALRM, lambda *_: child.kill())
    signal.setitimer(signal.ITIMER_REAL, time_limit)
    _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - began
    signal.setitimer(signal.ITIMER_REAL, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    memory = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([child.returncode, seconds, usage.ru_utime + usage.ru_stime, memory]))


if __name__ == "__main__":
    _go_between(float(sys.argv[1]), sys.argv[2:])
