"""Which checks a candidate must pass, for each kind of path."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from extremal.indirect.homotopy.smoothing import SINGULAR_SMOOTHING
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.verify import arc_conditions, first_order
from extremal.indirect.verify.first_arrival import earlier_arrival, has_free_end
from extremal.indirect.verify.repropagate import begin_flight, fly_samples
from extremal.models.core.arrays import Array
from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.mission import Check, CheckKind, Mission
from extremal.models.core.modes import Level
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import (
    REVOLUTION,
    Multiphase,
    Part,
    Path,
    cost_of,
    last_phase,
)
from extremal.results import near_minimum
from extremal.results.candidate import Candidate, explained
from extremal.results.optimality import Assessment, Optimality, assess
from extremal.results.rows import Rows, rows_by_phase, rows_of
from extremal.results.text import time_text
from extremal.transcription.averaged.solve import mean_of
from extremal.transcription.linearised.gap import GAP_LIMIT
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.radau.errors import cost_error
from extremal.transcription.radau.solution import DirectSolution

# The costs of the two stages may differ by this share at most, and by that of so many revolutions more if the
# direct one is averaged.
_AGREEMENT, _AVERAGING = 0.05, 2.0
# An earlier arrival counts if it saves this share of the cost's scale.
_EARLIER_LIMIT = 1e-7
# A switching function that is zero for this share of a path has a singular arc.
_SINGULAR = 0.05


class _Findings:
    """Gathers checks. A group that cannot be evaluated fails, with its cause, and the others still run."""

    def __init__(self) -> None:
        self.checks: list[Check] = []
        self.reasons: list[Reason] = []
        self.assessment: Assessment | None = None
        self.earlier: Path | None = None

    def add(
        self, name: str, kind: CheckKind, group: Callable[[], Iterable[Check]], limit: float = 0.0
    ) -> None:
        try:
            for check in group():
                self.checks.append(check)
        except Failure as failure:
            self.checks.append(Check(name, np.inf, limit, kind))
            self.reasons.append(failure.reason)

    def add_flight(self, miss: Callable[[], float], limit: float) -> None:
        self.add(
            "flight", CheckKind.FLIGHT, lambda: [Check("flight", miss(), limit, CheckKind.FLIGHT)], limit
        )


def _worst_by_name(checks: Iterable[Check]) -> list[Check]:
    """Of those that several phases or arcs share, the one furthest beyond its limit; flight first."""
    worst: dict[str, Check] = {}
    for check in checks:
        known = worst.setdefault(check.name, check)
        if not check.value - check.limit <= known.value - known.limit and not np.isnan(known.value):
            worst[check.name] = check
    return sorted(worst.values(), key=lambda check: check.kind != CheckKind.FLIGHT)


def _rows(mission: Mission, solution: Path) -> list[Rows]:
    if isinstance(solution, Extremal):
        return [rows_of(mission, arc, arc.form.index) for arc in solution.arcs]
    return rows_by_phase(mission, solution)


def _least_effect(arcs: Sequence[Arc]) -> float:
    """Where a control has no effect on K, it is measured against the usual size of K's terms instead."""
    singular = any(arc.flow.mode.between for arc in arcs)
    return arcs[0].cost_unit / sum(arc.span for arc in arcs) * singular


def _pontryagin(mission: Mission, extremal: Extremal) -> Iterator[Check]:
    yield first_order.continuity(extremal)
    each = list(zip(extremal.arcs, _rows(mission, extremal), strict=True))
    for arc, rows in each:
        if rows.form.u.numel():
            yield first_order.control_law(rows.form, rows.samples, _least_effect([arc]))
        if rows.form.bang_bang:
            yield first_order.switching(arc, *rows.scaled)
        yield from arc_conditions.along_arc(arc, *rows.scaled, rows.samples)
        yield from arc_conditions.at_knots(arc)
    yield from first_order.transversality(extremal)
    for arc, rows in each:
        yield first_order.hamiltonian(rows.form, rows.samples, arc.smoothing, rows.grid)


