"""From a guess to a checked plan by successive linearisation, and from its costates to an extremal."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from extremal.models.core.errors import Cause, Failure, Reason, Stopped
from extremal.models.core.trajectory import REVOLUTION, Path, Rewound, Trajectory
from extremal.results.candidate import Candidate
from extremal.results.verification import checked
from extremal.strategy.context import Context
from extremal.strategy.estimate import Estimate
from extremal.transcription.linearised.gap import GAP_LIMIT
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.linearised.solve import Iterate, Linearised
from extremal.transcription.radau.solution import DirectSolution

Keep = Callable[[Candidate], None]


def linearised_plan(context: Context, guess: Trajectory, keep: Keep, passes: int) -> Plan:
    """If there is none, the last relaxed plan is kept."""
    method = Linearised(context.mission.form, context.monitor, guess.span)
    context.monitor.log("linearising about the plan")
    try:
        with context.monitor.timing("direct"):
            return method.plan(method.optimum(method.start(guess), passes))
    except (Failure, Stopped) as ending:
        if method.latest is not None:
            relaxed = Plan(method.latest.linear.flight, method.latest.multipliers)
            reasons = [ending.reason] * isinstance(ending, Failure)
            keep(Candidate(context.mission, relaxed, reasons=reasons, converged=False))
        raise


def _shot(context: Context, direct: DirectSolution | Plan, plan: Plan, keep: Keep) -> bool:
    """Whether its costates lead to a minimum that is as cheap. One of a flat family is not worth a search."""
    found: list[Candidate] = []
    try:
        context.pursue(Estimate(context, direct, plan, found.append, regularised=False, brief=True))
    finally:
        minima = [c for c in found if c.verified and c.assessment and not c.assessment.doubt]
        for candidate in minima:
            keep(candidate)
    return any(candidate.cost <= plan.cost + GAP_LIMIT / 10 * abs(plan.cost) for candidate in minima)


def solve_linearised(
    context: Context, guess: Trajectory, keep: Keep, passes: int, collocated: DirectSolution | None = None
) -> None:
    """A plan that is shown to be no minimum is left for the cheaper path, a few times. One whose gap is too
    wide is taken up once more.

    If the user asked for the transcription of a `collocated` guess, the plan only serves to start shooting.
    """
    if collocated is not None and context.transcription != "auto":
        if not _shot(context, collocated, linearised_plan(context, guess, lambda _: None, passes), keep):
            raise Failure(Cause.SHOOTING, "shooting found no minimum from the linearised plan")
        return
    for _ in range(4):
        keep(Candidate(context.mission, plan := linearised_plan(context, guess, keep, passes)))
        # Shooting may take as long again, and must not use up the time that the plan's own checks need.
        hurried = context.monitor.remaining < 2 * context.monitor.elapsed
        if not (context.direct_only or hurried) and _shot(context, plan, plan, keep):
            return
        keep(candidate := _judged(context, plan))
        if candidate.final:
            return
        if not candidate.flies or (candidate.earlier is None and isinstance(guess, Plan)):
            break
        (guess,) = (candidate.earlier or plan).phases
    raise Failure(*candidate.reasons[0])


def solve_on_each_revolution(context: Context, guesses: Iterable[Path], passes: int) -> None:
    """A large rendezvous has an optimum for each number of revolutions, too far apart for a linear model.

    The guesses are followed by the best path with one more, or one fewer, for as long as that gains.
    """
    found, angle = context.candidates, context.mission.form.fast_angle
    assert angle is not None

    def best_after(*paths: Trajectory) -> Candidate | None:
        for path in paths:
            with suppress(Failure):
                solve_linearised(context, path, found.append, passes)
        return min((candidate for candidate in found if candidate.final), key=lambda c: c.cost, default=None)

    best = best_after(*(guess.phases[0] for guess in guesses))
    for more in (1, -1):
        while best is not None and best.span + more * REVOLUTION > 0:
            before, best = best, best_after(Rewound(best.path, angle, more))
            if best is None or best.cost > before.cost - GAP_LIMIT * abs(before.cost):
                break


def _judged(context: Context, plan: Plan, reasons: Sequence[Reason] = ()) -> Candidate:
    candidate = Candidate(context.mission, plan, reasons=reasons)
    return checked(candidate, context.monitor, claimed=not (context.direct_only or reasons))


def secure(context: Context, path: Trajectory, reasons: Sequence[Reason], keep: Keep, passes: int) -> None:
    """The quickest way to a plan near `path` that flies. Its gap bounds what it wastes."""
    method = Linearised(context.mission.form, context.monitor, path.span)
    context.monitor.log("linearising about the path, so that it flies")
    iterate = (
        Iterate(path.linearisation, path.multipliers, 0.1) if isinstance(path, Plan) else method.start(path)
    )
    for _ in range(passes):
        if iterate.miss < 100 * GAP_LIMIT * iterate.scale:
            break
        iterate = method.converged(iterate, GAP_LIMIT, 1)
    keep(candidate := _judged(context, method.plan(iterate), reasons))
    if not candidate.flies:
        raise Failure(*candidate.reasons[-1])
