"""The second variation of the Lagrangian through the states, in the few directions in which it matters.

As an integral operator on the control it has few large eigenvalues. They are found by subspace iteration
(Halko, Martinsson and Tropp, "Finding structure with randomness"), relative to what it costs to leave the
plan in the linearised problem. An eigenvalue below -1 is then a direction of negative curvature.
"""

from typing import NamedTuple

import numpy as np

from extremal.models.core.arrays import Array, Indices
from extremal.transcription.linearised.linearisation import Linearisation, Multipliers
from extremal.transcription.linearised.motion import WEIGHTS, in_blocks
from extremal.transcription.linearised.schedule import lengths

_RANK = 20
# A smaller eigenvalue is left out, and so is a cell that is off with its switching function below this.
_LEAST_EIGENVALUE, _NEAR_SWITCH = 0.05, 0.03


class Curvature(NamedTuple):
    """The second variation is about the sum of sign(eigenvalue) (row . du)^2. The eigenvalues rise."""

    rows: Array
    eigenvalues: Array

    @property
    def convex(self) -> Array:
        return np.asarray(self.rows[self.eigenvalues > 0])

    @property
    def concave(self) -> Array:
        return np.asarray(self.rows[self.eigenvalues < 0])

    def of(self, change: Array) -> float:
        return float(np.sign(self.eigenvalues) @ np.tensordot(self.rows, change, 2) ** 2 / 2)


class _Hessian:
    """Its product with changes of the variables `moving`, indexed by variable, component and change."""

    def __init__(self, linear: Linearisation, multipliers: Multipliers, moving: Indices) -> None:
        flight, size, costates = linear.flight, linear.form.size, linear.costates(multipliers)

        def second_derivatives(steps: slice) -> tuple[Array]:
            second = flight.motion.curvature(flight.nodes[steps], flight.thrust[steps], -costates[steps])
            carry = (linear.inverses[1:][steps] + linear.inverses[:-1][steps]) / 2
            states = flight.widths[steps, None, None] * np.tensordot(WEIGHTS, second[..., :size], (0, 1))
            mixed = linear.over_steps(second[..., size:], steps)
            return (carry.mT @ np.concatenate([states @ carry, mixed], axis=2),)

        own = np.zeros((len(linear.reference), size, size + 4))
        own[linear.cells] = linear.in_cells(in_blocks(second_derivatives, len(costates))[0])
        # Each z stands for half of the cell before it, for half of the next, and for the idle ones between.
        halves, self._mixed = own[moving, :, :size] / 2, own[moving, :, size:]
        self._states = np.add.reduceat(own[..., :size], moving) - halves
        self._states[:-1] += halves[1:]
        self._effects, self._free = linear.effects[moving], linear.ends.free
        self._units = 2 * linear.reaches
        self._ends = linear.ends.hessian(linear.point, linear.weights(multipliers))
        # A longer span adds (dF/dy) (dy + F ds / 2) ds to the end.
        thrust = flight.schedule.at(flight.knots[-1:])
        self._rates = linear.final_rates
        self._onward = (
            -linear.final_costates(multipliers)[-1]
            @ flight.motion.slopes(linear.states[-1:], thrust)[0][0, :, :size]
        ) * (not linear.striding)

    def __call__(self, changes: Array) -> Array:
        size, count = len(self._rates), len(self._free)
        pushes = self._effects @ changes
        z = np.cumsum(pushes, axis=0)
        ends, longer = np.vstack([0 * z[-1], z[-1]]), self._units[-1] * changes[-1, 3]
        ends[self._free] = self._units[:-1, None] * changes[:count, 3]
        at_ends, mixed = self._ends @ ends, self._mixed @ changes
        pulls = self._states @ z + mixed
        pulls[-1] += at_ends[size:] + np.outer(self._onward, longer)
        result = self._effects.mT @ (np.cumsum(pulls[::-1], axis=0)[::-1] - mixed / 2) + self._mixed.mT @ (
            z - pushes / 2
        )
        result[:count, 3] += self._units[:-1, None] * at_ends[self._free]
        result[-1, 3] += self._units[-1] * (self._onward @ (z[-1] - pushes[-1]))
        return np.asarray(result)