def _agreement(direct: DirectSolution, extremal: Extremal) -> Check:
    """Within the transcription's own estimate of its error, and in any case within a ceiling."""
    scale, cost = extremal.problem.ocp.cost_scale, abs(extremal.cost)
    share = _AGREEMENT + (_AVERAGING * REVOLUTION / direct.span if mean_of(direct) else 0.0)
    # A cost near zero, or one with a large constant part, is no measure of what is at stake.
    limit = min(cost_error(direct), share * float(np.clip(cost, scale / 10, 10 * scale)))
    size = max(cost, 1e-3 * scale)
    return Check("agreement", abs(extremal.cost - direct.cost) / size, limit / size, CheckKind.COMPARISON)


def _comparisons(direct: DirectSolution | Plan, extremal: Extremal) -> Iterator[Check]:
    if isinstance(direct, Plan):
        apart = abs(extremal.cost - direct.cost) / max(abs(extremal.cost), 1e-3 * direct.form.cost_scale)
        yield Check("agreement", apart, 10 * GAP_LIMIT, CheckKind.COMPARISON)
        return
    for path, arcs in zip(direct.phases, extremal.arcs_by_phase, strict=True):
        if path.form.u.numel():
            yield first_order.collocated_law(
                path.form, path.at_nodes(), path.smoothing, path.relaxation, _least_effect(arcs)
            )
    yield _agreement(direct, extremal)


def compared(candidate: Candidate, direct: DirectSolution) -> Candidate:
    """A checked extremal with another direct stage beside it."""
    assert candidate.extremal is not None
    fresh = {check.name: check for check in _worst_by_name(_comparisons(direct, candidate.extremal))}
    checks = [fresh.get(check.name, check) for check in candidate.checks]
    reasons = [reason for reason in candidate.reasons if reason.cause != Cause.CHECKS]
    return replace(candidate, direct=direct, checks=checks, reasons=reasons + _failed(checks))


def _failed(checks: Sequence[Check]) -> list[Reason]:
    """Those of the kind MINIMUM have reasons of their own."""
    failed = [c for c in checks if not (c.passed or c.kind == CheckKind.MINIMUM)]
    listed = ", ".join(f"{c.name} ({c.value:.2g}, limit {c.limit:.2g})" for c in failed)
    return [Reason(Cause.CHECKS, f"these checks failed: {listed}")] if failed else []


def _when(mission: Mission, rows: Rows, state: Array) -> str:
    return "t = " + time_text(
        float(f"{state[rows.form.time_index] * mission.units.time:.5g}"), mission.units.canonical
    )


def _first_arrival(found: _Findings, mission: Mission, solution: Path) -> Iterator[Check]:
    if not has_free_end(mission.problem):
        return
    rows = _rows(mission, solution)[-1]
    tolerance, limit = first_order.ENDS_LIMIT, _EARLIER_LIMIT
    if not rows.path.exact:
        tolerance, limit = first_order.DIRECT_ENDS_LIMIT, first_order.DIRECT_FLIGHT_LIMIT
    arrival = earlier_arrival(
        mission.problem, solution, rows.path, rows.grid, rows.samples.states, tolerance, limit
    )
    if arrival is not None:
        *before, last = solution.phases
        found.earlier = Multiphase([*before, Part(last, 0.0, last.span - rows.path.span + arrival.s)])
        message = (
            f"the path already meets the target at {_when(mission, rows, arrival.state)}, at a lower cost"
        )
        found.reasons.append(Reason(Cause.EARLIER_ARRIVAL, message))
    yield Check("first arrival", arrival.saving if arrival else 0.0, limit, CheckKind.MINIMUM)


def _chattering(arc: Arc) -> list[Reason]:
    """A reason, if no singular control of the first order could keep the switching function at zero.

    That is not asked of a spiral, whose switching function is merely small.
    """
    form = arc.form
    if form.fast_angle is not None or len(form.bang_bang) > 1:
        return []
    try:
        Flow(form, mode=arc.flow.mode._replace(levels=((form.bang_bang[0], Level.BETWEEN),)))
    except Failure as failure:
        return [failure.reason] * (failure.reason.cause == Cause.SINGULAR_ARC)
    return []


