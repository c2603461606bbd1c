"""The task of solving the averaged problem from one guess, and of going on from its mean path."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice

from extremal.indirect.homotopy.smoothing import switching_size
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.symmetry import is_symmetric
from extremal.models.core.trajectory import REVOLUTION, Path, Trajectory
from extremal.results.candidate import Candidate
from extremal.strategy.context import (
    AFFORDABLE_REVOLUTIONS,
    FEW_REVOLUTIONS,
    MANY_REVOLUTIONS,
    SMALL,
    Context,
)
from extremal.strategy.manoeuvre import solve_linearised
from extremal.strategy.optimum import Optimum
from extremal.strategy.starts.multistart import collocate_fully, is_new
from extremal.strategy.steps import Task
from extremal.transcription.averaged.short_period import rotated_to_best_start, stretched
from extremal.transcription.averaged.solution import Averaged
from extremal.transcription.averaged.solve import first_mean, matched, refined_mean
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.solve import Direct

# The relaxed thrust cone of a first solve alone gives the switching function about two thirds of this size.
_FLAT = 0.075


@dataclass(eq=False)
class Mean(Task):
    """`known` are the mean paths from earlier guesses. `rivals` lets the mission's own guesses join."""

    context: Context
    guess: Trajectory
    known: list[DirectSolution]
    rivals: bool
    path: Averaged | None = None
    _solver: Direct = field(init=False)
    _solved: bool = False

    @property
    def done(self) -> bool:
        return self._solved

    @property
    def _revolutions(self) -> float:
        return self.path.span / REVOLUTION if self.path else 0.0

    def is_unsolved(self) -> bool:
        return self.path is None

    def collocate(self, iterations: int) -> None:
        context, self._solver = self.context, replace(self.context.direct, iterations=iterations)
        context.monitor.log("collocating the averaged problem")
        try:
            first = first_mean(self._solver, self.guess, context.smoothing, in_full=context.mesh_of)
            solution = DirectSolution([path := refined_mean(self._solver, first)])
        except Failure as failure:
            context.keep_failed(failure)
            raise
        context.candidates.append(Candidate(context.mission, solution))
        if not is_new(context, self.known, solution):
            raise Failure(Cause.NO_GUESS, "the guess led to a mean path that was tried before")
        self.known.append(solution)
        self.path = path

    def is_flat(self) -> bool:
        """Whether the manoeuvre is small, or its switching function is too near zero to place the burns."""
        context, path = self.context, self.path
        if path is None or context.transcription == "full":
            return False
        if context.direct_only and context.transcription != "auto":
            return False
        if not context.may_linearise(DirectSolution([path])):
            return False
        affordable = self._revolutions <= AFFORDABLE_REVOLUTIONS
        if context.mission.size < SMALL:
            return path.form.switches or affordable
        return path.form.switches and affordable and switching_size(context.flows, path) < _FLAT

    def linearise(self, passes: int) -> None:
        assert self.path is not None
        solve_linearised(
            self.context, self.path, self.context.candidates.append, passes, DirectSolution([self.path])
        )
        self._solved = True

    def is_long(self) -> bool:
        return self._revolutions > FEW_REVOLUTIONS

    def match_ends(self, iterations: int) -> None:
        assert self.path is not None
        if is_symmetric(self.path.form, self.path):
            self.path = rotated_to_best_start(self.path)
        self.path = matched(
            replace(self._solver, iterations=min(iterations, self._solver.iterations)), self.path
        )

    def is_close(self) -> bool:
        """Whether it is close enough to the true path to be refined as it stands."""
        asked = self.context.transcription
        many = asked == "auto" and self._revolutions >= MANY_REVOLUTIONS
        return self.path is not None and (many or asked == "averaged")

    def refine(self, _: int) -> None:
        assert self.path is not None
        self.context.require(Optimum(self.context, DirectSolution([self.path])))
        self._solved = True

    def may_unroll(self) -> bool:
        if self.path is None or not self.is_close():
            return self.path is not None
        context, costly = self.context, self._revolutions > AFFORDABLE_REVOLUTIONS
        return not (
            costly
            or context.transcription == "averaged"
            or context.direct_only
            or self.path.active_constraints
        )

    def unroll(self, iterations: int) -> None:
        """From several transfer angles, since each revolution of arrival has a local optimum of its own."""
        path, revolutions = self.path, self._revolutions
        assert path is not None
        rendezvous, close = path.form.rendezvous, revolutions >= 2 * MANY_REVOLUTIONS
        shares = (0,) if close else (0, 1, -1) if rendezvous else (0, 1, -1, 0.5, -0.5)
        guesses: list[Path] = [
            stretched(path, REVOLUTION * share) for share in shares if revolutions + share > 1
        ]
        if self.rivals and rendezvous and revolutions < MANY_REVOLUTIONS:
            guesses += islice(self.context.mission.guesses(), 3)
        collocate_fully(self.context, guesses, iterations, warm=close)
        self._solved = True


def collocate_averaged(context: Context, guesses: Iterable[Trajectory], rivals: bool) -> None:
    """From each guess in turn, until one leads to a solution."""
    known: list[DirectSolution] = []
    failure = Failure(Cause.NO_GUESS, "there is no guess to start from")
    for guess in guesses:
        if context.pursue(task := Mean(context, guess, known, rivals)):
            return
        failure = task.failure()
    raise failure
