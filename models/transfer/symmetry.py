"""The symmetry of an averaged transfer from a circular orbit: it can be turned about that orbit's normal."""

from dataclasses import dataclass

import numpy as np

from extremal.models.arrays import Array, column
from extremal.models.form import Form
from extremal.models.trajectory import Samples, Trajectory
from extremal.models.transfer.request import Request
from extremal.models.transfer.route import turned

# An eccentricity, an inclination or a miss below this is zero.
_ZERO = 1e-6


@dataclass(frozen=True, eq=False)
class _Turned(Trajectory):
    """A mean path with its apse line turned by `angle`, and its node too if `whole`."""

    path: Trajectory
    angle: float
    whole: bool

    @property
    def span(self) -> float:
        return self.path.span

    def states(self, states: Array) -> Array:
        return turned(states, np.array(self.angle), np.array(self.angle * self.whole))

    def sample(self, s: Array) -> Samples:
        states, controls = self.around(s, 5, np.zeros(1))
        return Samples(states, np.zeros_like(states), controls[:, 0])

    def around(self, s: Array, phase: int, angles: Array) -> tuple[Array, Array]:
        states, controls = self.path.around(s, phase, angles - self.angle)
        return self.states(states), controls


def turn(request: Request, form: Form, path: Trajectory, angle: float) -> Trajectory | None:
    """The mean `path` turned by `angle`, or None if the start, the forces or the target forbid that."""
    equatorial = bool(np.hypot(*request.start[3:5]) < _ZERO)
    axial = not request.zonal_degree or (equatorial and abs(request.axes[2, 2]) == 1)
    if np.hypot(*request.start[1:3]) > _ZERO or request.eclipse or request.tide or not axial or form.placed:
        return None
    moved = _Turned(path, angle, whole=equatorial)
    states = moved.sample(np.linspace(0, path.span, 9)).states
    flat = equatorial or np.ptp(states[:, 3:5], axis=0).max() < 1e3 * _ZERO
    return moved if flat and np.abs(form.measure(column(*form.end.equal), states[-1])).max() < _ZERO else None
