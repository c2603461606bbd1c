"""An orbit-averaged path, and the short-period terms that turn its mean values into osculating ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.trajectory import REVOLUTION, Samples, around_revolution, cost_of
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Collocated

# Rows of an averaged path worked out at a time, to bound the memory that their harmonics take.
_ROWS_AT_A_TIME = 2000


def longitudes(count: int) -> Array:
    """The equally spaced values of the fast angle over which an averaged transcription takes its means."""
    return (np.arange(count) + 0.5) * (REVOLUTION / count)


def harmonics(fast_angles: Array, count: int) -> Array:
    """cos(k angle) and then sin(k angle), for k from 1 to `count`, along the last axis."""
    angles = fast_angles[..., None] * np.arange(1, count + 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


@dataclass(frozen=True, eq=False)
class Averaged(Collocated):
    """A mean path. Sampling it adds the first-order short-period terms, and so gives osculating values.

    A node has a copy of the control for each of `angles`. `arrival` is the fast angle at which the end
    conditions were imposed. Outside its `steady` part the path is not averaged, and the copies are all alike.
    """

    arrival: float = 0.0
    steady: tuple[float, float] = (0.0, 1.0)

    @cached_property
    def averaged(self) -> NDArray[np.bool_]:
        """Which intervals are."""
        middles = self.mesh.spread(np.array([0.5]))
        return (middles > self.steady[0]) & (middles < self.steady[1])

    @property
    def mean_part(self) -> "Averaged":
        if (own := self.averaged).all():
            return self
        breaks = self.mesh.breaks[np.append(own, False) | np.append(False, own)]
        mesh = Mesh((breaks - breaks[0]) / np.ptp(breaks), self.mesh.degree)
        arrays = self.states[own], self.costates[own], self.controls[own]
        return Averaged(
            self.form, mesh, self.span * np.ptp(breaks), *arrays, self.smoothing, arrival=self.arrival
        )

    def _copies(self, states: Array) -> Array:
        """Of rows of states at the same places in every interval."""
        own = np.repeat(self.averaged, len(states) // len(self.mesh) * len(self.angles))[:, None]
        rows = around_revolution(states, self.fast_angle, self.angles)
        return np.where(own, rows, np.repeat(states, len(self.angles), axis=0))

    @property
    def cost(self) -> float:
        return cost_of(self.form.problem, self)

    @property
    def fast_angle(self) -> int:
        assert self.form.fast_angle is not None
        return self.form.fast_angle

    @property
    def angles(self) -> Array:
        return longitudes(self.controls.shape[2])

    def rates(self, states: Array, controls: Array) -> Array:
        rows = self._copies(states)
        rates = evaluate(
            self.form.averaged_motion, rows, controls.reshape(len(rows), -1), self.form.values(self.smoothing)
        )[0]
        rates = rates.reshape(len(states), -1, self.form.size).mean(axis=1)
        if (full := np.repeat(~self.averaged, len(states) // len(self.mesh))).any():
            rates[full] = super().rates(states[full], controls[full])
        return np.asarray(rates)

    def at_nodes(self) -> Samples:
        states, costates, controls = super().at_nodes()
        return Samples(self._copies(states), np.repeat(costates, len(self.angles), axis=0), controls)

    def breaks(self) -> Array:
        return np.asarray(self.mesh.breaks[:-1][~self.averaged][::2] * self.span)

    @cached_property
    def short_period(self) -> Array:
        """Coefficients of `harmonics` in the short-period terms w of state and costate, at each node.

        dw/dangle is the rate less its mean over the revolution, and w has mean zero.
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

    def short_period_at(self, fractions: Array) -> Array:
        return self.mesh.interpolate(self.short_period, fractions)

    def sample(self, s: Array) -> Samples:
        parts = [self._sample(part / self.span) for part in np.array_split(s, 1 + len(s) // _ROWS_AT_A_TIME)]
        return Samples(*(np.concatenate(values) for values in zip(*parts, strict=True)))

    def _sample(self, fractions: Array) -> Samples:
        both = self.mesh.interpolate(np.concatenate([self.states, self.costates], axis=2), fractions)
        where = both[:, self.fast_angle].copy()
        both += np.einsum(
            "ik,ikz->iz", harmonics(where, self.short_period.shape[2] // 2), self.short_period_at(fractions)
        )
        size = self.form.size
        return Samples(both[:, :size], both[:, size:], self.steering_at(fractions, where[:, None])[:, 0])

    def steering_at(self, fractions: Array, where: Array) -> Array:
        """Controls at several fast angles for each point, linear between the longitudes."""
        controls = self.steering(fractions)
        count = controls.shape[1]
        whole, share = np.divmod(where * (count / REVOLUTION) - 0.5, 1)
        rows, left = np.arange(len(fractions))[:, None], whole.astype(int)
        mixed = (1 - share[..., None]) * controls[rows, left % count]
        return self.form.project(mixed + share[..., None] * controls[rows, (left + 1) % count])

    def around(self, s: Array, fast_angle: int, angles: Array) -> tuple[Array, Array]:
        fractions = s / self.span
        controls = self.steering_at(fractions, np.tile(angles, (len(s), 1)))
        return self.mesh.interpolate(self.states, fractions), controls

    def sampling_error(self) -> float:
        """The cost of one revolution, of the short-period terms, and of using only half of the longitudes."""
        form = self.form
        terms = evaluate(form.adjoint, *self.at_nodes(), form.values(self.smoothing))[0]
        terms = terms.reshape(-1, len(self.angles))
        halving = abs(terms[:, ::2].mean() - terms.mean()) * self.span
        amplitudes = np.abs(self.short_period[..., : form.size]).sum(axis=2) * np.abs(self.costates[:, 1:])
        return float(abs(self.cost) * REVOLUTION / self.span + amplitudes.sum(axis=2).max() + halving)
