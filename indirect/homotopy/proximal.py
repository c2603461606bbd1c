"""Shooting along valleys of the cost, where Newton's method alone goes astray.

A circular orbit, a free angle or time to spare leaves directions in which the cost hardly changes. Springs
that tie the state to where it is make the problem well-conditioned there. Moving their rests along and
slackening them is the proximal-point method, which goes downhill, and so towards a minimum and not a saddle.
"""

from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.equations import Shot, Spring, linearised, with_transitions
from extremal.indirect.bvp.newton import inverse
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.multirev.angle_penalty import spring_at
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Watch

# A solve on the way to another needs no more than the first, and a step downhill than the second.
ROUGH, _PASSING = 1e-7, 1e-5
_MOST_STAGES, _SLACKEST, _STIFFEST = 100, 1e-5, 1e4
# Steps in the scaled state and costate, in which a radian of the sweep counts for this much.
_FIRST_REACH, _LEAST_REACH, _RADIAN = 0.05, 1e-4, 0.2
_PATIENCE = 4
# The reach grows when Newton's method took fewer steps than this.
_EASY_STEPS = 6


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
    shot, reach, passing = replace(shot, transitions=None), _FIRST_REACH, _PASSING
    for stage in range(_MOST_STAGES):
        shot = with_transitions(shot, watch)
        level, length = _slackest(shot, watch, held, min(100 * max(level, _SLACKEST), _STIFFEST), reach)
        watch.say(f"shooting downhill, step {stage + 1}")
        trial, before = replace(shot, spring=_springs(shot.path, level, held)), watch.iterations["indirect"]
        try:
            moved = shoot(
                trial,
                watch,
                max(passing * min(1.0, 10 * length), tolerance) if level else tolerance,
                _PATIENCE,
            )
        except Failure:
            moved = None
        if moved is None or not (level or held or moved.path.cost <= shot.path.cost + slack + _PASSING):
            reach, level = length / 3, max(level, 1e-2)
            if reach < _LEAST_REACH:
                break
        elif level:
            steps = watch.iterations["indirect"] - before
            # A slope gentler than the tolerance moves nothing.
            passing = passing if steps else passing / 30
            shot = replace(moved, transitions=None)
            reach = max(reach, 2 * length) if steps < _EASY_STEPS else reach
        else:
            return moved
    raise Failure("shooting found no bottom to the valley of the cost")
