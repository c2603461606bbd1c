"""Moving an arc's arrival by whole revolutions."""

from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.equations import linearised, with_stms
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.linear import inverse
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.interior import PERIOD, Interior
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION

# A linear model is not trusted to move the arrival by more than this share of the transfer angle.
_FURTHEST = 0.03


def _respaced(arc: Arc, revolutions: int) -> Arc:
    """An arc with constraints at its knots, with whole revolutions repeated or left out along it.

    Each node keeps its place on the orbit, and its slow states move on as they would have done.
    """
    interior, angle = arc.interior, arc.form.fast_angle
    assert interior is not None
    counts = np.floor(arc.knots[:-1] / REVOLUTION + 1e-9).astype(int)
    last = int(arc.span // REVOLUTION)
    if last + revolutions < 2:
        raise Failure(Cause.NO_GUESS, "too few revolutions are left")
    sources = np.round(np.linspace(0, last, last + revolutions + 1)).astype(int)
    sources[1:-1] = np.clip(sources[1:-1], 1, last - 1)
    wanted, picks = np.nonzero(sources[:, None] == counts)
    moves = REVOLUTION * (wanted - counts[picks])
    knots, span = arc.knots[picks] + moves, arc.span + REVOLUTION * revolutions
    if arc.form.allowed is not None:
        knots[1:] = np.where(interior.kinds[picks[1:] - 1] == PERIOD, REVOLUTION * wanted[1:], knots[1:])
    # The revolutions on either side of where each node now belongs.
    lag = np.clip((knots * (arc.span / span) - arc.knots[picks]) / REVOLUTION, -1, 1)
    beside = np.clip(arc.knots[picks] + REVOLUTION * np.sign(lag), 0, arc.span)
    unique, back = np.unique(beside, return_inverse=True)
    change = arc.scaled(unique)[0][back] - arc.nodes[picks]
    change[:, [i for i in (angle, arc.form.allowed) if i is not None]] = 0
    nodes = arc.nodes[picks] + np.abs(lag)[:, None] * change
    nodes[:, angle] += moves / arc.scale[angle]
    inner = Interior(*(values[picks[1:] - 1] for values in interior[:3]), interior.touched)  # type: ignore[call-arg, arg-type]
    return replace(
        arc,
        knots=np.append(knots, span),
        nodes=nodes,
        interior=inner,
        carried=arc.starts[picks, arc.flow.size :],
    )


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
    if arc.interior is not None:
        return replace(iterate, parts=[type(part)(_respaced(arc, revolutions)).held(final_state=final)])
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
