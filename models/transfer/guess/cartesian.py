"""Estimates and first guesses for a flight in position and velocity, and whether it needs those variables.

Guesses are of two kinds. One is a Hermite cubic in time from the start to a place on the target, and suits
thrust that outweighs gravity. A spiral follows one of the transfer's routes through the space of orbits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from extremal.models.astro.elements import equinoctial_to_cartesian, local_axes
from extremal.models.astro.engine import Engine
from extremal.models.core.arrays import Array, accumulated
from extremal.models.core.trajectory import REVOLUTION, Tabulated
from extremal.models.transfer.guess.along_route import likely_span, route_guess
from extremal.models.transfer.guess.route import Route, destination, last_part, routes
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import has_place

# Elements serve while thrust is under this share of gravity at the highest point of the two orbits.
_STRONG = 0.1
# They serve too beyond this many revolutions, where most of the path is a coast or a slow spiral.
_FEW_REVOLUTIONS = 3.0
_KNOTS, _PLACES = 97, 24
# Durations tried for a cubic, over the time in which the start's circular orbit sweeps a radian.
_DURATIONS = np.geomspace(1e-4, 8, 120)
_CUBICS, _SPIRALS = 5, 12
# A cubic is a clumsy path, but one that needs this many times the thrust is no use as a guess.
_HOPELESS = 2.5
# A spiral that takes this many times as long as a cubic that can be flown is not tried.
_SLOWEST = 5.0
# A guess with a symmetry can hold IPOPT on a saddle; a cubic is bent aside by this share of its length.
_NUDGE = np.array([0.02, 0.03, 0.01])


@dataclass(frozen=True, eq=False)
class Course:
    """A request, with its start and any fixed arrival as inertial states in the model's units.

    Where one of those is no bound orbit, `request` holds a stand-in at the same place and `regular` is false.
    """

    request: Request
    start: Array
    arrival: Array | None
    regular: bool = True


def _states(request: Request, elements: Array) -> Array:
    return np.hstack([part @ request.axes.T for part in equinoctial_to_cartesian(1.0, *elements.T)])


def course_of(request: Request, velocity: Array | None = None, final_velocity: Array | None = None) -> Course:
    """`velocity` replaces the request's at the start, and `final_velocity` goes with its target position."""
    units, target = request.units, request.target
    own = request.velocity if velocity is None else velocity
    start = np.append(request.position / units.length, own / units.speed)
    arrival = None
    if final_velocity is not None:
        arrival = np.append(np.array(target.position) / units.length, final_velocity / units.speed)
    elif None not in (target.a, target.e, target.i, target.raan, target.argp, target.true_anomaly):
        arrival = _states(request, destination(request))
    return Course(request, start, arrival, regular=velocity is None and final_velocity is None)


class _Cubic(NamedTuple):
    """`effort` is the mean acceleration that the cubic needs."""

    duration: float
    effort: float
    end: Array


def _cubic(start: Array, end: Array, duration: Array, share: Array) -> tuple[Array, Array, Array]:
    """Position, velocity and needed thrust on Hermite's cubic; axes are duration, share, component."""
    time, x = duration[:, None, None], share[:, None]
    first, last, gap = start[3:] * time, end[3:] * time, end[:3] - start[:3]
    square, cube = 3 * gap - 2 * first - last, first + last - 2 * gap
    position = start[:3] + x * (first + x * (square + x * cube))
    # The true path will go round the centre, not through it.
    nearest = min(np.linalg.norm(start[:3]), np.linalg.norm(end[:3])) / 2
    gravity = -position / np.maximum(np.linalg.norm(position, axis=-1, keepdims=True), nearest) ** 3
    velocity = (first + x * (2 * square + 3 * x * cube)) / time
    return position, velocity, (2 * square + 6 * x * cube) / time**2 - gravity


