"""The convex subproblem, solved by Newton's method on its dual.

Cell k has a vector w with |w| between two bounds, and u = (w, |w|). The problem is to minimise

    price . (u - u0) + sum(weight |w - w0|^2) / 2 + |F (u - u0)|^2 / 2

subject to a few dense rows, values + rows . (u - u0) = 0 or <= 0, and to one limit on the sum of usage |w| in
each period. Given the rows' multipliers, each w follows in closed form from the primer vector, and each
period's multiplier by sorting. An iteration therefore takes time in proportion to the cells.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremal.models.core.arrays import Array, Indices
from extremal.transcription.linearised.schedule import lengths

# The rows give way by this much under a unit multiplier, so that the dual has a maximum where none can hold.
_ELASTICITY = 1e-7
_ITERATIONS = 80


class Periods(NamedTuple):
    """Cell k uses `usage[k]` |w| of the `budget` of the period `of[k]`. They are in order, and -1 is none."""

    of: Indices
    usage: Array
    budget: Array

    def totals(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.of + 1, values, len(self.budget) + 1)[1:], float)


def gram(rows: Array, sizes: Array) -> Array:
    """Of rows indexed by cell and component, with each cell divided by its size. It can be inverted."""
    flat = (rows / np.sqrt(sizes)[:, None]).reshape(len(rows), 4 * len(sizes))
    return np.asarray(flat @ flat.T + np.diag(1e-10 * np.einsum("ij,ij->i", flat, flat) + 1e-200))


def regular(matrix: Array) -> Array:
    """A semidefinite one, raised above its round-off. Several cuts of one cone depend on each other."""
    return np.asarray(matrix + np.diag(1e-13 * np.diag(matrix)))


class Response(NamedTuple):
    """The best `cone` u of each cell for some multipliers, and the periods' own `thresholds`.

    `direction` is along w, even where that is zero. `reach` is |w| before the bounds and the price of |w|.
    """

    cone: Array
    direction: Array
    reach: Array
    thresholds: Array


class Solution(NamedTuple):
    """`misses` are what is left of the dense rows' values."""

    multipliers: Array
    response: Response
    misses: Array


