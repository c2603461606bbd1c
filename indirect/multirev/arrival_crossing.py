"""The choice of arrival where the end conditions swing by more than a revolution's progress.

Oblateness does that to a slow transfer in low orbit. In a least time the steering is at its best already and
cannot make up for a wrong end, so Newton's method must start on a swing that reaches the target.
"""

from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.bvp.equations import Shot
from extremal.indirect.bvp.shooting import balanced, shoot
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN

_MANY_TURNS, _PATIENCE = 10, 5
# The arrival is looked for this many revolutions on either side of the estimate's, at this many points.
_WINDOW, _POINTS = 2.5, 1280
# A swing must clear the target by this share of a revolution's progress. The costates grow without bound as
# that share falls to zero.
_CLEARANCE = 0.1
# Arrivals this many radians apart are on the same swing.
_SAME_SWING = 0.7
# The steering is taken to be the same while the costates change by a factor between these.
_FACTORS = (0.1, 3.0)


def _overshoot(path: Extremal, z: Array, watch: Watch) -> Array:
    """How far each z lies beyond the target, in revolutions' progress, once the arcs of `path` are joined.

    The costates weigh the conditions, and price the gaps between the arcs.
    """
    form, size, slow = path.form, path.form.size, path.form.slow
    ends, conditions = np.array([course.end for course in path.fly(watch)]), column(*form.end.equal)
    gradients = form.measure(ca.jacobian(conditions, form.y), path.final_state).reshape(-1, size) * form.scale
    weights = np.linalg.lstsq(gradients.T, ends[-1, size:] * slow, rcond=1e-9)[0]
    closing = np.sum((ends[:-1] - path.nodes[1:])[:, :size] * path.nodes[1:, size:] * slow)
    values = form.measure(conditions, np.vstack([path.nodes[0], z])[:, :size] * form.scale) @ weights
    return np.asarray((values[1:] + closing) / (abs(values[0]) * TURN / path.span))


def _moved(path: Extremal, watch: Watch) -> Extremal | None:
    """The estimate, made to end on the first swing that reaches the target; None if it needs no change."""
    form, size = path.form, path.form.size
    if not (form.timed and form.end.equal) or form.phase is None or form.placed:
        return None
    if path.span < _MANY_TURNS * TURN:
        return None
    s = np.linspace(max(path.knots[-2], path.span - _WINDOW * TURN), path.span + _WINDOW * TURN, _POINTS)
    z, sides = replace(path, knots=np.append(path.knots[:-1], s[-1])).scaled(s)
    beyond = _overshoot(path, z, watch)
    short = np.flatnonzero(beyond[: np.argmax(beyond > _CLEARANCE)] <= 0)
    swings = np.max(np.maximum.accumulate(beyond) - beyond) > 1
    if not (swings and len(short)) or abs(s[row := short[-1]] - path.span) < _SAME_SWING:
        return None
    # K = 0 there, where the phase has no costate.
    rates = evaluate(path.flow.slopes, z[row], path.constants, sides[row])[0][0, :size]
    factor = -z[row, size + form.time_index] * rates[form.time_index] / (z[row, size:] * form.slow @ rates)
    nodes = path.nodes * np.append(np.ones(size), np.where(form.slow, np.clip(factor, *_FACTORS), 1))
    return balanced(replace(path, knots=np.append(path.knots[:-1], s[row]), nodes=nodes))


def shot_on_a_better_swing(shot: Shot, watch: Watch, tolerance: float) -> Shot | None:
    """The extremal with a free end on another swing, if the estimate should end there and one is found."""
    with suppress(Failure):
        if (path := _moved(shot.path, watch)) is not None:
            watch.say("moving the arrival to a swing that reaches the target")
            return shoot(Shot(path, shot.active), watch, tolerance, _PATIENCE)
    return None
