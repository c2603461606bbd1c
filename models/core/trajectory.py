"""The trajectory type in which guesses, the direct stage and the indirect stage meet."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, MayerProblem, Smoothing

REVOLUTION = 2 * np.pi


class Samples(NamedTuple):
    """One row for each point: the extended state, its costate and the controls, in the model's units."""

    states: Array
    costates: Array
    controls: Array


class Trajectory(ABC):
    """A path through one phase, over the independent variable s from 0 to `span`.

    It is `exact` if it was integrated, and not collocated or guessed. It obeys its equations under
    `smoothing`. Between the fractions `steady` of its span it changes slowly enough to be averaged, if it has
    a fast angle.
    """

    exact: ClassVar[bool] = False
    smoothing: Smoothing = UNSMOOTHED
    steady: tuple[float, float] = (0.0, 1.0)

    @property
    @abstractmethod
    def span(self) -> float: ...

    @property
    def phases(self) -> Sequence["Trajectory"]:
        """It is also the `Path` of a problem of one phase."""
        return (self,)

    @abstractmethod
    def sample(self, s: Array) -> Samples:
        """The path at increasing values of s."""

    def ends(self) -> Samples:
        return self.sample(np.array([0.0, self.span]))

    def coarse_samples(self) -> Samples:
        """A few samples from the start to the end, wherever they are cheapest to take."""
        return self.sample(np.linspace(0, self.span, 9))

    def switches(self) -> Array:
        """The values of s at which a control jumps, or meets or leaves a bound."""
        return np.zeros(0)

    def breaks(self) -> Array:
        """The values of s at which a first mesh should have the ends of intervals."""
        return self.switches()

    def resolution(self) -> Array:
        """Values of s that crowd together where the path changes fast, if it knows of any."""
        return np.zeros(0)

    def constraint_multipliers(self, s: Array, form: MayerPhase) -> Array:
        """A row of the values of `form.multipliers` at each s; zero unless the path knows them."""
        return np.zeros((len(s), form.multipliers.numel()))

    def around(self, s: Array, fast_angle: int, angles: Array) -> tuple[Array, Array]:
        """The states at `s`, and the controls used near there when the `fast_angle` stands at `angles`."""
        states = self.sample(s).states
        near = s[:, None] + (angles - states[:, fast_angle, None] + np.pi) % REVOLUTION - np.pi
        near = np.clip(near + REVOLUTION * (near < 0) - REVOLUTION * (near > self.span), 0, self.span)
        unique, back = np.unique(near.ravel(), return_inverse=True)
        return states, self.sample(unique).controls[back].reshape(len(s), len(angles), -1)


class Path(Protocol):
    """A path through a whole problem."""

    @property
    def phases(self) -> Sequence[Trajectory]: ...


class Multiphase(NamedTuple):
    """A `Path` that is no more than its phases."""

    phases: Sequence[Trajectory]


@dataclass(frozen=True, eq=False)
class Part(Trajectory):
    """That `length` of a path, from s = `start` on."""

    path: Trajectory
    start: float
    length: float

    @property
    def span(self) -> float:
        return self.length

    def _own(self, s: Array) -> Array:
        """Its ends are taken from just inside, since the path may jump there."""
        margin = 1e-13 * (self.start + self.length)
        return self.start + np.clip(s, margin, self.length - margin)

    def _within(self, places: Array) -> Array:
        return np.asarray(places[(places > self.start) & (places < self.start + self.length)] - self.start)

    def sample(self, s: Array) -> Samples:
        return self.path.sample(self._own(s))

    def around(self, s: Array, fast_angle: int, angles: Array) -> tuple[Array, Array]:
        return self.path.around(self._own(s), fast_angle, angles)

    def switches(self) -> Array:
        return self._within(self.path.switches())

    def breaks(self) -> Array:
        return self._within(self.path.breaks())