def _mobility(linear: Linearisation, gradient: Array, proximal: float) -> tuple[Indices, Array]:
    """The variables that may move, and for each a map from three numbers of unit cost to a change of u."""
    primer, throttle = -gradient / linear.sizes[:, None], linear.reference[:, 3]
    gain = lengths(primer[:, :3])
    along = np.where((throttle > 0)[:, None], linear.reference[:, :3], primer[:, :3])
    along /= np.maximum(lengths(along), 1e-300)[:, None]
    astray = np.abs(gain + primer[:, 3])
    cell = np.zeros(len(gain), bool)
    cell[linear.cells] = True
    lit = linear.sizes > 1e-8 * linear.sizes.mean()
    moving = np.flatnonzero(
        ~cell | (lit & ((throttle > 0) | (gain + primer[:, 3] > -_NEAR_SWITCH - 3 * proximal)))
    )
    opening, turning = (proximal + 2 * astray * cell) ** -0.5, np.sqrt(cell * throttle / (proximal + gain))
    maps = (
        np.concatenate([along[:, :, None] * along[:, None], along[:, None]], axis=1)[moving]
        * opening[moving, None, None]
    )
    maps[:, :3] += (np.eye(3) - along[moving, :, None] * along[moving, None]) * turning[moving, None, None]
    return moving, maps / np.sqrt(linear.sizes[moving, None, None])


def curvature(linear: Linearisation, multipliers: Multipliers, proximal: float) -> Curvature:
    """On the changes that keep the active limits, with that `proximal` penalty on them."""
    moving, maps = _mobility(linear, linear.gradient(multipliers), proximal)
    hessian, periods = _Hessian(linear, multipliers, moving), linear.periods
    of = periods.of[moving]
    groups = np.cumsum(new := np.diff(of, prepend=-2) != 0) - 1
    usage = maps[:, 3] * (periods.usage[moving] * np.append(multipliers.periods > 0, False)[of])[:, None]
    usage /= np.sqrt(np.maximum(np.bincount(groups, lengths(usage) ** 2), 1e-300))[groups, None]

    def within_periods(x: Array) -> Array:
        if not usage.any():
            return x
        used = np.add.reduceat(np.einsum("ki,kir->kr", usage, x), np.flatnonzero(new))
        return np.asarray(x - usage[:, :, None] * used[groups, None])

    active = (linear.ends.signs(multipliers.cuts) == 0) | (multipliers.conditions != 0)
    rows = np.moveaxis(linear.of_ends(linear.tangents(multipliers.cuts)[1][active])[:, moving], 0, -1)
    held = np.linalg.qr(within_periods(maps.mT @ rows).reshape(3 * len(moving), -1))[0]
    x = np.random.default_rng(0).normal(size=(len(moving), 3, min(_RANK, 3 * len(moving) - held.shape[1])))
    for _ in range(3):
        flat = within_periods(x).reshape(3 * len(moving), -1)
        flat -= held @ (held.T @ flat)
        values, vectors = np.linalg.eigh(flat.T @ flat)
        kept = values > 1e-13 * values.max(initial=0)
        basis = (flat @ (vectors[:, kept] / np.sqrt(values[kept]))).reshape(len(moving), 3, -1)
        x = maps.mT @ (products := hessian(maps @ basis))
    values, vectors = np.linalg.eigh(np.tensordot(basis, x, ((0, 1), (0, 1))))
    kept = np.abs(values) > _LEAST_EIGENVALUE
    rows = np.zeros((kept.sum(), *linear.reference.shape))
    rows[:, moving] = np.moveaxis(products @ (vectors[:, kept] / np.sqrt(np.abs(values[kept]))), -1, 0)
    return Curvature(rows, values[kept])
