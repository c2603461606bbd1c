"""Turning a path about a start that has no preferred direction, such as a circular orbit.

The turned path solves the same equations from another starting phase, so the cost is almost flat that way.
"""

from dataclasses import dataclass

import numpy as np

from extremal.models.arrays import Array, column, evaluate
from extremal.models.form import Form
from extremal.models.trajectory import Samples, Trajectory

_TEST_ANGLE, _TEST_POINTS = 1.0, 9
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
    """Whether `path`, turned, still obeys the equations and meets the end conditions."""
    if form.statement.turn is None or form.placed:
        return False
    states, _, controls = path.sample(np.linspace(0, path.span, _TEST_POINTS))
    matrix = rotation(form, _TEST_ANGLE)
    moved = states @ matrix.T + _TEST_ANGLE * (np.arange(form.size) == form.phase)
    before, after = (evaluate(form.motion, rows, controls, form.values())[0] for rows in (states, moved))
    conditions = form.measure(column(*form.end.equal), np.array([states[-1], moved[-1]]))
    upset = (after - before @ matrix.T) * path.span / form.scale
    return bool(max(np.abs(upset).max(), np.ptp(conditions, axis=0).max(initial=0)) < _UPSET)


@dataclass(frozen=True, eq=False)
class Turned(Trajectory):
    """A mean path turned through `angle`, as a guess for averaged collocation."""

    form: Form
    path: Trajectory
    angle: float

    @property
    def span(self) -> float:
        return self.path.span

    def sample(self, s: Array) -> Samples:
        assert self.form.phase is not None
        states, controls = self.around(s, self.form.phase, np.zeros(1))
        return Samples(states, np.zeros_like(states), controls[:, 0])

    def around(self, s: Array, phase: int, angles: Array) -> tuple[Array, Array]:
        states, controls = self.path.around(s, phase, angles - self.angle)
        return states @ rotation(self.form, self.angle).T, controls
