"""The likely dates of a flight, from a grid over all that are allowed. Everything is in the model's units.

Between any two dates a leg may be one of Lambert's conics, or a spiral that changes the orbit evenly. Dynamic
programming chains the legs by the delta-v that their ends and flybys would need.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from extremal.models.astro.elements import cartesian_to_equinoctial, equinoctial_to_cartesian
from extremal.models.astro.propulsion import SolarElectric
from extremal.models.core.arrays import Array, Indices
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.guess.blend import circular_speed, orbit_change
from extremal.models.transfer.planets.itinerary import Itinerary, Kind, Stop
from extremal.models.transfer.planets.lambert import conics
from extremal.models.transfer.target import has_place

# Dates are this far apart, in radians of the quicker orbit, unless that would give too many.
_STEP, _MOST_DATES = 0.12, 130
_MOST_TURNS = 4
# Of the chains that reach a flyby on one date, this many go on.
_BEAM = 100
# An engine can put about this share of its time to the same use as an impulse; more counts this many times.
_USEFUL, _PENALTY = 0.55, 3.0
# Two chains are one guess unless a date differs by this many radians of an orbit, or an angle swept does.
_APART = 0.7
# Chains beyond this many are not looked at.
_SHORTLIST = 20_000


class Legs(NamedTuple):
    """One row for each: the indices of its dates, its excess velocities, and the delta-v between those.

    `capacity` is the delta-v of full thrust throughout.
    """

    begin: Indices
    end: Indices
    leaving: Array
    arriving: Array
    delta_v: Array
    angle: Array
    capacity: Array
    spiral: Indices


class Leg(NamedTuple):
    """One of `Legs`, with its dates and the bodies' states."""

    times: tuple[float, float]
    first: Array
    last: Array
    leaving: Array
    arriving: Array
    angle: float
    capacity: float
    spiral: bool


class _Chains(NamedTuple):
    """`rows` has a column for each leg so far."""

    rows: Indices
    delta_v: Array
    capacity: Array
    launch: Array

    def chosen(self, which: Indices) -> "_Chains":
        return _Chains(*(part[which] for part in self))  # type: ignore[arg-type]


def _norm(vectors: Array) -> Array:
    return np.asarray(np.linalg.norm(vectors, axis=-1))


def _centre(elements: Array) -> Array:
    """The true longitude less the mean one."""
    _, f, g, _, _, longitude = elements.T
    share = 1 / (1 + np.sqrt(np.maximum(1 - f * f - g * g, 0.01)))
    along, across = (
        f * np.cos(longitude) + g * np.sin(longitude),
        f * np.sin(longitude) - g * np.cos(longitude),
    )
    return np.asarray(
        2 * np.arctan2(share * across, 1 + share * along)
        + (1 / share - 1) * across / np.maximum(1 + along, 0.05)
    )


def greatest_turn(mu: float, periapsis: float, speed: Array) -> Array:
    return np.asarray(2 * np.arcsin(mu / np.maximum(mu + periapsis * speed**2, 1e-300)))