@dataclass(frozen=True, eq=False)
class Rewound(Trajectory):
    """A guess like a path whose state `fast_angle` makes `more` revolutions between the same ends.

    Each point is a blend of the two old ones, at the same place in their revolutions, between which it falls.
    """

    path: Trajectory
    fast_angle: int
    more: int

    @property
    def span(self) -> float:
        return self.path.span + REVOLUTION * self.more

    def sample(self, s: Array) -> Samples:
        turns, parts = self.more * s / self.span, []
        fewest, most = np.ceil((s - self.path.span) / REVOLUTION - 1e-9), np.floor(s / REVOLUTION)
        for whole in (np.floor(turns), np.floor(turns) + 1):
            back = REVOLUTION * np.clip(whole, fewest, np.maximum(most, fewest))
            places, order = np.unique(np.clip(s - back, 0, self.path.span), return_inverse=True)
            states, _, controls = (values[order] for values in self.path.sample(places))
            states[:, self.fast_angle] += back
            parts.append((states, controls))
        share = (turns % 1)[:, None]
        states, controls = (early + share * (late - early) for early, late in zip(*parts, strict=True))
        return Samples(states, np.zeros_like(states), controls)


@dataclass(frozen=True, eq=False)
class _LastPhase(Trajectory):
    whole: Path

    @property
    def phases(self) -> Sequence[Trajectory]:
        return self.whole.phases

    @property
    def span(self) -> float:
        return self.phases[-1].span

    def sample(self, s: Array) -> Samples:
        return self.phases[-1].sample(s)


def last_phase(path: Path) -> Trajectory:
    """It still has all of the path's `phases`."""
    return path.phases[0] if len(path.phases) == 1 else _LastPhase(path)


def end_states(phases: Sequence[Trajectory]) -> list[Array]:
    """The extended states at the start and the end of each."""
    return [state for phase in phases for state in phase.ends().states]


def cost_of(problem: MayerProblem, path: Path) -> float:
    return problem.cost_at(end_states(path.phases))


def span_of(path: Path) -> float:
    return sum(phase.span for phase in path.phases)


@dataclass(frozen=True, eq=False)
class Guess(Trajectory):
    """A first guess: extended states at increasing `knots` (the first is 0), joined by straight lines.

    `steer` gives a row of controls for each row of states.
    """

    knots: Array
    states: Array
    steer: Callable[[Array], Array]

    @property
    def span(self) -> float:
        return float(self.knots[-1])

    def sample(self, s: Array) -> Samples:
        states = interpolate(s, self.knots, self.states)
        return Samples(states, np.zeros_like(states), self.steer(states))

    def around(self, s: Array, fast_angle: int, angles: Array) -> tuple[Array, Array]:
        states = self.sample(s).states
        controls = self.steer(around_revolution(states, fast_angle, angles))
        return states, controls.reshape(len(s), len(angles), -1)


@dataclass(frozen=True, eq=False)
class Tabulated(Trajectory):
    """A flight with no costates, known at increasing `knots` (the first is 0).

    Between the knots it is linear, but for the states of a flight that obeys `form`, which are cubic.
    """

    knots: Array
    states: Array
    controls: Array
    form: MayerPhase | None = None

    @property
    def span(self) -> float:
        return float(self.knots[-1])

    def _bulges(self, form: MayerPhase, s: Array) -> Array:
        """What Hermite's cubic adds to the straight line."""
        left = np.clip(np.searchsorted(self.knots, s) - 1, 0, len(self.knots) - 2)
        width = np.diff(self.knots)[left, None]
        x, chord = (s - self.knots[left])[:, None] / width, self.states[left + 1] - self.states[left]
        first, last = (
            width * evaluate(form.motion, self.states[i], self.controls[i], form.values())[0] - chord
            for i in (left, left + 1)
        )
        return np.asarray(x * (1 - x) * ((1 - x) * first - x * last))

    def sample(self, s: Array) -> Samples:
        states = interpolate(s, self.knots, self.states)
        if self.form is not None and self.span > 0 and s is not self.knots:
            states += self._bulges(self.form, s)
        return Samples(states, np.zeros_like(states), interpolate(s, self.knots, self.controls))


def interpolate(at: Array, knots: Array, rows: Array) -> Array:
    """Rows given at `knots`, joined by straight lines."""
    return np.array([np.interp(at, knots, values) for values in rows.T]).reshape(-1, len(at)).T


def around_revolution(states: Array, fast_angle: int, angles: Array) -> Array:
    """Each row of `states` repeated with the state `fast_angle` at each of `angles`."""
    rows = np.repeat(states, len(angles), axis=0)
    rows[:, fast_angle] = np.tile(angles, len(states))
    return rows
