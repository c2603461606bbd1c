"""Rotating a path about a start that has no preferred direction, such as a circular orbit.

The rotated path solves the same equations from another starting angle, so the cost is almost flat that way.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.trajectory import REVOLUTION, Trajectory, around_revolution

_TEST_ANGLE, _TEST_ANGLES = 1.0, 32
# A path is symmetric if rotating it changes its ends and its scaled equations by less than this. The rotated
# path is only ever a first estimate, so near enough will do.
_ASYMMETRY = 0.02


class Rotated(NamedTuple):
    """Rotated states and costates, and the Jacobian of each such pair in the pair that it came from."""

    states: Array
    costates: Array
    jacobians: Array


@lru_cache(maxsize=8)
def _rotation(form: MayerPhase) -> ca.Function:
    """The phase's rotation, with the costates carried along so that it is a canonical transformation."""
    assert form.phase.rotation is not None
    angle = ca.SX.sym("angle")
    there, back = (column(form.phase.rotation(x), form.y[len(form.phase.states) :]) for x in (angle, -angle))
    costate = ca.substitute(ca.jacobian(back, form.y), form.y, there).T @ form.costate
    jacobian = ca.jacobian(column(there, costate), column(form.y, form.costate))
    return compiled("rotation", [form.y, form.costate, angle], [there, costate, jacobian])


def rotated(form: MayerPhase, angle: float, states: Array, costates: Array | None = None) -> Rotated:
    """Extended states of any shape, rotated through `angle`. The fast angle's own advance is left out."""
    rows = states.reshape(-1, form.size)
    given = np.zeros_like(rows) if costates is None else costates.reshape(rows.shape)
    there, carried, jacobians = evaluate(_rotation(form), rows, given, [angle])
    jacobians = jacobians.reshape(*states.shape[:-1], 2 * form.size, -1)
    return Rotated(there.reshape(states.shape), carried.reshape(states.shape), jacobians)


def is_symmetric(form: MayerPhase, path: Trajectory) -> bool:
    """Whether `path`, rotated, still obeys the equations and meets the end conditions.

    A force such as oblateness need only do so on average over a revolution.
    """
    if form.phase.rotation is None or form.fast_angle is None or form.rendezvous:
        return False
    states, _, controls = path.coarse_samples()
    angles = np.arange(_TEST_ANGLES) * (REVOLUTION / _TEST_ANGLES)
    states, controls = (
        around_revolution(states, form.fast_angle, angles),
        np.repeat(controls, _TEST_ANGLES, axis=0),
    )
    moved, _, jacobians = rotated(form, _TEST_ANGLE, states)
    moved[:, form.fast_angle] += _TEST_ANGLE

    def asymmetry(controls: Array) -> Array:
        before, after = (evaluate(form.motion, rows, controls, form.values())[0] for rows in (states, moved))
        expected = np.einsum("nij,nj->ni", jacobians[:, : form.size, : form.size], before)
        return np.reshape((after - expected) * path.span / form.scale, (-1, _TEST_ANGLES, form.size))

    coasting = asymmetry(0 * controls)
    along = np.abs(asymmetry(controls) - coasting).max(axis=1) + np.abs(coasting.mean(axis=1))
    conditions = form.measure(column(*form.mean_end.equalities), np.array([states[-1], moved[-1]]))
    return bool(max(along.mean(axis=0).max(), np.ptp(conditions, axis=0).max(initial=0)) < _ASYMMETRY)
