"""The first iterate of multiple shooting, from an estimate of the states and costates."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.bvp.equations import Equations
from extremal.indirect.bvp.iterate import ArcIterate, Iterate
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.pmp.flow import LANES, Flow
from extremal.models.core.arrays import Array
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import MayerPhase, MayerProblem, Smoothing
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Path, Trajectory, end_states

SEGMENTS = 2 * LANES
# A defect in the scaled state beyond which a segment is too long for Newton's method.
_LARGE_DEFECT = 0.03
# An inequality this near to zero in an estimate is first taken to be active.
_NEARLY_ACTIVE = 1e-6
# So is one within the first of these, if its scaled multiplier would be above the second.
_NEAR, _PRESSING = 2e-3, 0.02


def active_in(problem: MayerProblem, estimate: Path, within: float = _NEARLY_ACTIVE) -> tuple[bool, ...]:
    """Which of the points' inequalities `estimate` meets with equality."""
    values = problem.measure(problem.points.inequalities, problem.points.ends, end_states(estimate.phases))
    return tuple((values > -within).tolist())


def active_at(extremal: Extremal) -> tuple[bool, ...]:
    """The same for an extremal, whose touch points are inequalities too."""
    points = extremal.points
    values = extremal.problem.measure(points.inequalities, points.ends, extremal.end_states)
    return tuple((values > -_NEARLY_ACTIVE).tolist())


def _knots(form: MayerPhase, estimate: Trajectory, segments: int) -> Array:
    """Equal segments, which suit SIMD batches, but shorter ones where the state moves unusually fast."""
    s = np.linspace(0, estimate.span, 8 * segments + 1)
    speeds = np.linalg.norm(np.diff(estimate.sample(s).states / form.scale, axis=0), axis=1)
    shares = np.append(0, np.cumsum(np.maximum(1, np.nan_to_num(speeds / (2 * speeds.mean())))))
    return np.interp(np.linspace(0, shares[-1], segments + 1), shares, s)


def _arc(flow: Flow, knots: Array, states: Array, costates: Array, unit: float, smoothing: Smoothing) -> Arc:
    scale = np.concatenate([flow.form.scale, unit / flow.form.scale])
    return Arc(flow, knots, np.hstack([states, costates])[:-1] / scale, scale, smoothing)


def _arcs(flows: Sequence[Flow], estimate: Path, smoothing: Smoothing, segments: int) -> list[Arc]:
    """One arc for each phase, with segments that start from the states and costates of `estimate`."""
    sampled = []
    for flow, phase in zip(flows, estimate.phases, strict=True):
        knots = _knots(flow.form, phase, segments)
        sampled.append((flow, knots, *phase.sample(knots)[:2]))
    unit = max(float(np.abs(costates * flow.form.scale).max()) for flow, _, _, costates in sampled)
    unit = max(unit, 1e-6 * flows[0].form.cost_scale)
    return [_arc(*each, unit, smoothing) for each in sampled]


def _with_needed_inequalities(iterate: Iterate, estimate: Path, monitor: Monitor) -> Iterate:
    """An estimate may end a little short of a bound that its costates plainly press against."""
    near = active_in(iterate.extremal.problem, estimate, _NEAR)
    if near == iterate.active:
        return iterate
    multipliers = Equations(replace(iterate, active=near), monitor).start[-len(near) :]
    return replace(iterate, active=tuple((iterate.active | (multipliers > _PRESSING)).tolist()))


def seed(
    flows: Sequence[Flow],
    estimate: Path,
    smoothing: Smoothing,
    monitor: Monitor,
    prepare: Callable[[Arc], ArcIterate] = ArcIterate,
) -> Iterate:
    """Segments along `estimate`; twice as many if one of the usual number ends far from it."""
    active = active_in(flows[0].form.problem, estimate)
    iterate = Iterate([*map(prepare, _arcs(flows, estimate, smoothing, SEGMENTS))], active)
    with suppress(Failure):
        iterate = _with_needed_inequalities(iterate, estimate, monitor)
        active = iterate.active
        defects = [arc.defects(monitor)[:, : arc.form.size] for arc in iterate.extremal.arcs]
        if all(np.abs(each).max() < _LARGE_DEFECT for each in defects):
            return iterate
    return Iterate([*map(prepare, _arcs(flows, estimate, smoothing, 2 * SEGMENTS))], active)


def coasting_arc(flow: Flow, guess: Trajectory) -> Arc:
    """An arc along `guess` on which only the cost has a costate, so that no control is worth using."""
    form, knots = flow.form, np.linspace(0, guess.span, SEGMENTS + 1)
    states = guess.sample(knots).states
    costates = -form.measure(ca.gradient(form.cost, form.y), states)
    return _arc(flow, knots, states, costates, form.cost_scale, Smoothing())
