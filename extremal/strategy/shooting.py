"""The task of taking a first iterate to an extremal with its true control law and no proximal penalty."""

from dataclasses import dataclass
from enum import IntEnum

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.shooting import ROUGH, TOLERANCE, shoot
from extremal.indirect.homotopy.proximal import is_no_worse
from extremal.indirect.homotopy.sliding import can_slide, slide
from extremal.indirect.homotopy.smoothing import RECOVERIES, control_homotopy, reduce_smoothing
from extremal.indirect.multirev import arrival_search
from extremal.indirect.multirev.revolution_count import recounted
from extremal.indirect.multirev.shadow_homotopy import narrow_roughly
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import TRUE_SHADOW_WIDTH, UNSMOOTHED
from extremal.strategy.context import FEW_REVOLUTIONS, MANY_REVOLUTIONS, Context
from extremal.strategy.recovery import Recovery
from extremal.strategy.steps import Task

# Jacobians enough for the end of a path to move by a revolution.
_FOLLOWING = 30


class Progress(IntEnum):
    ESTIMATED = 0
    CONVERGED = 1  # roughly, and perhaps with smoothing and a proximal penalty
    UNSMOOTHED = 2  # as far as a flat switching function allows
    FREE = 3


@dataclass(eq=False)
class Shooting(Task):
    """The shadow function's ramp is left at `shadow_width`.

    `persistent` allows the slower methods from the start, and `patient` in a homotopy. `narrowed` says that
    the ramp is narrower than in the estimate, and `symmetric` that the path can be rotated.
    """

    context: Context
    iterate: Iterate
    shadow_width: float = TRUE_SHADOW_WIDTH
    persistent: bool = True
    patient: bool = True
    narrowed: bool = False
    symmetric: bool = False
    progress: Progress = Progress.ESTIMATED
    _tried_free: bool = False

    @property
    def done(self) -> bool:
        return self.progress == Progress.FREE

    def result(self) -> Iterate:
        self.context.require(self)
        return self.iterate

    @property
    def _tolerance(self) -> float:
        """A wide ramp is still to be narrowed, so its extremal need only be rough."""
        return TOLERANCE if self.iterate.extremal.smoothing.shadow_width <= TRUE_SHADOW_WIDTH else ROUGH

    def _shoot(self, iterate: Iterate, tolerance: float, jacobians: int) -> Iterate:
        return shoot(iterate, self.context.monitor, tolerance, jacobians)

    def _recover(self, iterate: Iterate, tolerance: float) -> Iterate:
        # In a homotopy, a search's path has been taken down the valleys already.
        descent = self.patient and (
            self.context.mission.search is None or self.progress == Progress.ESTIMATED
        )
        return Recovery(
            self.context, iterate, tolerance, descent=descent, least_squares=self.patient
        ).result()

    # From the estimate to a first solution.

    def may_recount(self) -> bool:
        return (
            self.narrowed and not self.context.mission.form.rendezvous and not self.iterate.only.arc.interior
        )

    def recount(self, _: int) -> None:
        self.iterate = recounted(self.iterate, self.context.monitor)

    def may_skip_penalty(self) -> bool:
        smoothed = self.iterate.extremal.smoothing != UNSMOOTHED
        return (
            self.progress == Progress.ESTIMATED
            and self.iterate.regularised
            and self.context.is_spiral
            and not (smoothed or self.symmetric or self.context.mission.form.is_rationed)
        )

    def skip_penalty(self, jacobians: int) -> None:
        """The end of an escape swings round with any error in its energy. It is better followed than held."""
        switches, flown = self.context.mission.problem.switches, self.context.mission.flown
        # With switches, the step may work later from the solution with the penalty.
        self._tried_free = not (switches or flown)
        free = self._shoot(self.iterate.released(), TOLERANCE, _FOLLOWING if flown else jacobians + switches)
        # A least time may have no solution at all near the arrival that was estimated.
        form, later = free.only.arc.form, free.only.arc.span - self.iterate.only.arc.span
        if not (abs(later) < 1 or form.chases or form.minimum_time or flown):
            raise Failure(Cause.NEWTON, "Newton's method went to another arrival")
        self.iterate, self.progress = free, Progress.FREE

    def is_held(self) -> bool:
        return self.progress == Progress.ESTIMATED and self.iterate.regularised

    def is_not_held(self) -> bool:
        return self.progress == Progress.ESTIMATED and not self.iterate.regularised

    def converge(self, jacobians: int) -> None:
        self.iterate, self.progress = self._shoot(self.iterate, ROUGH, jacobians), Progress.CONVERGED

    def may_persist(self) -> bool:
        return self.progress == Progress.ESTIMATED and self.persistent

    def persist(self, _: int) -> None:
        self.iterate, self.progress = self._recover(self.iterate, ROUGH), Progress.CONVERGED

    # Removing the smoothing.

    def has_wide_shadow(self) -> bool:
        return (
            self.progress == Progress.CONVERGED
            and self.iterate.extremal.smoothing.shadow_width > self.shadow_width
        )

    def narrow_shadow(self, steps: int) -> None:
        self.iterate = narrow_roughly(
            self.iterate, self.shadow_width, self._recover, self.context.monitor, steps
        )

    def has_smoothing(self) -> bool:
        smoothed = self.progress == Progress.CONVERGED and self.iterate.extremal.smoothing.control
        return bool(smoothed) and not self.has_wide_shadow()

    def remove_smoothing(self, steps: int) -> None:
        extremal = self.iterate.extremal
        homotopy = control_homotopy(extremal.problem, extremal.smoothing.control)
        # Over a few revolutions it is quicker to linearise than to persist.
        few = 0 < self.context.revolutions(extremal) <= FEW_REVOLUTIONS
        recoveries = 1 if few else RECOVERIES
        self.iterate = reduce_smoothing(
            self.iterate, "control", homotopy, self._recover, self.context.monitor, steps, recoveries
        )
        self.progress = Progress.UNSMOOTHED

    # Removing the proximal penalty.

    def is_unsmoothed(self) -> bool:
        converged = self.progress == Progress.CONVERGED and not (
            self.has_wide_shadow() or self.has_smoothing()
        )
        return converged or self.progress == Progress.UNSMOOTHED

    def is_still_held(self) -> bool:
        return self.is_unsmoothed() and self.iterate.regularised

    def _accept(self, free: Iterate) -> None:
        if not is_no_worse(free, self.iterate):
            raise Failure(Cause.DESCENT, "removing the proximal penalty raised the cost")
        self.iterate, self.progress = free, Progress.FREE

    def may_release(self) -> bool:
        return self.is_still_held() and not (self.symmetric or self._tried_free)

    def release(self, jacobians: int) -> None:
        self.context.monitor.log("removing the proximal penalty")
        self._accept(self._shoot(self.iterate.released(), self._tolerance, jacobians))

    def can_rotate(self) -> bool:
        return self.is_still_held() and self.context.is_spiral and arrival_search.can_rotate(self.iterate)

    def search_rotation(self, steps: int) -> None:
        self._accept(
            arrival_search.search_rotation(self.iterate, self.context.monitor, self._tolerance, steps)
        )

    def can_move_arrival(self) -> bool:
        return self.is_still_held() and self.context.is_spiral and not self.context.mission.form.is_rationed

    def search_arrival(self, steps: int) -> None:
        self._accept(
            arrival_search.search_arrival(self.iterate, self.context.monitor, self._tolerance, steps)
        )

    def can_slide_ends(self) -> bool:
        short = self.context.revolutions(self.iterate.extremal) <= MANY_REVOLUTIONS
        return self.is_still_held() and short and can_slide(self.iterate)

    def slide_ends(self, steps: int) -> None:
        self._accept(slide(self.iterate, self.context.monitor, self._tolerance, steps))

    def may_finish_slowly(self) -> bool:
        """A search has other paths and other ways to try first."""
        return self.is_unsmoothed() and (self.patient or self.context.mission.search is None)

    def is_rough(self) -> bool:
        return self.is_unsmoothed() and not self.iterate.regularised

    def finish(self, jacobians: int) -> None:
        self.iterate, self.progress = self._shoot(self.iterate, self._tolerance, jacobians), Progress.FREE

    def finish_slowly(self, _: int) -> None:
        fit = not self.iterate.regularised
        recovery = Recovery(self.context, self.iterate, self._tolerance, released=True, least_squares=fit)
        self.iterate, self.progress = recovery.result(), Progress.FREE
