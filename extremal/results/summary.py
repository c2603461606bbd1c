"""The contents of result.json, and the few lines that say the same to a person."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from extremal.models.core.mission import Check, Mission
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import Trajectory
from extremal.models.inputs.table import printable
from extremal.models.inputs.units import DAY
from extremal.results.candidate import Figures, Leg, rows_of
from extremal.transcription.radau.errors import cost_error
from extremal.transcription.radau.solution import Averaged

FORMAT = 1
_ADVICE = "Solve an easier problem nearby and start from its result (--from), or allow IPOPT more iterations"
# Two local optima count as one if their costs and their spans agree this closely.
_SAME_COST, _SAME_SPAN = 1e-7, 1e-4


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no infinity or not-a-number, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def total_figures(parts: Sequence[tuple[Mission, Trajectory]]) -> dict[str, float | None]:
    """The figures of legs flown one after the other."""
    each = [rows_of(mission, path).figures for mission, path in parts]
    totals: dict[str, float | None] = dict.fromkeys(Figures._fields)
    for name, values in zip(Figures._fields, zip(*each, strict=True), strict=False):
        if None not in values:
            totals[name] = values[-1] if name == "final_mass" else sum(values)
    return totals


def costates_at_start(mission: Mission, path: Trajectory) -> list[dict[str, Any]]:
    """Each costate in units of the cost per unit of its state."""
    values, cost = path.ends().costates[0], mission.cost

    def unit(of: str) -> str:
        if mission.units.canonical:
            return "canonical"
        return (
            "1"
            if of == cost.unit
            else cost.unit
            if not of
            else f"{cost.unit or 1}/{f'({of})' if '/' in of else of}"
        )

    return [
        {"name": state.name, "value": value * abs(cost.factor) / state.factor, "unit": unit(state.unit)}
        for state, value in zip(mission.states, values, strict=False)
    ]


def _stage(name: str, legs: Sequence[Leg], watch: Watch) -> dict[str, Any] | None:
    paths = [leg.direct if name == "direct" else leg.extremal for leg in legs]
    parts = [(leg.mission, path) for leg, path in zip(legs, paths, strict=True) if path is not None]
    if not parts or len(parts) < len(legs):
        return None
    stage: dict[str, Any] = {
        **total_figures(parts),
        "cost": sum(path.cost * mission.cost.factor for mission, path in parts),
        "iterations": watch.iterations.get(name, 0),
        "seconds": watch.seconds.get(name, 0.0),
        "costates": costates_at_start(*parts[0]),
    }
    if name == "direct":
        stage["transcription"] = "averaged" if isinstance(paths[0], Averaged) else "full"
        stage["intervals"] = sum(len(leg.direct.mesh) for leg in legs if leg.direct)
    else:
        stage["switches"] = sum(len(path.switches()) for _, path in parts)
    return stage


def check_rows(legs: Sequence[Leg], more: Sequence[Check] = ()) -> list[dict[str, Any]]:
    named = [
        check._replace(name=f"leg {number}: {check.name}") if len(legs) > 1 else check
        for number, leg in enumerate(legs, start=1)
        for check in leg.checks
    ]
    return [{**check._asdict(), "passed": check.passed} for check in (*named, *more)]


def _other_optima(best: Leg, others: Sequence[Leg]) -> list[dict[str, Any]]:
    """The other extremals that pass every check but, at most, those of the limits and the model's own."""
    kept, scale = [best], best.mission.statement.cost_scale
    for leg in others:
        own = [check.name for check in leg.mission.checks(leg.path)] if leg.checks and not leg.sound else []
        failed = [c.name for c in leg.checks if not (c.passed or c.name.startswith("limit") or c.name in own)]
        seen = any(
            abs(leg.cost - k.cost) < _SAME_COST * scale
            and abs(leg.path.span - k.path.span) < _SAME_SPAN * k.path.span
            for k in kept
        )
        if leg.extremal and leg.checks and not failed and not seen:
            kept.append(leg)
    return [
        {**leg.rows.figures._asdict(), "cost": leg.cost * leg.mission.cost.factor, "verified": leg.verified}
        | {
            "failed_checks": [check.name for check in leg.checks if not check.passed],
            **leg.mission.notes(leg.path),
        }
        for leg in sorted(kept[1:], key=lambda leg: leg.cost)
    ]


def _missed_optimum(best: Leg, others: Sequence[Leg]) -> str:
    """A warning if collocation found a clearly cheaper path that shooting could not finish."""
    unfinished = [leg.direct for leg in others if leg.direct and leg.cause.startswith("shooting failed")]
    cheaper = [path.cost for path in unfinished if path.cost + cost_error(path) < best.cost]
    if not cheaper:
        return ""
    gain = (best.cost - min(cheaper)) / abs(best.cost or 1)
    return (
        f" Collocation also found a path {gain:.1%} cheaper that could not be checked; try --method direct."
    )


