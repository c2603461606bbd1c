"""Differential equations that switch between smooth pieces, and the interface of their integrators."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.monitor import Monitor


@dataclass(frozen=True, eq=False)
class Ode:
    """An autonomous system state' = rates(state, constants, flags).

    Each of `events` is a function of the state, the constants and the flags of other events. Its symbol in
    `flags` is 1 while it is positive and 0 otherwise. `jumps` holds, for some events, the state just
    after it, in terms of the state and the flags just before. `kinks` are positive quantities at whose
    near-zeros the rates turn abruptly. `stride` is a span within which no event changes sign more than a few
    times. The equations repeat in the states of `periods`, which the integrators keep small: round-off in a
    large angle would shake the rest.
    """

    state: ca.SX
    constants: ca.SX
    rates: ca.SX
    events: ca.SX = field(default_factory=column)
    flags: ca.SX = field(default_factory=column)
    jumps: Mapping[int, ca.SX] = field(default_factory=dict)
    kinks: ca.SX = field(default_factory=column)
    stride: float = np.inf
    periods: Mapping[int, ca.SX] = field(default_factory=dict)

    def unflagged(self, expression: ca.SX) -> ca.SX:
        """With each flag written as the sign of its event."""
        while self.flags.numel() and ca.depends_on(expression, self.flags):
            expression = ca.substitute(expression, self.flags, self.events > 0)
        return expression


def wrapped(state: Array, periods: Array) -> tuple[Array, Array]:
    """The state with whole periods taken off, and how many those are. A period of zero is none."""
    turns = np.round(state / np.where(periods, periods, np.inf))
    return state - turns * periods, turns


class Crossing(NamedTuple):
    """An event changed sign at `at`, which left the events with these `flags`."""

    at: float
    flags: tuple[float, ...]


class Propagation(NamedTuple):
    """One integration: the final state, the states on the grid, and the flags from 0 and each crossing on.

    `carried` holds further states that count with the flags: at the start, on the grid and at the end.
    """

    end: Array
    samples: Array
    crossings: list[Crossing]
    carried: Array | None = None

    def without(self, size: int, start: Array) -> "Propagation":
        """With the states from `size` on as `carried`."""
        if size == len(start):
            return self
        carried = np.vstack([start, self.samples, self.end])[:, size:]
        return Propagation(self.end[:size], self.samples[:, :size], self.crossings, carried)

    def end_flags(self, which: int) -> Sequence[float]:
        """At the start (0) or the end (-1)."""
        return (*self.crossings[which].flags, *(() if self.carried is None else self.carried[which]))

    def flags_at(self, s: Array) -> Array:
        """On the grid `s`."""
        places = np.searchsorted([crossing.at for crossing in self.crossings[1:]], s, side="right")
        flags = np.array([crossing.flags for crossing in self.crossings])[places]
        return flags if self.carried is None else np.hstack([flags, self.carried[1:-1]])


class Integrator(ABC):
    """Integrates one `Ode` from many starts."""

    def __init__(self, ode: Ode) -> None:
        self.ode = ode
        self._events = compiled("events", [ode.state, ode.constants], [ode.unflagged(ode.events)])
        periods = column(*(ode.periods.get(i, 0.0) for i in range(ode.state.numel())))
        self._periods = compiled("periods", [ode.constants], [periods])
        inputs = [ode.state, ode.constants, ode.flags]
        self._jumps = {event: compiled("jump", inputs, [jump]) for event, jump in ode.jumps.items()}

    def flags(self, states: Array, constants: Array) -> Array:
        return (evaluate(self._events, states, constants)[0] > 0).astype(float)

    def jump(self, event: int, state: Array, constants: Array, flags: Sequence[float]) -> Array:
        function = self._jumps.get(event)
        return state if function is None else np.asarray(evaluate(function, state, constants, flags)[0][0])

    def periods(self, constants: Array) -> Array:
        """Of each state, or zero."""
        return np.asarray(evaluate(self._periods, constants)[0][0])

    @abstractmethod
    def run(
        self,
        starts: Array,
        spans: Array,
        constants: Array,
        monitor: Monitor,
        grids: Sequence[Array] | None = None,
    ) -> list[Propagation]:
        """Integrate each row of `starts` over its positive span, sampling it on its increasing grid.

        Raises `Failure` if a solution blows up or needs an unreasonable number of steps.
        """
