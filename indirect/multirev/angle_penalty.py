"""Proximal penalties on an angle in which the cost is flat or wavy: the arrival, or a symmetry's rotation."""

from typing import NamedTuple

import numpy as np

from extremal.indirect.bvp.iterate import ArcIterate
from extremal.indirect.pmp.arcs import Arc
from extremal.models.core.arrays import Array
from extremal.models.core.symmetry import is_symmetric, rotated

# The index of the last segment.
END = -1
# An end, and a knot, that a radian's rotation moves by less than this, scaled, cannot hold the rotation.
_LEAST_MOVE, _LEAST_INNER_MOVE = 0.05, 0.01
# Any path is out of round by its short-period terms: up to what it does in this many radians.
_SHORT_PERIOD = 5.0


class HeldAngle(NamedTuple):
    """An angle for a penalty to hold. A radian of it moves the scaled end of `segment` by `direction`."""

    segment: int
    direction: Array

    def stiffness(self, part: ArcIterate) -> Array:
        direction = self.direction
        return np.asarray(
            part.usual_stiffness * np.outer(direction, direction) / (direction @ direction) ** 2
        )


def rotation_rates(arc: Arc, states: Array) -> Array:
    """How scaled states move, but for their fast angle, for each radian that the path is rotated."""
    form, angle = arc.form, 1e-4
    before, after = (rotated(form, x, states * form.scale).states for x in (-angle, angle))
    return np.asarray((after - before) / (2 * angle * form.scale) * (np.arange(form.size) != form.fast_angle))


def held_rotation(part: ArcIterate) -> HeldAngle | None:
    """Where to hold the rotation of a symmetric path: at its end, if that has a direction.

    Between circular orbits only burns and coasts give the path one, and it is held where it is least round.
    """
    arc = part.arc
    if not is_symmetric(arc.form, arc):
        return None
    every = rotation_rates(arc, part.targets())
    lengths = np.linalg.norm(every, axis=1)
    if lengths[-1] > _LEAST_MOVE:
        return HeldAngle(END, every[END])
    segment = int(lengths[:-1].argmax())
    least = max(_LEAST_INNER_MOVE, _SHORT_PERIOD / arc.span)
    return HeldAngle(segment, every[segment]) if arc.form.switches and lengths[segment] > least else None
