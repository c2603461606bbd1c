"""Where there is no extremal to be had: a path that flies and keeps its path constraints."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.seeding import Plan, seed
from extremal.indirect.bvp.shooting import ROUGH, shoot
from extremal.indirect.multirev.shadow_homotopy import narrow_roughly
from extremal.indirect.multirev.spiral import first_part, flow_of
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.mayer import TRUE_SHADOW_WIDTH, UNSMOOTHED, MayerProblem, Smoothing
from extremal.models.core.mission import CheckKind
from extremal.models.core.modes import Structure
from extremal.results.candidate import Candidate
from extremal.results.verification import checked
from extremal.strategy.context import (
    COLLOCATED_SHADOW,
    SEED_INTERVALS,
    SEED_TOLERANCE,
    Context,
)
from extremal.strategy.recovery import Recovery
from extremal.transcription.averaged.solve import mean_of, resolved
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.solve import MOST_INTERVALS

# The summed scaled error of a mesh that is likely to fly.
_FLIGHT_TOLERANCE = 2e-5
# A smooth path is refined this often in the hope that it flies, before its errors are driven down.
_SMOOTH_ROUNDS = 2
# A proximal penalty this many times stiffer than usual leaves no flat direction.
_STIFF = 300.0
_SHADOW_STEPS = 40
_CHEAP_REVOLUTIONS, _CHEAP_INTERVALS = 30, 400


def _is_smooth(context: Context, solution: DirectSolution) -> bool:
    return not (solution.problem.switches or context.has_shadow or solution.active_constraints)


def is_cheap(context: Context, solution: DirectSolution) -> bool:
    """Whether it can be made to fly in a few seconds."""
    return (
        context.can_fly_collocated
        and context.revolutions(solution) <= _CHEAP_REVOLUTIONS
        and solution.intervals <= _CHEAP_INTERVALS
    )


def make_feasible(
    context: Context,
    solution: DirectSolution,
    reasons: Sequence[Reason],
    keep: Callable[[Candidate], None],
    rounds: int,
) -> None:
    """Refine a collocated path until it flies, and keeps its path constraints between the nodes too."""
    mission, monitor = context.mission, context.monitor
    direct = replace(context.direct, relaxation=0.0, piecewise_constant=True)
    # With no shooting to narrow it, the shadow function's ramp is put wholly in sunlight.
    ramp = Smoothing(shadow_width=COLLOCATED_SHADOW / 2, shadow_centre=COLLOCATED_SHADOW / 4)
    smoothing, back_off, tolerance = ramp if context.has_shadow else UNSMOOTHED, 0.0, _FLIGHT_TOLERANCE
    in_scope = not any(reason.cause.out_of_scope for reason in reasons)
    try:
        if in_scope and not (
            mean_of(solution) or solution.active_constraints or _is_smooth(context, solution)
        ):
            # Switches must be resolved first: a piecewise-constant control hides them from the mesh's errors.
            solution = context.direct.refine(solution, SEED_TOLERANCE, 2, SEED_INTERVALS)
        monitor.log("collocating a path that can be flown")
        meshes = context.meshes(solution) if mean_of(solution) else solution.meshes
        if solution.relaxation:
            solution = replace(context.direct, piecewise_constant=True).solve(
                solution, meshes, smoothing, True
            )
        bang_bang = any(form.bang_bang for form in mission.problem.phases)
        if mean_of(solution) or solution.smoothing != smoothing or bang_bang:
            solution = direct.solve(solution, meshes, smoothing, True)
        # The mesh's errors are a cautious bound, and a smooth path often flies well before they say so.
        for _ in range(_SMOOTH_ROUNDS if in_scope and _is_smooth(context, solution) else 0):
            coarser, solution = solution, direct.raise_degree(solution, SEED_TOLERANCE, SEED_INTERVALS)
            if (candidate := checked(Candidate(mission, solution, reasons=reasons), monitor)).flies:
                return keep(candidate)
            if solution is coarser:
                break
        for _ in range(rounds):
            if solution.intervals <= SEED_INTERVALS:
                solution = direct.refine(solution, tolerance, 4, 2 * SEED_INTERVALS, back_off)
            keep(candidate := checked(Candidate(mission, solution, reasons=reasons), monitor))
            if candidate.flies:
                return None
            failed = [check for check in candidate.checks if not check.passed]
            breach = max((c.value for c in failed if c.kind == CheckKind.PATH_CONSTRAINT), default=0.0)
            back_off, finer = back_off + 2 * breach, solution
            if any(check.kind == CheckKind.FLIGHT for check in failed):
                tolerance /= 4
                finer = direct.refine(
                    solution, tolerance, 1, min(MOST_INTERVALS, 2 * solution.intervals), back_off
                )
            if finer is solution and not breach:
                break
            solution = (
                direct.solve(solution, solution.meshes, smoothing, True, back_off)
                if finer is solution
                else finer
            )
    except Failure as failure:
        keep(Candidate(mission, solution, reasons=[*reasons, failure.reason]))
        raise
    raise Failure(Cause.CHECKS, "no mesh gave a path that passes the checks")


def penalised_flight(context: Context, mean: DirectSolution, smoothing: Smoothing) -> Extremal:
    """An exact flight with an exterior penalty for the path constraints, however many its revolutions.

    A stiff proximal penalty on every segment holds it near the averaged path, so its costates jump.
    """
    monitor, problem = context.monitor, MayerProblem(context.mission.ocp, penalised=True)
    estimate = resolved(replace(context.direct, problem=problem), mean, smoothing)

    def recover(iterate: Iterate, tolerance: float) -> Iterate:
        return Recovery(context, iterate, tolerance).result()

    monitor.log("shooting")
    with monitor.timing("indirect"):
        iterate = seed([Plan(Structure(), [flow_of(problem.only)])], estimate, smoothing, monitor, first_part)
        iterate = replace(iterate, parts=[iterate.only.held(_STIFF, _STIFF, estimate.only.ends().states[1])])
        try:
            iterate = shoot(iterate, monitor, ROUGH)
        except Failure:
            iterate = Recovery(context, iterate, ROUGH, descent=False).result()
        return shoot(
            narrow_roughly(iterate, TRUE_SHADOW_WIDTH, recover, monitor, _SHADOW_STEPS), monitor
        ).extremal
