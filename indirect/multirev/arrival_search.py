"""Freeing a path's end along one angle in which the cost is flat or wavy, by the secant method."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.equations import Shot, Spring
from extremal.indirect.bvp.shooting import balanced, shoot
from extremal.indirect.homotopy.proximal import ROUGH
from extremal.indirect.multirev.angle_penalty import END, Handle, arc_ends, levers, turning_handle
from extremal.models.core.arrays import Array
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Watch
from extremal.models.core.symmetry import is_symmetric, turned
from extremal.models.core.trajectory import TURN

_PATIENCE = 4
# A stride that fails is tried again shorter, this often in all.
_RETREATS = 3
# In radians.
_FIRST_STRIDE, _LONGEST_STRIDE, _LAST_STRIDE, _MOST_STRIDES = 0.1, 0.6, 0.02, 20
# Each stride is solved to this share of the last slope. A slope counts from this many times its tolerance.
_SLOPE_SHARE, _RESOLVED = 1e-3, 10


def _predicted(known: dict[float, Shot], arrival: float) -> Shot:
    """The shot at `arrival`, from the parabola through the nearest known ones."""
    near = sorted(known, key=lambda other: abs(other - arrival))[:3]
    weights = [np.prod([(arrival - b) / (a - b) for b in near if b != a]) for a in near]
    shot, paths = known[near[0]], [known[a].path for a in near]
    nodes, knots = (
        np.tensordot(weights, [getattr(p, name) for p in paths], 1) for name in ("nodes", "knots")
    )
    return replace(shot, path=replace(shot.path, nodes=nodes, knots=knots))


def _turned(shot: Shot, angle: float) -> Shot:
    """A symmetric shot turned through `angle`. Its first arc grows by as much, and the others still hold."""
    path, phase, scale = shot.path, shot.path.form.phase, shot.path.scale
    both = np.array([path.nodes, [course.end for course in path.courses]]) * scale
    states, costates, jacobians = turned(path.form, angle, *np.split(both, 2, axis=-1))
    nodes, knots = np.hstack([states[0], costates[0]]) / scale, np.append(0.0, path.knots[1:] + angle)
    nodes[1:, phase] += angle / scale[phase]
    at_starts, at_ends = jacobians * scale / scale[:, None]
    known = None if shot.transitions is None else at_ends @ shot.transitions @ np.linalg.inv(at_starts)
    return replace(shot, path=balanced(replace(path, nodes=nodes, knots=knots)), transitions=known)


def _held(shot: Shot, handles: list[Handle], rest: Array) -> Shot:
    stiffness = np.zeros((*rest.shape, rest.shape[1]))
    for handle in handles:
        stiffness[handle.arc] += handle.stiffness(shot.path)
    return replace(shot, spring=Spring(stiffness, rest))


def slide(shot: Shot, watch: Watch, tolerance: float, by_turning: bool = False) -> Shot:
    """The extremal with a free end, by the secant method on the slope of the cost in one angle.

    A stiff spring holds that angle, and its force is the slope. The angle is the arrival phase, or
    `by_turning` the one through which a symmetric path is turned. Either way the valley may be curved, and
    this takes strides that Newton's method could not. Between circles the two angles are independent, and
    the turn is held until the arrival has settled.
    """
    form = shot.path.form
    assert form.phase is not None
    phase, turn = form.phase, turning_handle(shot.path)
    pins = [turn] if turn is not None and turn.arc != END and not by_turning else []
    # The first arc must be long enough to take up a turn.
    turns = not pins and shot.path.knots[1] > 2 * TURN and is_symmetric(form, shot.path)
    handle = Handle(END, (np.arange(form.size) == phase) / form.scale)
    if by_turning:
        if turn is None or not turns:
            raise Failure("the path cannot be turned")
        handle = turn
    known: dict[float, Shot] = {}
    # Each angle, the slope there, and the tolerance to which that is known.
    slopes: list[tuple[float, float, float]] = []
    angle = step = curvature = 0.0
    retreats = _RETREATS
    stride, wanted = _LONGEST_STRIDE if turns else _FIRST_STRIDE, 10 * ROUGH
    for _ in range(_MOST_STRIDES):
        watch.say("sliding the arrival downhill")
        rest = arc_ends(shot.path, shot.path.final_state)
        if by_turning:
            rest = turned(form, step, rest * form.scale).states / form.scale
            handle = handle._replace(lever=levers(shot.path, rest[handle.arc]))
        else:
            rest[END] += step * handle.lever
        trial = shot if not known else _turned(shot, step) if turns else _predicted(known, angle + step)
        try:
            shot = shoot(_held(trial, [handle, *pins], rest), watch, wanted, _PATIENCE)
        except Failure:
            if abs(step) < _FIRST_STRIDE or not retreats:
                raise
            step, stride, retreats = step / 3, abs(step) / 3, retreats - 1
            continue
        lever, pull = handle.lever, (arc_ends(shot.path, shot.path.final_state) - rest)[handle.arc]
        stretch = float(pull @ lever / (lever @ lever))
        angle += step + stretch
        known[angle] = shot
        force = lever @ handle.stiffness(shot.path) @ pull
        slope = float(-force * form.scale[phase] * form.costate_weights[phase])
        if slopes and abs(slope - slopes[-1][1]) > _RESOLVED * (wanted + slopes[-1][2]):
            secant = (slope - slopes[-1][1]) / (angle - slopes[-1][0] + 1e-300)
            curvature = secant if secant > 0 or abs(angle - slopes[-1][0]) > _LAST_STRIDE else curvature
        slopes.append((angle, slope, wanted))
        step = float(np.clip(-slope / curvature if curvature > 0 else -np.sign(slope), -stride, stride))
        if abs(step) < _LAST_STRIDE and pins:
            return slide(shot, watch, tolerance, by_turning=True)
        if abs(step) < _LAST_STRIDE:
            with suppress(Failure):
                return shoot(replace(shot, spring=None), watch, tolerance, 0)
        wanted = max(tolerance, min(wanted, _SLOPE_SHARE * abs(slope)))
        stride = min(4 * stride, _LONGEST_STRIDE)
    raise Failure("the cost kept falling with the arrival phase")
