"""The choice of arrival where the end conditions oscillate by more than a revolution's secular change.

J2 does that to a slow transfer in low orbit. In a least time the steering is at its best already and cannot
make up for a wrong end, so Newton's method must start on the first oscillation that reaches the target.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.multirev.spiral import balanced, part_of
from extremal.indirect.pmp.arcs import Arc
from extremal.models.core.arrays import Array, column, evaluate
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


def _overshoot(arc: Arc, z: Array, monitor: Monitor) -> Array:
    """How far each z lies beyond the target, in revolutions' progress, once the segments are joined.

    The costates weigh the conditions and the continuity defects.
    """
    form, size, slow = arc.form, arc.form.size, arc.form.slow
    ends, conditions = arc.segment_ends(monitor), column(*form.end.equalities)
    gradients = form.measure(ca.jacobian(conditions, form.y), arc.final_state).reshape(-1, size) * form.scale
    weights = np.linalg.lstsq(gradients.T, ends[-1, size:] * slow, rcond=1e-9)[0]
    closing = np.sum(arc.defects(monitor)[:, :size] * arc.nodes[1:, size:] * slow)
    values = form.measure(conditions, np.vstack([arc.nodes[0], z])[:, :size] * form.scale) @ weights
    return np.asarray((values[1:] + closing) / (abs(values[0]) * REVOLUTION / arc.span))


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
    form, size, reach = arc.form, arc.form.size, _WINDOW * REVOLUTION
    s = np.linspace(max(arc.knots[-2], arc.span - reach), arc.span + reach, _POINTS)
    z, flags = replace(arc, knots=np.append(arc.knots[:-1], s[-1])).scaled(s)
    beyond = _overshoot(arc, z, monitor)
    short = np.flatnonzero(beyond[: np.argmax(beyond > _CLEARANCE)] <= 0)
    oscillates = np.max(np.maximum.accumulate(beyond) - beyond) > 1
    if not (oscillates and len(short)) or abs(s[row := short[-1]] - arc.span) < _SAME_OSCILLATION:
        return None
    # K = 0 there, where the fast angle has no costate.
    rates = evaluate(arc.flow.slopes, z[row], arc.constants, flags[row])[0][0, :size]
    factor = -z[row, size + form.time_index] * rates[form.time_index] / (z[row, size:] * form.slow @ rates)
    nodes = arc.nodes * np.append(np.ones(size), np.where(form.slow, np.clip(factor, *_FACTORS), 1))
    moved = balanced(replace(arc, knots=np.append(arc.knots[:-1], s[row]), nodes=nodes))
    monitor.log("moving the arrival to the first oscillation that reaches the target")
    return Iterate([part_of(moved)], iterate.active)
