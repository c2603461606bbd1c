"""Moving a shot's arrival by whole revolutions."""

from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.equations import Shot, linearised, with_transitions
from extremal.indirect.bvp.newton import inverse
from extremal.indirect.multirev.angle_penalty import spring_at
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN

# A linear model is not trusted to move the arrival by more than this share of the sweep.
_FURTHEST = 0.03


def shifted(shot: Shot, turns: int) -> Shot:
    """An estimate that arrives `turns` revolutions later, held there by a spring."""
    path, phase = shot.path, shot.path.form.phase
    final = path.final_state.copy() if shot.spring is None else shot.spring.rest[-1] * path.form.scale
    final[phase] += TURN * turns
    # Each knot moves by whole revolutions, and so keeps its short-period terms.
    moves = TURN * np.round(turns * path.knots / path.span)
    nodes = path.nodes.copy()
    nodes[:, phase] += moves[:-1] / path.scale[phase]
    if np.diff(path.knots + moves).min() <= 0:
        raise Failure("too few revolutions are left")
    return replace(
        shot,
        path=replace(path, knots=path.knots + moves, nodes=nodes),
        spring=spring_at(path, final),
        places=None,
    )


def recounted(shot: Shot, watch: Watch) -> Shot:
    """An estimate from a smoother problem, moved to the revolution of arrival that suits this one.

    There Newton's first step leaves the phase's mean costate, the price of one more turn, as it was. Held to
    the old count, a nearly circular spiral would have to pay dearly for it, or could not arrive at all.
    """
    shot, form = with_transitions(shot, watch), shot.path.form
    assert form.phase is not None
    steps = [
        inverse(matrix)(rest) for matrix, rest in (linearised(s, watch) for s in (shot, shifted(shot, 1)))
    ]
    price, later = (
        step[form.size + form.phase : shot.path.nodes.size : 2 * form.size].mean() for step in steps
    )
    most = _FURTHEST * shot.path.span / TURN
    turns = int(np.clip(np.round(np.nan_to_num(price / (price - later))), -most, most))
    return shifted(shot, turns) if turns else shot
