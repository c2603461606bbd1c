"""The task of taking one collocated local optimum to a checked extremal, or else to a path that flies."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

from extremal.indirect.homotopy.smoothing import switching_size
from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.trajectory import Path
from extremal.results.candidate import Candidate
from extremal.results.verification import active_constraint, checked
from extremal.strategy.context import (
    AFFORDABLE_REVOLUTIONS,
    FEW_REVOLUTIONS,
    MANY_REVOLUTIONS,
    SEED_INTERVALS,
    SEED_TOLERANCE,
    Context,
)
from extremal.strategy.estimate import Estimate
from extremal.strategy.feasible import is_smooth, make_feasible, penalised_flight
from extremal.strategy.steps import Task
from extremal.transcription.averaged.solve import mean_of, resolved
from extremal.transcription.radau.errors import has_singular_arc
from extremal.transcription.radau.solution import DirectSolution

# The most control smoothing of a second collocation, when shooting fails from a path that switches.
_SOFT = 0.15
# The first exterior penalty is this many times as steep as the constraint's multipliers say; the next, ten
# more.
_STEEPNESS = 100.0


class Effort(IntEnum):
    BRIEF = 0  # one try at the extremal of an optimum that is only to be listed
    USUAL = 1
    THOROUGH = 2  # there is no other solution yet


@dataclass(eq=False)
class Optimum(Task):
    """`direct` is replaced as its mesh is refined. Candidates go to `found`, and if `shared`, the context."""

    context: Context
    direct: DirectSolution
    effort: Effort = Effort.THOROUGH
    shared: bool = True
    found: list[Candidate] = field(default_factory=list)

    @property
    def done(self) -> bool:
        return any(candidate.passed for candidate in self.found)

    def keep(self, candidate: Candidate) -> None:
        self.found.append(candidate)
        if self.shared:
            self.context.candidates.append(candidate)

    @property
    def _full(self) -> bool:
        return mean_of(self.direct) is None

    @property
    def _is_long(self) -> bool:
        """Whether the cost has so many dips along the arrival angle that Newton's method needs a penalty."""
        return not self._full or self.context.revolutions(self.direct) > MANY_REVOLUTIONS

    @property
    def _obstacles(self) -> list[Reason]:
        """What shooting has been found not to cover."""
        return [reason for reason in self.reasons if reason.cause.out_of_scope][:1]

    def _refine(self, tolerance: float, rounds: int) -> None:
        self.direct = self.context.direct.refine(self.direct, tolerance, rounds, SEED_INTERVALS)

    def _obstacle(self, brief: bool) -> Reason | None:
        direct = self.direct
        if names := direct.active_constraints:
            return active_constraint(names)
        # Only a refined mesh, with no cone relaxed and no burn on each revolution, can tell a singular arc.
        plain = [p for p in direct.phases if not (brief or p.relaxation) and p.form.fast_angle is None]
        if any(map(has_singular_arc, plain)):
            return Reason(
                Cause.SINGULAR_ARC, "the path has a singular arc, which the shooting stage does not cover"
            )
        return None

    def _shoot(self, path: Path, brief: bool, regularised: bool = False) -> None:
        context, direct = self.context, self.direct
        if obstacle := self._obstacle(brief):
            self.keep(Candidate(context.mission, direct, reasons=[obstacle]))
            raise Failure(*obstacle)
        _ = context.flows  # Raises if there is no control law.
        regularised = self.context.is_spiral and (regularised or not brief)
        estimate = Estimate(context, direct, path, self.keep, regularised, brief)
        if not context.pursue(estimate):
            failure = estimate.failure()
            if not estimate.is_exact():
                context.monitor.log(str(failure))
                reason = Reason(Cause.SHOOTING, f"shooting failed: {failure}")
                self.keep(Candidate(context.mission, direct, reasons=[reason]))
            raise failure

    def is_not_smooth(self) -> bool:
        """The structure of such a path must be resolved before it is made to fly."""
        rough = self.direct.active_constraints or (
            self.context.direct_only and not is_smooth(self.context, self.direct)
        )
        return self._full and self.effort > Effort.BRIEF and bool(rough)

    def refine(self, rounds: int) -> None:
        self._refine(SEED_TOLERANCE, rounds)

    def may_shoot(self) -> bool:
        return not (self.context.direct_only or self._obstacles)

    def shoot(self, _: int) -> None:
        self._shoot(self.direct, self._full, self._is_long)

    def _may_retry(self) -> bool:
        return self.may_shoot() and self.effort > Effort.BRIEF

    def may_regularise(self) -> bool:
        """A coarse mesh can misplace the arrival, and a finer one then slips to another local optimum."""
        several = self.context.revolutions(self.direct) > FEW_REVOLUTIONS and not self._is_long
        return self.is_coarse() and several

    def shoot_regularised(self, _: int) -> None:
        self._shoot(self.direct, brief=True, regularised=True)

    def has_known_costates(self) -> bool:
        return self._may_retry() and any(self.context.mission.seeds())

    def shoot_from_known(self, _: int) -> None:
        self._shoot(next(iter(self.context.mission.seeds())), brief=True)

    def is_coarse(self) -> bool:
        return self._may_retry() and self._full and not self.direct.problem.switches

    def shoot_from_finer(self, rounds: int) -> None:
        self.refine(rounds)
        self._shoot(self.direct, brief=False)

    def has_switches(self) -> bool:
        return self._may_retry() and self.direct.problem.switches

    def shoot_from_smoothed(self, rounds: int) -> None:
        context = self.context
        self.refine(rounds if self._full else 0)
        context.monitor.log("collocating again with a smoothed control")
        soft = replace(self.direct.smoothing, control=min(_SOFT, switching_size(context.flows, self.direct)))
        self._shoot(resolved(context.direct, self.direct, soft), brief=False)

    def is_the_only_one(self) -> bool:
        return self._may_retry() and self._full and self.effort == Effort.THOROUGH

    def shoot_from_finest(self, rounds: int) -> None:
        self._refine(SEED_TOLERANCE / 30, rounds)
        self._shoot(self.direct, brief=False)

    def is_constrained_mean(self) -> bool:
        active = any(reason.cause == Cause.ACTIVE_CONSTRAINT for reason in self._obstacles)
        return active and not (self._full or self.direct.smoothing.spin_averaging)

    def penalise(self, tries: int) -> None:
        context, direct = self.context, self.direct
        soft = min(_SOFT, switching_size(context.flows, direct)) / 3 if direct.problem.switches else 0.0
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
        return bool(self.context.direct_only or self._obstacles) and self.effort > Effort.BRIEF and not vast

    def make_feasible(self, rounds: int) -> None:
        make_feasible(self.context, self.direct, self._obstacles, self.keep, rounds)