@dataclass(frozen=True, eq=False)
class Survey:
    itinerary: Itinerary

    @cached_property
    def motions(self) -> Array:
        """For each stop, the mean motion by which its dates are told apart."""
        own = np.array([circular_speed(self.itinerary.elements(stop)) ** 3 for stop in self.itinerary.stops])
        return np.asarray(np.sqrt(own * own.max()))

    @cached_property
    def _dates(self) -> list[Array]:
        dates = []
        for stop, motion in zip(self.itinerary.stops, self.motions, strict=True):
            first, last = np.add(stop.dates, [0, stop.stay[1]]) / self.itinerary.request.units.time
            last = min(last, self.itinerary.stops[-1].dates[1] / self.itinerary.request.units.time)
            count = np.clip(np.ceil((last - first) * motion / _STEP), 8 * (last > first), _MOST_DATES)
            dates.append(np.linspace(first, last, int(count) + 1))
        return dates

    def _slack(self, number: int) -> float:
        """How far a date on the grid may be from one that is wanted."""
        return float(np.diff(self._dates[number]).max(initial=0)) / 2 + 1e-9

    @cached_property
    def _states(self) -> list[Array]:
        itinerary, found = self.itinerary, []
        for stop, dates in zip(itinerary.stops, self._dates, strict=True):
            if stop.orbiter:
                times = np.minimum(dates * itinerary.request.units.time, stop.orbiter.coverage[1])
                found.append(itinerary.in_model(stop.orbiter.states(times)))
            else:
                found.append(
                    np.tile(
                        np.hstack(equinoctial_to_cartesian(1.0, *itinerary.elements(stop))), (len(dates), 1)
                    )
                )
        return found

    def excess(self, stop: Stop) -> float:
        """That which is free at an end."""
        if stop.orbiter is None and self.itinerary.request.target.position is not None:
            return np.inf
        return stop.excess / self.itinerary.request.units.speed

    def flyby(self, stop: Stop) -> tuple[float, float]:
        """The body's mu, and the least periapsis."""
        assert stop.orbiter is not None
        request = self.itinerary.request
        return stop.orbiter.mu / request.body.mu, (
            stop.orbiter.radius + stop.min_altitude
        ) / request.units.length

    def _acceleration(self, first: Array, last: Array) -> Array:
        """The mean between those places. An engine of unbounded thrust counts as a strong one."""
        request = self.itinerary.request
        craft, units = request.craft, request.units
        if request.goal.minimize in ("energy", "thrust"):
            return np.ones(len(first))
        if not isinstance(craft.thruster, SolarElectric):
            return np.full(len(first), craft.acceleration / units.acceleration)
        distances = np.linspace(_norm(first), _norm(last), 5) * units.length
        return np.asarray(
            craft.thruster.thrust_at(distances).mean(axis=0) / craft.thruster.mass / units.acceleration + 1e-6
        )

    def _spirals(
        self, number: int, first: Array, last: Array, time: Array
    ) -> Iterator[tuple[Indices, Array, Array, Array, Array]]:
        """The rows, excess velocities, delta-v and angle of those that about suit the time."""
        stops, ends = (
            self.itinerary.stops[number : number + 2],
            [cartesian_to_equinoctial(1.0, state[:, :3], state[:, 3:]) for state in (first, last)],
        )
        (early, late), change = map(circular_speed, ends), orbit_change(*ends)
        usual = (early + late) * (early**2 + late**2) / 4
        shares = [
            np.minimum(change / 2, change / 3 if s.kind == Kind.FLYBY else self.excess(s)) for s in stops
        ]
        leaving, arriving = (
            (sense * np.where(early > late, share, -share) / _norm(state[:, 3:]))[:, None] * state[:, 3:]
            for sense, share, state in zip((1, -1), shares, (first, last), strict=True)
        )
        delta_v, centres = change - 0.7 * sum(shares), _centre(ends[1]) - _centre(ends[0])
        if stops[1].orbiter is None and not has_place(self.itinerary.request.target):
            for more in (0.0, -1.5, 1.5):
                rows = np.flatnonzero(usual * time + more > 0.2)
                yield (
                    rows,
                    leaving[rows],
                    arriving[rows],
                    delta_v[rows] * (1 + abs(more) / 20),
                    (usual * time + more)[rows],
                )
            return
        part = (ends[1][:, 5] - ends[0][:, 5]) % REVOLUTION
        for more in (-1, 0, 1):
            angle = part + REVOLUTION * (np.round((usual * time + centres - part) / REVOLUTION) + more)
            speed = np.cbrt((angle - centres) / time)
            beyond = np.abs(speed - np.clip(speed, np.minimum(early, late), np.maximum(early, late)))
            phasing = 3 * beyond + 0.5 * np.abs(speed - np.cbrt(usual))
            # Within one revolution, each part of the change cannot wait for its best place.
            hurried = delta_v * np.maximum(1, np.sqrt(REVOLUTION / np.maximum(angle, 0.1)))
            rows = np.flatnonzero((angle > 1.5) & (speed > 0))
            yield rows, leaving[rows], arriving[rows], (hurried + phasing)[rows], angle[rows]

    def _legs_from(self, number: int) -> Legs:
        itinerary, unit = self.itinerary, self.itinerary.request.units.time
        (early, late), stop = self._dates[number : number + 2], itinerary.stops[number + 1]
        shortest, longest = np.array(itinerary.duration) / unit * [len(itinerary.stops) == 2, 1]
        times, slack = late - early[:, None], self._slack(number + 1)
        in_time = late <= stop.dates[1] / unit + slack
        begin, end = np.nonzero((times > max(shortest - slack, slack)) & (times < longest + slack) & in_time)
        first, last, time = self._states[number][begin], self._states[number + 1][end], times[begin, end]
        parts = [(*each, np.ones(len(each[0]), int)) for each in self._spirals(number, first, last, time)]
        if stop.orbiter or has_place(itinerary.request.target):
            rows, leaving, arriving, angle = conics(first[:, :3], last[:, :3], time, _MOST_TURNS)
            parts.append(
                (rows, leaving - first[rows, 3:], arriving - last[rows, 3:], 0 * angle, angle, 0 * rows)
            )
        rows, leaving, arriving, delta_v, angle, spiral = map(np.concatenate, zip(*parts, strict=True))
        capacity = self._acceleration(first[:, :3], last[:, :3]) * time
        return Legs(begin[rows], end[rows], leaving, arriving, delta_v, angle, capacity[rows], spiral)

    @cached_property
    def _legs(self) -> list[Legs]:
        return [self._legs_from(number) for number in range(len(self.itinerary.stops) - 1)]

    def _score(self, delta_v: Array, capacity: Array, time: Array) -> Array:
        """An estimate of the cost, but for a constant factor."""
        overload = np.maximum(delta_v / capacity - _USEFUL, 0)
        match self.itinerary.request.goal.minimize:
            case "time":
                return np.asarray(time * (1 + overload / _USEFUL + 0.1 * delta_v / capacity))
            case "propellant":
                return np.asarray(delta_v + _PENALTY * overload * capacity)
            case goal:
                return np.asarray(delta_v ** (1 + (goal == "energy")) / time)

    def _junction(self, stop: Stop, arriving: Array, leaving: Array) -> Array:
        """The delta-v between each arriving excess velocity and each leaving one."""
        before, after = _norm(arriving)[:, None], _norm(leaving)
        if stop.kind == Kind.STAY:
            return np.asarray(before + after)
        turn = np.arccos(np.clip(arriving @ leaving.T / (before * after + 1e-300), -1, 1))
        left = np.maximum(turn - greatest_turn(*self.flyby(stop), (before + after) / 2), 0)
        return np.asarray(np.sqrt((before - after) ** 2 + 2 * before * after * (1 - np.cos(left))))

    def _extended(self, chains: _Chains, number: int, allowed: Indices) -> _Chains:
        """For each of the `allowed` legs from that stop, the best chain that leads to it."""
        stop, before, legs = self.itinerary.stops[number], self._legs[number - 1], self._legs[number]
        unit, dates, slack = self.itinerary.request.units.time, self._dates[number], self._slack(number)
        shortest, longest = np.array(self.itinerary.duration) / unit * [number == len(self._legs) - 1, 1]
        reached, arriving = dates[before.end[chains.rows[:, -1]]], before.arriving[chains.rows[:, -1]]
        so_far = chains.delta_v + _norm(arriving) * (stop.kind == Kind.STAY)
        order, parts = (
            np.argsort(self._score(so_far, chains.capacity, reached - chains.launch), kind="stable"),
            [],
        )
        for index, date in enumerate(dates):
            waited = date - reached[order]
            ins = order[(waited > stop.stay[0] / unit - slack) & (waited < stop.stay[1] / unit + slack)][
                :_BEAM
            ]
            outs = allowed[legs.begin[allowed] == index]
            if not (len(ins) and len(outs)):
                continue
            delta_v = (
                chains.delta_v[ins, None]
                + self._junction(stop, arriving[ins], legs.leaving[outs])
                + legs.delta_v[outs]
            )
            capacity = chains.capacity[ins, None] + legs.capacity[outs]
            time = self._dates[number + 1][legs.end[outs]] - chains.launch[ins, None]
            fits = (time > shortest - self._slack(number + 1)) & (time < longest + self._slack(number + 1))
            kept = np.flatnonzero(fits.any(axis=0))
            best = np.where(fits, self._score(delta_v, capacity, time), np.inf).argmin(axis=0)[kept]
            rows = np.column_stack([chains.rows[ins[best]], outs[kept]])
            parts.append((rows, delta_v[best, kept], capacity[best, kept], chains.launch[ins[best]]))
        if not parts:
            return _Chains(np.zeros((0, number + 1), int), *np.zeros((3, 0)))
        return _Chains(*map(np.concatenate, zip(*parts, strict=True)))

    def _ranked(self, spirals: bool) -> Indices:
        """The rows of whole chains, the best first: those with a spiral, or those with none."""
        stops, request, first = self.itinerary.stops, self.itinerary.request, self._legs[0]
        allowed = [
            np.flatnonzero(legs.spiral <= max(spirals, legs.spiral.min(initial=1))) for legs in self._legs
        ]
        launch = np.maximum(_norm(first.leaving) - self.excess(stops[0]), 0) + first.delta_v
        chains = _Chains(np.arange(len(launch))[:, None], launch, first.capacity, self._dates[0][first.begin])
        chains = chains.chosen(allowed[0])
        for number in range(1, len(self._legs)):
            chains = self._extended(chains, number, allowed[number])
        each, last = list(zip(self._legs, chains.rows.T, strict=True)), chains.rows[:, -1]
        delta_v = chains.delta_v + np.maximum(
            _norm(self._legs[-1].arriving[last]) - self.excess(stops[-1]), 0
        )
        # Of chains that need no thrust at all, the gentlest is the likeliest to stay so.
        delta_v += 0.01 * (_norm(first.leaving[chains.rows[:, 0]]) + _norm(self._legs[-1].arriving[last]))
        scores = self._score(
            delta_v, chains.capacity, self._dates[-1][self._legs[-1].end[last]] - chains.launch
        )
        wanted = np.any([legs.spiral[rows] for legs, rows in each], axis=0) | (not spirals)
        if request.revolutions is not None:
            wanted &= sum(legs.angle[rows] for legs, rows in each) // REVOLUTION == request.revolutions
        return np.asarray(chains.rows[wanted][np.argsort(scores[wanted], kind="stable")[:_SHORTLIST]])

    def _distinct(self, spirals: bool) -> Iterator[list[Leg]]:
        ranked = self._ranked(spirals)
        marks = np.column_stack(
            [
                mark
                for n, (legs, rows) in enumerate(zip(self._legs, ranked.T, strict=True))
                for mark in (
                    self._dates[n][legs.begin[rows]] * self.motions[n],
                    self._dates[n + 1][legs.end[rows]] * self.motions[n + 1],
                    legs.angle[rows] / 2,
                )
            ]
        )
        apart = _APART
        while len(ranked):
            yield [self._leg(number, row) for number, row in enumerate(ranked[0])]
            others = np.abs(marks - marks[0]).max(axis=1) > apart
            # Later guesses keep further apart, so that one wide valley does not take them all.
            ranked, marks, apart = ranked[others], marks[others], min(apart * 1.15, 3 * _APART)

    def _leg(self, number: int, row: int) -> Leg:
        begin, end, leaving, arriving, _, angle, capacity, spiral = (part[row] for part in self._legs[number])
        times = self._dates[number][begin], self._dates[number + 1][end]
        return Leg(
            times,
            self._states[number][begin],
            self._states[number + 1][end],
            leaving,
            arriving,
            angle,
            capacity,
            bool(spiral),
        )

    def chains(self) -> Iterator[list[Leg]]:
        """The likeliest first, with conics alone and with spirals in turn."""
        for pair in zip_longest(self._distinct(False), self._distinct(True)):
            yield from filter(None, pair)
