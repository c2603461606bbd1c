"""`solve`: from a problem to a result, whatever happens on the way."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import dropwhile
from typing import Any

import numpy as np

from extremal.files.problem import Source, read_problem
from extremal.indirect.verify.first_order import DIRECT_FLIGHT_LIMIT, ends
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import Cause, InputError, Reason, Stopped
from extremal.models.core.mission import Mission
from extremal.models.core.monitor import Monitor, interruptible
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.inputs.table import Table
from extremal.result import Result, load
from extremal.results.candidate import Candidate
from extremal.results.summary import summarise
from extremal.strategy import plan
from extremal.strategy.context import MOST_COLLOCATED_REVOLUTIONS, TRANSCRIPTIONS, Context
from extremal.strategy.start import Salvage, Start, at_target
from extremal.transcription.linearised.motion import why_not_linearised
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.nlp.backends import solver_named
from extremal.transcription.nlp.program import IpoptOptions
from extremal.transcription.radau.errors import breaks_safeguards, infeasibility
from extremal.transcription.radau.solution import DirectSolution

# After a stop, a path that flies may take this many seconds more, and no more than this share of the limit.
_GRACE, _GRACE_SHARE = 5.0, 0.25
# A collocated path that misses its conditions and equations by this many of their scales shows nothing.
_NONSENSE = 10.0


def _infeasibility(direct: DirectSolution | Plan) -> float:
    return ends(direct.problem, direct).value if isinstance(direct, Plan) else infeasibility(direct)


def _rank(candidate: Candidate) -> tuple[int, float]:
    """Answers first, then paths that fly, extremals and converged collocations; the cheaper within each kind.

    The cost of a point where IPOPT gave up means nothing, so the more nearly feasible of those comes first.
    """
    kind = [candidate.final, candidate.flies, bool(candidate.extremal), candidate.converged, True].index(True)
    if candidate.direct and not candidate.converged:
        return kind, _infeasibility(candidate.direct)
    cost = float(np.nan_to_num(candidate.cost, nan=np.inf))
    # A path that only flies is known less exactly, so it must be clearly cheaper to beat a verified one.
    return kind, cost if candidate.verified else cost + DIRECT_FLIGHT_LIMIT * abs(cost)


def _makes_sense(candidate: Candidate) -> bool:
    if candidate.flies or candidate.extremal or candidate.direct is None:
        return bool(candidate.flies or candidate.extremal or candidate.flight)
    unsafe = isinstance(candidate.direct, DirectSolution) and breaks_safeguards(candidate.direct)
    return _infeasibility(candidate.direct) < _NONSENSE and not unsafe


def _require_transcribable(mission: Mission, transcription: str, method: str) -> None:
    obstacle = why_not_linearised(mission.problem)
    if transcription == "linearised":
        if obstacle:
            raise InputError(
                "transcription", f"this problem cannot be linearised, since {obstacle}; use auto or full"
            )
        return
    if method == "direct" and (allowance := mission.form.phase.allowance):
        if transcription == "auto" and not obstacle:
            return
        cause = (
            f"cannot be direct with a {allowance.name} in collocation, which does not place switches exactly"
        )
        raise InputError("method", f"{cause}; leave it, or the transcription, at its default")
    if mission.mean_guesses is None:
        if transcription == "averaged":
            raise InputError("transcription", "this model has no averaged form; use auto or full")
    elif transcription == "full" or method == "direct":
        revolutions = next(iter(mission.mean_guesses())).span / REVOLUTION
        if revolutions > MOST_COLLOCATED_REVOLUTIONS:
            raise InputError(
                "transcription" if transcription == "full" else "method",
                f"would collocate each of about {revolutions:,.0f} revolutions, and the limit is "
                f"{MOST_COLLOCATED_REVOLUTIONS:,}; leave it at its default",
            )


def solve_mission(
    context: Context, data: Mapping[str, Any] | None = None, earlier: Candidate | None = None
) -> tuple[list[Candidate], list[Reason]]:
    """The candidates reached, the best first, and why the search ended early or found nothing."""
    if obstacle := context.mission.obstacle:
        return [], [Reason(Cause.OUT_OF_REACH, obstacle)]
    if arrived := at_target(context):
        return [arrived], []
    ending, reached, start = [], context.candidates, Start(context, data, earlier)
    try:
        context.pursue(start)
        context.pursue(Salvage(context))
    except Stopped as stop:
        ending = [stop.reason]
        context.monitor.grant(_GRACE, _GRACE_SHARE)
        with suppress(Stopped):
            context.pursue(Salvage(context, cheap=True))
    except MemoryError:
        ending = [Reason(Cause.MEMORY, "the machine ran out of memory")]
    # Of candidates that tie, the later knows more about why it went no further.
    ranked = sorted((c for c in reversed(reached) if c.direct or c.extremal or c.flight), key=_rank)
    ranked = list(dropwhile(lambda candidate: not _makes_sense(candidate), ranked))
    if not (ranked and ranked[0].flies):
        ending += [start.too_short] if start.too_short else []
    if not start.done or start.refused:
        ending += [r for c in reached for r in c.reasons if r.cause == Cause.UNBOUNDED][:1]
    if not (ranked and (ranked[0].flies or ranked[0].reasons)):
        explaining = [c for c in reached if c.reasons and (c.converged or not ending)]
        ending += explaining[-1].reasons if explaining else []
        ending = ending or [Reason(Cause.NO_GUESS, "no guess led to a solution")]
    return ranked, ending


def solve(
    problem: Source,
    *,
    transcription: str = "auto",
    nlp: str = "casadi",
    method: str = "both",
    start_from: Result | str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    ipopt: IpoptOptions | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Solve a problem: a file, a shipped example's name, or a mapping laid out like a file.

    `transcription` is auto, averaged, full or linearised; `nlp` is casadi, cyipopt or pyomo; `method` is both
    or direct. `start_from` is an earlier result or its folder. `time_limit` is in seconds, `ipopt` holds
    IPOPT options, and `progress` is called with a line of text at each stage.

    Bad input raises `InputError`. A numerical failure or an interrupt gives a result whose status is "failed"
    and which holds the best stage reached. An internal error in one step becomes a warning, and the other
    steps go on. An exception from `progress` gets through.
    """
    choices = Table({"transcription": transcription, "method": method})
    transcription = choices.choice("transcription", TRANSCRIPTIONS)
    method = choices.choice("method", ("both", "direct"))
    monitor = Monitor(time_limit, progress)
    # Trial points overflow as a matter of course, and each stage looks at its own results.
    with interruptible(monitor), np.errstate(all="ignore"):
        solver = solver_named(nlp, ipopt or {})
        data = read_problem(problem)
        mission: Mission | None = mission_of(data)
        assert mission is not None
        _require_transcribable(mission, transcription, method)
        before: Sequence[Candidate] = ()
        if start_from is not None:
            source = start_from if isinstance(start_from, Result) else load(start_from)
            if not (before := source._legs):
                raise InputError("from", "that result holds no trajectory to start from")
            if source.summary["model"] != str(data["model"]).lower():
                raise InputError("from", "that result is of another model, so it cannot start this problem")
        first, ending = mission, list[Reason]()
        warnings = list(mission.warnings())
        chosen: list[Candidate] = []
        others: list[Candidate] = []
        while mission is not None:
            context = Context(
                mission, plan.STRATEGY, solver, monitor, transcription, method == "direct", warnings=warnings
            )
            earlier = before[len(chosen)] if len(chosen) < len(before) else None
            ranked, ending = solve_mission(context, None if chosen or mission.then else data, earlier)
            chosen += ranked[:1]
            others = ranked[1:] if mission is first and not mission.then else []
            if not (ranked and ranked[0].flies):
                break
            if mission.then and ending:
                chosen[-1] = replace(chosen[-1], checks=())
                break
            mission = mission.then(ranked[0].path) if mission.then else None
        summary = summarise(data, first, chosen, others, ending, monitor, method == "direct", warnings)
    return Result(summary, data, tuple(chosen))
