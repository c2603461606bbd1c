"""The first iterate of multiple shooting, from an estimate of the states and costates."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from extremal.indirect.bvp.equations import Equations
from extremal.indirect.bvp.iterate import ArcIterate, Iterate
from extremal.indirect.bvp.knots import NEAR, merged, peaks, period_ends
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.pmp.interior import PERIOD, PLAIN, Interior
from extremal.indirect.pmp.junctions import state_limits
from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerProblem, Smoothing
from extremal.models.core.modes import Structure
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Path, Trajectory, end_states

SEGMENTS = 16
# A defect in the scaled state beyond which a segment is too long for Newton's method.
_LARGE_DEFECT = 0.03
# An inequality this near to zero in an estimate is first taken to be active.
_NEARLY_ACTIVE = 1e-6
# So is one within the first of these, if its scaled multiplier would be above the second.
_NEAR, _PRESSING = 2e-3, 0.02
# The logarithm of the most that an error may grow in one segment, and the most segments that an arc may have.
_GROWTH, _MOST_SEGMENTS = 5.0, 50_000
# A last period shorter than this share of a whole one is at first joined to the one before.
_LEAST_LAST_PERIOD = 0.02
# The control may jump at a junction, so it is estimated this share of a segment further on.
_INSET = 0.3


class Plan(NamedTuple):
    """The structure of one phase, and the flow of each of its arcs."""

    structure: Structure
    flows: Sequence[Flow]


def active_in(problem: MayerProblem, estimate: Path, within: float = _NEARLY_ACTIVE) -> tuple[bool, ...]:
    """Which of the points' inequalities `estimate` meets with equality. An allowance's costate tells."""
    values = problem.measure(problem.points.inequalities, problem.points.ends, end_states(estimate.phases))
    prices = [
        -path.ends().costates[1, form.allowed] * form.scale[form.allowed] / form.cost_scale
        for form, path in zip(problem.phases, estimate.phases, strict=True)
        if form.allowed is not None
    ]
    return (
        *(values[: len(values) - len(prices)] > -within).tolist(),
        *(bool(price > _PRESSING) for price in prices),
    )


def active_at(extremal: Extremal) -> tuple[bool, ...]:
    """The same for an extremal, whose state constraints are inequalities at the ends of its arcs too."""
    points = extremal.points
    values = extremal.problem.measure(points.inequalities, points.ends, extremal.end_states)
    return tuple((values > -_NEARLY_ACTIVE).tolist())


def _growth(flow: Flow, estimate: Trajectory, s: Array, smoothing: Smoothing) -> Array:
    """The logarithm of the growth of the state-transition matrix between each s and the next.

    It is taken from the eigenvalues of the variational equations. Those say nothing where the motion keeps
    turning them, as it does in a phase with a stride.
    """
    form = flow.form
    if np.isfinite(form.stride):
        return np.zeros(len(s) - 1)
    middles = (s[1:] + s[:-1]) / 2
    try:
        arc = _arc(flow, np.append(middles, s[-1]), estimate, form.cost_scale, smoothing)
        flags = flow.flags_of(arc.starts, arc.constants)
    except Failure:
        return np.zeros(len(s) - 1)
    matrices = evaluate(
        flow.function("matrix", [flow.jacobian(flow.rates)]), arc.nodes, arc.constants, flags
    )[0]
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0).reshape(-1, flow.size, flow.size)
    return np.asarray(np.linalg.eigvals(matrices).real.max(axis=1) * np.diff(s))


def _knots(
    flow: Flow, estimate: Trajectory, begin: float, end: float, segments: int, smoothing: Smoothing
) -> Array:
    """Equal segments, but shorter ones where the state moves unusually fast.

    There are more where an error would otherwise grow too much within one.
    """
    s = np.linspace(begin, end, 8 * segments + 1)
    speeds = np.linalg.norm(np.diff(estimate.sample(s).states / flow.form.scale, axis=0), axis=1)
    shares = np.maximum(1, np.nan_to_num(speeds / (2 * speeds.mean())))
    breaks = estimate.resolution()
    fine = np.union1d(s, breaks[(breaks > begin) & (breaks < end)])
    usual = np.diff(np.interp(fine, s, np.append(0, np.cumsum(shares)))) * (segments / shares.sum())
    needed = (
        _growth(flow, estimate, fine, smoothing)
        * (segments / SEGMENTS if segments > SEGMENTS else 1)
        / _GROWTH
    )
    total = np.append(0, np.cumsum(np.maximum(usual, needed)))
    if total[-1] > _MOST_SEGMENTS:
        raise Failure(Cause.MESH_LIMIT, f"the problem is too stiff: it would need {total[-1]:.2g} segments")
    return np.asarray(np.interp(np.linspace(0, total[-1], round(total[-1]) + 1), total, fine))


def _arc(
    flow: Flow, knots: Array, estimate: Trajectory, unit: float, smoothing: Smoothing, inset: float = 0.0
) -> Arc:
    """Along `estimate`, from the first of `knots`. The control there is taken that `inset` further on."""
    # A costate may jump at a knot, and it is the value after the jump that is wanted.
    states, costates, controls = estimate.sample(knots[:-1] * (1 + 1e-12))
    scale = np.concatenate([flow.form.scale, unit / flow.form.scale])
    arc = Arc(flow, knots - knots[0], np.hstack([states, costates]) / scale, scale, smoothing)
    if not flow.carried.numel():
        return arc
    places = np.append(knots[0] + inset, knots[1:-1])
    controls[0] = estimate.sample(places[:1]).controls[0]
    return replace(
        arc,
        carried=flow.estimate_carried(
            arc.nodes, controls, estimate.constraint_multipliers(places, flow.form), arc.constants
        ),
    )


def _with_interior(
    flow: Flow, estimate: Trajectory, knots: Array, touched: tuple[int, ...]
) -> tuple[Array, Interior | None]:
    form, begin = flow.form, knots[0]
    touched = tuple(j for j in touched if j not in flow.mode.boundary)
    if not touched and form.allowed is None:
        return knots, None
    span = knots[-1] - begin
    places, kinds = peaks(form, touched, span, lambda s: estimate.sample(begin + s).states, -NEAR)
    periods = period_ends(form, span, _LEAST_LAST_PERIOD)
    more = np.append(kinds, np.full(len(periods), PERIOD))
    if len(periods) >= len(knots) // 2:
        knots = knots[[0, -1]]
    knots, kinds, _ = merged(
        form, knots - begin, np.full(len(knots) - 2, PLAIN), np.append(places, periods), more
    )
    return begin + knots, Interior.of(kinds, touched)


def _restarted(arc: Arc) -> Arc:
    """With the allowance's state counted from the start of each period. One with no multiplier is slack."""
    if arc.interior is None or arc.form.allowed is None:
        return arc
    firsts = np.append(True, arc.interior.kinds == PERIOD)
    nodes = arc.nodes.copy()
    nodes[:, arc.form.allowed] -= nodes[firsts, arc.form.allowed][np.cumsum(firsts) - 1]
    multipliers = -nodes[:-1, arc.form.size + arc.form.allowed] * firsts[1:]
    held = arc.interior.held & ~(firsts[1:] & (multipliers == 0))
    return replace(arc, nodes=nodes, interior=arc.interior._replace(multipliers=multipliers, held=held))


