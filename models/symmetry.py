"""Turning a path about a start that has no preferred direction, such as a circular orbit.

The turned path solves the same equations from another starting phase, so the cost is almost flat that way.
"""

import numpy as np

from extremal.models.arrays import Array, column, evaluate
from extremal.models.form import Form
from extremal.models.trajectory import TURN, Trajectory, ring

_TEST_ANGLE, _TEST_POINTS, _TEST_PHASES = 1.0, 9, 32
# A path is symmetric if turning it upsets its ends and its scaled equations by less than this. The turned
# path is only ever a first estimate, so near enough will do.
_UPSET = 0.02


def rotation(form: Form, angle: float) -> Array:
    """The statement's rotation, for the whole extended state. The phase's own advance is not in it."""
    assert form.statement.turn is not None
    matrix, count = np.eye(form.size), len(form.statement.states)
    matrix[:count, :count] = form.statement.turn(angle)
    return matrix


def is_symmetric(form: Form, path: Trajectory) -> bool:
    """Whether `path`, turned, still obeys the equations and meets the end conditions.

    A force such as oblateness need only do so on average over a revolution.
    """
    if form.statement.turn is None or form.phase is None or form.placed:
        return False
    states, _, controls = path.sample(np.linspace(0, path.span, _TEST_POINTS))
    phases = np.arange(_TEST_PHASES) * (TURN / _TEST_PHASES)
    states, controls = ring(states, form.phase, phases), np.repeat(controls, _TEST_PHASES, axis=0)
    matrix = rotation(form, _TEST_ANGLE)
    moved = states @ matrix.T + _TEST_ANGLE * (np.arange(form.size) == form.phase)

    def upset(controls: Array) -> Array:
        before, after = (evaluate(form.motion, rows, controls, form.values())[0] for rows in (states, moved))
        return np.reshape(
            (after - before @ matrix.T) * path.span / form.scale, (_TEST_POINTS, _TEST_PHASES, -1)
        )

    coasting = upset(0 * controls)
    along = np.abs(upset(controls) - coasting).max(axis=1) + np.abs(coasting.mean(axis=1))
    conditions = form.measure(column(*form.end.equal), np.array([states[-1], moved[-1]]))
    return bool(max(along.mean(axis=0).max(), np.ptp(conditions, axis=0).max(initial=0)) < _UPSET)
