"""The task of taking one collocated local optimum to an answer, even where shooting gives no minimum."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.shooting import TOLERANCE
from extremal.indirect.homotopy.smoothing import switching_size
from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.trajectory import Path
from extremal.results.candidate import Candidate
from extremal.results.optimality import displaced
from extremal.results.verification import checked, compared
from extremal.strategy.context import (
    AFFORDABLE_REVOLUTIONS,
    MANY_REVOLUTIONS,
    SEED_INTERVALS,
    SEED_TOLERANCE,
)
from extremal.strategy.estimate import Estimate
from extremal.strategy.feasible import is_cheap, make_feasible, penalised_flight
from extremal.strategy.manoeuvre import solve_linearised
from extremal.strategy.recovery import Recovery
from extremal.strategy.refinement import SOFT, Effort, Refinement

# The first exterior penalty is this many times as steep as the constraint's multipliers say; the next, ten
# more.
_STEEPNESS = 100.0
_ESCAPES = 3
# A saddle is left by this much in the scaled variables: for collocation, and for proximal descent.
_LEAP, _NUDGE = 0.3, 0.05
# With fewer seconds than this left, a path that flies is secured before the slower ways of shooting.
_SHORT_OF_TIME = 8.0


@dataclass(eq=False)
class Optimum(Refinement):
    """`escapes` is how many saddles and late arrivals in a row may still be left for a better path."""

    escapes: int = _ESCAPES

    def may_linearise(self) -> bool:
        """Where shooting has failed; and where none is wanted, if collocation cannot place the switches."""
        context = self.context
        if self.effort == Effort.BRIEF or not context.may_linearise(self.direct):
            return False
        if context.direct_only:
            return not context.can_fly_collocated
        return (
            self._is_open()
            and not self._disputed
            and (self.effort == Effort.THOROUGH or not context.mission.search)
        )

    def linearise(self, passes: int) -> None:
        solve_linearised(self.context, self.direct.only, self.keep, passes, self.direct)

    # To a path that only flies.

    def is_beyond_shooting(self) -> bool:
        coupled = any(reason.cause == Cause.COUPLED for reason in self.reasons)
        return (
            self._is_open()
            and not self._disputed
            and bool(self.direct.active_constraints or self._singular or coupled)
        )

    def name_obstacle(self, _: int) -> None:
        """So that a path which only flies is accepted as the answer."""
        why = f": {self.failure()}" if self.reasons else ""
        cause, what = Cause.NO_CONTROL_LAW, "the bang-bang controls are coupled"
        if names := self.direct.active_constraints:
            limits = " and ".join(f"the {name} limit" for name in names)
            cause, what = Cause.ACTIVE_CONSTRAINT, f"{limits} {'is' if len(names) == 1 else 'are'} active"
        elif self._singular:
            cause, what = Cause.SINGULAR_ARC, "the path has a singular arc"
        reason = Reason(cause, f"{what}, and shooting found no such extremal{why}")
        self.keep(Candidate(self.context.mission, self.direct, reasons=[reason]))
        raise Failure(*reason)

    def is_constrained_mean(self) -> bool:
        active = any(reason.cause == Cause.ACTIVE_CONSTRAINT for reason in self._obstacles)
        return active and not (self._full or self.direct.smoothing.spin_averaging)

    def penalise(self, tries: int) -> None:
        context, direct = self.context, self.direct
        soft = min(SOFT, switching_size(context.flows, direct)) / 3 if direct.problem.switches else 0.0
        failure = Failure(Cause.CHECKS, "no penalty gave a path that passes the checks")
        for number in range(tries):
            context.monitor.log("keeping clear of the limit with an exterior penalty")
            slope = _STEEPNESS * 10**number * float(direct.only.multipliers.sum())
            try:
                flown = penalised_flight(
                    context, direct, replace(direct.smoothing, control=soft, exterior_penalty=slope)
                )
            except Failure as error:
                failure = error
                continue
            self.keep(
                checked(Candidate(context.mission, direct, flown, reasons=self._obstacles), context.monitor)
            )
            if self.done:
                return
        raise failure

    def must_only_fly(self) -> bool:
        vast = self.is_constrained_mean() and self.context.revolutions(self.direct) > AFFORDABLE_REVOLUTIONS
        return (
            bool(self.context.direct_only or self._obstacles)
            and self.effort > Effort.BRIEF
            and not vast
            and self.context.can_fly_collocated
        )

    def make_feasible(self, rounds: int) -> None:
        make_feasible(self.context, self.direct, self._obstacles, self.keep, rounds)

    def is_short_of_time(self) -> bool:
        context = self.context
        unsecured = self._may_retry() and not any(candidate.flies for candidate in context.candidates)
        return unsecured and context.monitor.remaining < _SHORT_OF_TIME and is_cheap(context, self.direct)

    def secure(self, rounds: int) -> None:
        reason = Reason(Cause.SHOOTING, f"shooting failed: {self.failure()}")
        make_feasible(self.context, self.direct, [reason], self.keep, rounds)

    # From a path that is shown to be no minimum, to a better one.

    def _go_on_from(self, guess: Path, below: float) -> None:
        """Collocate from `guess`, and refine that optimum if its cost is `below` that."""
        context = self.context
        direct = context.direct.strict().solve(guess, context.meshes(guess), context.smoothing, warm=True)
        if not direct.cost < below:
            raise Failure(Cause.NLP, "collocation found no cheaper path nearby")
        optimum = Optimum(context, direct, self.effort, False, escapes=self.escapes - 1)
        try:
            context.require(optimum)
        finally:
            for candidate in optimum.found:
                self.keep(candidate)

    def _may_escape(self) -> bool:
        return self.escapes > 0 and self.effort > Effort.BRIEF

    def arrives_late(self) -> bool:
        return self._late is not None and self._may_escape()

    def arrive_earlier(self, _: int) -> None:
        context, late = self.context, self._late
        assert late is not None and late.earlier is not None
        context.monitor.log("solving for the earlier arrival")
        if context.revolutions(late.earlier) <= MANY_REVOLUTIONS or late.extremal is None:
            return self._go_on_from(late.earlier, late.cost)
        return context.require(
            Estimate(context, self.direct, late.earlier, self.keep, regularised=False, brief=False)
        )

    def is_saddle(self) -> bool:
        return self._saddle is not None and self._may_escape()

    def is_short_saddle(self) -> bool:
        return self.is_saddle() and not self._is_long

    def _each_side(self, size: float, leave: Callable[[Iterate], None]) -> None:
        saddle = self._saddle
        assert saddle is not None and saddle.extremal is not None and saddle.assessment is not None
        self.context.monitor.log("leaving the saddle along a direction of negative curvature")
        with suppress(Failure):
            return leave(displaced(saddle.extremal, saddle.assessment.downhill, size))
        return leave(displaced(saddle.extremal, saddle.assessment.downhill, -size))

    def collocate_downhill(self, _: int) -> None:
        self._each_side(_LEAP, lambda start: self._go_on_from(start.extremal, self.direct.cost))

    def descend_downhill(self, _: int) -> None:
        def leave(start: Iterate) -> None:
            with self.context.monitor.timing("indirect"):
                lower = Recovery(self.context, start, TOLERANCE, least_squares=False).result()
            self.context.require(
                Estimate(self.context, self.direct, lower.extremal, self.keep, False, False, lower)
            )

        self._each_side(_NUDGE, leave)

    def is_disputed(self) -> bool:
        disputed = self._disputed
        return disputed is not None and self.context.revolutions(disputed.solution) <= AFFORDABLE_REVOLUTIONS

    def collocate_beside(self, rounds: int) -> None:
        """The first direct stage was too coarse, or is another optimum. It stays among the candidates."""
        context, disputed = self.context, self._disputed
        assert disputed is not None
        context.monitor.log("collocating again from the extremal")
        meshes = [
            mesh.split(np.full(len(mesh), 1 if self._is_large else 2))
            for mesh in context.meshes(disputed.solution)
        ]
        solver = context.direct if self._is_large else context.direct.strict()
        direct = solver.solve(disputed.solution, meshes, context.smoothing, warm=True)
        for _ in range(rounds):
            if not compared(disputed, direct).passed:
                direct = solver.refine(direct, SEED_TOLERANCE, 1, SEED_INTERVALS)
        self.keep(again := compared(disputed, direct))
        if not again.passed:
            raise Failure(*again.reasons[0])
