"""The whole strategy, as one list. docs/method.md draws it and says what each step does.

Each step serves one kind of task. A task's steps run in this order, each only if its condition holds, until
the task is done. A step whose budget is NESTED sets a task of another kind, and spends that task's budgets.
"""

from extremal.strategy.estimate import Estimate
from extremal.strategy.optimum import Optimum
from extremal.strategy.recovery import Recovery
from extremal.strategy.shooting import Shooting
from extremal.strategy.start import Salvage, Start
from extremal.strategy.starts.averaged import Mean
from extremal.strategy.steps import Budget, Step, Strategy
from extremal.strategy.structure import Arcs

NESTED, ONCE = Budget(0, "nested"), Budget(1, "evaluation")


def iterations(limit: int) -> Budget:
    return Budget(limit, "IPOPT iterations for each guess")


def rounds(limit: int) -> Budget:
    return Budget(limit, "rounds of collocation")


def jacobians(limit: int) -> Budget:
    return Budget(limit, "Jacobians")


def passes(limit: int) -> Budget:
    return Budget(limit, "linearisations")


def steps(limit: int) -> Budget:
    return Budget(limit, "steps")


STRATEGY: Strategy = (
    Step(Start, "linearised manoeuvre", Start.is_nearly_linear, Start.linearise, passes(60)),
    Step(Start, "warm start", Start.has_earlier, Start.start_from_earlier, iterations(200)),
    Step(Start, "parameter homotopy", Start.has_earlier, Start.continue_from_earlier, steps(40)),
    Step(Start, "least time", Start.may_be_too_short, Start.find_least_time, NESTED),
    Step(Start, "wide search", Start.has_many_optima, Start.search, iterations(60)),
    Step(Start, "full collocation", Start.is_short, Start.collocate, iterations(200)),
    Step(Start, "averaging", Start.can_average, Start.average, NESTED),
    Step(Start, "late full collocation", Start.is_fairly_short, Start.collocate, iterations(200)),
    Step(Start, "spare guesses", Start.has_spare_guesses, Start.collocate_spares, iterations(200)),
    Step(Start, "late least time", Start.was_not_doubted, Start.find_least_time, NESTED),
    Step(Start, "guided guess", Start.can_be_guided, Start.start_from_guidance, iterations(200)),
    Step(Salvage, "last feasible path", Salvage.is_possible, Salvage.make_feasible, rounds(6)),
    Step(Mean, "averaged collocation", Mean.is_unsolved, Mean.collocate, iterations(200)),
    Step(Mean, "linearised mean path", Mean.is_flat, Mean.linearise, passes(60)),
    Step(Mean, "short-period terms", Mean.is_long, Mean.match_ends, iterations(200)),
    Step(Mean, "mean optimum", Mean.is_close, Mean.refine, NESTED),
    Step(Mean, "unrolled collocation", Mean.may_unroll, Mean.unroll, iterations(200)),
    Step(Optimum, "maximum condition", Optimum.may_be_trapped, Optimum.leave_traps, rounds(4)),
    Step(Optimum, "mesh refinement", Optimum.is_constrained, Optimum.refine, rounds(2)),
    Step(Optimum, "collocated costates", Optimum.may_shoot_at_once, Optimum.shoot, NESTED),
    Step(Optimum, "touch points", Optimum.breaches_limit, Optimum.shoot_with_touches, NESTED),
    Step(Optimum, "early feasible path", Optimum.is_short_of_time, Optimum.secure, rounds(6)),
    Step(Optimum, "held arrival", Optimum.may_regularise, Optimum.shoot_regularised, NESTED),
    Step(Optimum, "arc structure", Optimum.has_arcs, Optimum.shoot_arcs, NESTED),
    Step(Optimum, "finer mesh", Optimum.is_coarse, Optimum.shoot_from_finer, rounds(2)),
    Step(Optimum, "smoothed collocation", Optimum.has_switches, Optimum.shoot_from_smoothed, rounds(1)),
    Step(Optimum, "linearised plan", Optimum.may_linearise, Optimum.linearise, passes(60)),
    Step(Optimum, "finest mesh", Optimum.is_the_only_one, Optimum.shoot_from_finest, rounds(2)),
    Step(Optimum, "no extremal", Optimum.is_beyond_shooting, Optimum.name_obstacle, ONCE),
    Step(Optimum, "exterior penalty", Optimum.is_constrained_mean, Optimum.penalise, rounds(2)),
    Step(Optimum, "feasible path", Optimum.must_only_fly, Optimum.make_feasible, rounds(6)),
    Step(Optimum, "earlier arrival", Optimum.arrives_late, Optimum.arrive_earlier, NESTED),
    Step(Optimum, "collocation off a saddle", Optimum.is_short_saddle, Optimum.collocate_downhill, NESTED),
    Step(Optimum, "descent off a saddle", Optimum.is_saddle, Optimum.descend_downhill, NESTED),
    Step(Optimum, "second collocation", Optimum.is_disputed, Optimum.collocate_beside, rounds(3)),
    Step(Arcs, "first reading", Arcs.is_unsolved, Arcs.read_first, rounds(3)),
    Step(Arcs, "finer reading", Arcs.can_refine, Arcs.read_finer, rounds(3)),
    Step(Estimate, "narrow-shadow shooting", Estimate.can_narrow, Estimate.start_narrowed, NESTED),
    Step(Estimate, "shooting", Estimate.is_unsolved, Estimate.start, NESTED),
    Step(Estimate, "smoothed shooting", Estimate.can_smooth, Estimate.start_smoothed, NESTED),
    Step(Estimate, "revolution search", Estimate.has_neighbours, Estimate.search_revolutions, steps(8)),
    Step(Estimate, "shadow homotopy", Estimate.has_wide_shadow, Estimate.narrow_shadow, steps(100)),
    Step(Estimate, "spin homotopy", Estimate.has_averaged_spin, Estimate.restore_spin, steps(100)),
    Step(Estimate, "checks", Estimate.is_exact, Estimate.check, ONCE),
    Step(Shooting, "revolution count", Shooting.may_recount, Shooting.recount, ONCE),
    Step(Shooting, "free arrival", Shooting.may_skip_penalty, Shooting.skip_penalty, jacobians(2)),
    Step(Shooting, "regularised Newton", Shooting.is_held, Shooting.converge, jacobians(6)),
    Step(Shooting, "Newton", Shooting.is_not_held, Shooting.converge, jacobians(10)),
    Step(Shooting, "first recovery", Shooting.may_persist, Shooting.persist, NESTED),
    Step(Shooting, "rough shadow homotopy", Shooting.has_wide_shadow, Shooting.narrow_shadow, steps(40)),
    Step(Shooting, "control homotopy", Shooting.has_smoothing, Shooting.remove_smoothing, steps(40)),
    Step(Shooting, "release", Shooting.may_release, Shooting.release, jacobians(2)),
    Step(Shooting, "rotation search", Shooting.can_rotate, Shooting.search_rotation, steps(20)),
    Step(Shooting, "arrival search", Shooting.can_move_arrival, Shooting.search_arrival, steps(20)),
    Step(Shooting, "sliding ends", Shooting.can_slide_ends, Shooting.slide_ends, steps(40)),
    Step(Shooting, "final Newton", Shooting.is_rough, Shooting.finish, jacobians(8)),
    Step(Shooting, "final recovery", Shooting.may_finish_slowly, Shooting.finish_slowly, NESTED),
    Step(Recovery, "proximal descent", Recovery.may_descend, Recovery.descend, steps(100)),
    Step(Recovery, "Levenberg-Marquardt", Recovery.may_fit, Recovery.fit, jacobians(20)),
)
