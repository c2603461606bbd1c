"""Shooting along valleys of the cost, where Newton's method alone goes astray.

A circular orbit, a free angle or time to spare leaves directions in which the cost hardly changes. Springs
that tie the state to where it is make the problem well-conditioned there. Moving their rests along and
slackening them is the proximal-point method, which goes downhill, and so towards a minimum and not a saddle.
"""

from dataclasses import replace

import numpy as np

from extremal.indirect.extremal import Extremal
from extremal.indirect.shooting import Shot, Spring, shoot
from extremal.models.arrays import Array
from extremal.models.trajectory import TURN
from extremal.models.watch import Failure, Watch

# A solve on the way to another needs no more than this.
ROUGH = 1e-7
# The cost swings with the arrival phase by about one radian's worth; a spring is this much stiffer.
_STIFFNESS = 30.0
_MOST_STAGES, _MOST_SETBACKS, _STIFFEST = 40, 8, 1e4
_PATIENCE = 4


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
    level, setbacks, last_move = 1.0 if held else 0.25, 0, np.inf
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
        shot, end, level = moved, moved.path.final_state, level / 4
        # Steps that shrink although the springs slacken mean that the bottom is near.
        if move < 0.8 * last_move:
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
