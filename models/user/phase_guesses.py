"""First guesses for a user's problem of several phases: one path to the target, cut at the junctions."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from extremal.models.core.arrays import Array, accumulated
from extremal.models.core.trajectory import Multiphase, interpolate
from extremal.models.user.guesses import guess_through, straight, sundman_factors
from extremal.models.user.scaling import Scaling, schedule_of
from extremal.models.user.trials import Flight, Projector, fly_phases

_KNOTS = 33
# Where several phases are free, each is also guessed to last this many times as long as the one before.
_SKEWS = (3.0, 1 / 3)
_SPARE_DURATIONS = (8.0, 0.15)


def _cut(scaling: Scaling, times: Array, points: Array, held: Array | None) -> Multiphase:
    """`points` at `times`, with each phase bent to follow the last jump and to meet its own end."""
    system, count, phases = scaling.system, len(scaling.system.states), []
    assert scaling.schedule is not None
    first, reach = scaling.origin, scaling.scale * (np.arange(len(scaling.scale)) < count)
    for part, (begin, end) in zip(system.parts, pairwise([0.0, *scaling.schedule]), strict=True):
        # The path may itself jump at a junction.
        inside = begin + (end - begin) * np.linspace(1e-9, 1 - 1e-9, _KNOTS)
        rows = interpolate(inside, times, points)
        last = Projector(system, part.end).nearest(rows[-1], rows[-1], reach)
        rows += np.linspace(first - rows[0], 0 * first if last is None else last - rows[-1], _KNOTS)
        first = np.append(system.measure(part.jump, rows[-1])[0], rows[-1, count:])
        own = system.during(part)
        used = [own.uses(control) for control in system.controls]
        kept = np.repeat(used, [control.symbols.numel() for control in system.controls]).astype(bool)
        controls = [control for control, use in zip(scaling.controls, used, strict=True) if use]
        narrowed = replace(scaling, system=replace(own, controls=controls), controls=controls)
        knots = accumulated(1 / sundman_factors(narrowed, rows, False), inside)
        shares = begin / scaling.schedule[-1], end / scaling.schedule[-1]
        phases.append(guess_through(narrowed, knots, rows, None if held is None else held[kept], shares))
    return Multiphase(phases)


def _bent(scaling: Scaling, flight: Flight, target: Array) -> Multiphase:
    rows = flight.rows[:, :-2]
    return _cut(
        scaling, flight.times, rows + np.outer(flight.times / target[-1], target - rows[-1]), flight.control
    )


def _on_schedule(scaling: Scaling, schedule: Array, flights: int) -> Iterator[Multiphase]:
    system, duration = scaling.system, float(schedule[-1])
    if schedule is not scaling.schedule:
        controls = np.array([flight.control for flight in scaling.flights])
        scaling = replace(
            scaling, schedule=schedule, flights=fly_phases(system, scaling.origin, controls, schedule)
        )
    ranked = [(flight, np.append(target[:-1], duration)) for flight, target in scaling.ranked(duration)]
    points = straight(scaling, ranked[0][1], _KNOTS)
    yield _cut(scaling, points[:, -1], points, None)
    led = any(name in system.guess for name in system.names[: len(system.states)])
    for flight, target in ranked[: 0 if led else flights]:
        if flight.times[-1] > 0.999 * duration:
            yield _bent(scaling, flight, target)


def phase_guesses(scaling: Scaling) -> Iterator[Multiphase]:
    system, likeliest = scaling.system, scaling.schedule
    assert likeliest is not None
    schedules = [likeliest]
    yield from _on_schedule(scaling, likeliest, 2)
    others = [
        *((duration, 1.0) for duration in scaling.durations[1:]),
        *((scaling.durations[0], skew) for skew in _SKEWS),
    ]
    for duration, skew in others:
        schedule = schedule_of(system, scaling.origin, duration, skew)
        if not any(np.allclose(schedule, other, rtol=0.01, atol=0) for other in schedules):
            schedules.append(schedule)
            yield from _on_schedule(scaling, schedule, 0)


def spare_phase_guesses(scaling: Scaling) -> Iterator[Multiphase]:
    """For when the rest have failed: more of the flights, and far longer and shorter durations."""
    system = scaling.system
    durations = np.clip(scaling.durations[0] * np.array([1.0, *_SPARE_DURATIONS]), *system.duration)
    for duration in dict.fromkeys([*scaling.durations[1:], *durations]):
        schedule = schedule_of(system, scaling.origin, duration)
        yield from _on_schedule(replace(scaling, system=replace(system, guess={})), schedule, 3)
