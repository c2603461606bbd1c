"""The task of solving one mission: where its first guesses come from, and what is left if all fail."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from extremal.indirect.verify import first_order
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import Cause, DurationTooShort, Failure, InputError, Reason
from extremal.models.core.mission import CheckKind
from extremal.models.core.trajectory import Path, Tabulated
from extremal.results.candidate import Candidate
from extremal.results.optimality import Optimality
from extremal.results.text import time_text
from extremal.results.verification import checked
from extremal.strategy.context import (
    AFFORDABLE_REVOLUTIONS,
    FEW_REVOLUTIONS,
    LONG_MANOEUVRE,
    MANY_REVOLUTIONS,
    SMALL,
    Context,
)
from extremal.strategy.feasible import is_cheap, make_feasible
from extremal.strategy.manoeuvre import linearised_plan, secure, solve_linearised, solve_on_each_revolution
from extremal.strategy.starts import warm_start
from extremal.strategy.starts.averaged import collocate_averaged
from extremal.strategy.starts.multistart import collocate_fully
from extremal.strategy.starts.search import search_widely
from extremal.strategy.steps import Task
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.linearised.solve import OutOfReach
from extremal.transcription.radau.solution import DirectSolution

# A share of the cost's scale that is not worth another path.
_NO_GAIN = 1e-5


def at_target(context: Context) -> Candidate | None:
    """The flight of no length, for a least time whose start meets the target."""
    mission = context.mission
    if len(mission.ocp.phases) > 1 or mission.search or not mission.form.minimum_time:
        return None
    if (guess := next(iter(mission.guesses()), None)) is None:
        return None
    states, _, controls = guess.phases[0].sample(np.zeros(1))
    if not first_order.ends(mission.problem, flight := Tabulated(np.zeros(1), states, controls)).passed:
        return None
    return (
        candidate
        if (candidate := checked(Candidate(mission, flight=flight), context.monitor)).verified
        else None
    )


@dataclass(eq=False)
class Start(Task):
    """`data` is the problem as the user stated it, if the mission is all of it. `earlier` is a warm start.

    `too_short` is set once the duration is known to be below a local least time. A better one may exist, so
    the usual guesses are still tried, but the last resorts are not. A small manoeuvre has no other to hope
    for, and is `refused`.
    """

    context: Context
    data: Mapping[str, Any] | None = None
    earlier: Candidate | None = None
    too_short: Reason | None = None
    refused: bool = False

    @property
    def done(self) -> bool:
        return self.refused or any(candidate.final for candidate in self.context.candidates)

    @cached_property
    def _revolutions(self) -> float | None:
        """About how many there will be to average; None if the problem cannot be averaged."""
        if (guesses := self.context.mission.mean_guesses) is None:
            return None
        first, last = (guess := next(iter(guesses()))).steady
        return self.context.revolutions(guess) * (last - first) if last > first else None

    @property
    def _duration(self) -> float:
        """The greatest that is allowed, in the problem's units, for a mission that has a `least_time`."""
        return self.context.mission.form.phase.time.scale * self.context.mission.units.time

    def is_nearly_linear(self) -> bool:
        """Whether the path stays near a coast, or coasts between short burns.

        A long path with no coasts to choose is averaged first, which finds its span sooner.
        """
        context, mission = self.context, self.context.mission
        if context.transcription == "linearised":
            return True
        if context.transcription == "averaged" or not context.can_linearise or self.has_many_optima():
            return False
        if mission.form.minimum_time or not mission.problem.switches:
            return mission.size < SMALL and (self._revolutions or 0) <= LONG_MANOEUVRE
        return mission.size < SMALL or (mission.form.duty < SMALL and context.is_spiral)

    def linearise(self, passes: int) -> None:
        """From the earlier result if there is one that will serve, and otherwise from the mission's guess."""
        context, mission, keep = self.context, self.context.mission, self.context.candidates.append

        def solve_from(guess: Path) -> None:
            if context.transcription == "full":
                plan = linearised_plan(context, guess.phases[0], lambda _: None, passes)
                return collocate_fully(context, [plan], context.direct.iterations, warm=True)
            return solve_linearised(context, guess.phases[0], keep, passes)

        if self.earlier is not None:
            with suppress(Failure):
                return solve_from(warm_start.carried(self.earlier, mission))
        if mission.size >= SMALL and mission.form.rendezvous and context.transcription == "auto":
            solve_on_each_revolution(context, mission.guesses(), passes)
            if self.done:
                return None
        try:
            return solve_from(next(iter((mission.mean_guesses or mission.guesses)())))
        except OutOfReach as failure:
            if mission.size < SMALL and self.has_duration() and 1 < failure.factor < np.inf:
                self._refuse(failure.factor)
            raise

    def _refuse(self, factor: float) -> None:
        """Unless the target is reached within the duration after all."""
        quickest, canonical = self._quickest, self.context.mission.units.canonical
        least = quickest.cost * quickest.mission.cost.factor if quickest else 0.0
        if 0 < least <= self._duration and not self.context.mission.form.rendezvous:
            return
        longer = f", or allow {time_text(least, canonical)}" if least > self._duration else ""
        message = (
            f"the target is out of reach in {time_text(self._duration, canonical)}: "
            f"that takes about {factor:.3g} times the thrust. Raise the thrust{longer}"
        )
        self.too_short, self.refused = Reason(Cause.TOO_SHORT, message), True
        raise Failure(*self.too_short)

    def has_earlier(self) -> bool:
        return self.earlier is not None

    def start_from_earlier(self, iterations: int) -> None:
        assert self.earlier is not None
        warm_start.start_from(self.context, self.earlier, iterations)

    def continue_from_earlier(self, steps: int) -> None:
        assert self.earlier is not None
        warm_start.continue_from(self.context, self.earlier, steps)

    def has_duration(self) -> bool:
        return self.data is not None and self.context.mission.least_time is not None and not self.too_short

    def was_not_doubted(self) -> bool:
        return self.has_duration() and not self.may_be_too_short()

    def may_be_too_short(self) -> bool:
        return self.has_duration() and self._duration < (self.context.mission.least_time or 0)

    @cached_property
    def _quickest(self) -> Candidate | None:
        """The least-time solution of a problem with a duration."""
        assert self.data is not None
        self.context.monitor.log("finding the least time")
        table = {key: value for key, value in self.data.items() if key != "duration"} | {"minimize": "time"}
        try:
            mission = mission_of(table)
        except InputError:
            return None
        context = replace(
            self.context, mission=mission, transcription="auto", direct_only=False, candidates=[], warnings=[]
        )
        if at_target(context):
            return None
        context.pursue(Start(context))
        return min((c for c in context.candidates if c.final), key=lambda c: c.cost, default=None)

    def find_least_time(self, _: int) -> None:
        """A shorter duration is refused if that least time is the global one, and is otherwise doubted."""
        if (quickest := self._quickest) is None:
            raise Failure(Cause.NO_GUESS, "the least time was not found")
        least, canonical = quickest.cost * quickest.mission.cost.factor, self.context.mission.units.canonical
        if self._duration >= least:
            return
        given = time_text(self._duration, canonical)
        found = f"the least time found is {time_text(least, canonical)}; allow at least that, or more thrust"
        if quickest.assessment and quickest.assessment.optimality == Optimality.GLOBAL:
            raise DurationTooShort("duration", f"{given} is too short: {found}")
        self.too_short = Reason(Cause.TOO_SHORT, f"{given} is probably too short: {found}")
        raise Failure(*self.too_short)

    def _is_below(self, revolutions: float) -> bool:
        free = self.context.transcription != "averaged"
        below = self._revolutions is None or (free and self._revolutions < revolutions)
        return below and not self.has_many_optima()

    def has_many_optima(self) -> bool:
        return self.context.mission.search is not None

    def search(self, iterations: int) -> None:
        search_widely(self.context, iterations)

    def is_short(self) -> bool:
        return self._is_below(FEW_REVOLUTIONS)

    def is_fairly_short(self) -> bool:
        return self._is_below(np.inf if self.context.mission.flown else MANY_REVOLUTIONS) and not (
            self.is_short() or self.too_short
        )

    def collocate(self, iterations: int) -> None:
        collocate_fully(self.context, self.context.mission.guesses(), iterations, self.context.mission.flown)

    def can_average(self) -> bool:
        return self._revolutions is not None

    def average(self, _: int) -> None:
        guesses = self.context.mission.mean_guesses
        assert guesses is not None
        collocate_averaged(
            self.context, islice(guesses(), 1 if self.too_short else None), rivals=not self.is_short()
        )

    def has_spare_guesses(self) -> bool:
        return self.context.mission.spare_guesses is not None

    def collocate_spares(self, iterations: int) -> None:
        guesses = self.context.mission.spare_guesses
        assert guesses is not None
        collocate_fully(self.context, guesses(), iterations)

    def can_be_guided(self) -> bool:
        return self.data is not None and self.context.is_spiral and not self.too_short

    def start_from_guidance(self, iterations: int) -> None:
        from extremal.guidance.mission import guided_candidate

        assert self.data is not None
        if (guided := guided_candidate(self.data, self.context.monitor)) is None:
            raise Failure(Cause.NO_GUESS, "no feedback law came near the target")
        warm_start.start_from(self.context, guided, iterations)


