"""Rough whole flights in the rotating frame, the likeliest first.

Between two ends of the three-body part, a flight forwards is joined to one backwards where they pass closest.
A spiral joins its end to any bound orbit that such a flight reaches. Between spirals about different bodies,
the flights run both ways from the neck at L1.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from extremal.models.core.arrays import Array, Indices, accumulated
from extremal.models.core.ocp import Side
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.three_body.bundles import DELTA_V, THRUST, TIME, bundle_from, fly
from extremal.models.three_body.request import Voyage
from extremal.models.three_body.spiral import Spiral, outer_size
from extremal.models.transfer.guess.blend import along_blend, circular_speed, orbit_change

_FLIGHTS, _FLIGHTS_TO_A_SPIRAL = 700, 400
# Closing a gap costs about this many times its size, and is done within so many steps on either side.
_GAP_COST, _BLEND = 2.5, 8
# A mismatch of one unit of time counts as a gap of this share of the region's speed.
_LATENESS = 0.25
# Two sketches are alike if they stay within this share of the region's size of each other, on average.
_ALIKE, _SHORTLIST, _MARKS = 0.2, 1500, 12
_ROWS_A_RADIAN = 4
# A least time is better approached from above.
_LOSSES = 1.2
# The share of the rows that are paired, of at most so many on either side.
_NEAREST, _PAIRED = 0.15, 40_000
# The powers of the time as which a spiral's delta-v may grow. A least time leaves less choice.
_PACES = (1.0, 0.7, 1.5, 0.5)


class Sketch(NamedTuple):
    """Rows as in a `Bundle`, with time and delta-v from the start; and the phases of periodic ends."""

    rows: Array
    phases: tuple[float, float] = (0.0, 0.0)


def _reversed(rows: Array) -> Array:
    """A flight backwards, as one forwards."""
    rows = rows[::-1].copy()
    rows[:, [TIME, DELTA_V]] = rows[0, [TIME, DELTA_V]] - rows[:, [TIME, DELTA_V]]
    return rows


def _joined(*parts: Array) -> Array:
    """Each starts where the last ends."""
    rows = parts[0]
    for part in parts[1:]:
        part = part.copy()
        part[:, [TIME, DELTA_V]] += rows[-1, [TIME, DELTA_V]]
        rows = np.vstack([rows, part[1:]])
    return rows


def _allowed(voyage: Voyage) -> tuple[float, float]:
    low, high = np.divide(voyage.goal.duration or (0, np.inf), voyage.system.units.time)
    return low, high


def _scores(voyage: Voyage, flown: Array, needed: Array, time: Array) -> Array:
    """An estimate of the cost, from the delta-v that is `flown` in that time and what is still `needed`."""
    if voyage.goal.duration is None:
        return np.asarray(np.maximum(time, voyage.burn_time(flown + needed)) + 0.3 * voyage.burn_time(needed))
    late, total = np.abs(time - np.clip(time, *_allowed(voyage))), flown + needed
    spare = voyage.acceleration * np.maximum(time - voyage.burn_time(flown), 0)
    return np.asarray(total + 2 * np.maximum(needed - spare, 0) + _LATENESS * voyage.size * late)


def _distinct(
    voyage: Voyage, scores: Array, flights: Indices, path_of: Callable[[int], Array]
) -> Iterator[int]:
    """The best of each flight, in order, unless its path is like an earlier one's."""
    order = np.argsort(scores, kind="stable")
    kept = np.zeros((0, _MARKS, 4))
    for index in order[np.sort(np.unique(flights[order], return_index=True)[1])][:_SHORTLIST]:
        rows = path_of(index)
        times = (np.arange(_MARKS) + 0.5) / _MARKS * rows[-1, TIME]
        marks = np.column_stack(
            [*(np.interp(times, rows[:, TIME], x) / voyage.size for x in rows[:, :3].T), times / 5]
        )
        if np.all(np.linalg.norm(kept - marks, axis=2).mean(axis=1) > _ALIKE):
            kept = np.vstack([kept, marks[None]])
            yield int(index)


def _samples(rows: Array) -> tuple[Indices, Indices]:
    """The step and the flight of each row that exists, but for the first rows."""
    steps, flights = np.nonzero(np.isfinite(rows[1:, :, TIME]))
    return steps + 1, flights


