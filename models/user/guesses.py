"""First guesses for a user's problem: straight lines to the end conditions, and flights bent to meet them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from extremal.models.core.arrays import Array, accumulated, evaluate
from extremal.models.core.trajectory import REVOLUTION, Guess, around_revolution
from extremal.models.user.scaling import Scaling
from extremal.models.user.steering import steered
from extremal.models.user.trials import ANGLES, Flight, fly, held_controls

_KNOTS, _KNOTS_A_TURN, _MOST_KNOTS = 65, 24, 4001
# Controls among which a line picks the one that follows it best.
_CANDIDATES = 48
# Each arrival revolution has a local optimum of its own, so a guess is also tried this many revolutions
# longer.
_EXTRA_TURNS = (0.5, 0.0, 1.0, 1.5)
# Multiples of the likeliest duration. A weak control may need many oscillations of the free motion.
_SPARE_DURATIONS = (8.0, 20.0, 60.0, 0.15)


def _spread(values: Array, shares: Array) -> Array:
    return np.interp(shares, np.linspace(0, 1, len(values)), values)


def guess_through(
    scaling: Scaling, knots: Array, points: Array, held: Array | None, shares: tuple[float, float] = (0, 1)
) -> Guess:
    """With no `held` control, the one at each place is that whose rates are nearest to the path's own.

    `shares` are those of the whole path at which it begins and ends.
    """
    system, size = scaling.system, points.shape[1]
    candidates = held_controls(scaling.controls, _CANDIDATES) if held is None else held[None]
    times, rates = points[:, -1], system.function(system.motion[:size] * system.sundman)
    slopes = np.gradient(points, knots, axis=0)
    weights = (
        np.array([i < len(system.states) and i != system.fast_angle for i in range(size)]) / scaling.scale
    )

    def steer(states: Array) -> Array:
        places = np.clip(np.searchsorted(times, states[:, size - 1]), 0, len(times) - 1)
        gaps = [
            (evaluate(rates, states[:, :size], control, system.constants.values)[0] - slopes[places])
            * weights
            for control in candidates
        ]
        controls = candidates[np.nan_to_num(np.square(gaps).sum(axis=2), nan=np.inf).argmin(axis=0)]
        for index, name in enumerate(system.control_names):
            if name in system.guess:
                controls[:, index] = _spread(
                    system.guess[name], np.interp(knots[places], knots[[0, -1]], shares)
                )
        return np.asarray(controls)

    if system.integrand is not None:
        running = np.nan_to_num(
            system.measure(system.integrand, points, steer(points))[:, 0], posinf=0, neginf=0
        )
        points = np.column_stack([points, accumulated(running, times)])
    return Guess(knots, points, steer)


def straight(scaling: Scaling, target: Array, count: int) -> Array:
    """Points from the origin to `target`, through the values that the user guessed."""
    system, shares = scaling.system, np.linspace(0, 1, count)
    points = np.linspace(scaling.origin, target, count)
    for index, name in enumerate(system.names[: len(system.states)]):
        values = system.guess.get(name, np.zeros(0))
        if len(values) > 2 or (len(values) == 1 and index != system.fast_angle):
            points[1:-1, index] = _spread(values, shares[1:-1])
    return points


def sundman_factors(scaling: Scaling, points: Array, mean: bool) -> Array:
    """dt/ds at each point, or its `mean` over a revolution. Where it is not positive, that of the start."""
    system = scaling.system
    if mean and system.fast_angle is not None:
        points = around_revolution(points, system.fast_angle, ANGLES)
    factors = system.measure(system.sundman, points)[:, 0]
    factors = np.where((factors > 0) & np.isfinite(factors), factors, factors[0])
    return (
        factors.reshape(-1, len(ANGLES)).mean(axis=1) if mean and system.fast_angle is not None else factors
    )


def line(scaling: Scaling, target: Array, extra_turns: float = 0.0, mean: bool = False) -> Guess:
    """The straight way to `target`, with the transfer angle that fits its time and the end conditions."""
    system, fast_angle = scaling.system, scaling.system.fast_angle
    span = target[-1] / sundman_factors(scaling, straight(scaling, target, _KNOTS), True).mean()
    count = _KNOTS
    if fast_angle is not None:
        first, guessed = scaling.origin[fast_angle], system.guess.get(system.names[fast_angle])
        target = target.copy()
        target[fast_angle] = (
            first + max(span + REVOLUTION * extra_turns, span / 4) if guessed is None else guessed[-1]
        )
        target = scaling.arrival(target)
        span = target[fast_angle] - first if target[fast_angle] > first else span
        mean = mean or _KNOTS_A_TURN * span / REVOLUTION > _MOST_KNOTS
        count = _KNOTS if mean else max(_KNOTS, int(_KNOTS_A_TURN * span / REVOLUTION))
    knots, points = np.linspace(0, span, count), straight(scaling, target, count)
    times = accumulated(sundman_factors(scaling, points, mean), knots)
    points[:, -1] = (
        times * (target[-1] if fast_angle is None else np.clip(times[-1], *system.duration)) / times[-1]
    )
    return guess_through(scaling, knots, points, None)


def _bent(scaling: Scaling, flight: Flight, target: Array, fading: bool = False) -> Guess | None:
    """`flight`, with what it misses `target` by added evenly along it. None if it ended early.

    If `fading`, its own oscillations die away as well, so that it spirals in.
    """
    rows = flight.until(target[-1], 4 * _KNOTS)
    if not (np.diff(rows[:, -1]) > 0).all():
        return None
    points = rows[:, :-2] + np.linspace(0, target - rows[-1, :-2], len(rows))
    if fading:
        points[:, :-1] += np.linspace(0, 1, len(rows))[:, None] * (rows[-1, :-3] - rows[:, :-3])
    return guess_through(scaling, rows[:, -1], points, None if fading else flight.control)


def _roomiest(scaling: Scaling) -> list[float]:
    """The durations to try with a fast angle. Too few revolutions cannot arrive, as IPOPT is slow to say."""
    ranged = np.isfinite(scaling.system.duration[1])
    return [max(scaling.durations)] if ranged else list(scaling.durations[:2])


def _spirals(scaling: Scaling) -> Iterator[Guess]:
    system, durations = scaling.system, _roomiest(scaling)
    assert system.fast_angle is not None
    free = system.names[system.fast_angle] not in system.guess
    spans: list[float] = []
    for duration in durations:
        target = scaling.ranked(duration)[0][1]
        for revolutions in _EXTRA_TURNS[: len(_EXTRA_TURNS) // len(durations) if free else 1]:
            guess = line(scaling, target, revolutions)
            if not np.isclose(guess.span, spans, rtol=0, atol=0.1).any():
                spans.append(guess.span)
                yield guess


def guesses(scaling: Scaling) -> Iterator[Guess]:
    """Several ways for each likely duration. What the user guessed is kept to, and so narrows the choice."""
    system = scaling.system
    led = any(name in system.guess for name in system.names[: len(system.states)])
    if system.fast_angle is not None:
        yield from _spirals(scaling)
        return
    for number, duration in enumerate(scaling.durations):
        if scaling.waits and not led and (flown := steered(scaling, duration)):
            yield flown
        ranked = scaling.ranked(duration)
        yield line(scaling, ranked[0][1])
        for flight, target in ranked[: 0 if led else 1 if number else 3]:
            if bent := _bent(scaling, flight, target):
                yield bent


def spare_guesses(scaling: Scaling) -> Iterator[Guess]:
    """For when the rest have failed: any that a user's guess ruled out, one steered, other durations."""
    system, likely = scaling.system, scaling.durations[0]
    if system.guess:
        scaling = replace(scaling, system=replace(system, guess={}))
        yield from guesses(scaling)
    if system.fast_angle is None and not scaling.waits and (flown := steered(scaling, likely)):
        yield flown
    for duration in dict.fromkeys(np.clip(likely * np.array(_SPARE_DURATIONS), *system.duration)):
        if duration not in scaling.durations:
            target = scaling.ranked(duration)[0][1]
            yield line(scaling, target)
            if system.fast_angle is None:
                flight = fly(system, scaling.origin, scaling.flights[0].control[None], duration)[0]
                if faded := _bent(scaling, flight, target, fading=True):
                    yield faded


def mean_guesses(scaling: Scaling) -> Iterator[Guess]:
    for duration in _roomiest(scaling):
        yield line(scaling, scaling.ranked(duration)[0][1], mean=True)
