"""From one collocated local optimum to a checked extremal: the ways to shoot from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

from extremal.indirect.homotopy.smoothing import switching_size
from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.mission import CheckKind
from extremal.models.core.probing import order_of, touchable
from extremal.models.core.trajectory import Path
from extremal.results.candidate import Candidate
from extremal.strategy.context import (
    FEW_REVOLUTIONS,
    LARGE_MESH,
    MANY_REVOLUTIONS,
    SEED_INTERVALS,
    SEED_TOLERANCE,
    STIFF_PROXIMAL,
    Context,
)
from extremal.strategy.estimate import Estimate
from extremal.strategy.steps import Task, Unneeded
from extremal.strategy.structure import Arcs
from extremal.transcription.averaged.solve import mean_of, resolved
from extremal.transcription.radau.errors import has_singular_arc
from extremal.transcription.radau.maximum import may_be_trapped, with_best_controls
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.structure import sided_structure

# The most control smoothing of a second collocation, when shooting fails from a path that switches.
SOFT = 0.15
# A share of the cost's scale that is more than IPOPT's tolerance.
_LEAST_GAIN = 1e-6


class Effort(IntEnum):
    BRIEF = 0  # one try at the extremal of an optimum that is only to be listed
    USUAL = 1
    THOROUGH = 2  # there is no other solution yet


@dataclass(eq=False)
class Refinement(Task):
    """`direct` is replaced as its mesh is refined. Candidates go to `found`, and if `shared`, the context.

    The mesh may have been `refined` already.
    """

    context: Context
    direct: DirectSolution
    effort: Effort = Effort.THOROUGH
    shared: bool = True
    refined: bool = False
    found: list[Candidate] = field(default_factory=list)
    _singular: bool = False

    @property
    def done(self) -> bool:
        return any(candidate.final for candidate in self.found)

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
    def _is_large(self) -> bool:
        """Whether a search has left it to shooting to finish the descent."""
        return self.context.mission.search is not None and self.direct.intervals > LARGE_MESH

    @property
    def _obstacles(self) -> list[Reason]:
        """What shooting has been found not to cover."""
        return [reason for reason in self.reasons if reason.cause.out_of_scope][:1]

    def _refine(self, tolerance: float, rounds: int) -> None:
        self.direct = self.context.direct.refine(self.direct, tolerance, rounds, SEED_INTERVALS)

    @property
    def _touched(self) -> list[tuple[int, ...]]:
        """The path constraints that are active in each phase."""
        return [
            tuple(j for j, c in enumerate(path.form.path_constraints) if c.name in path.active_constraints)
            for path in self.direct.phases
        ]

    @property
    def _only_touches(self) -> bool:
        """Whether a spiral's active constraints are of the kind that is touched once in a revolution."""
        pairs = zip(self.direct.phases, self._touched, strict=True)
        return self.context.is_orbital and all(
            order_of(path.form, j) > 1 for path, each in pairs for j in each
        )

    @property
    def _is_singular(self) -> bool:
        """A burn on each revolution can look like a singular arc on a coarse mesh."""
        return not self.context.is_orbital and any(map(has_singular_arc, self.direct.phases))

    def _has_one_arc(self) -> bool:
        """Whether, for all that is known, one control law holds throughout each phase."""
        context = self.context
        stepped = context.has_discontinuities and not context.is_orbital
        if stepped or (self.direct.active_constraints and not self._only_touches):
            return False
        return not self._singular and not any(reason.cause == Cause.COUPLED for reason in self.reasons)

    def _shoot(
        self, path: Path, brief: bool, regularised: bool = False, touched: Sequence[tuple[int, ...]] = ()
    ) -> None:
        """With arcs only between discontinuities. They may touch those constraints, or the active ones."""
        context, direct = self.context, self.direct
        _ = context.flows  # Raises if there is no control law.
        if not self._has_one_arc():
            raise Unneeded
        regularised = (regularised or not brief) if context.is_spiral else context.is_orbital
        structures = [*map(sided_structure, direct.problem.phases, path.phases, touched or self._touched)]
        estimate = Estimate(context, direct, path, self.keep, regularised, brief, structures=structures)
        if not context.pursue(estimate):
            failure = estimate.failure()
            if not estimate.is_exact():
                context.monitor.log(str(failure))
                reason = Reason(Cause.SHOOTING, f"shooting failed: {failure}")
                self.keep(Candidate(context.mission, direct, reasons=[reason]))
            raise failure

    def may_be_trapped(self) -> bool:
        return self._full and any(may_be_trapped(path.form) for path in self.direct.phases)

    def leave_traps(self, rounds: int) -> None:
        context, first = self.context, self.direct
        for _ in range(rounds):
            if (phases := [*map(with_best_controls, self.direct.phases)]) == [*self.direct.phases]:
                break
            context.monitor.log("collocating again from the controls that maximise the Hamiltonian")
            better = context.direct.solve(
                DirectSolution(phases), self.direct.meshes, self.direct.smoothing, True
            )
            if not better.cost < self.direct.cost - _LEAST_GAIN * context.mission.ocp.cost_scale:
                break
            self.direct = better
        if self.direct is first:
            raise Unneeded

    def is_constrained(self) -> bool:
        """A coarse mesh can meet a path constraint that a finer one does not."""
        constrained = self.context.is_spiral and bool(self.direct.active_constraints)
        return self._full and self.effort > Effort.BRIEF and constrained

    def refine(self, rounds: int) -> None:
        self._refine(SEED_TOLERANCE, rounds)

    @property
    def _saddle(self) -> Candidate | None:
        return next((c for c in self.found if c.flies and c.has(Cause.SADDLE)), None)

    @property
    def _late(self) -> Candidate | None:
        return next((c for c in self.found if c.flies and c.earlier), None)

    @property
    def _disputed(self) -> Candidate | None:
        """The cheapest extremal with nothing against it but the direct stage beside it."""
        only = [
            c
            for c in self.found
            if c.extremal and c.checks and all(k.passed or k.kind == CheckKind.COMPARISON for k in c.checks)
        ]
        return min(only, key=lambda candidate: candidate.cost, default=None)

    def _is_open(self) -> bool:
        return not (self.context.direct_only or self._obstacles or self._saddle or self._late)

    def may_shoot(self) -> bool:
        return self._is_open() and self._has_one_arc()

    def may_shoot_at_once(self) -> bool:
        """What looks like a singular arc is read as one first."""
        return self.may_shoot() and not (self.has_arcs() and self._is_singular)

    def shoot(self, _: int) -> None:
        self._shoot(self.direct, self._full and not self._is_large, self._is_long)

    def _may_retry(self) -> bool:
        outrun = self.context.mission.search is not None and self._disputed is not None
        return self.may_shoot() and self.effort > Effort.BRIEF and not outrun

    def may_regularise(self) -> bool:
        """A coarse mesh can misplace the arrival, and a finer one then slips to another local optimum."""
        several = self.context.revolutions(self.direct) > FEW_REVOLUTIONS and not self._is_long
        return self.is_coarse() and several

    def shoot_regularised(self, _: int) -> None:
        self._shoot(self.direct, brief=True, regularised=True)

    def is_coarse(self) -> bool:
        return self._may_retry() and self._full and not self.direct.problem.switches

    def shoot_from_finer(self, rounds: int) -> None:
        self.refine(rounds)
        self._shoot(self.direct, brief=False)

    def has_switches(self) -> bool:
        return self._may_retry() and self.direct.problem.switches

    def shoot_from_smoothed(self, rounds: int) -> None:
        """A search's path lies in a flat valley, and a stiff penalty keeps IPOPT from wandering along it."""
        context = self.context
        solver = (
            replace(context.direct, proximal=STIFF_PROXIMAL) if context.mission.search else context.direct
        )
        self.direct = solver.refine(
            self.direct, SEED_TOLERANCE, rounds * (self._full and not self.refined), SEED_INTERVALS
        )
        context.monitor.log("collocating again with a smoothed control")
        soft = replace(self.direct.smoothing, control=min(SOFT, switching_size(context.flows, self.direct)))
        self._shoot(resolved(solver, self.direct, soft), brief=False)

    def is_the_only_one(self) -> bool:
        """An extremal that is only disputed is quicker settled by a second collocation."""
        return self._may_retry() and self._full and self.effort == Effort.THOROUGH and not self._disputed

    def shoot_from_finest(self, rounds: int) -> None:
        self._refine(SEED_TOLERANCE / 30, rounds)
        self._shoot(self.direct, brief=False)

    # Where one control law does not hold throughout.

    @property
    def _breaching(self) -> Candidate | None:
        return next((candidate for candidate in reversed(self.found) if candidate.breaks_limits), None)

    def breaches_limit(self) -> bool:
        crossing = self.context.has_discontinuities
        return (
            self._may_retry()
            and self._breaching is not None
            and (crossing or not self.direct.active_constraints)
        )

    def shoot_with_touches(self, _: int) -> None:
        """And with the crossings of discontinuities that the extremal has, if the mesh had others."""
        assert self._breaching is not None
        self._shoot(self._breaching.solution, False, touched=[*map(touchable, self.direct.problem.phases)])

    def _may_read_arcs(self) -> bool:
        plain = (
            self._full
            and self.context.can_fly_collocated
            and not (self.context.has_shadow or self.direct.smoothing.spin_averaging)
        )
        return self._is_open() and plain and self.effort > Effort.BRIEF

    def has_arcs(self) -> bool:
        switched = not self.context.is_orbital and any(path.form.bang_bang for path in self.direct.phases)
        limited = bool(self.direct.active_constraints) and self.context.mission.search is None
        several = not self._has_one_arc() or switched or limited
        return self._may_read_arcs() and several and self.context.revolutions(self.direct) <= MANY_REVOLUTIONS

    def shoot_arcs(self, _: int) -> None:
        """If a law that finds its own switches has failed, they become junctions."""
        patient = self.effort == Effort.THOROUGH or not self.context.is_orbital
        arcs = Arcs(self.context, self.direct, self.keep, levelled=bool(self.reasons), patient=patient)
        try:
            self.context.require(arcs)
        except Failure as failure:
            self._singular = arcs.singular and self._is_singular
            if not self.found:
                self.keep(
                    Candidate(
                        self.context.mission,
                        self.direct,
                        reasons=[Reason(Cause.SHOOTING, f"shooting failed: {failure}")],
                    )
                )
            raise