def _thinned(voyage: Voyage, rows: Array) -> tuple[Indices, Indices]:
    """Some of the `_samples`; the fewer the quicker the motion, since a gap is hard to close there."""
    steps, flights = _samples(rows)
    lots = np.random.default_rng(0).uniform(size=len(steps)) * voyage.system.frequency(rows[steps, flights])
    kept = np.sort(np.argsort(lots)[:_PAIRED])
    return steps[kept], flights[kept]


def _matched(voyage: Voyage) -> Iterator[Sketch]:
    from scipy.spatial import cKDTree

    (low, high), system = _allowed(voyage), voyage.system
    horizon = high if np.isfinite(high) else 2 * voyage.duration
    ahead, behind = (
        bundle_from(voyage, end, sense, _FLIGHTS, horizon)
        for end, sense in zip(voyage.ends, (1, -1), strict=True)
    )
    places = [_thinned(voyage, bundle.rows) for bundle in (ahead, behind)]
    early, late = (bundle.rows[place] for bundle, place in zip((ahead, behind), places, strict=True))
    if not (len(early) and len(late)):
        return

    speed = 2 * float(np.median(np.linalg.norm(np.vstack([early, late])[:, 3:6], axis=1)))

    def coordinates(rows: Array, times: Array, weight: float) -> Array:
        return np.column_stack(
            [2 * rows[:, :3], rows[:, 3:6], system.jacobi(rows) / (2 * speed), weight * times]
        )

    # Each duration that is aimed at finds other neighbours.
    aims = (
        np.linspace(high, max(low, high / 4), 1 if high < 1.1 * low else 4)
        if np.isfinite(high)
        else np.array([0.0])
    )
    weight = _LATENESS * voyage.size * (1 if len(aims) == 1 else 0.3) * np.isfinite(high)
    tree = cKDTree(np.column_stack([coordinates(late, -late[:, TIME], weight), late[:, DELTA_V] / 3]))
    aimed = aims[np.arange(len(early)) % len(aims)]
    asked = np.column_stack([coordinates(early, early[:, TIME] - aimed, weight), np.zeros(len(early))])
    # A search is quick only if it may give up, so a sample shows how near the nearest are.
    reach = np.quantile(tree.query(asked[:: 1 + len(asked) // 200], eps=1.0)[0], _NEAREST) + 1e-9
    distances, nearest = tree.query(asked, eps=1.0, distance_upper_bound=reach)
    first = np.flatnonzero(np.isfinite(distances))
    second = np.asarray(nearest)[first]
    a, b = early[first], late[second]
    frequencies = np.maximum(system.frequency(a), system.frequency(b))
    gaps = np.linalg.norm((a - b)[:, 3:6], axis=1) + (1 + frequencies) * np.linalg.norm(
        (a - b)[:, :3], axis=1
    )
    # Where the motion is quick, the engine has little time to close a gap.
    needed = gaps * (_GAP_COST + gaps * frequencies / (REVOLUTION * voyage.acceleration))
    scores = _scores(voyage, (a + b)[:, DELTA_V], needed, (a + b)[:, TIME])

    def halves(index: int) -> list[Array]:
        pairs = zip((ahead, behind), places, (first[index], second[index]), strict=True)
        return [bundle.rows[: steps[n] + 1, flights[n]] for bundle, (steps, flights), n in pairs]

    def path_of(index: int) -> Array:
        before, after = (half.copy() for half in halves(index))
        gap, counts = after[-1, :6] - before[-1, :6], np.minimum([len(before) - 1, len(after) - 1], _BLEND)
        for half, count, sign in zip((before, after), counts, (1, -1), strict=True):
            half[-count:, :6] += np.outer(np.arange(1, count + 1) / counts.sum(), sign * gap)
        return _joined(before, _reversed(after))

    flights = places[0][1][first] * len(aims) + first % len(aims)
    for index in _distinct(voyage, scores, flights, path_of):
        yield Sketch(
            path_of(index),
            (ahead.phases[places[0][1][first[index]]], behind.phases[places[1][1][second[index]]]),
        )


def _inner(spiral: Spiral, outer: Array) -> Array:
    """The spiral's end of the flight, with the angles that are free turned to suit each row of `outer`."""
    stated, inner = spiral.stated, np.tile(spiral.elements, (len(outer), 1))
    if stated is not None:
        if stated.i is None and stated.h is None:
            inner[:, 3:5] = outer[:, 3:5]
        for free, part in (
            (stated.raan is None, slice(3, 5)),
            (stated.argp is None and stated.f is None, slice(1, 3)),
        ):
            if free and stated.position is None:
                lengths = [
                    np.linalg.norm(each[:, part] + 1e-12, axis=1, keepdims=True) for each in (inner, outer)
                ]
                inner[:, part] = (outer[:, part] + 1e-12) * lengths[0] / lengths[1]
    return inner


def _reach(voyage: Voyage, spiral: Spiral, rows: Array, spare: Array | None) -> tuple[Array, Array]:
    """The delta-v and the time of the spiral to each row. It takes the `spare` time, if that is given."""
    system, sense = voyage.system, 1 if spiral.side == Side.START else -1
    time = np.full(len(rows), voyage.duration) if spare is None else spare
    for _ in range(3 if spare is None else 1):
        outer = spiral.elements_of(rows, sense * time)
        delta_v = spiral.length * orbit_change(_inner(spiral, outer), outer)
        time = np.nan_to_num(voyage.burn_time(_LOSSES * delta_v)) if spare is None else time
    e, distances = np.hypot(outer[:, 1], outer[:, 2]), system.distances(rows)
    periapsis, apoapsis = (outer[:, 0] * spiral.length / (1 + side * e) for side in (1, -1))
    own = distances[:, 1] < 0.5 * system.hill if spiral.body else distances[:, 1] > 1.5 * system.hill
    bound = (e < 0.85) & (apoapsis < (3.5 if spiral.body else 2.9) * outer_size(system, spiral.body))
    return np.where(own & bound & (periapsis > voyage.floors[spiral.body]), delta_v, np.inf), time


def _winding(voyage: Voyage, spiral: Spiral, outer: Array, time: float, pace: float) -> Array:
    """Rows of the spiral that meets those elements after that time from its end of the flight."""
    sense, inner = 1 if spiral.side == Side.START else -1, _inner(spiral, outer[None])[0]
    shares = np.linspace(0, 1, 401)
    speeds = circular_speed(inner) + shares**pace * (circular_speed(outer) - circular_speed(inner))
    angles = accumulated(speeds**3, shares * time)
    part = sense * (outer[5] - inner[5]) % REVOLUTION
    angle = max(part + REVOLUTION * np.round((angles[-1] - part) / REVOLUTION), part, 0.05)
    swept = np.linspace(0, angle, int(_ROWS_A_RADIAN * angle) + 30)
    done = np.interp(swept * angles[-1] / angle, angles, shares)[:, None] ** pace
    # A push along the path changes the size first, and the shape and the plane where the craft is slow.
    elements = inner + done**2 * (outer - inner)
    speeds = circular_speed(inner) + done[:, 0] * (circular_speed(outer) - circular_speed(inner))
    elements[:, 0] = (1 - np.sum(elements[:, 1:3] ** 2, axis=1)) / speeds**2
    elements[:, 5] = inner[5] + sense * swept
    elements, done = elements[::sense], done[::sense, 0]
    elapsed, local = along_blend(elements)
    times = time * elapsed / elapsed[-1]
    turns = times - time * (sense < 0)
    states, delta_v = spiral.states_of(elements, turns), spiral.length * orbit_change(inner, outer)
    level = min(1.0, float(voyage.burn_time(delta_v)) / time)
    thrust = level * np.einsum("na,nai->ni", local, spiral.local_axes(states, turns))
    return np.column_stack([states, times, delta_v * np.abs(done - done[0]), thrust])


def _spiral_to(voyage: Voyage, spiral: Spiral, row: Array, time: float, number: int) -> Array:
    angle = np.array([time if spiral.side == Side.START else -time])
    pace = _PACES[number % len(_PACES)] ** (1 if voyage.goal.duration else 0.2)
    return _winding(voyage, spiral, spiral.elements_of(row[None], angle)[0], time, pace)


def _paced(indices: Iterator[int]) -> Iterator[tuple[int, int]]:
    """Each index with the number of a pace; and when there are no more, each again with the other paces."""
    seen = []
    for number, index in enumerate(indices):
        seen.append(index)
        yield number, index
    yield from ((number + more, index) for more in range(1, len(_PACES)) for number, index in enumerate(seen))


def _with_one_spiral(voyage: Voyage, spiral: Spiral) -> Iterator[Sketch]:
    sense, high = -1 if spiral.side == Side.START else 1, _allowed(voyage)[1]
    horizon = min(4.0 + 3 * float(voyage.burn_time(voyage.delta_v[1])), 0.75 * high)
    bundle = bundle_from(voyage, voyage.ends[1 - spiral.side], sense, _FLIGHTS_TO_A_SPIRAL, horizon)
    steps, flights = _samples(bundle.rows)
    rows = bundle.rows[steps, flights]
    delta_v, times = _reach(voyage, spiral, rows, high - rows[:, TIME] if np.isfinite(high) else None)
    scores = _scores(voyage, rows[:, DELTA_V], delta_v, rows[:, TIME] + times)
    usable = np.flatnonzero(
        np.isfinite(scores) & (times >= voyage.burn_time(delta_v) * (1 + 0.2 * np.isfinite(high)))
    )

    def path_of(index: int) -> Array:
        return bundle.rows[: steps[usable[index]] + 1, flights[usable[index]]]

    for number, index in _paced(_distinct(voyage, scores[usable], flights[usable], path_of)):
        rest, phase = path_of(index), bundle.phases[flights[usable[index]]]
        winding = _spiral_to(voyage, spiral, rest[-1], times[usable[index]], number)
        yield Sketch(
            _joined(winding, _reversed(rest)) if sense < 0 else _joined(rest, winding), (phase, phase)
        )


def _necks(voyage: Voyage, outwards: int) -> Array:
    """States that pass L1, towards the smaller body if `outwards` is 1."""
    random, system = np.random.default_rng(0), voyage.system
    states = random.normal(size=(_FLIGHTS, 6)) * system.hill * np.array([0, 0.2, 0.1, 0.5, 0.5, 0.5])
    states[:, [2, 5]] *= not voyage.planar
    states[:, 3] = outwards * np.abs(states[:, 3])
    return np.asarray(states + np.pad(system.libration_points[0], (0, 3)))


def _with_two_spirals(voyage: Voyage, first: Spiral, last: Spiral) -> Iterator[Sketch]:
    high, shares = _allowed(voyage)[1], voyage.delta_v / voyage.delta_v.sum()
    if first.body == last.body:
        ends = [spiral.elements for spiral in (first, last)]
        time = (
            high
            if np.isfinite(high)
            else max(float(voyage.burn_time(first.length * orbit_change(*ends))), 0.01)
        )
        for number, longer in enumerate((1.0, 1.1, 0.9, 1.3)):
            own = time * (1 if np.isfinite(high) else longer)
            yield Sketch(_spiral_to(voyage, first, voyage.ends[1].state, own, number))
        return
    horizon = min(3.0 + 3 * float(voyage.burn_time(voyage.delta_v[1])), 0.4 * high)
    necks, flights, halves = _necks(voyage, 1 - 2 * first.body), np.arange(_FLIGHTS), []
    for spiral, sense, share in ((first, -1, shares[0]), (last, 1, shares[2])):
        rows = fly(voyage, necks, sense, horizon, 1 + sense)
        flat = rows.reshape(-1, THRUST.stop)
        spare = high * (share + shares[1] / 2) - flat[:, TIME] if np.isfinite(high) else None
        delta_v, times = _reach(voyage, spiral, flat, spare)
        costs = np.where(
            times >= voyage.burn_time(delta_v),
            np.nan_to_num(delta_v + flat[:, DELTA_V], nan=np.inf, posinf=np.inf),
            np.inf,
        )
        steps = (costs := costs.reshape(rows.shape[:2])).argmin(axis=0)
        halves.append((rows, steps, costs[steps, flights], times.reshape(costs.shape)[steps, flights]))
    scores = halves[0][2] + halves[1][2]
    usable = np.flatnonzero(np.isfinite(scores))

    def path_of(index: int) -> Array:
        before, after = (rows[: steps[usable[index]] + 1, usable[index]] for rows, steps, _, _ in halves)
        return _joined(_reversed(before), after)

    for number, index in _paced(_distinct(voyage, scores[usable], usable, path_of)):
        core, (early, late) = path_of(index), (half[3][usable[index]] for half in halves)
        yield Sketch(
            _joined(
                _spiral_to(voyage, first, core[0], early, number),
                core,
                _spiral_to(voyage, last, core[-1], late, number),
            )
        )


def sketches(voyage: Voyage) -> Iterator[Sketch]:
    spirals = [end.spiral for end in voyage.ends if end.spiral]
    if not spirals:
        return _matched(voyage)
    return _with_one_spiral(voyage, *spirals) if len(spirals) == 1 else _with_two_spirals(voyage, *spirals)
