"""What successive linearisation gives: burns and coasts, with the multipliers that bound its cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.mayer import MayerPhase, MayerProblem
from extremal.models.core.trajectory import Samples, Trajectory, cost_of
from extremal.transcription.linearised.flight import Flight
from extremal.transcription.linearised.linearisation import Linearisation, Multipliers
from extremal.transcription.linearised.motion import interpolation

# Samples worked out at a time, to bound the memory that their nodes take.
_ROWS_AT_A_TIME = 20_000


@dataclass(frozen=True, eq=False)
class Plan(Trajectory):
    """A direct stage of one phase. Its costates follow from the `multipliers`."""

    exact = True

    flight: Flight
    multipliers: Multipliers

    def __post_init__(self) -> None:
        self.__dict__["smoothing"] = self.flight.motion.smoothing

    @staticmethod
    def of(linear: Linearisation, multipliers: Multipliers) -> "Plan":
        plan = Plan(linear.flight, multipliers)
        plan.__dict__["linearisation"] = linear
        return plan

    @property
    def form(self) -> MayerPhase:
        return self.flight.motion.form

    @property
    def problem(self) -> MayerProblem:
        return self.form.problem

    @property
    def span(self) -> float:
        return self.flight.schedule.span

    @property
    def intervals(self) -> int:
        return len(self.flight.schedule)

    @cached_property
    def cost(self) -> float:
        return cost_of(self.problem, self)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.flight)

    @cached_property
    def _costates(self) -> Array:
        return self.linearisation.costates(self.multipliers)

    def _sample(self, s: Array) -> Samples:
        flight, steps = self.flight, self.flight.step_of(s)
        states = flight.integrated(s)
        if (allowed := self.form.allowed) is not None:
            starts = flight.period_knots[:-1]
            states[:, allowed] -= flight.states[starts[np.searchsorted(starts, steps, "right") - 1], allowed]
        weights = interpolation((s - flight.knots[steps]) / flight.widths[steps])
        costates = np.einsum("kn,kni->ki", weights, self._costates[steps])
        return Samples(states, costates, flight.motion.controls(flight.schedule.at(s)))

    def sample(self, s: Array) -> Samples:
        parts = [*map(self._sample, np.array_split(s, 1 + len(s) // _ROWS_AT_A_TIME))]
        return Samples(*(np.concatenate(values) for values in zip(*parts, strict=True)))

    def switches(self) -> Array:
        flight, schedule = self.flight, self.flight.schedule
        swings = np.sum(schedule.direction[1:] * schedule.direction[:-1], axis=1) < np.cos(0.5)
        jumps = schedule.breaks[1:-1][
            (np.diff(schedule.throttle) != 0) | (swings & (schedule.throttle[1:] > 0))
        ]
        return np.union1d(jumps, np.setdiff1d(flight.knots, schedule.breaks))

    def breaks(self) -> Array:
        return np.asarray(self.flight.schedule.breaks[self.flight.schedule.switches])

    @property
    def interpolated(self) -> Trajectory:
        """The same with no costates, and with states that are only interpolated: far quicker to sample."""
        return _Interpolated(self.flight)


class _Interpolated(Trajectory):
    def __init__(self, flight: Flight) -> None:
        self._flight, self.smoothing = flight, flight.motion.smoothing

    @property
    def span(self) -> float:
        return self._flight.schedule.span

    def sample(self, s: Array) -> Samples:
        states = self._flight.interpolated(s)
        return Samples(states, 0 * states, self._flight.motion.controls(self._flight.schedule.at(s)))
