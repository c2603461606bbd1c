"""The contents of result.json."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from extremal.indirect.verify.first_order import DIRECT_FLIGHT_LIMIT
from extremal.models.core.errors import Cause, Reason
from extremal.models.core.mission import Check, CheckKind, Mission
from extremal.models.core.monitor import Monitor, TraceEntry
from extremal.models.core.trajectory import Path
from extremal.results.arcs import arcs_of
from extremal.results.candidate import Candidate, explained
from extremal.results.optimality import Assessment, Optimality
from extremal.results.rows import Figures, rows_by_phase
from extremal.results.text import amount_text
from extremal.transcription.averaged.solution import Averaged
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.radau.errors import cost_error
from extremal.transcription.radau.solution import DirectSolution

FORMAT = 1
_ADVICE = "Solve an easier problem nearby and start from its result (--from), or allow IPOPT more iterations"
_SELF_EXPLAINING = {Cause.TIME_LIMIT, Cause.INTERRUPTED, Cause.MEMORY, Cause.TOO_SHORT, Cause.OUT_OF_REACH}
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


def total_figures(parts: Sequence[tuple[Mission, Path]]) -> dict[str, float | None]:
    """The figures of legs, and their phases, flown one after the other."""
    each = [rows.figures for mission, path in parts for rows in rows_by_phase(mission, path)]
    totals: dict[str, float | None] = dict.fromkeys(Figures._fields)
    for name, values in zip(Figures._fields, zip(*each, strict=True), strict=False):
        if None not in values:
            totals[name] = values[-1] if name == "final_mass" else sum(values)
    return totals


def costates_at_start(mission: Mission, path: Path) -> list[dict[str, Any]]:
    """Each costate in units of the cost per unit of its state."""
    values, cost = mission.restated(0, path.phases[0].ends()).costates[0], mission.cost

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


def _stage(name: str, legs: Sequence[Candidate], monitor: Monitor) -> dict[str, Any] | None:
    solutions = [solution for leg in legs if (solution := leg.direct if name == "direct" else leg.extremal)]
    if not solutions or len(solutions) < len(legs):
        return None
    parts = [(leg.mission, solution) for leg, solution in zip(legs, solutions, strict=True)]
    stage: dict[str, Any] = {
        **total_figures(parts),
        "cost": sum(one.cost * leg.mission.cost.factor for leg, one in zip(legs, solutions, strict=True)),
        "iterations": monitor.iterations.get(name, 0),
        "seconds": monitor.seconds.get(name, 0.0),
        "costates": costates_at_start(*parts[0]),
    }
    if name == "direct":
        kinds: dict[type, str] = {Averaged: "averaged", Plan: "linearised"}
        stage["transcription"] = kinds.get(type(solutions[0].phases[0]), "full")
        stage["intervals"] = sum(leg.direct.intervals for leg in legs if leg.direct)
    else:
        stage["switches"] = sum(len(path.switches()) for solution in solutions for path in solution.phases)
    return stage


def check_rows(legs: Sequence[Candidate], more: Sequence[Check] = ()) -> list[dict[str, Any]]:
    named = [
        check._replace(name=f"leg {number}: {check.name}") if len(legs) > 1 else check
        for number, leg in enumerate(legs, start=1)
        for check in leg.checks
    ]
    return [{"name": c.name, "value": c.value, "limit": c.limit, "passed": c.passed} for c in (*named, *more)]


def _other_optima(best: Candidate, others: Sequence[Candidate]) -> list[dict[str, Any]]:
    """The other extremals that pass every check but, at most, those of the limits and the model's own."""
    kept, scale = [best], best.mission.ocp.cost_scale
    for leg in others:
        failed = [
            c
            for c in leg.checks
            if not (c.passed or c.kind in (CheckKind.PATH_CONSTRAINT, CheckKind.MODEL, CheckKind.CERTIFICATE))
        ]
        seen = any(
            abs(leg.cost - k.cost) < _SAME_COST * scale and abs(leg.span - k.span) < _SAME_SPAN * k.span
            for k in kept
        )
        if leg.extremal and leg.checks and not failed and not seen:
            kept.append(leg)
    return [
        {
            **total_figures([(leg.mission, leg.solution)]),
            "cost": leg.cost * leg.mission.cost.factor,
            "verified": leg.verified,
        }
        | {
            "failed_checks": [check.name for check in leg.checks if not check.passed],
            **leg.mission.notes(leg.path),
        }
        for leg in sorted(kept[1:], key=lambda leg: leg.cost)
    ]


