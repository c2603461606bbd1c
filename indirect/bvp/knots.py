"""Keeping a knot at each touch point of an arc and at the end of each of its periods, as the arc changes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.iterate import ArcIterate, Proximal
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.interior import PERIOD, PLAIN, Interior
from extremal.models.core.arrays import Array, Indices, column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.monitor import Monitor

# A peak of a constraint that comes this near to zero gets a knot, so that it can be held if need be.
NEAR = 0.02
_SAMPLES_A_STRIDE, _LEAST_SAMPLES = 12, 400
# A plain knot gives way to a constraint within this share of a stride, or of a usual segment.
_ROOM = 0.25
# The last period may be longer than the rest by this share, which is round-off.
_OVERRUN = 1e-9
_SHORT_PERIOD = 0.5


def peaks(
    form: MayerPhase, touched: tuple[int, ...], span: float, states: Callable[[Array], Array], above: float
) -> tuple[Array, Indices]:
    """The places and kinds of the maxima of the `touched` constraints that lie `above` that value."""
    if not touched:
        return np.zeros(0), np.zeros(0, int)
    s = np.linspace(0, span, max(_LEAST_SAMPLES, int(_SAMPLES_A_STRIDE * span / form.stride)))
    values = form.measure(column(*(form.path_constraints[j].expression for j in touched)), states(s))
    before, here, after = values[:-2], values[1:-1], values[2:]
    rows, which = np.nonzero((here > before) & (here >= after))
    slope, bend = ((after - before) / 2)[rows, which], (after - 2 * here + before)[rows, which]
    high = here[rows, which] - slope**2 / (2 * bend) > above
    return (s[rows + 1] - s[1] * slope / bend)[high], np.array(touched)[which][high]


def period_ends(form: MayerPhase, span: float, least: float = _OVERRUN) -> Array:
    """Within `span`, leaving a last period of at `least` that share of a whole one."""
    if (allowance := form.phase.allowance) is None:
        return np.zeros(0)
    return allowance.period * np.arange(1.0, np.ceil(span / allowance.period - least))


def merged(
    form: MayerPhase, knots: Array, kinds: Indices, places: Array, more: Indices
) -> tuple[Array, Indices, Indices]:
    """`knots`, whose inner ones have `kinds`, with constraints of the kinds `more` put in at `places`.

    The last array has the old index of each inner knot, or -1 for a new one.
    """
    room = _ROOM * min(form.stride, knots[-1] / (len(knots) - 1))
    edges = np.concatenate([[-np.inf], np.sort(places), [np.inf]])
    following = np.searchsorted(edges, inner := knots[1:-1])
    clear = np.minimum(edges[following] - inner, inner - edges[following - 1]) > room
    kept = np.flatnonzero(clear | (kinds != PLAIN))
    order = np.argsort(every := np.concatenate([inner[kept], places]), kind="stable")
    origins = np.append(kept, np.full(len(places), -1))[order]
    return np.concatenate([[0.0], every[order], knots[-1:]]), np.append(kinds[kept], more)[order], origins


def reknotted(part: ArcIterate, knots: Array, kinds: Indices, origins: Indices) -> ArcIterate:
    """On other `knots`, as `merged` gives them. A new segment starts on the path as it stands."""
    arc, interior, new = part.arc, part.arc.interior, origins < 0
    assert interior is not None
    starts = arc.starts[np.append(0, origins + 1)]
    if new.any():
        z, flags = arc.scaled(knots[1:-1][new])
        if arc.form.allowed is not None:
            z[kinds[new] == PERIOD, arc.form.allowed] = 0
        starts[1:][new] = np.hstack([z, flags[:, arc.flow.ode.flags.numel() :]])
    multipliers, held = (np.append(values, 0)[origins] for values in (interior.multipliers, interior.held))
    interior = Interior(kinds, multipliers, (held > 0) | (new & (kinds == PERIOD)), interior.touched)
    nodes, carried = np.hsplit(starts, [arc.flow.size])
    arc, penalty = replace(arc, knots=knots, nodes=nodes, carried=carried, interior=interior), part.penalty
    if penalty is not None:
        stiffness, reference = (values[np.append(origins, -1)] for values in penalty)
        stiffness[:-1][new] = 0
        penalty = Proximal(stiffness, reference)
    return type(part)(arc, penalty)


def blended(arcs: Sequence[Arc], weights: Sequence[float]) -> Arc:
    """The first of `arcs`, moved to that sum of them all. It stays as it is if their knots are not alike."""
    first = arcs[0]
    kinds = {(len(arc.knots), arc.interior and arc.interior.kinds.tobytes()) for arc in arcs}
    if len(kinds) > 1 or np.diff(knots := np.tensordot(weights, [arc.knots for arc in arcs], 1)).min() <= 0:
        return first
    interior = first.interior
    if interior is not None:
        multipliers = np.tensordot(weights, [arc.interior.multipliers for arc in arcs if arc.interior], 1)
        interior = interior._replace(multipliers=multipliers)
        knots[1:-1] = np.where(interior.kinds == PERIOD, first.knots[1:-1], knots[1:-1])
    return replace(
        first, knots=knots, nodes=np.tensordot(weights, [arc.nodes for arc in arcs], 1), interior=interior
    )


def completed(part: ArcIterate, monitor: Monitor) -> ArcIterate:
    """With knots where a period ends, and where the path nearly touches a constraint; or else as it is."""
    arc, interior = part.arc, part.arc.interior
    if interior is None:
        return part
    monitor.check()
    inner = arc.knots[1:-1]
    periods = period_ends(arc.form, arc.span)[np.sum(interior.kinds == PERIOD) :]
    places, kinds = peaks(arc.form, interior.touched, arc.span, lambda s: arc.sample(s).states, -NEAR)
    known = (np.abs(places[:, None] - inner) < _ROOM * min(arc.form.stride, arc.span / 16)) & (
        kinds[:, None] == interior.kinds
    )
    places, kinds = places[~known.any(axis=1)], kinds[~known.any(axis=1)]
    if not (len(periods) or len(places)):
        return part
    more = np.append(kinds, np.full(len(periods), PERIOD))
    return reknotted(part, *merged(arc.form, arc.knots, interior.kinds, np.append(places, periods), more))


def with_span(part: ArcIterate, span: float, monitor: Monitor) -> ArcIterate:
    """An arc that has constraints at knots, cut short or flown on to that length."""
    arc, interior = part.arc, part.arc.interior
    assert interior is not None
    kept = np.flatnonzero(arc.knots[1:-1] < span)
    return completed(
        reknotted(part, np.append(arc.knots[: len(kept) + 1], span), interior.kinds[kept], kept), monitor
    )


class PeriodVanished(Exception):
    """A trial point ends before its last period begins."""


def has_short_period(arc: Arc) -> bool:
    """Whether the end is so early in its period that it may have to move back out of it."""
    interior, allowance = arc.interior, arc.form.phase.allowance
    if interior is None or allowance is None or not np.any(interior.kinds == PERIOD):
        return False
    return bool(arc.span - arc.knots[1:-1][interior.kinds == PERIOD][-1] < _SHORT_PERIOD * allowance.period)


def without_short_period(part: ArcIterate) -> ArcIterate:
    """With such a period joined to the one before. `completed` parts them again if need be."""
    arc, interior = part.arc, part.arc.interior
    if interior is None or not has_short_period(arc):
        return part
    kept = np.arange(np.flatnonzero(interior.kinds == PERIOD)[-1])
    return reknotted(part, np.append(arc.knots[: len(kept) + 1], arc.span), interior.kinds[kept], kept)