@dataclass(frozen=True, eq=False)
class Subproblem:
    """`rows` is indexed by row, cell and component. The last `soft` rows are F, and have no limit.

    `metric` is the rows' Gram matrix for weights of their natural size. Cells that are `fixed` keep their
    |w|.
    """

    reference: Array
    weight: Array
    price: Array
    rows: Array
    values: Array
    bounded: NDArray[np.bool_]
    metric: Array
    periods: Periods
    soft: int = 0
    fixed: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))

    @cached_property
    def _flat(self) -> Array:
        return self.rows.reshape(len(self.rows), self.reference.size)

    @cached_property
    def _table(self) -> Indices:
        """A row of each period's cells, filled up with -1."""
        cells = np.flatnonzero(self.periods.of >= 0)
        of = self.periods.of[cells]
        columns = np.arange(len(cells)) - np.searchsorted(of, of)
        table = np.full((len(self.periods.budget), columns.max(initial=0) + 1), -1)
        table[of, columns] = cells
        return table

    def _thresholds(self, wanted: Array) -> Array:
        """The least multiplier that keeps each period within budget. Its use is piecewise linear in that."""
        periods = self.periods
        excess = periods.totals(periods.usage * np.clip(wanted, 0, 1)) - periods.budget
        thresholds, over = np.zeros(len(excess)), np.flatnonzero(excess > 0)
        if len(over):
            cells = self._table[over]
            usage, wanted = np.append(periods.usage, 0)[cells], wanted[cells]
            fall = np.maximum(usage / self.weight[cells], 1e-300)
            corners = np.maximum(np.hstack([(wanted - 1) / fall, wanted / fall]), 0) * np.tile(usage > 0, 2)
            order, rows = np.argsort(corners, axis=1), np.arange(len(over))
            corners = np.take_along_axis(corners, order, 1)
            slopes = np.cumsum(np.take_along_axis(np.hstack([usage * fall, -usage * fall]), order, 1), axis=1)
            saved = np.cumsum(slopes[:, :-1] * np.diff(corners), axis=1)
            at = np.minimum(np.sum(saved < excess[over, None], axis=1), saved.shape[1] - 1)
            back = (saved[rows, at] - excess[over]) / np.maximum(slopes[rows, at], 1e-300)
            thresholds[over] = np.clip(corners[rows, at + 1] - back, corners[rows, at], corners[rows, at + 1])
        return thresholds

    def primer(self, multipliers: Array) -> Array:
        """What a unit of each component of u gains."""
        return np.asarray(-self.price - (multipliers @ self._flat).reshape(-1, 4))

    def respond(self, primer: Array) -> Response:
        pull, periods = primer / self.weight[:, None], self.periods
        vector = self.reference[:, :3] + pull[:, :3]
        reach = lengths(vector)
        wanted, thresholds = reach + pull[:, 3], periods.budget
        if len(periods.budget):
            thresholds = self._thresholds(wanted)
            wanted -= np.append(thresholds, 0)[periods.of] * periods.usage / self.weight
        cone = np.empty_like(pull)
        cone[:, 3] = np.clip(wanted, 0, 1)
        if len(self.fixed):
            cone[self.fixed, 3] = self.reference[self.fixed, 3]
        vector[reach == 0, 0] = 1
        vector /= np.where(reach > 0, reach, 1)[:, None]
        cone[:, :3] = vector * cone[:, 3:]
        return Response(cone, vector, reach, thresholds)

    def sensitivity(self, response: Response, rows: Array) -> Array:
        """How those rows move against their multipliers: the dual's curvature."""
        size = response.cone[:, 3]
        on = np.flatnonzero(size > 0)
        own, weight, size = rows[:, on], self.weight[on], size[on]
        along = np.einsum("rki,ki->rk", own[..., :3], response.direction[on])
        turning = np.sqrt(size / np.maximum(response.reach[on], 1e-9) / weight)
        across = (own[..., :3] - along[..., None] * response.direction[on]) * turning[:, None]
        across = across.reshape(len(rows), 3 * len(on))
        inside = (size < 1) & ~(self.fixed[on] if len(self.fixed) else np.False_)
        opening, weight, cells = (along + own[..., 3])[:, inside], weight[inside], on[inside]
        usage = self.periods.usage[cells] * np.append(response.thresholds > 0, False)[self.periods.of[cells]]
        if usage.any():
            # Within a period that is on its limit, one cell opens only as the others close.
            new = np.diff(self.periods.of[cells], prepend=-2) != 0
            shared, total = (
                np.add.reduceat(each * usage / weight, np.flatnonzero(new), axis=-1)
                for each in (opening, usage)
            )
            opening = opening - (shared / np.maximum(total, 1e-300))[:, np.cumsum(new) - 1] * usage
        return np.asarray(across @ across.T + (opening / weight) @ opening.T)

    @cached_property
    def compliance(self) -> Array:
        """The rows' misses for a unit of each multiplier."""
        hard = len(self.rows) - self.soft
        matrix = np.eye(len(self.rows))
        matrix[:hard, :hard] = _ELASTICITY * self.metric[:hard, :hard]
        return matrix

    def value(self, solution: Solution) -> float:
        """Of the Lagrangian, which is a lower bound on the subproblem's whether its rows can hold or not."""
        change, soft = (
            solution.response.cone - self.reference,
            solution.multipliers[len(self.rows) - self.soft :],
        )
        proximal = self.weight @ np.einsum("ki,ki->k", change[:, :3], change[:, :3]) / 2
        return float(
            np.vdot(self.price, change) + proximal + solution.multipliers @ solution.misses - soft @ soft / 2
        )

    def _search(
        self, primer: Array, change: Array, offset: float, bend: float, first: float, most: float
    ) -> tuple[float, Response]:
        """The step along a line at which the dual's slope, at `first` positive, has nearly vanished."""
        low, high, length = (0.0, first), None, min(1.0, most)
        for count in range(40):
            response = self.respond(primer - length * change)
            slope = offset - length * bend + float(np.vdot(change, response.cone - self.reference))
            if (abs(slope) < 0.2 * first and (slope > -0.05 * first or count == 0)) or (
                slope > 0 and length == most
            ):
                break
            low, high = ((length, slope), high) if slope > 0 else (low, (length, slope))
            if high is None:
                length = min(4 * length, most)
            else:
                share = low[1] / (low[1] - high[1])
                length = low[0] + (high[0] - low[0]) * float(
                    np.clip(share, 0.2, 0.8) if count else max(share, 0.02)
                )
        return length, response

    def solve(self, start: Array, centre: Array, tolerance: float) -> Solution:
        """From the multipliers `start`. The rows give way as theirs leave `centre`.

        `tolerance` is for the rows' misses, in the norm of the inverse of the metric.
        """
        multipliers, damping = start.copy(), 1e-4
        response = self.respond(primer := self.primer(multipliers))
        for count in range(_ITERATIONS + 1):
            misses = self.values + self._flat @ (response.cone - self.reference).ravel()
            slope = misses - self.compliance @ (multipliers - centre)
            free = ~self.bounded | (multipliers > 0) | (slope > 0)
            inverse = np.linalg.solve(self.metric[np.ix_(free, free)], slope[free])
            if count == _ITERATIONS or not slope[free] @ inverse > tolerance**2:
                break
            matrix = regular(self.sensitivity(response, self.rows) + self.compliance + damping * self.metric)
            while True:
                step = np.zeros(len(slope))
                step[free] = np.linalg.solve(matrix[np.ix_(free, free)], slope[free])
                if not (stuck := self.bounded & (multipliers <= 0) & (step < 0)).any():
                    break
                free &= ~stuck
            falling = self.bounded & (step < 0)
            limits = np.where(falling, multipliers / np.where(falling, -step, 1), np.inf)
            change, gain = (step @ self._flat).reshape(-1, 4), float(step @ slope)
            if not gain > 0:
                break
            offset = float(step @ (self.values - self.compliance @ (multipliers - centre)))
            length, response = self._search(
                primer, change, offset, float(step @ self.compliance @ step), gain, limits.min(initial=np.inf)
            )
            multipliers, primer = (
                np.where(limits <= length, 0, multipliers + length * step),
                primer - length * change,
            )
            damping = float(np.clip(damping / 4 / min(max(length, 0.02), 4), 1e-12, 1e3))
        return Solution(multipliers, response, misses)