def _arcs(plans: Sequence[Plan], estimate: Path, smoothing: Smoothing, segments: int) -> list[Arc]:
    """With segments that start from the states and costates of `estimate`."""
    laid = []
    for (structure, flows), phase in zip(plans, estimate.phases, strict=True):
        edges = [0.0, *structure.junctions, phase.span]
        for flow, (begin, end) in zip(flows, pairwise(edges), strict=True):
            count = int(np.ceil(segments * (end - begin) / phase.span - 1e-9))
            knots = _knots(flow, phase, begin, end, count, smoothing)
            laid.append((flow, phase, *_with_interior(flow, phase, knots, structure.touched)))
    unit = max(
        float(np.abs(phase.sample(knots).costates * flow.form.scale).max()) for flow, phase, knots, _ in laid
    )
    unit = max(unit, 1e-6 * laid[0][0].form.cost_scale)
    return [
        _restarted(
            replace(
                _arc(flow, knots, phase, unit, smoothing, _INSET * (knots[1] - knots[0]) * (knots[0] > 0)),
                interior=interior,
            )
        )
        for flow, phase, knots, interior in laid
    ]


def _with_needed_inequalities(iterate: Iterate, estimate: Path, monitor: Monitor) -> Iterate:
    """An estimate may end a little short of a bound that its costates plainly press against."""
    near = active_in(iterate.extremal.problem, estimate, _NEAR)
    if (tried := (*near, *iterate.active[len(near) :])) == iterate.active:
        return iterate
    equations = Equations(replace(iterate, active=tried), monitor)
    multipliers = equations.start[equations.multipliers][-len(tried) :]
    return replace(iterate, active=tuple((iterate.active | (multipliers > _PRESSING)).tolist()))


def seed(
    plans: Sequence[Plan],
    estimate: Path,
    smoothing: Smoothing,
    monitor: Monitor,
    prepare: Callable[[Arc], ArcIterate] = ArcIterate,
) -> Iterate:
    """Segments along `estimate`; twice as many if one of the usual number ends far from it."""
    iterate = Iterate([*map(prepare, _arcs(plans, estimate, smoothing, SEGMENTS))])
    problem, layout = iterate.extremal.problem, iterate.extremal.layout
    active = (*active_in(problem, estimate), *(limit.expected for limit in state_limits(problem, layout)))
    with suppress(Failure):
        iterate = _with_needed_inequalities(replace(iterate, active=active), estimate, monitor)
        active = iterate.active
        defects = [arc.defects(monitor)[:, : arc.form.size] for arc in iterate.extremal.arcs]
        if all(np.abs(each).max(initial=0) < _LARGE_DEFECT for each in defects):
            return iterate
    return Iterate([*map(prepare, _arcs(plans, estimate, smoothing, 2 * SEGMENTS))], active)
