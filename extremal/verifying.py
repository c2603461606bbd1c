"""`verify`: repeat a result's checks from its saved files alone."""

import os
from pathlib import Path

import numpy as np

from extremal.files.folder import TRAJECTORY
from extremal.files.tables import read_table
from extremal.models.core.errors import Failure
from extremal.models.core.mission import Check
from extremal.models.core.monitor import Monitor
from extremal.result import Result, load
from extremal.results.sampling import trajectory_table
from extremal.results.summary import check_rows, plain, total_figures
from extremal.results.verification import checked

# Saved numbers may differ from recomputed ones by what another machine's rounding grows into.
_SAVED_LIMIT = 1e-6


def _saved_figures(result: Result) -> Check:
    worst = 0.0
    for name, value in total_figures([(leg.mission, leg.path) for leg in result._legs]).items():
        saved = result.summary[name]
        if (value is None) != (saved is None):
            worst = np.inf
        elif value is not None:
            worst = max(worst, abs(saved - value) / max(abs(value), 1e-9))
    return Check("saved figures", worst, _SAVED_LIMIT)


def _saved_rows(result: Result, folder: Path) -> Check:
    """The trajectory file against the path, each quantity relative to its largest size."""
    rows = trajectory_table(result._legs)[1]
    try:
        saved = read_table(folder / TRAJECTORY)
    except (OSError, ValueError):
        saved = np.zeros(0)
    worst = np.inf
    if saved.shape == rows.shape:
        groups = [slice(0, 1), slice(1, 4), slice(4, 7), slice(7, 8), slice(8, 12)]
        # Further columns hold an own model's states; for the others they only restate the first twelve.
        groups += [slice(i, i + 1) for i in range(12, rows.shape[1]) if result.summary["model"] == "own"]
        gaps = [np.abs(saved[:, g] - rows[:, g]).max() / max(np.abs(rows[:, g]).max(), 1e-9) for g in groups]
        worst = float(np.nan_to_num(gaps, nan=np.inf).max())
    return Check("saved trajectory", worst, _SAVED_LIMIT)


def verify(folder: str | os.PathLike[str]) -> Result:
    """The result in `folder` with its checks done afresh; its status is "failed" if any of them fails."""
    result = load(folder)
    if not result._legs or result.status == "failed":
        return Result({**result.summary, "obtained": False}, result.problem, result._legs)
    monitor = Monitor()
    legs = tuple(checked(leg, monitor) for leg in result._legs)
    try:
        more = [_saved_figures(result), _saved_rows(result, Path(folder))]
    except Failure:
        more = [Check("saved trajectory", np.inf, _SAVED_LIMIT)]
    checks = check_rows(legs, more)
    summary = {**result.summary, "checks": checks, "obtained": True}
    failed = [check["name"] for check in checks if not check["passed"]]
    if legs[-1].mission.then is not None or (
        result.status == "verified" and not all(leg.verified or not leg.passed for leg in legs)
    ):
        failed.append("the saved stages do not support its status")
    if failed:
        summary |= {
            "status": "failed",
            "message": f"The saved result does not hold: {', '.join(failed)}.",
            "obtained": False,
        }
    return Result(plain(summary), result.problem, legs)