def _verdict(legs: Sequence[Leg], cause: str, direct_asked: bool) -> tuple[str, str, bool]:
    """The status, the message, and whether that is what was asked for."""
    causes = "; ".join(filter(None, [cause, *(leg.cause for leg in legs)]))
    if not (legs and all(leg.sound for leg in legs)):
        kept = "The best stage reached is kept, but it is not a solution. " if legs else ""
        stopped = not legs or "time limit" in cause or "interrupted" in cause
        advice = "" if stopped else f"{legs[-1].mission.advice or _ADVICE}."
        return "failed", f"No solution: {causes}. {kept}{advice}".strip(), False
    early = f" The search for other optima ended early: {cause}." if cause else ""
    if all(leg.verified for leg in legs):
        if all(leg.path.span == 0 for leg in legs):
            return "verified", "The start already meets the target, so no manoeuvre is needed.", True
        return (
            "verified",
            "Every check passed: this is an extremal of Pontryagin's principle." + early,
            not cause,
        )
    if direct_asked:
        return "direct-only", "The collocated path flies. Shooting was not asked for." + early, not cause
    why = "; ".join(leg.cause for leg in legs if leg.cause)
    covered = all(leg.verified or leg.limited for leg in legs)
    message = f"The path flies, but it is not a checked extremal: {why}."
    return "direct-only", message + (early or ("" if covered else f" {_ADVICE}.")), covered and not cause


def outline(data: Mapping[str, Any], mission: Mission, legs: Sequence[Leg], watch: Watch) -> dict[str, Any]:
    """What every result holds, but for its status, message and `obtained`."""
    details: dict[str, Any] = {}
    for leg in legs:
        details |= leg.mission.details(leg.path)
    return {
        "format": FORMAT,
        "name": data.get("name", ""),
        "model": str(data.get("model", "")).lower(),
        "units": "canonical" if mission.units.canonical else "SI",
        **total_figures([(leg.mission, leg.path) for leg in legs]),
        "direct": _stage("direct", legs, watch),
        "indirect": _stage("indirect", legs, watch),
        "checks": check_rows(legs),
        "details": details,
        "other_optima": [],
        "seconds": {**watch.seconds, "total": watch.elapsed},
    }


def summarise(
    data: Mapping[str, Any],
    mission: Mission,
    legs: Sequence[Leg],
    others: Sequence[Leg],
    cause: str,
    watch: Watch,
    direct_asked: bool,
) -> dict[str, Any]:
    status, message, obtained = _verdict(legs, cause, direct_asked)
    summary = {"format": FORMAT, "status": status, "message": message, "obtained": obtained}
    summary |= outline(data, mission, legs, watch)
    if status != "failed":
        summary["other_optima"] = _other_optima(legs[0], others)
        summary["message"] = message + _missed_optimum(legs[0], others)
    return dict(plain(summary))


def time_text(value: float, canonical: bool) -> str:
    if canonical:
        return f"{value:.9g}"
    size, unit = (DAY, "d") if value >= 2 * DAY else (3600, "h") if value >= 2 * 3600 else (1, "s")
    return f"{value / size:.9g} {unit}"


def figure_table(summary: Mapping[str, Any]) -> list[list[str]]:
    """A header and a row for each figure, with a column for each stage."""
    canonical = summary["units"] == "canonical"
    stages = {name: summary[name] for name in ("direct", "indirect") if summary.get(name)} or {
        "result": summary
    }

    def text(name: str, value: float | None) -> str:
        if value is None:
            return "-"
        if name == "duration":
            return time_text(value, canonical)
        unit = (
            "" if canonical else {"delta_v": " m/s", "propellant": " kg", "final_mass": " kg"}.get(name, "")
        )
        return f"{value:.2f}" if name == "seconds" else f"{value:.9g}{unit}"

    names = [*Figures._fields, *(["iterations", "seconds"] if "result" not in stages else [])]
    if summary["model"] == "own":
        names.insert(0, "cost")
    rows = [
        [
            name.replace("_", " ").replace("delta v", "delta-v"),
            *(text(name, s.get(name)) for s in stages.values()),
        ]
        for name in names
        if any(stage.get(name) is not None for stage in stages.values())
    ]
    return [["", *stages], *rows] if rows else []


def check_table(summary: Mapping[str, Any]) -> list[list[str]]:
    def text(value: float | None) -> str:
        return "-" if value is None else f"{value:.2g}"

    rows = [
        [c["name"], text(c["value"]), text(c["limit"]), "ok" if c["passed"] else "FAILED"]
        for c in summary["checks"]
    ]
    return [["check", "value", "limit", ""], *rows] if rows else []


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def summary_text(summary: Mapping[str, Any]) -> str:
    name = printable(summary["name"])
    parts = [f"{name}\n{summary['status']}: {summary['message']}".strip()]
    parts += [aligned(rows) for rows in (figure_table(summary), check_table(summary)) if rows]
    if count := len(summary["other_optima"]):
        parts.append(f"Other local optima found: {count} (see other_optima in result.json).")
    return "\n\n".join(parts)
