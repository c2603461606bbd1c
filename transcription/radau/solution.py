"""What collocation gives: a piecewise-polynomial path, or a mean path with the ripple of each revolution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.mayer import Form, Smoothing
from extremal.models.core.trajectory import TURN, Samples, Trajectory, ring
from extremal.transcription.radau.mesh import Mesh

# Rows of an averaged path worked out at a time, to bound the memory that their harmonics take.
_ROWS_AT_A_TIME = 2000


def longitudes(count: int) -> Array:
    """The equally spaced phases over which an averaged transcription takes its means."""
    return (np.arange(count) + 0.5) * (TURN / count)


def harmonics(phases: Array, count: int) -> Array:
    """cos(k phase) and then sin(k phase), for k from 1 to `count`, along the last axis."""
    angles = phases[..., None] * np.arange(1, count + 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


@dataclass(frozen=True, eq=False)
class Collocated(Trajectory):
    """A solution on a mesh.

    `states` and `costates` are indexed by interval, point and component; `controls` by interval, node,
    longitude and component, with one longitude unless the path is averaged. `pressure` is the share of the
    cost that the path limits account for: zero unless one of them binds. `rounding` is the share of full
    thrust that came free of cost in the NLP.
    """

    form: Form
    mesh: Mesh
    length: float
    states: Array
    costates: Array
    controls: Array
    smoothing: Smoothing
    pressure: float = 0.0
    rounding: float = 0.0

    @property
    def span(self) -> float:
        return self.length

    @property
    def smoothed(self) -> Smoothing:
        return self.smoothing

    @cached_property
    def cost(self) -> float:
        return self.form.cost_at(self.ends().states[1])

    def steering(self, fractions: Array) -> Array:
        """Admissible controls, indexed by point, longitude and component."""
        return self.form.project(self.mesh.interpolate(self.controls, fractions))

    def sample(self, s: Array) -> Samples:
        fractions = s / self.span
        states, costates = (
            self.mesh.interpolate(values, fractions) for values in (self.states, self.costates)
        )
        return Samples(states, costates, self.steering(fractions)[:, 0])

    def at_nodes(self) -> Samples:
        """The points at which the discrete conditions of optimality hold, with the controls as solved."""
        states, costates = (
            values[:, 1:].reshape(-1, self.form.size) for values in (self.states, self.costates)
        )
        return Samples(
            states, costates, self.controls.reshape(len(states) * self.controls.shape[2], self.form.u.numel())
        )

    def rates(self, states: Array, controls: Array) -> Array:
        """The rates that the transcription collocates, for controls as `steering` gives them."""
        return evaluate(self.form.motion, states, controls[:, 0], self.form.values(self.smoothing))[0]


@dataclass(frozen=True, eq=False)
class Averaged(Collocated):
    """A mean path. Sampling it adds the first-order short-period terms, and so gives osculating values."""

    @property
    def phase(self) -> int:
        assert self.form.phase is not None
        return self.form.phase

    @property
    def angles(self) -> Array:
        return longitudes(self.controls.shape[2])

    def rates(self, states: Array, controls: Array) -> Array:
        rows = ring(states, self.phase, self.angles)
        rates = super().rates(rows, controls.reshape(len(rows), 1, -1))
        return np.asarray(rates.reshape(len(states), -1, self.form.size).mean(axis=1))

    def at_nodes(self) -> Samples:
        states, costates, controls = super().at_nodes()
        return Samples(
            ring(states, self.phase, self.angles), np.repeat(costates, len(self.angles), axis=0), controls
        )

    @cached_property
    def ripple(self) -> Array:
        """Coefficients of `harmonics` in the short-period terms w of state and costate, at each node.

        dw/dphase is the rate less its mean over the revolution, and w has mean zero.
        """
        form, angles = self.form, self.angles
        nodes, values = self.at_nodes(), form.values(self.smoothing)
        pulls = evaluate(form.adjoint, *nodes, values)[1]
        rates = np.hstack([evaluate(form.motion, nodes.states, nodes.controls, values)[0], pulls])
        rates = rates.reshape(len(self.mesh), self.mesh.degree, len(angles), -1)
        count = (len(angles) - 1) // 2
        fitted = np.einsum("jk,injz->inkz", harmonics(angles, count), rates) * (2 / len(angles))
        integrated = np.concatenate([-fitted[:, :, count:], fitted[:, :, :count]], axis=2)
        return np.asarray(integrated / np.tile(np.arange(1, count + 1), 2)[:, None])

    def ripple_at(self, fractions: Array) -> Array:
        return self.mesh.interpolate(self.ripple, fractions)

    def sample(self, s: Array) -> Samples:
        parts = [self._sample(part / self.span) for part in np.array_split(s, 1 + len(s) // _ROWS_AT_A_TIME)]
        return Samples(*(np.concatenate(values) for values in zip(*parts, strict=True)))

    def _sample(self, fractions: Array) -> Samples:
        both = self.mesh.interpolate(np.concatenate([self.states, self.costates], axis=2), fractions)
        phases = both[:, self.phase].copy()
        both += np.einsum(
            "ik,ikz->iz", harmonics(phases, self.ripple.shape[2] // 2), self.ripple_at(fractions)
        )
        size = self.form.size
        return Samples(both[:, :size], both[:, size:], self.steering_at(fractions, phases[:, None])[:, 0])

    def steering_at(self, fractions: Array, phases: Array) -> Array:
        """Controls at several phases for each point, linear between the longitudes."""
        controls = self.steering(fractions)
        count = controls.shape[1]
        below, share = np.divmod(phases * (count / TURN) - 0.5, 1)
        rows, left = np.arange(len(fractions))[:, None], below.astype(int)
        mixed = (1 - share[..., None]) * controls[rows, left % count]
        return self.form.project(mixed + share[..., None] * controls[rows, (left + 1) % count])

    def around(self, s: Array, phase: int, angles: Array) -> tuple[Array, Array]:
        fractions = s / self.span
        controls = self.steering_at(fractions, np.tile(angles, (len(s), 1)))
        return self.mesh.interpolate(self.states, fractions), controls
