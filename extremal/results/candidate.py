"""A candidate solution of one mission: the stages that it reached, its checks, and why it went no further."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.errors import Cause, Reason
from extremal.models.core.mission import Check, CheckKind, Mission
from extremal.models.core.modes import FREE
from extremal.models.core.trajectory import Path, Tabulated, Trajectory, cost_of, last_phase, span_of
from extremal.results.optimality import Assessment
from extremal.results.rows import Rows, rows_of
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.radau.solution import DirectSolution


@dataclass(frozen=True, eq=False)
class Candidate:
    """`checks` are those of the last stage, and `reasons` say why there is no verified extremal.

    `converged` is false where `direct` is only the point at which its solver gave up. `assessment` is what is
    proved of the last stage. `earlier` is a cheaper path: the part of this one that already meets the
    target, or the way down from a plan on a saddle.
    """

    mission: Mission
    direct: DirectSolution | Plan | None = None
    extremal: Extremal | None = None
    flight: Tabulated | None = None
    checks: Sequence[Check] = ()
    reasons: Sequence[Reason] = ()
    converged: bool = True
    assessment: Assessment | None = None
    earlier: Path | None = None

    @property
    def solution(self) -> Path:
        """The last stage."""
        return next(stage for stage in (self.extremal, self.flight, self.direct) if stage is not None)

    @property
    def path(self) -> Trajectory:
        """The last phase of the last stage."""
        return last_phase(self.solution)

    @property
    def rows(self) -> Rows:
        """Of the first phase."""
        return rows_of(self.mission, self.solution.phases[0])

    @cached_property
    def cost(self) -> float:
        return cost_of(self.mission.problem, self.solution)

    @property
    def span(self) -> float:
        return span_of(self.solution)

    @property
    def has_plain_arcs(self) -> bool:
        """Whether no arc of its extremal has anything fixed."""
        return self.extremal is None or all(arc.flow.mode == FREE for arc in self.extremal.arcs)

    def has(self, cause: Cause) -> bool:
        return any(reason.cause == cause for reason in self.reasons)

    @property
    def out_of_scope(self) -> bool:
        """Whether the problem lies beyond what shooting covers."""
        return any(reason.cause.out_of_scope for reason in self.reasons)

    @property
    def passed(self) -> bool:
        """Whether it was checked, and passed."""
        return bool(self.checks) and all(check.passed for check in self.checks)

    @property
    def flies(self) -> bool:
        """Whether it was checked, and failed at most some conditions of optimality."""
        return bool(self.checks) and all(check.passed or check.kind.of_optimality for check in self.checks)

    @property
    def breaks_limits(self) -> bool:
        """Whether it is an extremal that fails only path constraints, and perhaps the comparisons."""
        failed = {check.kind for check in self.checks if not check.passed} - {CheckKind.COMPARISON}
        return self.extremal is not None and failed == {CheckKind.PATH_CONSTRAINT}

    @property
    def final(self) -> bool:
        """Whether it is as good an answer as the method can give."""
        return self.flies and self.earlier is None and (self.out_of_scope or not self.reasons)

    @property
    def verified(self) -> bool:
        return self.passed and not self.reasons and (self.extremal is not None or self.assessment is not None)

    @property
    def gap(self) -> float | None:
        """The duality gap as a share of the cost, where the checks worked it out."""
        return next((check.value for check in self.checks if check.name == "gap"), None)


def explained(reasons: Sequence[Reason]) -> str:
    return "; ".join(dict.fromkeys(reason.message for reason in reasons))
