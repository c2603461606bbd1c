"""`verify`: repeat a result's checks from its saved files alone."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from extremal.files.folder import TRAJECTORY
from extremal.files.tables import read_table
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mission import Check
from extremal.models.core.monitor import Monitor
from extremal.result import Result, load
from extremal.results.candidate import explained
from extremal.results.optimality import Optimality
from extremal.results.sampling import trajectory_table
from extremal.results.summary import check_rows, gap_of, plain, proved, total_figures, weakest_claim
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
    # A path that only flies has never claimed to be optimal.
    monitor, claimed = Monitor(), result.status == "verified"
    legs = tuple(checked(leg, monitor, claimed=claimed) for leg in result._legs)
    try:
        more = [_saved_figures(result), _saved_rows(result, Path(folder))]
    except Failure:
        more = [Check("saved trajectory", np.inf, _SAVED_LIMIT)]
    summary = {**result.summary, "checks": check_rows(legs, more), "gap": gap_of(legs), "obtained": True}
    summary["warnings"] = list(dict.fromkeys([*monitor.warnings, *result.warnings]))
    counted = [
        replace(leg, checks=[c for c in leg.checks if claimed or not c.kind.of_optimality]) for leg in legs
    ]
    failed = [row["name"] for row in check_rows(counted, more) if not row["passed"]]
    claim, ranks = weakest_claim(legs), list(Optimality)
    supported = (
        claim is not None and result.optimality in ranks[: ranks.index(claim.optimality or ranks[0]) + 1]
    )
    if legs[-1].mission.then is not None or (claimed and not (failed or supported)):
        failed.append("the saved stages do not support its status")
    if failed:
        evidence = [
            r for leg in legs for r in leg.reasons if r.cause != Cause.CHECKS and not r.cause.out_of_scope
        ]
        message = "; ".join(filter(None, [", ".join(failed), explained(evidence)]))
        message = f"The saved result does not hold: {message}."
        summary |= {"status": "failed", "message": message, "obtained": False, "optimality": None}
    elif claim is not None and claimed:
        summary |= {"message": proved(legs), "optimality": str(claim.optimality)}
    return Result(plain(summary), result.problem, legs)