def _second_order(found: _Findings, mission: Mission, extremal: Extremal, monitor: Monitor) -> None:
    each = list(zip(extremal.arcs, _rows(mission, extremal), strict=True))
    if any(check.kind == CheckKind.CERTIFICATE for check in found.checks) or _costs_nothing(
        mission, extremal
    ):
        found.assessment = Assessment(Optimality.GLOBAL)
        return
    if undecided := [
        arc
        for arc, r in each
        if arc.form.bang_bang
        and not arc.flow.mode.levels
        and first_order.undecided_share(arc, r.grid, *r.scaled) > _SINGULAR
    ]:
        found.reasons += _chattering(undecided[0])
        found.assessment = Assessment(
            Optimality.EXTREMAL, "the switching function is zero along part of the path"
        )
        return
    with monitor.timing("second order"):
        found.assessment = assessment = assess(extremal, monitor)
    if assessment.optimality != Optimality.EXTREMAL:
        found.checks.append(Check("second order", assessment.negative, 0, CheckKind.MINIMUM))
    if assessment.negative:
        where = "it has no conjugate point, but its free end lies beyond a focal point"
        if assessment.conjugate_point is not None:
            state = extremal.arcs[0].sample(np.array([assessment.conjugate_point])).states[0]
            where = f"it passes a conjugate point at {_when(mission, each[0][1], state)}"
        found.reasons.append(
            Reason(Cause.SADDLE, f"the extremal is a saddle of the cost and no minimum: {where}")
        )


def _costs_nothing(mission: Mission, solution: Path) -> bool:
    """Whether the cost is zero, for a model in which it cannot be less."""
    return mission.least_cost is not None and cost_of(mission.problem, solution) <= mission.least_cost + 1e-12


def _singular_arc(mission: Mission, extremal: Extremal) -> list[Reason]:
    """Why a control smoothing is left, if the path shows why."""
    each = zip(extremal.arcs, _rows(mission, extremal), strict=True)
    share = max(first_order.singular_share(arc, rows.grid, *rows.scaled) for arc, rows in each)
    if extremal.smoothing.control > SINGULAR_SMOOTHING or share < _SINGULAR:
        return [
            Reason(
                Cause.HOMOTOPY,
                f"the control smoothing could not be brought below {extremal.smoothing.control:.1g}",
            )
        ]
    message = (
        f"the throttle is partly open on a singular arc, for {share:.0%} of the path, where the switching "
        f"function stays within {extremal.smoothing.control:.1g} of zero"
    )
    return [Reason(Cause.SINGULAR_ARC, message)]


def _check_extremal(found: _Findings, candidate: Candidate, extremal: Extremal, monitor: Monitor) -> None:
    mission, direct = candidate.mission, candidate.direct
    flights = [begin_flight(arcs, monitor) for arcs in extremal.arcs_by_phase]
    try:
        found.add("ends", CheckKind.FEASIBILITY, lambda: [first_order.ends(mission.problem, extremal)])
        # An extremal of the penalised problem only has to fly.
        if not (penalised := extremal.smoothing.exterior_penalty):
            found.add("first-order conditions", CheckKind.FEASIBILITY, lambda: _pontryagin(mission, extremal))
            if direct is not None:
                found.add("agreement", CheckKind.COMPARISON, lambda: _comparisons(direct, extremal))
        _check_any(found, mission, extremal)
        found.add("first arrival", CheckKind.MINIMUM, lambda: _first_arrival(found, mission, extremal))
        if not penalised and all(c.passed or c.kind == CheckKind.COMPARISON for c in found.checks):
            _second_order(found, mission, extremal, monitor)
    finally:
        # The next flight must not find the integrator in use.
        for miss in flights:
            found.add_flight(miss, first_order.FLIGHT_LIMIT)
    if extremal.smoothing.control and {c.kind for c in found.checks if not c.passed} == {CheckKind.MAXIMUM}:
        found.reasons += _singular_arc(mission, extremal)


