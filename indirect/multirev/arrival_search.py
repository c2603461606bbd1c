"""Freeing an arc's end by a secant line search in one angle in which the cost is flat or wavy.

A stiff proximal penalty holds that angle, and its force is the slope of the cost. The valley of the cost may
be curved, and the search takes steps along it that Newton's method could not.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.iterate import Iterate, Proximal
from extremal.indirect.bvp.knots import blended, with_span
from extremal.indirect.bvp.shooting import ROUGH, shoot
from extremal.indirect.multirev.angle_penalty import (
    END,
    HeldAngle,
    held_rotation,
    rotation_rates,
)
from extremal.indirect.multirev.spiral import balanced
from extremal.indirect.pmp.junctions import state_limits
from extremal.models.core.arrays import Array, column
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor
from extremal.models.core.symmetry import is_symmetric, rotated
from extremal.models.core.trajectory import REVOLUTION

_JACOBIANS, _LOOKS = 4, 64
# A step that fails is tried again shorter, this often in all.
_RETREATS = 3
# In radians.
_FIRST_STEP, _LONGEST_STEP, _LAST_STEP = 0.1, 0.6, 0.02
# Each step is solved to this share of the last slope. A slope counts from this many times its tolerance.
_SLOPE_SHARE, _RESOLVED = 1e-3, 10


def _predicted(known: dict[float, Iterate], angle: float) -> Iterate:
    """The iterate at `angle`, from the parabola through the nearest known ones."""
    near = sorted(known, key=lambda other: abs(other - angle))[:3]
    weights = [float(np.prod([(angle - b) / (a - b) for b in near if b != a])) for a in near]
    return known[near[0]].changed(arc=blended([known[a].only.arc for a in near], weights))


def _rotated_within_periods(iterate: Iterate, angle: float) -> Iterate:
    """The same where the knots cannot move. Each takes what the path had that `angle` before it."""
    part = iterate.only
    arc, form = part.arc, part.arc.form
    states, costates, _ = arc.sample(np.maximum(arc.knots[:-1] - angle * (arc.knots[:-1] > 0), 0))
    nodes = np.hstack(rotated(form, angle, states, costates)[:2]) / arc.scale
    nodes[1:, form.fast_angle] += angle / arc.scale[form.fast_angle]
    for own in (form.allowed, form.size + (form.allowed or 0)):
        nodes[:, own] = arc.nodes[:, own]
    moved = replace(part, arc=balanced(replace(arc, nodes=nodes)))
    return replace(iterate, parts=[with_span(moved, arc.span + angle, Monitor())])


def _rotated(iterate: Iterate, angle: float) -> Iterate:
    """A symmetric iterate rotated through `angle`. Its first segment grows by as much, and the rest hold."""
    arc, stms = iterate.only.arc, iterate.only.stms
    if arc.form.allowed is not None:
        return _rotated_within_periods(iterate, angle)
    fast, scale = arc.form.fast_angle, arc.scale
    both = np.array([arc.nodes, [propagation.end for propagation in arc.propagations]]) * scale
    states, costates, jacobians = rotated(arc.form, angle, *np.split(both, 2, axis=-1))
    nodes, knots = np.hstack([states[0], costates[0]]) / scale, np.append(0.0, arc.knots[1:] + angle)
    nodes[1:, fast] += angle / scale[fast]
    at_starts, at_ends = jacobians * scale / scale[:, None]
    stms = None if stms is None else at_ends @ stms @ np.linalg.inv(at_starts)
    return iterate.changed(arc=balanced(replace(arc, nodes=nodes, knots=knots)), stms=stms)


def _holding(iterate: Iterate, angle: HeldAngle, reference: Array) -> Iterate:
    if len(reference) != len(iterate.only.arc.nodes):
        reference = iterate.only.targets(reference[END] * iterate.only.arc.form.scale)
    stiffness = np.zeros((*reference.shape, reference.shape[1]))
    stiffness[angle.segment] = angle.stiffness(iterate.only)
    return iterate.changed(penalty=Proximal(stiffness, reference))


def _up_to_limit(iterate: Iterate, step: float) -> Iterate | None:
    """Released, and ending on a path constraint, if the path would break one within `step` beyond its end.

    The cost rises steeply there, over so short an angle that the search could step across it.
    """
    arc = iterate.only.arc
    if arc.interior is None or not arc.interior.touched or step <= 0:
        return None
    s = arc.span + np.linspace(0, step, _LOOKS)
    states = replace(arc, knots=np.append(arc.knots[:-1], s[-1])).sample(s).states
    limits = state_limits(iterate.extremal.problem, iterate.extremal.layout)
    values = arc.form.measure(
        column(*(arc.form.path_constraints[limit.constraint].expression for limit in limits)), states
    )
    if not len(broken := np.argwhere((values > 0) & [limit.end == 1 for limit in limits])):
        return None
    row, limit = broken[0]
    active = tuple(
        held or i == len(iterate.active) - len(limits) + limit for i, held in enumerate(iterate.active)
    )
    return replace(
        iterate.changed(arc=replace(arc, knots=np.append(arc.knots[:-1], s[row])), penalty=None),
        active=active,
    )


def _has_room(iterate: Iterate) -> bool:
    """Whether the first segment is long enough to take up a rotation, or the knots need not move."""
    arc = iterate.only.arc
    if arc.form.allowed is not None:
        return arc.span > 4 * REVOLUTION and not (arc.interior and arc.interior.touched)
    return bool(arc.knots[1] > 2 * REVOLUTION)


def can_rotate(iterate: Iterate) -> bool:
    return _has_room(iterate) and held_rotation(iterate.only) is not None


def search_rotation(iterate: Iterate, monitor: Monitor, tolerance: float, steps: int) -> Iterate:
    """The extremal with a free end, by a search in the angle through which a symmetric path is rotated."""
    held = held_rotation(iterate.only)
    if held is None or not _has_room(iterate):
        raise Failure(Cause.DESCENT, "the path cannot be rotated")
    return _search(iterate, monitor, tolerance, steps, held, True)


def search_arrival(iterate: Iterate, monitor: Monitor, tolerance: float, steps: int) -> Iterate:
    """The extremal with a free end, by a search in the fast angle at arrival.

    Between circular orbits the line of apsides is independent of that, and is held until it has settled.
    """
    form = iterate.only.arc.form
    return _search(
        iterate,
        monitor,
        tolerance,
        steps,
        HeldAngle(END, (np.arange(form.size) == form.fast_angle) / form.scale),
        False,
    )


def _search(
    iterate: Iterate, monitor: Monitor, tolerance: float, steps: int, held: HeldAngle, by_rotation: bool
) -> Iterate:
    form = iterate.only.arc.form
    rotates = by_rotation or (_has_room(iterate) and is_symmetric(form, iterate.only.arc))
    known: dict[float, Iterate] = {}
    # Each angle, the slope there, and the tolerance to which that is known.
    slopes: list[tuple[float, float, float]] = []
    angle = step = curvature = 0.0
    retreats, longest, wanted = _RETREATS, _LONGEST_STEP if rotates else _FIRST_STEP, 10 * ROUGH
    for _ in range(steps):
        monitor.log(f"line search in the {'rotation' if by_rotation else 'arrival angle'}")
        reference = iterate.only.targets()
        if by_rotation:
            reference = rotated(form, step, reference * form.scale).states / form.scale
            held = held._replace(direction=rotation_rates(iterate.only.arc, reference[held.segment]))
        else:
            reference[END] += step * held.direction
        trial = (
            iterate if not known else _rotated(iterate, step) if rotates else _predicted(known, angle + step)
        )
        try:
            iterate = shoot(_holding(trial, held, reference), monitor, wanted, _JACOBIANS)
        except Failure:
            if abs(step) < _FIRST_STEP or not retreats:
                raise
            step, longest, retreats = step / 3, abs(step) / 3, retreats - 1
            continue
        direction, offset = held.direction, iterate.only.targets()[held.segment] - reference[held.segment]
        angle += step + float(offset @ direction / (direction @ direction))
        known[angle] = iterate
        force = direction @ held.stiffness(iterate.only) @ offset
        slope = float(-force * form.scale[form.fast_angle] * form.costate_weights[form.fast_angle])
        if slopes and abs(slope - slopes[-1][1]) > _RESOLVED * (wanted + slopes[-1][2]):
            secant = (slope - slopes[-1][1]) / (angle - slopes[-1][0] + 1e-300)
            curvature = secant if secant > 0 or abs(angle - slopes[-1][0]) > _LAST_STEP else curvature
        slopes.append((angle, slope, wanted))
        step = float(np.clip(-slope / curvature if curvature > 0 else -np.sign(slope), -longest, longest))
        if abs(step) < _LAST_STEP:
            with suppress(Failure):
                return shoot(iterate.released(), monitor, tolerance, 0)
        if not rotates and (blocked := _up_to_limit(iterate, step)):
            with suppress(Failure):
                return shoot(blocked, monitor, tolerance, 2 * _JACOBIANS)
        wanted = max(tolerance, min(wanted, _SLOPE_SHARE * abs(slope)))
        longest = min(4 * longest, _LONGEST_STEP)
    raise Failure(Cause.DESCENT, "the cost kept falling with the arrival angle")
