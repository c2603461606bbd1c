"""The task of solving one mission: where its first guesses come from, and what is left if all fail."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import casadi as ca
import numpy as np

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.seeding import active_in, coasting_arc
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.multirev.spiral import part_of
from extremal.indirect.verify import first_order
from extremal.models.catalogue import mission_of
from extremal.models.core.arrays import column
from extremal.models.core.errors import Cause, DurationTooShort, Failure, InputError, Reason
from extremal.models.core.mission import CheckKind
from extremal.models.core.trajectory import Tabulated, Trajectory
from extremal.results.candidate import Candidate
from extremal.results.optimality import Optimality
from extremal.results.text import time_text
from extremal.results.verification import checked
from extremal.strategy.context import AFFORDABLE_REVOLUTIONS, FEW_REVOLUTIONS, MANY_REVOLUTIONS, Context
from extremal.strategy.feasible import is_cheap, make_feasible
from extremal.strategy.starts import warm_start
from extremal.strategy.starts.averaged import collocate_averaged
from extremal.strategy.starts.multistart import collocate_fully
from extremal.strategy.starts.search import search_widely
from extremal.strategy.steps import Task

# A share of the cost's scale that is not worth another path.
_NO_GAIN = 1e-5


@dataclass(eq=False)
class Start(Task):
    """`data` is the problem as the user stated it, if the mission is all of it. `earlier` is a warm start.

    `too_short` is set once the duration is known to be below a local least time. A better one may exist, so
    the usual guesses are still tried, but the last resorts are not.
    """

    context: Context
    data: Mapping[str, Any] | None = None
    earlier: Candidate | None = None
    too_short: Reason | None = None

    @property
    def done(self) -> bool:
        return any(candidate.final for candidate in self.context.candidates)

    @cached_property
    def _revolutions(self) -> float | None:
        """About how many there will be; None if the problem cannot be averaged."""
        guesses = self.context.mission.mean_guesses
        return None if guesses is None else self.context.revolutions(next(iter(guesses())))

    @property
    def _duration(self) -> float:
        """The greatest that is allowed, in the problem's units, for a mission that has a `least_time`."""
        return self.context.mission.form.phase.time.scale * self.context.mission.units.time

    @cached_property
    def _first_guess(self) -> Trajectory | None:
        guess = next(iter(self.context.mission.guesses()), None)
        return guess.phases[0] if guess is not None and len(guess.phases) == 1 else None

    def is_at_target(self) -> bool:
        mission = self.context.mission
        if (
            self.has_many_optima()
            or (guess := self._first_guess) is None
            or not mission.form.cost.is_symbolic()
        ):
            return False
        form, (states, _, controls) = mission.form, guess.sample(np.zeros(1))
        if form.minimum_time:
            return first_order.ends(mission.problem, Tabulated(np.zeros(1), states, controls)).passed
        timeless = [c for c in form.end.equalities if not ca.depends_on(c, form.y[form.time_index])]
        miss = np.abs(form.measure(column(*timeless), states)).max(initial=0)
        return self.context.is_spiral and bool(miss <= first_order.ENDS_LIMIT)

    def coast(self, jacobians: int) -> None:
        """For a least time, the flight of no length."""
        context, mission, guess = self.context, self.context.mission, self._first_guess
        assert guess is not None
        if mission.form.minimum_time:
            states, _, controls = guess.sample(np.zeros(1))
            candidate = Candidate(mission, flight=Tabulated(np.zeros(1), states, controls))
        else:
            iterate = Iterate(
                [part_of(coasting_arc(context.flows[0], guess))], active_in(mission.problem, guess)
            )
            candidate = Candidate(
                mission, extremal=shoot(iterate, context.monitor, jacobians=jacobians).extremal
            )
        if not (candidate := checked(candidate, context.monitor)).verified:
            raise Failure(*candidate.reasons[-1])
        context.candidates.append(candidate)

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
        return self._is_below(MANY_REVOLUTIONS) and not (self.is_short() or self.too_short)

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
        wanted = (
            best.direct.cost + _NO_GAIN * self.context.mission.ocp.cost_scale
            if best and best.direct
            else np.inf
        )
        return any(c.final or (c.flies and c.cost <= wanted and not _has_wrong_law(c)) for c in candidates)

    @property
    def _best(self) -> Candidate | None:
        """The cheapest collocated optimum; of those that shooting was tried on, if it had the time."""
        tried = [c for c in self.context.candidates if c.direct and c.converged and (c.reasons or self.cheap)]
        return min(reversed(tried), key=lambda c: c.direct.cost if c.direct else np.inf, default=None)

    def is_possible(self) -> bool:
        context, best = self.context, self._best
        if context.direct_only or not context.can_fly_collocated or best is None or best.direct is None:
            return False
        if self.cheap:
            return is_cheap(context, best.direct)
        tried = any(candidate.out_of_scope for candidate in context.candidates)
        return not tried and context.revolutions(best.direct) <= AFFORDABLE_REVOLUTIONS

    def make_feasible(self, rounds: int) -> None:
        best = self._best
        assert best is not None and best.direct is not None
        reasons = best.reasons or [Reason(Cause.SHOOTING, "shooting was cut short")]
        if best.checks:
            reasons = [Reason(r.cause, f"shooting found another path, but {r.message}") for r in reasons]
        make_feasible(self.context, best.direct, reasons, self.context.candidates.append, rounds)
