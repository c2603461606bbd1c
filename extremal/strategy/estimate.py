"""The task of taking one estimate of the states and costates to a checked extremal."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.seeding import seed
from extremal.indirect.bvp.shooting import TOLERANCE, shoot
from extremal.indirect.homotopy.smoothing import switching_size
from extremal.indirect.multirev.grazing import WIDE_SHADOW
from extremal.indirect.multirev.revolution_search import best_revolution, is_worth_searching
from extremal.indirect.multirev.shadow_homotopy import clear_of_switches, narrow_fully
from extremal.indirect.multirev.spin_homotopy import to_full_field
from extremal.indirect.multirev.spiral import first_part
from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.mayer import TRUE_SHADOW_WIDTH, Smoothing
from extremal.models.core.mission import CheckKind
from extremal.models.core.modes import Structure
from extremal.models.core.symmetry import is_symmetric
from extremal.models.core.trajectory import Path
from extremal.results.candidate import Candidate
from extremal.results.verification import checked
from extremal.strategy.context import Context
from extremal.strategy.recovery import Recovery
from extremal.strategy.shooting import Progress, Shooting
from extremal.strategy.steps import Task, Unneeded
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.radau.solution import DirectSolution

# A control smoothing starts no higher.
_MOST_SMOOTHING = 0.2
# An escape magnifies the jumps between segments so much that it may fly only if they are this much smaller.
_CLOSER = 100.0


def _only_fails_to_fly(candidate: Candidate) -> bool:
    return {check.kind for check in candidate.checks if not check.passed} == {CheckKind.FLIGHT}


@dataclass(eq=False)
class Estimate(Task):
    """`path` is `direct`, or an estimate made from it. `keep` is given each candidate.

    A `regularised` start has a proximal penalty on its arrival. A `brief` attempt gives up at the first
    difficulty, for when a better estimate can be had. By default each phase has one arc, with nothing fixed.
    """

    context: Context
    direct: DirectSolution | Plan
    path: Path
    keep: Callable[[Candidate], None]
    regularised: bool
    brief: bool
    iterate: Iterate | None = None
    structures: Sequence[Structure] = ()
    _before_search: Candidate | None = None
    _passed: bool = False

    @property
    def done(self) -> bool:
        return self._passed

    @property
    def _given(self) -> Smoothing:
        return self.path.phases[0].smoothing

    @property
    def _structures(self) -> Sequence[Structure]:
        return self.structures or [Structure() for _ in self.path.phases]

    @cached_property
    def _size(self) -> float:
        """The control smoothing of the estimate, or else the one that its switching function would bear."""
        if any(mode.levels for structure in self._structures for mode in structure.modes):
            return 0.0
        if self._given.control or not self.context.mission.problem.switches:
            return self._given.control
        return min(_MOST_SMOOTHING, switching_size(self.context.flows, self.path))

    @property
    def _is_held_spiral(self) -> bool:
        return self.regularised and self.context.is_spiral

    @cached_property
    def _symmetric(self) -> bool:
        return self._is_held_spiral and is_symmetric(self.context.mission.form, self.path.phases[0])

    @property
    def _shadow_width(self) -> float:
        """The arrival and the switches of a long spiral are settled with a wide ramp."""
        return WIDE_SHADOW if self.regularised and self.context.has_shadow else TRUE_SHADOW_WIDTH

    def _shoot(self, control: float, shadow_width: float) -> None:
        context, monitor, narrowed = (
            self.context,
            self.context.monitor,
            shadow_width < self._given.shadow_width,
        )
        monitor.log("shooting" + (f" with the control smoothing at {control:.1g}" if control else ""))
        with monitor.timing("indirect"):
            smoothing = replace(self._given, control=control, shadow_width=shadow_width, step_width=0.0)
            iterate = seed(context.plans(self._structures), self.path, smoothing, monitor, first_part)
            if narrowed:
                iterate = iterate.changed(arc=clear_of_switches(iterate.only.arc, monitor))
            if self.regularised:
                iterate = iterate.held_at([phase.ends().states[1] for phase in self.path.phases])
            shooting = Shooting(
                context,
                iterate,
                self._shadow_width,
                persistent=not self.brief and control == self._size,
                patient=context.is_spiral or not self.brief,
                narrowed=narrowed,
                symmetric=self._symmetric,
            )
            if not context.pursue(shooting):
                if shooting.is_still_held() and context.mission.search is not None:
                    self._keep_held(shooting.iterate, shooting.failure())
                raise shooting.failure()
            self.iterate = shooting.iterate

    def _keep_held(self, held: Iterate, failure: Failure) -> None:
        """A penalty on its ends keeps it from being an optimum, but it flies and meets the conditions."""
        context, reason = self.context, Reason(Cause.SHOOTING, f"shooting failed: {failure}")
        with suppress(Failure):
            extremal = shoot(held.changed(stms=None), context.monitor).extremal
            candidate = checked(Candidate(context.mission, self.direct, extremal), context.monitor)
            if candidate.flies and candidate.reasons:
                context.candidates.append(replace(candidate, reasons=[reason]))

    # Ways to start, each with more smoothing than the last.

    def can_narrow(self) -> bool:
        return self.iterate is None and self._shadow_width == WIDE_SHADOW < self._given.shadow_width

    def start_narrowed(self, _: int) -> None:
        self._shoot(min(self._given.control, self._size), WIDE_SHADOW)

    def is_unsolved(self) -> bool:
        return self.iterate is None

    def start(self, _: int) -> None:
        self._shoot(min(self._given.control, self._size), self._given.shadow_width)

    def can_smooth(self) -> bool:
        """A linearised plan has its switches in place, and is an answer in itself."""
        return self.iterate is None and not isinstance(self.path, Plan) and self._size > self._given.control

    def start_smoothed(self, _: int) -> None:
        self._shoot(self._size / 10, self._given.shadow_width)

    # From a free extremal to the answer.

    def has_neighbours(self) -> bool:
        """The search is easier while the shadow is wide and the spin is averaged, so it comes first."""
        if self.iterate is None or not self._is_held_spiral:
            return False
        singular = self.is_exact() and self.iterate.extremal.smoothing.control
        return not singular and is_worth_searching(self.iterate)

    def search_revolutions(self, steps: int) -> None:
        context, first = self.context, self.iterate
        assert first is not None
        if self.is_exact():
            candidate = Candidate(context.mission, self.direct, first.extremal)
            self.keep(candidate)
            # The search may use up the time, and must not leave this one unchecked.
            if context.monitor.has_time_limit:
                self.keep(candidate := checked(candidate, context.monitor))
            self._before_search = candidate

        def release(held: Iterate) -> Iterate:
            width = held.extremal.smoothing.shadow_width
            return Shooting(context, held, width, progress=Progress.UNSMOOTHED).result()

        with context.monitor.timing("indirect"):
            self.iterate = best_revolution(first, release, context.monitor, steps)
        if self.iterate is first:
            raise Unneeded

    def has_wide_shadow(self) -> bool:
        return self.iterate is not None and self.iterate.extremal.smoothing.shadow_width > TRUE_SHADOW_WIDTH

    def narrow_shadow(self, steps: int) -> None:
        assert self.iterate is not None

        def recover(iterate: Iterate, tolerance: float) -> Iterate:
            return Recovery(self.context, iterate, tolerance, least_squares=False).result()

        with self.context.monitor.timing("indirect"):
            self.iterate = narrow_fully(self.iterate, recover, self.context.monitor, steps)

    def has_averaged_spin(self) -> bool:
        averaged = self.iterate is not None and self.iterate.extremal.smoothing.spin_averaging > 0
        return averaged and not self.has_wide_shadow()

    def restore_spin(self, steps: int) -> None:
        assert self.iterate is not None
        with self.context.monitor.timing("indirect"):
            self.iterate = to_full_field(self.iterate, self.context.monitor, steps)

    def is_exact(self) -> bool:
        """Whether there is an extremal of the true equations."""
        return self.iterate is not None and not (self.has_wide_shadow() or self.has_averaged_spin())

    def check(self, _: int) -> None:
        """The extremal; and if that fails, the one that the search over revolutions set out from."""
        assert self.iterate is not None
        extremal, earlier = self.iterate.extremal, self._before_search
        candidates = [earlier] if earlier else []
        if earlier is None or earlier.extremal is not extremal:
            candidates.insert(0, Candidate(self.context.mission, self.direct, extremal))
            self.keep(candidates[0])
        for candidate in candidates:
            if not candidate.checks:
                self.keep(candidate := checked(candidate, self.context.monitor))
            if candidate.extremal is extremal and _only_fails_to_fly(candidate):
                with suppress(Failure):
                    closer = shoot(self.iterate, self.context.monitor, TOLERANCE / _CLOSER, 3).extremal
                    candidate = checked(
                        Candidate(self.context.mission, self.direct, closer), self.context.monitor
                    )
                    self.keep(candidate)
            if candidate.final:
                self._passed = True
                return
        raise Failure(*candidate.reasons[0])