def _cheaper_paths(best: Candidate, others: Sequence[Candidate]) -> list[str]:
    """A warning if a clearly cheaper path was found, and could not be verified."""
    unfinished = [
        c.direct
        for c in others
        if isinstance(c.direct, DirectSolution)
        and not (c.final or c.flies or c.breaks_limits)
        and c.reasons
        and c.converged
    ]
    costs = [path.cost for path in unfinished if path.cost + cost_error(path) < best.cost]
    costs += [c.cost for c in others if c.flies and c.cost < best.cost - DIRECT_FLIGHT_LIMIT * abs(best.cost)]
    if not costs:
        return []
    gain = (best.cost - min(costs)) / abs(best.cost or 1)
    return [
        f"A path was also found that is {100 * gain:.2g}% cheaper but could not be verified; "
        "try --method direct."
    ]


def weakest_claim(legs: Sequence[Candidate]) -> Assessment | None:
    """What is proved of all the legs; None unless they are verified."""
    claims = [leg.assessment for leg in legs if leg.verified and leg.assessment]
    if not claims or len(claims) < len(legs):
        return None
    return min(claims, key=lambda claim: list(Optimality).index(claim.optimality or Optimality.EXTREMAL))


def gap_of(legs: Sequence[Candidate]) -> float | None:
    return max((leg.gap for leg in legs if leg.gap is not None), default=None)


def _percentage(share: float) -> str:
    """Rounded up to one digit."""
    unit = 10.0 ** np.floor(np.log10(max(100 * share, 1e-4)))
    return f"{np.format_float_positional(max(1, np.ceil(100 * share / unit)) * unit, 8, trim='-')}%"


def proved(legs: Sequence[Candidate]) -> str:
    """The message of verified legs."""
    claim = weakest_claim(legs)
    assert claim is not None
    if all(leg.span == 0 for leg in legs):
        return "The start already meets the target, so no manoeuvre is needed."
    if claim.optimality == Optimality.GLOBAL:
        subject = "this is" if len(legs) == 1 else "each leg is"
        return f"Every check passed, and the cost meets a lower bound: {subject} a global minimum."
    if claim.optimality == Optimality.LOCAL:
        return "Every check passed, and so did the second-order test: this is a local minimum."
    if claim.optimality == Optimality.NEAR:
        return (
            "Every check passed: this is a near minimum. The duality gap shows that no plan nearby is more "
            f"than {_percentage(max(leg.gap or 0 for leg in legs))} cheaper, to first order."
        )
    return (
        "Every check passed: this is an extremal of Pontryagin's principle. The second-order test could not "
        f"prove it a minimum, since {claim.doubt}."
    )


def _cost_error(legs: Sequence[Candidate]) -> float | None:
    """How far the cost of a path that only flies may be from that of the optimum nearby."""

    def error(leg: Candidate, direct: DirectSolution | Plan) -> float:
        own = (leg.gap or 0) * abs(leg.cost) if isinstance(direct, Plan) else cost_error(direct)
        return (own + abs(leg.cost - direct.cost)) * abs(leg.mission.cost.factor)

    errors = [error(leg, leg.direct) for leg in legs if leg.direct and not leg.verified]
    return sum(errors) if errors and not any(leg.has(Cause.SADDLE) or leg.earlier for leg in legs) else None