@dataclass(frozen=True, eq=False)
class Starts:
    """What can be told of a course before solving it, in the model's units."""

    course: Course

    @cached_property
    def routes(self) -> list[Route]:
        return routes(self.course.request)

    @cached_property
    def _push(self) -> float:
        request = self.course.request
        return request.craft.acceleration / request.units.acceleration

    @cached_property
    def _ends(self) -> Array:
        """States at which the flight might arrive."""
        request = self.course.request
        if self.course.arrival is not None:
            return self.course.arrival[None]
        elements = np.tile(destination(request), (1 if has_place(request.target) else _PLACES, 1))
        if not has_place(request.target):
            # The first place is the one nearest to the start, which a very short flight needs.
            elements[:, 5] = request.start[5] + np.arange(_PLACES) * (REVOLUTION / _PLACES)
        return _states(request, elements)

    @cached_property
    def reach(self) -> float:
        """The greatest distance of the two ends from the centre."""
        return float(np.linalg.norm(np.vstack([self.course.start, self._ends])[:, :3], axis=1).max())

    @cached_property
    def _cubics(self) -> list[_Cubic]:
        """For each end, the quickest cubic that the engine can fly, or else the least demanding."""
        durations, found = _DURATIONS * self.reach**1.5, []
        for end in self._ends:
            thrust = _cubic(self.course.start, end, durations, (np.arange(16) + 0.5) / 16)[2]
            efforts = np.linalg.norm(thrust, axis=-1).mean(axis=1)
            best = int(np.argmin(np.maximum(efforts, self._push)))
            found.append(_Cubic(float(durations[best]), float(efforts[best]), end))
        return sorted(found, key=lambda cubic: (max(cubic.effort, self._push), cubic.duration))

    @cached_property
    def least_time(self) -> float:
        """Roughly, at full thrust."""
        request, cubic = self.course.request, self._cubics[0]
        units = request.units
        burn = float(request.craft.burn_time(self.routes[0].delta_v[-1:] * units.speed)[0]) / units.time
        if has_place(request.target):
            # A route knows nothing of places: to another place on the same orbit it costs nothing.
            return cubic.duration if cubic.effort <= self._push else max(burn, cubic.duration)
        return burn if cubic.effort > self._push else float(np.clip(burn, cubic.duration / 4, cubic.duration))

    @property
    def delta_v(self) -> float:
        """Roughly; with time to spare, a place is reached for a small share of the quickest flight's."""
        request, quickest = self.course.request, self.least_time * self._push
        if not (request.goal.duration and self.course.regular):
            return quickest
        return max(float(self.routes[0].delta_v[-1]), quickest / 10 if has_place(request.target) else 0.0)

    @cached_property
    def revolutions(self) -> float:
        return likely_span(self.course.request, self.routes[0]) / REVOLUTION

    @property
    def suit_elements(self) -> bool:
        """Whether the orbit changes slowly enough for equinoctial elements and orbit averages."""
        p, f, g = self.routes[0].elements[[0, -1], :3].T
        highest = float(np.max(p / (1 - np.hypot(f, g))))
        return self.course.regular and (
            self._push * highest**2 < _STRONG or self.revolutions > _FEW_REVOLUTIONS
        )

    def _guess(self, engine: Engine, times: Array, states: Array, thrust: Array) -> Tabulated:
        request = self.course.request
        floor = 1.05 * request.min_radius / request.units.length
        distance = np.linalg.norm(states[:, :3], axis=1)
        lifted = np.maximum(distance, max(floor, 0.05 * min(distance[0], distance[-1])))
        states[1:-1, :3] *= (lifted / distance)[1:-1, None]
        spent = engine.spent.scale * times / engine.time.scale
        columns = [states, np.minimum(spent, 0.9 * engine.spent.upper)]
        if request.revolutions is not None:
            rate = np.linalg.norm(np.cross(states[:, :3], states[:, 3:]), axis=1) / lifted**2
            columns.append(accumulated(rate, times) / REVOLUTION)
        directions = thrust / np.maximum(np.linalg.norm(thrust, axis=1, keepdims=True), 1e-300)
        knots = accumulated(lifted**-1.5, times)
        return Tabulated(knots, np.column_stack([*columns, times]), engine.controls(directions))

    def _cubic_guesses(self, engine: Engine) -> Iterator[Tabulated]:
        request, start, share = self.course.request, self.course.start, np.linspace(0, 1, _KNOTS)
        floor = request.min_radius / request.units.length
        cubics = self._cubics[:1] + self._cubics[2::3]
        if len(cubics) == 1:
            cubics += [cubics[0]._replace(duration=cubics[0].duration * factor) for factor in (1.5, 0.7)]
        flyable = [cubic for cubic in cubics if cubic.effort < _HOPELESS * self._push]
        for number, (duration, _, end) in enumerate(flyable[:_CUBICS]):
            if request.goal.duration:
                duration = request.goal.duration[1] / request.units.time
            position, velocity, thrust = (part[0] for part in _cubic(start, end, np.array([duration]), share))
            aside = (-3.0) ** (number % 3) * np.linalg.norm(end[:3] - start[:3]) * _NUDGE
            middle = position[_KNOTS // 2] + aside
            aside += middle * max(0.0, 1.2 * floor / np.linalg.norm(middle) - 1)
            position += np.outer(4 * share * (1 - share), aside)
            velocity += np.outer(4 * (1 - 2 * share), aside) / duration
            yield self._guess(engine, duration * share, np.hstack([position, velocity]), thrust)

    def _spans(self) -> list[float]:
        """Sweeps of longitude for the spirals, the likeliest first."""
        request, likely = self.course.request, self.revolutions * REVOLUTION
        if has_place(request.target):
            part = last_part(request)
            counts = (
                range(int(self.revolutions) + 3) if request.revolutions is None else [request.revolutions]
            )
            spans = [max(part + REVOLUTION * count, 0.01) for count in counts]
            return sorted(spans, key=lambda span: abs(span - likely)) * 2
        steps = (np.arange(_SPIRALS) * 5 % _SPIRALS + 0.5) / _SPIRALS
        if request.revolutions is not None:
            return list(REVOLUTION * (request.revolutions + steps))
        least = max(0.0, likely - REVOLUTION)
        return [likely, *(least + steps * (likely + 1.25 * REVOLUTION - least))]

    def _spiral_guesses(self, engine: Engine) -> Iterator[Tabulated]:
        request, cubic = self.course.request, self._cubics[0]
        beaten = cubic.effort <= self._push and not (request.goal.duration or request.revolutions)
        longest = _SLOWEST * cubic.duration if beaten else np.inf
        for number, span in enumerate(self._spans()):
            path = route_guess(request, engine, self.routes[number * 5 % len(self.routes)], span)
            rows, _, controls = path.sample(np.linspace(0, span, _KNOTS * int(1 + span / REVOLUTION)))
            if number and rows[-1, -1] > longest:
                continue
            states = _states(request, rows[:, :6])
            local = local_axes(states[:, :3], states[:, 3:])
            yield self._guess(engine, rows[:, -1], states, np.einsum("na,nai->ni", controls[:, :3], local))

    def guesses(self, engine: Engine) -> Iterator[Tabulated]:
        """Cubics and spirals alternately; no cubics where a whole revolution is to be flown."""
        cubics = () if self.course.request.revolutions else self._cubic_guesses(engine)
        for pair in zip_longest(cubics, self._spiral_guesses(engine)):
            yield from filter(None, pair)
