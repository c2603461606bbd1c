"""Which checks a candidate must pass, for each kind of path."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.verify import first_order
from extremal.indirect.verify.repropagate import begin_flight, fly_samples
from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.mission import Check, CheckKind, Mission
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Path
from extremal.results.candidate import Candidate, explained
from extremal.results.rows import Rows, rows_of
from extremal.transcription.radau.errors import cost_error
from extremal.transcription.radau.solution import DirectSolution


class _Findings:
    """Gathers checks. A group that cannot be evaluated fails, with its cause, and the others still run."""

    def __init__(self) -> None:
        self.checks: list[Check] = []
        self.reasons: list[Reason] = []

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
    return [rows_of(mission, path, index) for index, path in enumerate(solution.phases)]


def _pontryagin(mission: Mission, extremal: Extremal) -> Iterator[Check]:
    yield first_order.continuity(extremal)
    each = list(zip(extremal.arcs, _rows(mission, extremal), strict=True))
    for arc, rows in each:
        if rows.form.u.numel():
            yield first_order.control_law(rows.form, rows.samples)
        if rows.form.switches:
            yield first_order.switching(arc, *rows.scaled)
    yield from first_order.transversality(extremal)
    for arc, rows in each:
        yield first_order.hamiltonian(rows.form, rows.samples, arc.smoothing)


def _comparisons(direct: DirectSolution, extremal: Extremal) -> Iterator[Check]:
    for path in direct.phases:
        if path.form.u.numel():
            yield first_order.collocated_law(path.form, path.at_nodes(), path.smoothing, path.relaxation)
    size = max(abs(extremal.cost), extremal.problem.ocp.cost_scale * 1e-3)
    apart = abs(extremal.cost - direct.cost) / size
    yield Check("agreement", apart, cost_error(direct) / size, CheckKind.COMPARISON)


def compared(candidate: Candidate, direct: DirectSolution) -> Candidate:
    """A checked extremal with another direct stage beside it."""
    assert candidate.extremal is not None
    fresh = {check.name: check for check in _worst_by_name(_comparisons(direct, candidate.extremal))}
    return replace(candidate, direct=direct, checks=[fresh.get(c.name, c) for c in candidate.checks])


def _check_extremal(found: _Findings, candidate: Candidate, extremal: Extremal, monitor: Monitor) -> None:
    mission, direct = candidate.mission, candidate.direct
    flights = [begin_flight(arcs, monitor) for arcs in extremal.arcs_by_phase]
    try:
        found.add("ends", CheckKind.FEASIBILITY, lambda: [first_order.ends(mission.problem, extremal)])
        # An extremal of the penalised problem only has to fly.
        if not extremal.smoothing.exterior_penalty:
            found.add("first-order conditions", CheckKind.FIRST_ORDER, lambda: _pontryagin(mission, extremal))
            if direct is not None:
                found.add("agreement", CheckKind.COMPARISON, lambda: _comparisons(direct, extremal))
    finally:
        # The next flight must not find the integrator in use.
        for miss in flights:
            found.add_flight(miss, first_order.FLIGHT_LIMIT)


def _check_collocated(found: _Findings, mission: Mission, direct: DirectSolution, monitor: Monitor) -> None:
    def miss() -> float:
        misses = [
            fly_samples(rows.form, path, np.union1d(rows.grid, path.mesh.breaks * path.span), monitor)
            for path, rows in zip(direct.phases, _rows(mission, direct), strict=True)
        ]
        return float(np.max(misses))

    found.add_flight(miss, first_order.DIRECT_FLIGHT_LIMIT)
    found.checks.append(first_order.ends(mission.problem, direct, first_order.DIRECT_ENDS_LIMIT))


def _path_constraints(mission: Mission, solution: Path) -> Iterator[Check]:
    for rows in _rows(mission, solution):
        yield from first_order.path_constraints(rows.form, rows.path, rows.grid, rows.samples)


def active_constraint(names: Sequence[str]) -> Reason:
    limits = " and ".join(f"the {name} limit" for name in names)
    message = f"{limits} {'is' if len(names) == 1 else 'are'} active"
    return Reason(
        Cause.ACTIVE_CONSTRAINT, f"{message}, and the shooting stage does not cover active path limits"
    )


def checked(candidate: Candidate, monitor: Monitor) -> Candidate:
    """`candidate` with the checks of its last stage."""
    monitor.log("checking")
    mission, solution, found = candidate.mission, candidate.solution, _Findings()
    last = solution.phases[-1]
    with monitor.timing("checks"):
        if isinstance(solution, Extremal):
            _check_extremal(found, candidate, solution, monitor)
        elif isinstance(solution, DirectSolution):
            _check_collocated(found, mission, solution, monitor)
        else:
            found.checks.append(first_order.ends(mission.problem, solution))
        found.add("limits", CheckKind.PATH_CONSTRAINT, lambda: _path_constraints(mission, solution))
        found.add("model's checks", CheckKind.MODEL, lambda: mission.checks(last))
    checks, reasons = _worst_by_name(found.checks), [*candidate.reasons, *found.reasons]
    optimal = [check for check in checks if check.kind != CheckKind.MAXIMUM or check.passed]
    if last.exact and last.smoothing.control and len(optimal) < len(checks):
        # It is an exact flight all the same, and so the best answer there is.
        message = (
            "the throttle is partly open on a singular arc, where the switching function stays within "
            f"{last.smoothing.control:.1g} of zero and shooting cannot turn it into burns and coasts"
        )
        return replace(candidate, checks=optimal, reasons=[Reason(Cause.SINGULAR_ARC, message)])
    if last.smoothing.exterior_penalty and not candidate.out_of_scope:
        reasons.insert(0, Reason(Cause.ACTIVE_CONSTRAINT, "a penalty stands in for the path limits"))
    if failed := [f"{c.name} ({c.value:.2g}, limit {c.limit:.2g})" for c in checks if not c.passed]:
        reasons.append(Reason(Cause.CHECKS, "these checks failed: " + ", ".join(failed)))
        monitor.log(explained(reasons))
    return replace(candidate, checks=checks, reasons=reasons)
