"""Springs that hold a path where its cost is flat or wavy, so that Newton's method has a firm footing."""

from typing import NamedTuple

import numpy as np

from extremal.indirect.bvp.equations import Spring
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.arrays import Array
from extremal.models.core.symmetry import is_symmetric, turned
from extremal.models.core.trajectory import TURN

# The index of the last arc.
END = -1
# The cost swings with the arrival phase by about one radian's worth; a spring is this much stiffer.
_STIFFNESS = 30.0
# An end, and a knot, that a radian's turn moves by less than this, scaled, gives a spring nothing to hold.
_LEAST_LEVER, _LEAST_INNER_LEVER = 0.05, 0.01
# Any path is out of round by its short-period terms: up to what it does in this many radians.
_RIPPLE = 5.0


class Handle(NamedTuple):
    """An angle for a spring to hold. A radian of it moves the scaled end of `arc` by `lever`."""

    arc: int
    lever: Array

    def stiffness(self, path: Extremal) -> Array:
        return np.asarray(_usual(path) * np.outer(self.lever, self.lever) / (self.lever @ self.lever) ** 2)


def _usual(path: Extremal) -> float:
    form = path.form
    per_radian = form.statement.cost_scale / max(path.span, TURN)
    return float(_STIFFNESS * per_radian / (path.scale[0] * path.scale[form.size]))


def arc_ends(path: Extremal, final_state: Array) -> Array:
    """The scaled states at which the arcs should end."""
    return np.vstack([path.nodes[1:, : path.form.size], final_state / path.form.scale])


def levers(path: Extremal, ends: Array) -> Array:
    """How scaled states move, but for their phase, for each radian that the path is turned."""
    form, angle = path.form, 1e-4
    before, after = (turned(form, x, ends * form.scale).states for x in (-angle, angle))
    return np.asarray((after - before) / (2 * angle * form.scale) * (np.arange(form.size) != form.phase))


def turning_handle(path: Extremal) -> Handle | None:
    """Where to hold the turn of a symmetric path: at its end, if that has a direction.

    Between circles only burns and coasts give the path one, and it is held where it is least round.
    """
    if not is_symmetric(path.form, path):
        return None
    every = levers(path, arc_ends(path, path.final_state))
    lengths = np.linalg.norm(every, axis=1)
    if lengths[-1] > _LEAST_LEVER:
        return Handle(END, every[END])
    arc = int(lengths[:-1].argmax())
    least = max(_LEAST_INNER_LEVER, _RIPPLE / path.span)
    return Handle(arc, every[arc]) if path.form.switches and lengths[arc] > least else None


def pin_of(path: Extremal) -> Handle | None:
    """The handle of a turn that is independent of the arrival."""
    handle = turning_handle(path) if path.form.switches else None
    return None if handle is None or handle.arc == END else handle


def spring_at(path: Extremal, final_state: Array, end: float = 1.0, inner: float = 0.0) -> Spring:
    """Springs at rest on the path's knots and `final_state`, with that many times the usual stiffness.

    The one on the arrival phase is stiff for each radian, since the cost has a dip on every revolution.
    A turn that the end cannot hold is held by a knot.
    """
    form, arcs = path.form, len(path.nodes)
    stiffness = np.append(np.full(arcs - 1, inner), end)[:, None, None] * _usual(path) * np.eye(form.size)
    stiffness[-1, form.phase, form.phase] *= form.scale[form.phase] ** 2
    if pin := pin_of(path):
        stiffness[pin.arc] += end * pin.stiffness(path)
    return Spring(stiffness, arc_ends(path, final_state))
