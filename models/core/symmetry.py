"""Turning a path about a start that has no preferred direction, such as a circular orbit.

The turned path solves the same equations from another starting phase, so the cost is almost flat that way.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import Form
from extremal.models.core.trajectory import TURN, Trajectory, ring

_TEST_ANGLE, _TEST_PHASES = 1.0, 32
# A path is symmetric if turning it upsets its ends and its scaled equations by less than this. The turned
# path is only ever a first estimate, so near enough will do.
_UPSET = 0.02


class Turned(NamedTuple):
    """Turned states and costates, and the Jacobian of each such pair in the pair that it came from."""

    states: Array
    costates: Array
    jacobians: Array


@lru_cache(maxsize=8)
def _turn(form: Form) -> ca.Function:
    """The statement's turn, with the costates carried along so that it is a canonical transformation."""
    assert form.statement.turn is not None
    angle = ca.SX.sym("angle")
    there, back = (
        column(form.statement.turn(x), form.y[len(form.statement.states) :]) for x in (angle, -angle)
    )
    costate = ca.substitute(ca.jacobian(back, form.y), form.y, there).T @ form.costate
    jacobian = ca.jacobian(column(there, costate), column(form.y, form.costate))
    return compiled("turn", [form.y, form.costate, angle], [there, costate, jacobian])


def turned(form: Form, angle: float, states: Array, costates: Array | None = None) -> Turned:
    """Extended states of any shape, turned through `angle`. The phase's own advance is left out."""
    rows = states.reshape(-1, form.size)
    prices = np.zeros_like(rows) if costates is None else costates.reshape(rows.shape)
    there, carried, jacobians = evaluate(_turn(form), rows, prices, [angle])
    jacobians = jacobians.reshape(*states.shape[:-1], 2 * form.size, -1)
    return Turned(there.reshape(states.shape), carried.reshape(states.shape), jacobians)


def is_symmetric(form: Form, path: Trajectory) -> bool:
    """Whether `path`, turned, still obeys the equations and meets the end conditions.

    A force such as oblateness need only do so on average over a revolution.
    """
    if form.statement.turn is None or form.phase is None or form.placed:
        return False
    states, _, controls = path.glimpse()
    phases = np.arange(_TEST_PHASES) * (TURN / _TEST_PHASES)
    states, controls = ring(states, form.phase, phases), np.repeat(controls, _TEST_PHASES, axis=0)
    moved, _, jacobians = turned(form, _TEST_ANGLE, states)
    moved[:, form.phase] += _TEST_ANGLE

    def upset(controls: Array) -> Array:
        before, after = (evaluate(form.motion, rows, controls, form.values())[0] for rows in (states, moved))
        expected = np.einsum("nij,nj->ni", jacobians[:, : form.size, : form.size], before)
        return np.reshape((after - expected) * path.span / form.scale, (-1, _TEST_PHASES, form.size))

    coasting = upset(0 * controls)
    along = np.abs(upset(controls) - coasting).max(axis=1) + np.abs(coasting.mean(axis=1))
    conditions = form.measure(column(*form.end.equal), np.array([states[-1], moved[-1]]))
    return bool(max(along.mean(axis=0).max(), np.ptp(conditions, axis=0).max(initial=0)) < _UPSET)
