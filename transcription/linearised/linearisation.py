"""The problem linearised about a flight: what each cell's thrust does to the ends and to each period.

The state-transition matrix T(s) to the end carries every change there: z = T(s) dy(s) moves only where the
control does. The *variables* are the free states at the start, the cells, and the span, in that order. A
scalar among them is the length of a vector that cannot turn, so that the subproblem has one kind of unknown.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremal.models.core.arrays import Array, Indices
from extremal.models.core.controls import Throttled
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.trajectory import REVOLUTION
from extremal.transcription.linearised.ends import Cut, ends_of
from extremal.transcription.linearised.flight import Flight, States
from extremal.transcription.linearised.motion import NODES, WEIGHTS, in_blocks, integrals
from extremal.transcription.linearised.schedule import lengths, rotated
from extremal.transcription.linearised.subproblem import Periods, gram

# A cell in the shadow keeps this share of its effect, so that its thrust is ready when the shadow moves.
_DARK = 1e-10


class Multipliers(NamedTuple):
    """Those of the conditions and then of the `cuts`, and those of all the periods of an allowance."""

    conditions: Array
    periods: Array
    cuts: tuple[Cut, ...] = ()

    def times(self, factor: float) -> "Multipliers":
        return Multipliers(factor * self.conditions, factor * self.periods, self.cuts)

    @property
    def summed(self) -> Array:
        """For each condition, with those of its cuts."""
        count = len(self.conditions) - len(self.cuts)
        return np.asarray(
            np.bincount(
                np.array([*range(count), *(c.condition for c in self.cuts)], int), self.conditions, count
            ),
            float,
        )


def _to_end(steps: Array) -> Array:
    """The product of the matrices from each on, and at last the identity. Blocks keep the loops short."""
    (count, size, _), block = steps.shape, int(np.sqrt(len(steps))) + 1
    products = np.tile(np.eye(size), (block * block, 1, 1))
    products[:count] = steps
    products = products.reshape(block, block, size, size)
    for i in reversed(range(block - 1)):
        products[:, i] = products[:, i + 1] @ products[:, i]
    for i in reversed(range(block - 1)):
        products[i] = products[i + 1, 0] @ products[i]
    return products.reshape(-1, size, size)[: count + 1]


class Linearisation:
    """`states` are the flight's with its defects closed to first order, and `point` is their two ends.

    `node_effects` are those of a thrust in sunlight on the end of its step. `effects` are each variable's on
    z.
    `price` is roughly the cost of a unit of time at full thrust, and `sizes` that of a unit of each variable.
    If it is `striding`, the span changes by whole revolutions, each of which does what the last one did.
    """

    striding = False

    def __init__(self, flight: Flight) -> None:
        self.flight, self.form, self.schedule = flight, flight.motion.form, flight.schedule
        self.ends = ends_of(self.form)
        steps, self.within, self.node_effects, self.light, usage = in_blocks(
            self._integrated, len(flight.widths)
        )
        if not (np.isfinite(steps).all() and np.isfinite(flight.defects).all()):
            raise Failure(Cause.NOT_FINITE, "the equations have no derivatives along the plan")
        self.transitions = _to_end(steps)
        try:
            self.inverses = np.linalg.inv(self.transitions)
        except np.linalg.LinAlgError:
            raise Failure(Cause.NOT_FINITE, "the plan's state-transition matrix is singular") from None
        pushes = np.vstack([self.ends.start_error(flight.states[0]), flight.defects])
        self.closure = self.carried(np.cumsum(np.einsum("kij,kj->ki", self.transitions, pushes), axis=0))
        self.states = flight.states + self.closure
        self.point = self.states[[0, -1]].ravel()
        self.values, self.gradients = self.ends.tangents(self.point)
        self.misses = self.values[self.ends.conditions]
        if not (np.isfinite(self.values).all() and np.isfinite(self.gradients).all()):
            raise Failure(Cause.NOT_FINITE, "the end conditions have no derivatives at the plan's ends")
        self.cost = float(self.values[0])
        self.cells = slice(len(self.ends.free), -1)
        self._firsts = np.searchsorted(flight.knots, self.schedule.breaks[:-1])
        self.measure = flight.widths[:, None] * WEIGHTS * (self.light + _DARK)
        self.clock = np.sum(self.measure * flight.rates[..., self.form.time_index], axis=1)
        self.usage = self.in_cells(np.sum(self.measure * usage, axis=1))

    def _integrated(self, own: slice) -> tuple[Array, ...]:
        """The adjoint equations back through each step, on the step's own nodes, by Picard's iteration."""
        flight, size = self.flight, self.form.size
        slopes, light = flight.motion.slopes(flight.nodes[own], flight.thrust[own])
        back, widths, matrices = (
            WEIGHTS - integrals(NODES),
            flight.widths[own, None, None],
            slopes[..., :size].copy(),
        )
        products = matrices
        for _ in range(2):
            within = (widths * back @ products.reshape(*light.shape, -1)).reshape(matrices.shape) + np.eye(
                size
            )
            products = within @ matrices
        steps = widths * np.tensordot(WEIGHTS, products, (0, 1)) + np.eye(size)
        return steps, within, within @ slopes[..., size:], light, slopes[:, :, self.form.allowed or 0, -1]

    def carried(self, z: Array) -> Array:
        """From z at each knot to the change in the states there."""
        return np.asarray(np.einsum("kij,kj->ki", self.inverses, z))

    @property
    def openness(self) -> float:
        """The most that closing the defects moves a state, relative to its scale or its range."""
        return float(
            np.abs(self.closure / np.maximum(self.form.scale, np.ptp(self.flight.states, axis=0))).max()
        )

    def moved(self, changes: Array | float = 0.0) -> States:
        """An estimate of the states after those `changes` at the knots."""
        flight, total = self.flight, self.closure + changes
        return lambda s: flight.interpolated(s, total)

    def in_cells(self, values: Array) -> Array:
        """Sums over the steps of each cell."""
        return np.add.reduceat(values, self._firsts)

    def over_steps(self, at_nodes: Array, own: slice) -> Array:
        """The integral over those steps, per unit of u, of a matrix that multiplies the thrust."""
        cells, weighted = self.flight.cells[own], at_nodes * self.measure[own, :, None, None]
        turning = np.flatnonzero(self.schedule.turn[cells].any(axis=1))
        angles = self.schedule.angles(self.flight.places[own][turning], cells[turning, None])
        weighted[turning, ..., :3] = weighted[turning, ..., :3] @ rotated(np.eye(3), -angles[:, :, None])
        return np.asarray(weighted.sum(axis=1))

    # The variables.

    def in_strides(self, striding: bool = True) -> "Linearisation":
        if striding == self.striding:
            return self
        other = copy(self)
        other.striding = striding
        for name in ("sizes", "final_rates", "effects", "_metric"):
            vars(other).pop(name, None)
        return other

    @property
    def reaches(self) -> Array:
        """How far each scalar may move to either side: the free states, and then the span."""
        span, smooth = self.schedule.span, self.striding or self.form.fast_angle is None
        return np.append(self.ends.reach[self.ends.free] / 2, span / 8 if smooth else min(0.5, span / 4))

    def _with_scalars(self, cells: Array, scalars: Array) -> Array:
        return np.concatenate([scalars[:-1], cells, scalars[-1:]])

    @cached_property
    def reference(self) -> Array:
        return self._with_scalars(self.schedule.cone, np.tile([0.5, 0, 0, 0.5], (len(self.reaches), 1)))

    @cached_property
    def price(self) -> float:
        control, burning = self.flight.motion.control, self.in_cells(self.clock) @ self.schedule.throttle
        given = control.price if isinstance(control, Throttled) else None
        return given or max(abs(self.cost), 1e-3 * self.form.cost_scale) / float(
            max(burning, self.clock.sum() / 100)
        )

    @cached_property
    def sizes(self) -> Array:
        cells = self.price * self.in_cells(self.clock)
        shares = 2 * self.reaches / np.append(self.form.scale[self.ends.free], self.schedule.span)
        return self._with_scalars(cells, shares * max(abs(self.cost), 1e-3 * cells.sum()))

    @cached_property
    def final_rates(self) -> Array:
        if self.striding:
            before = self.flight.interpolated(self.flight.knots[-1:] - REVOLUTION, self.closure)[0]
            moving = np.arange(self.form.size) != self.form.fast_angle
            return np.asarray((self.states[-1] - before) * moving / REVOLUTION)
        thrust = self.schedule.at(self.flight.knots[-1:])
        return np.asarray(self.flight.motion.rates(self.states[-1:], thrust)[0])

    @cached_property
    def _step_effects(self) -> Array:
        def effects(own: slice) -> tuple[Array]:
            return (self.transitions[1:][own] @ self.over_steps(self.node_effects[own], own),)

        return in_blocks(effects, len(self.clock))[0]

    @cached_property
    def effects(self) -> Array:
        scalars = np.zeros((len(self.reaches), self.form.size, 4))
        scalars[..., 3] = (
            2 * self.reaches[:, None] * np.vstack([self.transitions[0].T[self.ends.free], self.final_rates])
        )
        return self._with_scalars(self.in_cells(self._step_effects), scalars)

    def moves(self, change: Array) -> tuple[Array, Array, float]:
        """What a change of the variables does to the knots' states, to the ends, and to the span."""
        scalars = 2 * self.reaches * np.delete(change[:, 3], self.cells)
        pushes = np.einsum("kij,kj->ki", self._step_effects, change[self.cells][self.flight.cells])
        states = self.carried(
            np.cumsum(np.vstack([self.transitions[0][:, self.ends.free] @ scalars[:-1], pushes]), 0)
        )
        return states, np.append(states[0], states[-1] + self.final_rates * scalars[-1]), float(scalars[-1])

    def of_ends(self, gradients: Array) -> Array:
        """The rows of functions of the ends that have those gradients."""
        size, free = self.form.size, self.ends.free
        rows = np.ascontiguousarray((gradients[:, size:] @ self.effects).swapaxes(0, 1))
        rows[:, : len(free), 3] += gradients[:, free] * 2 * self.reaches[:-1]
        return rows

    # The periods of an allowance.

    def overruns(self, states: Array) -> Array:
        return np.asarray(np.diff(states[self.flight.period_knots, self.form.allowed or 0]))

    @cached_property
    def _period_of(self) -> Indices:
        """Of each variable. The span has the last."""
        cells = np.searchsorted(self.flight.period_knots[1:-1], self._firsts, "right")
        return np.concatenate([np.zeros(self.cells.start, int), cells, cells[-1:]])

    @cached_property
    def periods(self) -> Periods:
        """All of them, with only what a cell's own thrust uses."""
        usage, of = self._with_scalars(self.usage, 0 * self.reaches), self._period_of.copy()
        of[: self.cells.start] = of[-1] = -1
        if self.form.allowed is None:
            return Periods(np.full(len(of), -1), 0 * usage, np.zeros(0))
        periods = Periods(of, usage, self.overruns(self.states))
        return periods._replace(budget=periods.totals(usage * self.reference[:, 3]) - periods.budget)

    def period_adjoints(self, multipliers: Array) -> Array:
        """For each variable, the gradient in z of that sum of the overruns."""
        if self.form.allowed is None:
            return np.zeros((len(self.reference), self.form.size))
        jumps = (
            -np.diff(multipliers, append=0)[:, None]
            * self.inverses[self.flight.period_knots[1:], self.form.allowed]
        )
        return np.asarray(np.cumsum(jumps[::-1], axis=0)[::-1][self._period_of])

    def of_periods(self, multipliers: Array) -> Array:
        """The row of that sum of the overruns."""
        return np.asarray(np.einsum("ki,kij->kj", self.period_adjoints(multipliers), self.effects))

    # The Lagrangian.

    def fitted(self, multipliers: Multipliers | None = None) -> Multipliers:
        """Those of another plan as this one's, or zeros. Only cuts that press, and differ, are kept."""
        count = len(self.flight.period_knots) - 1
        if multipliers is None:
            return Multipliers(np.zeros(len(self.misses)), np.zeros(count))
        periods = multipliers.periods[np.minimum(np.arange(count), len(multipliers.periods) - 1)]
        summed, weights = multipliers.summed, self.weights(multipliers)
        cornered = [
            i
            for i, cone in self.ends.cones.items()
            if 0 < lengths(weights[cone.vector]) < 0.999 * abs(summed[i])
        ]
        own = multipliers.conditions[len(summed) :]
        kept = [j for j, cut in enumerate(multipliers.cuts) if own[j] and cut.condition in cornered]
        summed[cornered] = 0
        return Multipliers(np.append(summed, own[kept]), periods, tuple(multipliers.cuts[j] for j in kept))

    def weights(self, multipliers: Multipliers) -> Array:
        """Of the ends' functions in the Lagrangian."""
        return np.append(1, (multipliers.conditions @ self.ends.rows(multipliers.cuts))[1:])

    def tangents(self, cuts: Sequence[Cut]) -> tuple[Array, Array]:
        """The values and the gradients of the conditions, and then of the cuts."""
        rows = self.ends.rows(cuts)
        return rows @ self.values, rows @ self.gradients

    def lagrangian(self, multipliers: Multipliers) -> float:
        return float(
            self.weights(multipliers) @ self.values + multipliers.periods @ self.overruns(self.states)
        )

    def end_gradient(self, multipliers: Multipliers) -> Array:
        return np.asarray(self.weights(multipliers) @ self.gradients)

    def gradient(self, multipliers: Multipliers) -> Array:
        """The Lagrangian's row."""
        return np.asarray(
            self.of_ends(self.end_gradient(multipliers)[None])[0] + self.of_periods(multipliers.periods)
        )

    def final_costates(self, multipliers: Multipliers) -> Array:
        """At the end of each step."""
        adjoints = (
            self.period_adjoints(multipliers.periods) + self.end_gradient(multipliers)[self.form.size :]
        )
        return -np.asarray(
            np.einsum("ki,kij->kj", adjoints[self.cells][self.flight.cells], self.transitions[1:])
        )

    def costates(self, multipliers: Multipliers) -> Array:
        """At the nodes of each step."""
        return np.asarray(np.einsum("ki,knij->knj", self.final_costates(multipliers), self.within))

    def primer(self, multipliers: Multipliers) -> Array:
        """At the nodes: what the thrust vector and its length add to the Hamiltonian in sunlight."""
        return np.asarray(np.einsum("ki,knij->knj", self.final_costates(multipliers), self.node_effects))

    def metric(self, rows: Array) -> Array:
        """Their Gram matrix G. Removing misses c costs about sqrt(sum(sizes) c . G^-1 c)."""
        return gram(rows, self.sizes)

    @cached_property
    def _metric(self) -> Array:
        return self.metric(self.of_ends(self.gradients[self.ends.conditions]))

    def miss_cost(self, values: Array, overruns: Array, multipliers: Multipliers) -> float:
        """Roughly what it would cost to remove those misses of the conditions, and those overruns."""
        held: NDArray[np.bool_] = ~self.ends.bounded | (multipliers.summed > 0) | (values > 0)
        square = values[held] @ np.linalg.solve(self._metric[np.ix_(held, held)], values[held])
        over = np.where(multipliers.periods > 0, np.abs(overruns), np.maximum(overruns, 0))
        return float(np.sqrt(max(square, 0) * self.sizes.sum()) + self.price * over.sum())

    def infeasibility(self, multipliers: Multipliers) -> float:
        return self.miss_cost(self.misses, self.overruns(self.states), multipliers)