def _check_collocated(found: _Findings, mission: Mission, direct: DirectSolution, monitor: Monitor) -> None:
    def miss() -> float:
        misses = [
            fly_samples(rows.form, path, np.union1d(rows.grid, path.mesh.breaks * path.span), monitor)
            for path, rows in zip(direct.phases, _rows(mission, direct), strict=True)
        ]
        return float(np.max(misses))

    found.add_flight(miss, first_order.DIRECT_FLIGHT_LIMIT)
    found.checks.append(first_order.ends(mission.problem, direct, first_order.DIRECT_ENDS_LIMIT))


def _check_plan(found: _Findings, mission: Mission, plan: Plan, monitor: Monitor, claimed: bool) -> None:
    def optimality() -> Iterator[Check]:
        if _costs_nothing(mission, plan):
            found.assessment = Assessment(Optimality.GLOBAL) if claimed else None
            return
        yield near_minimum.duality_gap(plan)
        yield from _first_arrival(found, mission, plan)
        if claimed and all(check.passed for check in found.checks):
            check, found.earlier = near_minimum.descent(plan, monitor)
            certified = any(check.kind == CheckKind.CERTIFICATE for check in found.checks)
            found.assessment = Assessment(Optimality.GLOBAL if certified else Optimality.NEAR)
            if not check.passed:
                message = (
                    f"the plan is a saddle of the cost: a path nearby is {100 * check.value:.2g}% cheaper"
                )
                found.reasons.append(Reason(Cause.SADDLE, message))
            yield check

    found.add_flight(lambda: near_minimum.miss(plan, monitor), first_order.FLIGHT_LIMIT)
    found.add(
        "ends",
        CheckKind.FEASIBILITY,
        lambda: [first_order.ends(mission.problem, plan), near_minimum.joins(plan)],
    )
    _check_any(found, mission, plan)
    if all(check.passed or check.kind == CheckKind.CERTIFICATE for check in found.checks):
        found.add("gap", CheckKind.FIRST_ORDER, optimality, GAP_LIMIT)


def _path_constraints(mission: Mission, solution: Path) -> Iterator[Check]:
    for rows in _rows(mission, solution):
        yield from first_order.path_constraints(rows.form, rows.path, rows.grid, rows.samples)


def _check_any(found: _Findings, mission: Mission, solution: Path) -> None:
    found.add("limits", CheckKind.PATH_CONSTRAINT, lambda: _path_constraints(mission, solution))
    found.add("model's checks", CheckKind.MODEL, lambda: mission.checks(last_phase(solution)))


def checked(candidate: Candidate, monitor: Monitor, own_ends: bool = True, claimed: bool = True) -> Candidate:
    """`candidate` with the checks of its last stage. Without `own_ends`, it has conditions unknown here.

    A linearised plan is tested as a near minimum only if that is `claimed`.
    """
    monitor.log("checking")
    mission, solution, found = candidate.mission, candidate.solution, _Findings()
    with monitor.timing("checks"):
        if isinstance(solution, Extremal):
            _check_extremal(found, candidate, solution, monitor)
        elif isinstance(solution, Plan):
            _check_plan(found, mission, solution, monitor, claimed)
        elif isinstance(solution, DirectSolution):
            _check_collocated(found, mission, solution, monitor)
            _check_any(found, mission, solution)
            if own_ends and all(check.passed for check in found.checks):
                found.add(
                    "first arrival", CheckKind.MINIMUM, lambda: _first_arrival(found, mission, solution)
                )
        else:
            found.checks.append(first_order.ends(mission.problem, solution))
            _check_any(found, mission, solution)
            found.assessment = Assessment(Optimality.GLOBAL) if candidate.span == 0 else None
    checks, reasons = _worst_by_name(found.checks), [*candidate.reasons, *found.reasons]
    if solution.phases[-1].smoothing.exterior_penalty and not candidate.out_of_scope:
        reasons.insert(0, Reason(Cause.ACTIVE_CONSTRAINT, "a penalty stands in for the path limits"))
    reasons += _failed(checks)
    if not all(check.passed for check in checks):
        monitor.log(explained(reasons))
    return replace(
        candidate, checks=checks, reasons=reasons, assessment=found.assessment, earlier=found.earlier
    )
