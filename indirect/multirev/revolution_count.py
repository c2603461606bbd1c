"""Moving an arc's arrival by whole revolutions."""

from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.equations import linearised, with_stms
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.newton import inverse
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION

# A linear model is not trusted to move the arrival by more than this share of the transfer angle.
_FURTHEST = 0.03


def shifted(iterate: Iterate, revolutions: int) -> Iterate:
    """An estimate that arrives that many `revolutions` later, held there by a proximal penalty."""
    part, arc = iterate.only, iterate.only.arc
    angle = arc.form.fast_angle
    final = arc.final_state.copy() if part.penalty is None else part.penalty.reference[-1] * arc.form.scale
    final[angle] += REVOLUTION * revolutions
    # Each knot moves by whole revolutions, and so keeps its short-period terms.
    moves = REVOLUTION * np.round(revolutions * arc.knots / arc.span)
    nodes = arc.nodes.copy()
    nodes[:, angle] += moves[:-1] / arc.scale[angle]
    if np.diff(arc.knots + moves).min() <= 0:
        raise Failure(Cause.NO_GUESS, "too few revolutions are left")
    moved = replace(arc, knots=arc.knots + moves, nodes=nodes)
    return iterate.changed(arc=moved, penalty=part.held(final_state=final).penalty, passes=None)


def recounted(iterate: Iterate, monitor: Monitor) -> Iterate:
    """An estimate from a smoother problem, moved to the revolution of arrival that suits this one.

    There Newton's first step leaves the fast angle's mean costate, the cost of one more revolution, as it
    was. Held to the old count, a nearly circular spiral would cost much more, or could not arrive at all.
    """
    iterate = with_stms(iterate, monitor)
    arc, form = iterate.only.arc, iterate.only.arc.form
    assert form.fast_angle is not None
    systems = (linearised(one, monitor) for one in (iterate, shifted(iterate, 1)))
    costates = slice(form.size + form.fast_angle, arc.nodes.size, 2 * form.size)
    change, later = (inverse(matrix)(residual)[costates].mean() for matrix, residual in systems)
    most = _FURTHEST * arc.span / REVOLUTION
    revolutions = int(np.clip(np.round(np.nan_to_num(change / (change - later))), -most, most))
    return shifted(iterate, revolutions) if revolutions else iterate
