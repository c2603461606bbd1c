"""`solve`: from a problem to a result, whatever happens on the way."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from extremal.files.problem import Source, read_problem
from extremal.indirect.homotopy.smoothing import coast
from extremal.indirect.verify import first_order
from extremal.models.catalogue import mission_of
from extremal.models.core.arrays import column
from extremal.models.core.errors import Failure, InputError, Stopped
from extremal.models.core.mission import Mission
from extremal.models.core.monitor import Watch, interruptible
from extremal.models.core.trajectory import TURN, Tabulated
from extremal.models.inputs.table import Table
from extremal.result import Result, load
from extremal.results.candidate import Leg
from extremal.results.summary import summarise, time_text
from extremal.results.verification import judged
from extremal.strategy.context import MOST_COLLOCATED_REVOLUTIONS, Attempts, Search
from extremal.strategy.multistart import attempts
from extremal.strategy.refinement import last_resort
from extremal.strategy.warm_start import from_earlier
from extremal.transcription.nlp.backends import solver_named
from extremal.transcription.nlp.program import IpoptOptions


def _already_there(search: Search) -> Leg | None:
    """If the start meets the target: the leg of no length for a least time, or else a coast."""
    mission, form = search.mission, search.mission.form
    guess = next(iter(mission.guesses()), None)
    if guess is None or not form.cost.is_symbolic():
        return None
    states, _, controls = guess.sample(np.zeros(1))
    if form.timed:
        still = Tabulated(np.zeros(1), states, controls)
        return (
            judged(Leg(mission, flight=still), search.watch) if first_order.ends(form, still).passed else None
        )
    timeless = [c for c in form.end.equal if not ca.depends_on(c, form.y[form.time_index])]
    if (
        form.phase is None
        or np.abs(form.measure(column(*timeless), states)).max(initial=0) > first_order.ENDS_LIMIT
    ):
        return None
    with suppress(Failure):
        leg = judged(Leg(mission, extremal=coast(search.flow, guess, search.watch)), search.watch)
        return leg if leg.verified else None
    return None


def _quickest(search: Search, data: Mapping[str, Any]) -> Leg | None:
    """The least-time leg of a fixed-duration problem. Refuses the duration if it is shorter than that."""
    search.watch.say("finding the least time")
    table = {key: value for key, value in data.items() if key != "duration"} | {"minimize": "time"}
    try:
        quick = replace(search, mission=mission_of(table), transcription="auto", direct_only=False)
    except InputError:
        return None
    sound = [leg for leg in attempts(quick) if leg.sound]
    if not sound:
        return None
    best, mission = min(sound, key=lambda leg: leg.cost), search.mission
    least, given = best.rows.figures.duration, mission.statement.time.scale * mission.units.time
    if given < least:
        raise InputError(
            "duration",
            f"{time_text(given, mission.units.canonical)} is too short: the least time found is "
            f"{time_text(least, mission.units.canonical)}; allow at least that, or more thrust",
        )
    return best


def _ways(search: Search, data: Mapping[str, Any] | None, earlier: Leg | None) -> Attempts:
    """Every way to a leg, each only if those before it gave nothing sound."""
    mission = search.mission
    if earlier is not None and (yield from from_earlier(search, earlier)):
        return True
    bounded = data is not None and mission.least_time is not None
    tight = bounded and mission.statement.time.scale * mission.units.time < (mission.least_time or 0)
    quickest = _quickest(search, data) if data is not None and tight else None
    if (yield from attempts(search)):
        return True
    if data is not None and bounded and not tight:
        quickest = _quickest(search, data)
    if quickest is not None and (yield from from_earlier(search, quickest)):
        return True
    from extremal.guidance.mission import guided_leg

    guided = None if data is None else guided_leg(data, search.watch)
    return guided is not None and (yield from from_earlier(search, guided))


def _rank(leg: Leg) -> tuple[int, float]:
    """Sound legs first, then extremals, then converged collocations; the cheaper within each kind."""
    kinds = [leg.verified or (leg.sound and leg.limited), leg.sound, bool(leg.extremal), not leg.stray, True]
    cost = float(np.nan_to_num(leg.cost, nan=np.inf))
    # A path that only flies is known less exactly, so it must be clearly cheaper to beat a verified one.
    return kinds.index(True), cost if leg.verified else cost + first_order.DIRECT_FLIGHT_LIMIT * abs(cost)


def _require_transcribable(mission: Mission, transcription: str, method: str) -> None:
    if mission.mean_guesses is None:
        if transcription == "averaged":
            raise InputError("transcription", "this model has no averaged form; use auto or full")
    elif transcription == "full" or method == "direct":
        turns = next(iter(mission.mean_guesses())).span / TURN
        if turns > MOST_COLLOCATED_REVOLUTIONS:
            raise InputError(
                "transcription" if transcription == "full" else "method",
                f"would collocate each of about {turns:,.0f} revolutions, and the limit is "
                f"{MOST_COLLOCATED_REVOLUTIONS:,}; leave it at its default",
            )


def _solve_leg(search: Search, data: Mapping[str, Any] | None, earlier: Leg | None) -> tuple[list[Leg], str]:
    """The legs reached, the best first, and why the search ended early or found nothing."""
    mission = search.mission
    if mission.obstacle:
        return [], mission.obstacle
    legs: list[Leg] = []
    cause = ""
    try:
        if still := _already_there(search):
            return [still], ""
        search.prepare()
        for leg in _ways(search, data, earlier):
            legs.append(leg)
        if not any(leg.sound for leg in legs):
            for leg in last_resort(search, list(legs)):
                legs.append(leg)
    except Stopped as stop:
        cause = str(stop)
    except (np.linalg.LinAlgError, MemoryError, RuntimeError) as error:
        cause = f"a numerical library gave up ({type(error).__name__}: {str(error).strip()[-200:]})"
    # Of legs that tie, the later knows more about why it went no further.
    ranked = sorted((leg for leg in reversed(legs) if leg.direct or leg.flight), key=_rank)
    if cause and ranked and not (ranked[0].sound or ranked[0].cause):
        cause = "; ".join([cause, *[leg.cause for leg in legs if leg.cause and not leg.stray][-1:]])
    if not cause and not (ranked and (ranked[0].sound or ranked[0].cause)):
        cause = next((leg.cause for leg in reversed(legs) if leg.cause), "no guess led to a solution")
    return ranked, cause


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

    `transcription` is auto, averaged or full; `nlp` is casadi, cyipopt or pyomo; `method` is both or direct.
    `start_from` is an earlier result or its folder. `time_limit` is in seconds, `ipopt` holds IPOPT options,
    and `progress` is called with a line of text at each stage.

    Bad input raises `InputError`. Any other failure, an interrupt included, gives a result whose status is
    "failed" and which holds the best stage reached.
    """
    choices = Table({"transcription": transcription, "method": method})
    transcription = choices.choice("transcription", ("auto", "averaged", "full"))
    method = choices.choice("method", ("both", "direct"))
    watch = Watch(time_limit, progress)
    # Trial points overflow as a matter of course, and each stage looks at its own results.
    with interruptible(watch), np.errstate(all="ignore"):
        solver = solver_named(nlp, ipopt or {})
        data = read_problem(problem)
        mission: Mission | None = mission_of(data)
        assert mission is not None
        _require_transcribable(mission, transcription, method)
        before: Sequence[Leg] = ()
        if start_from is not None:
            source = start_from if isinstance(start_from, Result) else load(start_from)
            if not (before := source._legs):
                raise InputError("from", "that result holds no trajectory to start from")
            if source.summary["model"] != str(data["model"]).lower():
                raise InputError("from", "that result is of another model, so it cannot start this problem")
        first, cause = mission, ""
        chosen: list[Leg] = []
        others: list[Leg] = []
        while mission is not None:
            search = Search(mission, solver, watch, transcription, method == "direct")
            earlier = before[len(chosen)] if len(chosen) < len(before) else None
            ranked, cause = _solve_leg(search, None if chosen or mission.then else data, earlier)
            chosen += ranked[:1]
            others = ranked[1:] if mission is first and not mission.then else []
            if not (ranked and ranked[0].sound):
                break
            if mission.then and cause:
                chosen[-1] = replace(chosen[-1], checks=())
                break
            mission = mission.then(ranked[0].path) if mission.then else None
        summary = summarise(data, first, chosen, others, cause, watch, method == "direct")
    return Result(summary, data, tuple(chosen))
