"""Shooting along valleys of the cost, where Newton's method alone goes astray.

A circular orbit, a free angle or time to spare leaves directions in which the cost hardly changes. Springs
that tie the state to where it is make the problem well-conditioned there. Moving their rests along and
slackening them is the proximal-point method, which goes downhill, and so towards a minimum and not a saddle.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from extremal.indirect.equations import Shot, Spring, linearised, with_transitions
from extremal.indirect.extremal import Extremal
from extremal.indirect.newton import inverse
from extremal.indirect.shooting import shoot
from extremal.models.arrays import Array
from extremal.models.symmetry import is_symmetric, rotation
from extremal.models.trajectory import TURN
from extremal.models.watch import Failure, Watch

# A solve on the way to another needs no more than this.
ROUGH = 1e-7
# The cost swings with the arrival phase by about one radian's worth; a spring is this much stiffer.
_STIFFNESS = 30.0
# And a step downhill, no more than this.
_PASSING = 1e-5
_MOST_STAGES, _SLACKEST, _STIFFEST = 100, 1e-5, 1e4
# Steps in the scaled state and costate, in which a radian of the sweep counts for this much.
_FIRST_REACH, _LEAST_REACH, _RADIAN = 0.05, 1e-4, 0.2
_PATIENCE = 4
# The reach grows when Newton's method took fewer steps than this.
_EASY_STEPS = 6
# Radians of arrival phase.
_FIRST_STRIDE, _LONGEST_STRIDE, _LAST_STRIDE, _MOST_STRIDES = 0.1, 0.6, 0.02, 20
# Each stride is solved to this share of the last slope. A slope counts from this many times its tolerance.
_SLOPE_SHARE, _RESOLVED = 1e-3, 10


def spring_at(path: Extremal, final_state: Array, end: float = 1.0, inner: float = 0.0) -> Spring:
    """Springs at rest on the path's knots and `final_state`, with that many times the usual stiffness.

    The one on the arrival phase is stiff for each radian, since the cost has a dip on every revolution.
    """
    form = path.form
    usual = (
        _STIFFNESS
        / max(path.span, TURN)
        * form.statement.cost_scale
        / (path.scale[0] * path.scale[form.size])
    )
    stiffness = np.full((len(path.nodes), form.size), usual * inner)
    stiffness[-1] = usual * end
    stiffness[-1, form.phase] *= form.scale[form.phase] ** 2
    return Spring(stiffness, np.vstack([path.nodes[1:, : form.size], final_state / form.scale]))


def _springs(path: Extremal, level: float, held: bool) -> Spring | None:
    return spring_at(path, path.final_state, max(level, held), level) if level or held else None


def _slackest(shot: Shot, watch: Watch, held: bool, stiffest: float, reach: float) -> tuple[float, float]:
    """The slackest springs, down to none, that keep Newton's first step within `reach`; and its length.

    As they slacken the step grows, until the cost curves downwards more than they make up for. It then turns
    back, and would lead to a saddle.
    """
    path, count = shot.path, shot.path.nodes.size
    (none, residual), (usual, _), (double, _) = (
        linearised(replace(shot, spring=_springs(path, level, held)), watch) for level in (0.0, 1.0, 2.0)
    )
    weights = np.append(np.ones(path.form.size), path.form.costate_weights)
    weights = np.append(np.tile(weights, len(path.nodes)), _RADIAN * path.span)
    found, last = (stiffest, reach), None
    for level in [*np.geomspace(stiffest, _SLACKEST, int(np.log2(stiffest / _SLACKEST)) + 1), 0.0]:
        matrix = none + level * (usual - none) if level < 1 else usual + (level - 1) * (double - usual)
        step = inverse(matrix)(residual)[: count + 1] * weights
        length = float(np.abs(step).max())
        if last is not None and (length > reach or step @ last < 0):
            break
        found, last = (float(level), length), step
    return found


def descend(shot: Shot, watch: Watch, tolerance: float, held: bool) -> Shot:
    """The extremal downhill from `shot`, with a spring on its end if `held`, and otherwise with none.

    The springs are set for a step that Newton's method can be trusted to take, as in a trust-region method.
    """
    level, slack = 1.0 if held else 0.1, 100 * ROUGH * shot.path.form.statement.cost_scale
    watch.say("shooting downhill")
    while True:
        try:
            shot = shoot(replace(shot, spring=_springs(shot.path, level, held)), watch, _PASSING, _PATIENCE)
            break
        except Failure:
            if (level := 20 * level) > _STIFFEST:
                raise
    shot, reach = replace(shot, transitions=None), _FIRST_REACH
    for stage in range(_MOST_STAGES):
        shot = with_transitions(shot, watch)
        level, length = _slackest(shot, watch, held, min(100 * max(level, _SLACKEST), _STIFFEST), reach)
        watch.say(f"shooting downhill, step {stage + 1}")
        trial, before = replace(shot, spring=_springs(shot.path, level, held)), watch.iterations["indirect"]
        try:
            moved = shoot(trial, watch, _PASSING * min(1.0, 10 * length) if level else tolerance, _PATIENCE)
        except Failure:
            moved = None
        if moved is None or not (level or held or moved.path.cost <= shot.path.cost + slack + _PASSING):
            reach, level = length / 3, max(level, 1e-2)
            if reach < _LEAST_REACH:
                break
        elif level:
            easy = watch.iterations["indirect"] - before < _EASY_STEPS
            shot, reach = replace(moved, transitions=None), max(reach, 2 * length) if easy else reach
        else:
            return moved
    raise Failure("shooting found no bottom to the valley of the cost")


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
    path, phase = shot.path, shot.path.form.phase
    matrix = np.kron(np.eye(2), rotation(path.form, angle)) * path.scale / path.scale[:, None]
    nodes, knots = path.nodes @ matrix.T, np.append(0.0, path.knots[1:] + angle)
    nodes[1:, phase] += angle / path.scale[phase]
    known = None if shot.transitions is None else matrix @ shot.transitions @ np.linalg.inv(matrix)
    return replace(shot, path=replace(path, nodes=nodes, knots=knots), transitions=known)


def slide(shot: Shot, watch: Watch, tolerance: float) -> Shot:
    """The extremal with a free end, by the secant method on the slope of the cost in the arrival phase.

    A stiff spring holds the phase, and its force is that slope. Where the phase drags a free angle with
    it, the valley is curved, and this takes strides that Newton's method could not: the longest where the
    path is symmetric, and can simply be turned.
    """
    form = shot.path.form
    assert form.phase is not None
    phase, scale = form.phase, form.scale[form.phase]
    known: dict[float, Shot] = {}
    # Each arrival, the slope there, and the tolerance to which that is known.
    slopes: list[tuple[float, float, float]] = []
    symmetric = is_symmetric(form, shot.path) and shot.path.knots[1] > 2 * TURN
    end, stride = shot.path.final_state.copy(), _LONGEST_STRIDE if symmetric else _FIRST_STRIDE

    curvature, wanted = 0.0, 10 * ROUGH

    def towards(arrival: float) -> Shot:
        if symmetric:
            return _turned(shot, arrival - shot.path.final_state[phase])
        return _predicted(known, arrival)

    for _ in range(_MOST_STRIDES):
        watch.say("sliding the arrival downhill")
        stiffness, rest = spring_at(shot.path, end)
        spring = Spring(stiffness * (np.arange(form.size) == phase), rest)
        trial = replace(towards(end[phase]) if known else shot, spring=spring)
        shot = shoot(trial, watch, wanted, _PATIENCE)
        arrival = float(shot.path.final_state[phase])
        known[arrival] = shot
        slope = float(stiffness[-1, phase] * (end[phase] - arrival) / scale) * form.costate_weights[phase]
        if slopes and abs(slope - slopes[-1][1]) > _RESOLVED * (wanted + slopes[-1][2]):
            secant = (slope - slopes[-1][1]) / (arrival - slopes[-1][0] + 1e-300)
            curvature = secant if secant > 0 or abs(arrival - slopes[-1][0]) > _LAST_STRIDE else curvature
        slopes.append((arrival, slope, wanted))
        step = float(np.clip(-slope / curvature if curvature > 0 else -np.sign(slope), -stride, stride))
        if abs(step) < _LAST_STRIDE:
            with suppress(Failure):
                return shoot(replace(shot, spring=None), watch, tolerance, 0)
        wanted = max(tolerance, min(wanted, _SLOPE_SHARE * abs(slope)))
        end[phase], stride = arrival + step, min(4 * stride, _LONGEST_STRIDE)
    raise Failure("the cost kept falling with the arrival phase")
