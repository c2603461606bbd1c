"""Collocating every revolution from several guesses, and choosing which local optima to refine."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from extremal.models.core.errors import Cause, Failure
from extremal.models.core.trajectory import REVOLUTION, Path
from extremal.results.candidate import Candidate, explained
from extremal.results.verification import compared
from extremal.strategy.context import SEED_INTERVALS, SEED_TOLERANCE, Context
from extremal.strategy.optimum import Optimum
from extremal.strategy.refinement import Effort
from extremal.transcription.averaged.solve import resolved
from extremal.transcription.radau.errors import mesh_error
from extremal.transcription.radau.solution import DirectSolution

_MOST_OPTIMA = 8
# Once one guess has converged, the others get only this many iterations.
_RIVAL_ITERATIONS = 80
# Optima that cannot be the best are refined for the list only if their first mesh is this small.
_LISTED_INTERVALS = 64
# One optimum's cost on its first mesh may be this many times as far off as another's was.
_DOUBT = 4
# A back-off that takes the path constraints out of play.
_LIFTED = -1e3
# The direct stage of the answer is refined up to this size, and its cones are relaxed by no more than this.
_COMPARED_INTERVALS, _COMPARED_RELAXATION = 160, 1e-4
_SAME_COST, _ROUGH_MESH = 1e-7, 0.03


def is_new(context: Context, known: Sequence[DirectSolution], solution: DirectSolution) -> bool:
    scale = solution.problem.ocp.cost_scale
    near = 0.02 * (min(solution.span, 4 * REVOLUTION) if context.is_spiral else solution.span)
    return not any(
        abs(other.cost - solution.cost) < 1e-4 * scale + min(mesh_error(solution), 1e-2 * scale)
        and abs(other.span - solution.span) < near
        for other in known
    )


def _coarse(context: Context, guesses: Iterable[Path], warm: bool, iterations: int) -> list[DirectSolution]:
    """The distinct local optima on a first mesh, the cheapest first."""
    direct = replace(context.direct, iterations=iterations)
    found: list[DirectSolution] = []
    last = Failure(Cause.NO_GUESS, "there is no guess to start from")
    for number, guess in enumerate(guesses, start=1):
        context.monitor.log(f"collocating from guess {number}")
        try:
            meshes = zip(context.meshes(guess), guess.phases, strict=True)
            solution = direct.solve(
                guess, [m.through(p.breaks() / p.span) for m, p in meshes], context.smoothing, warm
            )
        except Failure as failure:
            context.keep_failed(last := failure)
            continue
        context.candidates.append(Candidate(context.mission, solution))
        direct = replace(direct, iterations=_RIVAL_ITERATIONS)
        if is_new(context, found, solution):
            found.append(solution)
    if not found:
        raise last
    found.sort(key=lambda solution: solution.cost)
    if not warm and found[0].relaxation:
        # A first solve relaxes the thrust cone much, and some paths gain more from that than others.
        for rank, solution in enumerate(found[:_MOST_OPTIMA]):
            if rank == 0 or solution.cost < found[0].cost:
                with suppress(Failure):
                    found[rank] = resolved(direct, solution, solution.smoothing)
    return sorted(found, key=lambda solution: solution.cost)


def _is_rough(context: Context, solution: DirectSolution) -> bool:
    """Whether a finer mesh would show its cost far better, and sooner than shooting through its burns."""
    small = solution.intervals <= 2 * _LISTED_INTERVALS and not (context.has_shadow or context.direct_only)
    burns = context.is_orbital and solution.problem.switches
    return small and burns and mesh_error(solution) > _ROUGH_MESH * solution.problem.ocp.cost_scale


def _list_unconstrained(context: Context, solution: DirectSolution) -> None:
    """The extremal that a path constraint holds `solution` back from. It breaks that, and is only listed."""
    with suppress(Failure):
        free = context.direct.solve(solution, solution.meshes, solution.smoothing, True, _LIFTED)
        free = context.direct.refine(free, SEED_TOLERANCE, 4, SEED_INTERVALS, _LIFTED)
        context.pursue(optimum := Optimum(context, free, Effort.BRIEF, shared=False))
        context.candidates.extend(candidate for candidate in optimum.found if candidate.checks)


def _compare_closely(context: Context, best: Candidate) -> None:
    """Put a direct stage on a finer mesh beside a verified extremal. If the two disagree, follow that too."""
    if not isinstance(best.direct, DirectSolution):
        return
    if context.mission.search and best.direct.intervals > _COMPARED_INTERVALS:
        return
    try:
        finer = context.direct.refine(best.direct, SEED_TOLERANCE, 2, _COMPARED_INTERVALS)
        if finer.relaxation and finer.intervals <= _COMPARED_INTERVALS and context.mission.search is None:
            tight = replace(context.direct, relaxation=_COMPARED_RELAXATION, iterations=_RIVAL_ITERATIONS)
            with suppress(Failure):
                finer = resolved(tight, finer, finer.smoothing)
    except Failure as failure:
        context.monitor.log(f"the coarser mesh is kept for the comparison: {failure}")
        return
    if (closer := compared(best, finer)).verified:
        context.candidates.append(closer)
        return
    context.pursue(other := Optimum(context, finer, Effort.USUAL))
    if not any(
        found.verified and abs(found.cost - best.cost) > _SAME_COST * abs(best.cost) for found in other.found
    ):
        context.warnings.append(
            "The direct stage agrees with an extremal on its first mesh, but not on a finer one: "
            f"{explained(closer.reasons)}."
        )


def collocate_fully(context: Context, guesses: Iterable[Path], iterations: int, warm: bool = False) -> None:
    refine_optima(context, _coarse(context, guesses, warm, iterations))


def refine_optima(
    context: Context, solutions: Sequence[DirectSolution], first: Effort = Effort.THOROUGH
) -> None:
    """Take distinct optima, the cheapest first, to extremals. `first` is the effort until one passes."""
    mission = context.mission
    passed: list[Candidate] = []
    # How far a first mesh may misplace a cost: unknown until an extremal has measured it.
    doubt = np.inf

    def may_be_best(solution: DirectSolution) -> bool:
        return solution.cost - min(doubt, mesh_error(solution) / 3) < min(
            candidate.cost for candidate in passed
        )

    for rank, solution in enumerate(solutions[: max(_MOST_OPTIMA, mission.optima)]):
        small = not context.is_spiral or solution.intervals <= _LISTED_INTERVALS
        listed = rank < mission.optima and small and not context.direct_only
        plain = not (solution.problem.switches or mission.search)
        if listed and solution.active_constraints and plain:
            _list_unconstrained(context, solution)
        if refined := bool(passed) and may_be_best(solution) and _is_rough(context, solution):
            with suppress(Failure):
                brief = replace(context.direct, iterations=_RIVAL_ITERATIONS)
                solution = brief.refine(solution, SEED_TOLERANCE, 2, _COMPARED_INTERVALS)
        if not passed:
            effort = first
        elif may_be_best(solution):
            effort = Effort.USUAL
        elif listed and not solution.active_constraints:
            effort = Effort.USUAL if mission.search and mission.search.alternatives else Effort.BRIEF
        else:
            continue
        context.pursue(optimum := Optimum(context, solution, effort, refined=refined))
        for candidate in optimum.found:
            if candidate.final:
                passed.append(candidate)
                doubt = min(doubt, _DOUBT * abs(candidate.cost - solution.cost) + 1e-3 * abs(candidate.cost))
    if not passed:
        raise optimum.failure()
    # The direct stage beside an extremal of several arcs is on a fine mesh already.
    if (best := min(passed, key=lambda candidate: candidate.cost)).verified and best.has_plain_arcs:
        _compare_closely(context, best)
