"""Shooting along valleys of the cost, where Newton's method alone goes astray.

A circular orbit, a free angle or time to spare leaves directions in which the cost hardly changes. Springs
that tie the state to where it is make the problem well-conditioned there. Moving their rests along and
slackening them is the proximal-point method, which goes downhill, and so towards a minimum and not a saddle.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from extremal.indirect.extremal import Extremal
from extremal.indirect.shooting import Shot, Spring, shoot
from extremal.models.arrays import Array
from extremal.models.symmetry import is_symmetric, rotation
from extremal.models.trajectory import TURN
from extremal.models.watch import Failure, Watch

# A solve on the way to another needs no more than this.
ROUGH = 1e-7
# The cost swings with the arrival phase by about one radian's worth; a spring is this much stiffer.
_STIFFNESS = 30.0
_MOST_STAGES, _MOST_SETBACKS, _STIFFEST = 40, 8, 1e4
_PATIENCE = 4
# Radians of arrival phase.
_FIRST_STRIDE, _LONGEST_STRIDE, _LAST_STRIDE, _MOST_STRIDES = 0.1, 0.6, 0.02, 20
# Above this level, shrinking steps only show that the steep directions have settled.
_SLACK = 3e-3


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


def descend(shot: Shot, watch: Watch, tolerance: float, held: bool) -> Shot:
    """The extremal downhill from `shot`, with a spring on its end if `held`, and otherwise with none."""
    form = shot.path.form
    end = shot.path.final_state if shot.spring is None else shot.spring.rest[-1] * form.scale
    slack = 100 * ROUGH * form.statement.cost_scale
    level, setbacks, last_move = 1.0 if held else 0.1, 0, 0.0
    for stage in range(_MOST_STAGES):
        watch.say(f"shooting downhill, step {stage + 1}")
        spring = spring_at(shot.path, end, max(level, held), level)
        try:
            moved = shoot(replace(shot, spring=spring), watch, ROUGH, _PATIENCE)
        except Failure:
            level, setbacks = level * (20 if stage == setbacks else 4), setbacks + 1
            if level > _STIFFEST or setbacks > _MOST_SETBACKS:
                break
            continue
        move = np.abs(moved.path.nodes - shot.path.nodes)[:, : form.size].max()
        move = max(move, abs(moved.path.span - shot.path.span) / max(shot.path.span, TURN))
        shot, end, level = moved, moved.path.final_state, level / (4 if setbacks else 16)
        # Steps that shrink although the springs slacken mean that the bottom is near.
        if (move < 0.5 * last_move and level < _SLACK) or move < 100 * ROUGH:
            try:
                free = shoot(
                    replace(shot, spring=spring_at(shot.path, end) if held else None), watch, tolerance, 3
                )
                if held or free.path.cost <= shot.path.cost + slack:
                    return free
            except Failure:
                pass
        last_move = move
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
    slopes: list[tuple[float, float]] = []
    symmetric = is_symmetric(form, shot.path) and shot.path.knots[1] > 2 * TURN
    end, stride = shot.path.final_state.copy(), _LONGEST_STRIDE if symmetric else _FIRST_STRIDE

    close = False

    def towards(arrival: float) -> Shot:
        if symmetric:
            return _turned(shot, arrival - shot.path.final_state[phase])
        return _predicted(known, arrival)

    for _ in range(_MOST_STRIDES):
        watch.say("sliding the arrival downhill")
        stiffness, rest = spring_at(shot.path, end)
        spring = Spring(stiffness * (np.arange(form.size) == phase), rest)
        shot = shoot(
            replace(towards(end[phase]) if known else shot, spring=spring),
            watch,
            tolerance if close else ROUGH,
            _PATIENCE,
        )
        arrival = float(shot.path.final_state[phase])
        known[arrival] = shot
        slopes.append((arrival, float(stiffness[-1, phase] * (end[phase] - arrival) / scale)))
        slope, step = slopes[-1][1], -np.sign(slopes[-1][1]) * stride
        if (
            len(slopes) > 1
            and (curvature := (slope - slopes[-2][1]) / (arrival - slopes[-2][0] + 1e-300)) > 0
        ):
            step = float(np.clip(-slope / curvature, -stride, stride))
        if close:
            # With no patience this only succeeds if the spring's force is as good as gone.
            with suppress(Failure):
                return shoot(replace(shot, spring=None), watch, tolerance, 0)
        close = abs(step) < _LAST_STRIDE
        end[phase], stride = arrival + step, min(4 * stride, _LONGEST_STRIDE)
    raise Failure("the cost kept falling with the arrival phase")
