"""The choice of arrival where the end conditions oscillate by more than a revolution's secular change.

J2 does that to a slow transfer in low orbit. In a least time the steering is at its best already and cannot
make up for a wrong end, so Newton's method must start on the first oscillation that reaches the target.
"""

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.indirect.bvp.allowance import rebalanced
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.knots import with_span
from extremal.indirect.multirev.spiral import balanced, part_of
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.interior import PERIOD
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION

_FEWEST_REVOLUTIONS = 10
# The arrival is looked for this many revolutions on either side of the estimate's, at this many points.
_WINDOW, _POINTS = 2.5, 1280
# An oscillation must overshoot the target by this share of a revolution's secular change. The costates grow
# without bound as that share falls to zero.
_CLEARANCE = 0.1
# Arrivals this many radians apart are on the same oscillation.
_SAME_OSCILLATION = 0.7
# The steering is taken to be the same while the costates change by a factor between these.
_FACTORS = (0.1, 3.0)
_BISECTIONS = 7


@lru_cache(maxsize=2)
def _conditions(form: MayerPhase) -> list[ca.Function]:
    """The equalities at the end, and their Jacobian."""
    conditions = column(*form.end.equalities)
    return [
        compiled("end", [form.y, form.constants], [each])
        for each in (conditions, ca.jacobian(conditions, form.y))
    ]


def _multipliers(arc: Arc, z: Array) -> tuple[Array, Array]:
    """Those of the end conditions that fit the slow costates of `z`, and all the costates that they give."""
    form = arc.form
    gradients = (
        evaluate(_conditions(form)[1], (z * arc.scale)[: form.size], form.values())[0].reshape(-1, form.size)
        * form.scale
    )
    weights = np.linalg.lstsq(gradients.T[form.slow], z[form.size :][form.slow], rcond=1e-9)[0]
    return weights, weights @ gradients


def _overshoot(arc: Arc, z: Array, monitor: Monitor) -> Array:
    """How far each z lies beyond the target, in revolutions' progress, once the segments are joined.

    The costates weigh the conditions and the continuity defects.
    """
    form, size, slow = arc.form, arc.form.size, arc.form.slow
    ends, conditions = arc.segment_ends(monitor), _conditions(form)[0]
    weights = _multipliers(arc, ends[-1])[0]
    closing = np.sum(arc.defects(monitor)[:, :size] * arc.nodes[1:, size:] * slow)
    if form.allowed is not None and arc.interior is not None:
        used = ends[np.append(arc.interior.kinds == PERIOD, True)]
        closing += used[:, form.allowed] @ used[:, size + form.allowed]
    values = (
        evaluate(conditions, np.vstack([arc.nodes[0], z])[:, :size] * form.scale, form.values())[0] @ weights
    )
    return np.asarray((values[1:] + closing) / (abs(values[0]) * REVOLUTION / arc.span))


def _normalised(arc: Arc, z: Array, flags: Array) -> Arc:
    """With the slow costates scaled so that K = 0 at its end `z`, given transversality there."""
    form, size, interior = arc.form, arc.form.size, arc.interior
    rates = evaluate(arc.flow.slopes, z, arc.constants, flags)[0][0, :size]
    costates = np.where(np.arange(size) == form.fast_angle, _multipliers(arc, z)[1], z[size:] * form.slow)
    factor = -z[size + form.time_index] * rates[form.time_index] / (costates @ rates)
    factor = np.clip(factor, *_FACTORS)
    nodes = arc.nodes * np.append(np.ones(size), np.where(form.slow, factor, 1))
    interior = interior and interior._replace(multipliers=factor * interior.multipliers)
    return balanced(replace(arc, nodes=nodes, interior=interior))


def may_oscillate(iterate: Iterate) -> bool:
    """Whether it is a least time of many revolutions, to any place on an orbit."""
    arc, form = iterate.parts[0].arc, iterate.parts[0].arc.form
    free = (
        len(iterate.parts) == 1
        and form.fast_angle is not None
        and not form.rendezvous
        and arc.interior is None
    )
    return (
        free
        and form.minimum_time
        and bool(form.end.equalities)
        and arc.span >= _FEWEST_REVOLUTIONS * REVOLUTION
    )


def at_first_crossing(iterate: Iterate, monitor: Monitor) -> Iterate | None:
    """The estimate, made to end on the first oscillation that reaches the target; None if it does already."""
    arc = iterate.only.arc
    reach = _WINDOW * REVOLUTION
    s = np.linspace(max(arc.knots[-2], arc.span - reach), arc.span + reach, _POINTS)
    z, flags = replace(arc, knots=np.append(arc.knots[:-1], s[-1])).scaled(s)
    beyond = _overshoot(arc, z, monitor)
    short = np.flatnonzero(beyond[: np.argmax(beyond > _CLEARANCE)] <= 0)
    oscillates = np.max(np.maximum.accumulate(beyond) - beyond) > 1
    if not (oscillates and len(short)) or abs(s[row := short[-1]] - arc.span) < _SAME_OSCILLATION:
        return None
    moved = _normalised(replace(arc, knots=np.append(arc.knots[:-1], s[row])), z[row], flags[row])
    monitor.log("moving the arrival to the first oscillation that reaches the target")
    return Iterate([part_of(moved)], iterate.active)


def at_rationed_arrival(iterate: Iterate, monitor: Monitor) -> Iterate:
    """An estimate of a least time with an allowance, made to end where the target is reached.

    What the last, incomplete period achieves depends on whether it holds the best places to burn, and so
    rises very unevenly with its length. The costates go inversely as that rise.
    """
    part, held = iterate.only, iterate.holds_allowance(iterate.only.arc.form)
    part = replace(part, arc=rebalanced(part.arc, held, monitor), penalty=None)
    low, high = (
        max(part.arc.span - _WINDOW * REVOLUTION, part.arc.span / 2),
        part.arc.span + _WINDOW * REVOLUTION,
    )
    for _ in range(_BISECTIONS):
        arc = rebalanced(with_span(part, (low + high) / 2, monitor).arc, held, monitor)
        beyond = _overshoot(arc, end := arc.segment_ends(monitor)[-1], monitor)[0]
        low, high = (low, arc.span) if beyond > 0 else (arc.span, high)
    return Iterate([part_of(_normalised(arc, end, arc.flags(-1)[-1]))], iterate.active)
