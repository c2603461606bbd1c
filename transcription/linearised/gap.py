"""The duality gap of the problem linearised about a plan, over all thrusts and not only those of its mesh.

For any multipliers of the right signs, the Lagrangian's least value is a lower bound. It falls short of the
plan's own by the integral of max(H) - H, by what the free start and the span could gain within their reach,
and by the slack of the limits times their multipliers.
"""

from dataclasses import replace

import numpy as np

from extremal.models.core.arrays import Array
from extremal.transcription.linearised.linearisation import Linearisation, Multipliers
from extremal.transcription.linearised.motion import WEIGHTS, interpolation
from extremal.transcription.linearised.schedule import Schedule, lengths, rotated

# The share of its cost that a near minimum may waste.
GAP_LIMIT = 1e-4
# The trapezoidal rule on these places overrates a corner at a switch, and misses no peak that matters.
_PLACES = np.linspace(0, 1, 25)


class Gap:
    """All in units of the cost."""

    def __init__(self, linear: Linearisation, multipliers: Multipliers) -> None:
        self._linear, self._multipliers, self._primer = linear, multipliers, linear.primer(multipliers)
        self._gradient = linear.gradient(multipliers)
        switching = lengths(self._primer[..., :3]) + self._primer[..., 3]
        near = np.flatnonzero(switching.max(axis=1) + np.ptp(switching, axis=1) > 0)
        fine = interpolation(_PLACES) @ self._primer[near]
        gains = np.maximum(lengths(fine[..., :3]) + fine[..., 3], 0)
        # Where the engine should run throughout, the nodes' own rule is the more exact.
        best = np.sum(linear.measure * np.maximum(switching, 0), axis=1)
        cornered = gains.min(axis=1) == 0
        best[near[cornered]] = np.trapezoid(gains[cornered], _PLACES) * linear.measure[near[cornered]].sum(
            axis=1
        )
        self._best = linear.in_cells(best)

    @property
    def total(self) -> float:
        linear, gradient = self._linear, self._gradient
        thrust = self._best.sum() + np.vdot(gradient[linear.cells], linear.schedule.cone)
        scalars = np.abs(np.delete(gradient[:, 3], linear.cells)).sum() / 2
        return float(thrust + scalars + linear.cost - linear.lagrangian(self._multipliers))

    def _of_mesh(self, primer: Array) -> Array:
        return np.asarray(self._best - np.maximum(lengths(primer[:, :3]) + primer[:, 3], 0))

    @property
    def of_mesh(self) -> float:
        """The part that no thrust on these cells could close."""
        return float(self._of_mesh(-self._gradient[self._linear.cells]).sum())

    def turned(self) -> tuple[Schedule, Array]:
        """The schedule with its directions turning as the primer does, and each cell's gap then."""
        linear, schedule, flight = self._linear, self._linear.schedule, self._linear.flight
        vector, offsets = self._primer[..., :3], flight.places - schedule.middles[flight.cells, None]
        weights = flight.widths[:, None] * WEIGHTS

        def summed(values: Array, by: Array) -> Array:
            return linear.in_cells(np.einsum("kn,kn...->k...", by, values))

        mean = summed(vector, weights) / np.diff(schedule.breaks)[:, None]
        slope = summed(vector, weights * offsets) * (12 / np.diff(schedule.breaks) ** 3)[:, None]
        turn = np.cross(mean, slope) / np.maximum(lengths(mean), 1e-150)[:, None] ** 2
        # Only a cell that may burn needs it, and one in which the primer swings round is better split.
        turn *= (
            ((self._best > 0) | (schedule.throttle > 0)) & (lengths(turn) * np.diff(schedule.breaks) < 1)
        )[:, None]
        primer = self._primer.copy()
        primer[..., :3] = rotated(vector, -turn[flight.cells, None] * offsets[..., None])
        return replace(schedule, turn=turn), self._of_mesh(summed(primer, linear.measure))