def _verdict(
    mission: Mission, legs: Sequence[Candidate], ending: Sequence[Reason], direct_asked: bool
) -> tuple[str, str, bool]:
    """The status, the message, and whether that is what was asked for."""
    reasons, causes = [reason for leg in legs for reason in leg.reasons], {reason.cause for reason in ending}
    if Cause.UNBOUNDED in causes:
        return (
            "failed",
            f"No solution: {explained(ending)}. Bound the controls or the duration, or add a limit.",
            False,
        )
    if not (legs and all(leg.flies for leg in legs)):
        kept = "The best stage reached is kept, but it is not a solution. " if legs else ""
        advice = (
            ""
            if causes & _SELF_EXPLAINING
            else f"{(legs[-1].mission if legs else mission).advice or _ADVICE}."
        )
        return "failed", f"No solution: {explained([*ending, *reasons])}. {kept}{advice}".strip(), False
    early = f" The search ended early: {explained(ending)}." if ending else ""
    if all(leg.verified for leg in legs):
        return "verified", proved(legs) + early, not ending
    final, message = (
        all(leg.final for leg in legs),
        f"The path flies, but it is not verified: {explained(reasons)}.",
    )
    if direct_asked and final:
        path = "plan" if isinstance(legs[0].direct, Plan) else "collocated path"
        message = f"The {path} flies. Shooting was not asked for."
    if (error := _cost_error(legs)) is not None:
        mission = legs[0].mission
        amount = amount_text(error, "" if mission.units.canonical else mission.cost.unit)
        useful = error < abs(sum(leg.cost * leg.mission.cost.factor for leg in legs)) / 2
        message += (
            f" Its cost is estimated to be within {amount} of the optimum nearby."
            if useful
            else " The mesh is too coarse to tell how far its cost is from the optimum."
        )
    return "direct-only", message + (early or ("" if final else f" {_ADVICE}.")), final and not ending


def _trace_row(entry: TraceEntry) -> dict[str, Any]:
    cause, message = entry.reason or (None, None)
    row = {"name": entry.name, "depth": entry.depth, "outcome": entry.outcome}
    return row | {"cause": cause and cause.value, "message": message, "seconds": entry.seconds}


def outline(
    data: Mapping[str, Any], mission: Mission, legs: Sequence[Candidate], monitor: Monitor
) -> dict[str, Any]:
    """What every result holds, but for its status, message and `obtained`."""
    details: dict[str, Any] = {}
    for leg in legs:
        details |= leg.mission.details(leg.path)
    return {
        "format": FORMAT,
        "optimality": None,
        "gap": gap_of(legs),
        "causes": [],
        "warnings": [*monitor.warnings],
        "integrator": monitor.integrator,
        "cost_error": None,
        "name": data.get("name", ""),
        "model": str(data.get("model", "")).lower(),
        "units": "canonical" if mission.units.canonical else "SI",
        **total_figures([(leg.mission, leg.path) for leg in legs]),
        "direct": _stage("direct", legs, monitor),
        "indirect": _stage("indirect", legs, monitor),
        "checks": check_rows(legs),
        "arcs": arcs_of(list(legs)),
        "events": [event for leg in legs for event in leg.mission.events(leg.path)],
        "details": details,
        "other_optima": [],
        "trace": [*map(_trace_row, monitor.trace)],
        "seconds": {**monitor.seconds, "total": monitor.elapsed},
    }


def summarise(
    data: Mapping[str, Any],
    mission: Mission,
    legs: Sequence[Candidate],
    others: Sequence[Candidate],
    ending: Sequence[Reason],
    monitor: Monitor,
    direct_asked: bool,
    warnings: Sequence[str] = (),
) -> dict[str, Any]:
    """`ending` says why the search ended early or found nothing."""
    status, message, obtained = _verdict(mission, legs, ending, direct_asked)
    reasons = [*ending, *(reason for leg in legs for reason in leg.reasons)]
    saddles = [reason for other in others for reason in other.reasons if reason.cause == Cause.SADDLE]
    if saddles and status != "verified" and all(reason.cause != Cause.SADDLE for reason in reasons):
        message += f" Another path was rejected, since {saddles[0].message}."
    summary: dict[str, Any] = {"format": FORMAT, "status": status, "message": message, "obtained": obtained}
    summary |= outline(data, mission, legs, monitor)
    summary["causes"] = list(dict.fromkeys(reason.cause.value for reason in reasons))
    summary["warnings"] += warnings
    if status != "failed":
        summary["other_optima"] = _other_optima(legs[0], others)
        summary["warnings"] += [*legs[-1].mission.remarks(legs[-1].path), *_cheaper_paths(legs[0], others)]
        summary["cost_error"] = _cost_error(legs)
    if claim := weakest_claim(legs) if status == "verified" else None:
        summary["optimality"] = str(claim.optimality)
    return dict(plain(summary))