def _has_wrong_law(candidate: Candidate) -> bool:
    """Whether it is an unsmoothed extremal whose control is not the best, so that a cheaper path exists."""
    unsmoothed = candidate.extremal is not None and not candidate.extremal.smoothing.control
    return unsmoothed and any(c.kind == CheckKind.MAXIMUM and not c.passed for c in candidate.checks)


@dataclass(eq=False)
class Salvage(Task):
    """The task of leaving a path that flies, when the search has not. After a stop it must be `cheap`."""

    context: Context
    cheap: bool = False

    @property
    def done(self) -> bool:
        """Also if a path flies that costs no more than collocation promises."""
        candidates, best = self.context.candidates, self._best
        wanted = np.inf
        if best and isinstance(best.direct, DirectSolution):
            wanted = best.direct.cost + _NO_GAIN * self.context.mission.ocp.cost_scale
        return any(c.final or (c.flies and c.cost <= wanted and not _has_wrong_law(c)) for c in candidates)

    @property
    def _best(self) -> Candidate | None:
        """The cheapest direct optimum; of those that were taken further, if there was time for that.

        A plan that a stop has cut short comes first.
        """
        tried = [c for c in self.context.candidates if c.direct and c.converged and (c.reasons or self.cheap)]
        cut_short = [c for c in self.context.candidates[-1:] if isinstance(c.direct, Plan) and self.cheap]
        return min(
            reversed(cut_short or tried), key=lambda c: c.direct.cost if c.direct else np.inf, default=None
        )

    def _can_collocate(self, direct: DirectSolution) -> bool:
        context = self.context
        if context.direct_only or not context.can_fly_collocated:
            return False
        if self.cheap:
            return is_cheap(context, direct)
        tried = any(candidate.out_of_scope for candidate in context.candidates)
        return not tried and context.revolutions(direct) <= AFFORDABLE_REVOLUTIONS

    def is_possible(self) -> bool:
        if (best := self._best) is None or best.direct is None:
            return False
        if isinstance(best.direct, Plan):
            return self.cheap
        linear = self.context.transcription == "auto" and self.context.may_linearise(best.direct)
        return linear or self._can_collocate(best.direct)

    def make_feasible(self, rounds: int) -> None:
        context, best = self.context, self._best
        assert best is not None and best.direct is not None
        reasons = best.reasons or [Reason(Cause.SHOOTING, "the search was cut short")]
        if best.checks:
            reasons = [Reason(r.cause, f"shooting found another path, but {r.message}") for r in reasons]
        if isinstance(best.direct, Plan) or not self._can_collocate(best.direct):
            return secure(context, best.direct.phases[0], reasons, context.candidates.append, 2 * rounds)
        return make_feasible(context, best.direct, reasons, context.candidates.append, rounds)
