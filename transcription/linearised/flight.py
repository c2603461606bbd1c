"""A schedule flown step by step, each from a state of its own, with a knot on every edge of a shadow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from extremal.models.core.arrays import Array, Indices
from extremal.transcription.linearised.motion import NODES, WEIGHTS, Motion, integrals
from extremal.transcription.linearised.schedule import Schedule

# An estimate of the states at any values of s.
States = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Flight:
    """`knots` hold the schedule's breaks and the zeros of the events. An allowance's state never restarts."""

    motion: Motion
    schedule: Schedule
    knots: Array
    states: Array

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.knots)

    @cached_property
    def cells(self) -> Indices:
        """That of each step."""
        return self.schedule.cell_of(self.knots[:-1])

    @cached_property
    def places(self) -> Array:
        """Of the nodes of each step."""
        return np.asarray(self.knots[:-1, None] + self.widths[:, None] * NODES)

    @cached_property
    def thrust(self) -> Array:
        return self.schedule.at(self.places, self.cells[:, None])

    @cached_property
    def rates(self) -> Array:
        return self.motion.step(self.states[:-1], self.widths, self.thrust)

    @cached_property
    def nodes(self) -> Array:
        return np.asarray(
            self.states[:-1, None] + self.widths[:, None, None] * (integrals(NODES) @ self.rates)
        )

    @cached_property
    def defects(self) -> Array:
        """How far each step ends from the start of the next."""
        return np.asarray(self.widths[:, None] * (WEIGHTS @ self.rates) - np.diff(self.states, axis=0))

    @cached_property
    def period_knots(self) -> Indices:
        """Where each period of an allowance starts, and the last ends."""
        if (allowance := self.motion.form.phase.allowance) is None:
            return np.zeros(1, int)
        starts = allowance.period * np.arange(np.ceil(self.schedule.span / allowance.period - 1e-9))
        return np.append(np.searchsorted(self.knots, starts * (1 - 1e-14)), len(self.widths))

    def step_of(self, s: Array) -> Indices:
        return np.clip(np.searchsorted(self.knots, s, "right") - 1, 0, len(self.widths) - 1)

    def interpolated(self, s: Array, changes: Array | None = None) -> Array:
        """By the steps' polynomials, and past the end by the last rates. `changes` move the knots."""
        steps = self.step_of(s)
        x = (s - self.knots[steps]) / self.widths[steps]
        within = np.minimum(x, 1)
        shares = integrals(within) - within[:, None] * WEIGHTS
        shares[:, -1] += x - within
        states = self.states if changes is None else self.states + changes
        chords = states[steps] + within[:, None] * (states[steps + 1] - states[steps])
        return np.asarray(
            chords + np.einsum("ij,ijk->ik", shares * self.widths[steps, None], self.rates[steps])
        )

    def integrated(self, s: Array) -> Array:
        """As accurately as the knots' own states."""
        steps = self.step_of(s)
        widths = s - self.knots[steps]
        thrust = self.schedule.at(self.knots[steps, None] + widths[:, None] * NODES, self.cells[steps, None])
        rates = self.motion.step(self.states[steps], widths, thrust, self.rates[steps])
        return np.asarray(self.states[steps] + widths[:, None] * (WEIGHTS @ rates))

    def errors(self) -> Array:
        """Of each step's end, from two steps of half the length."""
        middles = self.knots[:-1] + self.widths / 2
        thrust = self.schedule.at(middles[:, None] + self.widths[:, None] / 2 * NODES, self.cells[:, None])
        rates = self.motion.step(halfway := self.integrated(middles), self.widths / 2, thrust, self.rates)
        whole = self.widths[:, None] * (WEIGHTS @ self.rates)
        return np.abs(halfway - self.states[:-1] + self.widths[:, None] / 2 * (WEIGHTS @ rates) - whole)


def _extremes(function: Callable[[Array, Indices], Array], s: Array, values: Array) -> Array:
    """Where an event turns back near zero, by parabolas through ever closer points."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    turning = (here - before) * (after - here) < 0
    near = np.abs(here) < np.maximum(np.abs(here - before), np.abs(after - here))
    rows, which = np.nonzero(turning & near)
    places, reach = s[rows + 1], (s[rows + 2] - s[rows]) / 2
    for _ in range(3 if len(rows) else 0):
        left, middle, right = (function(np.clip(places + k * reach, 0, s[-1]), which) for k in (-1, 0, 1))
        shift = np.nan_to_num((left - right) / (2 * (left - 2 * middle + right)))
        places, reach = np.clip(places + reach * np.clip(shift, -1, 1), 0, s[-1]), reach / 8
    return np.asarray(places)


def _zeros(events: Callable[[Array], Array], states: States, s: Array) -> Array:
    """By the Illinois form of false position. The extremes near zero come with them."""

    def function(places: Array, which: Indices) -> Array:
        return np.asarray(events(states(places))[np.arange(len(places)), which])

    extremes = _extremes(function, s, events(states(s)))
    values = events(states(s := np.union1d(s, extremes)))
    rows, which = np.nonzero((values[1:] > 0) != (values[:-1] > 0))
    a, b, at_a, at_b = s[rows], s[rows + 1], values[rows, which], values[rows + 1, which]
    for _ in range(30):
        if np.abs(at_b).max(initial=0) < 1e-12:
            break
        new = b - at_b * (b - a) / np.where(at_b == at_a, np.inf, at_b - at_a)
        crossed = ((value := function(new, which)) > 0) != (at_b > 0)
        a, at_a, b, at_b = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2), new, value
    return np.append(b, extremes)


def flown(motion: Motion, schedule: Schedule, states: States, spacing: float) -> Flight:
    """From an estimate of its states. No event turns twice within `spacing`."""
    knots = schedule.breaks
    if motion.events is not None:
        s = np.linspace(0, schedule.span, int(2 * schedule.span / spacing) + 3)
        knots = np.union1d(knots, _zeros(motion.events, states, s))
    return Flight(motion, schedule, knots, states(knots))
