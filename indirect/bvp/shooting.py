"""Multiple shooting for the boundary-value problem of Pontryagin's principle."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.equations import Equations, Shot, grazes
from extremal.indirect.bvp.newton import levenberg, newton
from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.pmp.flow import LANES, Flow
from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import Form, Smoothing
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import Trajectory

ARCS = 2 * LANES
# A gap in the scaled state beyond which an arc is too long for Newton's method.
_STRAY = 0.03
# The checks ask for 1e-9.
TOLERANCE = 5e-11
# An inequality this near to zero in an estimate is first taken to be active.
_NEARLY_ACTIVE = 1e-6
# Newton's method gets this many cheap Jacobians before it turns to exact ones.
_SKIMS = 6


def _knots(form: Form, estimate: Trajectory, arcs: int) -> Array:
    """Equal arcs, which suit SIMD batches, but shorter ones where the state moves unusually fast."""
    s = np.linspace(0, estimate.span, 8 * arcs + 1)
    speeds = np.linalg.norm(np.diff(estimate.sample(s).states / form.scale, axis=0), axis=1)
    shares = np.append(0, np.cumsum(np.maximum(1, np.nan_to_num(speeds / (2 * speeds.mean())))))
    return np.interp(np.linspace(0, shares[-1], arcs + 1), shares, s)


def seed(flow: Flow, estimate: Trajectory, smoothing: Smoothing, watch: Watch) -> Extremal:
    """Arcs along `estimate`; twice as many if one of the usual number strays far from it."""
    path = _arcs(flow, estimate, smoothing, ARCS)
    with suppress(Failure):
        gaps = np.array([course.end for course in path.fly(watch)[:-1]]) - path.nodes[1:]
        if np.abs(gaps[:, : flow.form.size]).max() < _STRAY:
            return path
    return _arcs(flow, estimate, smoothing, 2 * ARCS)


def balanced(path: Extremal) -> Extremal:
    """An estimate with the phase's costate set from K = 0: it swings by more than an estimate can follow."""
    flow, nodes = path.flow, path.nodes.copy()
    assert flow.form.phase is not None
    swinging = flow.form.size + flow.form.phase
    for _ in range(2):
        _, value, gradient = evaluate(
            flow.slopes, nodes, path.constants, flow.integrator.sides(nodes, path.constants)
        )
        nodes[:, swinging] -= value[:, 0] / gradient[:, swinging]
    return replace(path, nodes=nodes)


def _arcs(flow: Flow, estimate: Trajectory, smoothing: Smoothing, arcs: int) -> Extremal:
    """Arcs that start from the states and costates of `estimate`."""
    form = flow.form
    knots = _knots(form, estimate, arcs)
    states, costates, _ = estimate.sample(knots)
    size = max(float(np.abs(costates * form.scale).max()), 1e-6 * form.statement.cost_scale)
    scale = np.concatenate([form.scale, size / form.scale])
    nodes = np.hstack([states, costates])[:-1] / scale
    # The flight through a replica would show it if the rates did not repeat with the phase.
    centred = form.phase is not None and form.statement.replica is not None
    path = Extremal(flow, knots, nodes, scale, smoothing, centred)
    return path if form.phase is None else balanced(path)


def shoot(
    shot: Shot, watch: Watch, tolerance: float = TOLERANCE, patience: int = 12, cautious: bool = False
) -> Shot:
    """The extremal near `shot`, within `patience` Jacobians; `cautious` asks for Levenberg-Marquardt."""
    for _ in range(2 * len(shot.active) + 1):
        equations = Equations(shot, watch, 0 if cautious else _SKIMS)
        if cautious:
            root = levenberg(equations, equations.start, tolerance, patience)
        else:
            known = (
                None if shot.transitions is None else equations.assemble(equations.start, shot.transitions)
            )
            root = newton(equations, equations.start, tolerance, patience, known, equations.advice)
        watch.count("indirect", root.steps)
        reusable = equations.grazing or not grazes(shot.path)
        transitions = equations.transitions if reusable else None
        shot = replace(
            shot,
            path=equations.path(root.x),
            transitions=transitions,
            partway=equations.partway,
            places=equations.places,
        )
        if (misfit := equations.misfit(root.x, tolerance)) is None:
            return shot
        shot = replace(shot, active=tuple(held != (i == misfit) for i, held in enumerate(shot.active)))
    raise Failure("no set of active end inequalities is consistent")


def active_in(form: Form, estimate: Trajectory) -> tuple[bool, ...]:
    """Which end inequalities `estimate` meets with equality."""
    ends = zip((form.start, form.end), estimate.ends().states, strict=True)
    values = np.hstack([form.measure(column(*conditions.below), state)[0] for conditions, state in ends])
    return tuple((values > -_NEARLY_ACTIVE).tolist())
