"""What a user need not say: a starting point, likely durations, and the sizes of states and controls.

All come from trial flights under held controls, and none needs to be better than a factor of ten or so.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column
from extremal.models.core.controls import ControlSet, Unbounded
from extremal.models.core.errors import InputError
from extremal.models.core.ocp import Conditions
from extremal.models.core.revision import REVISION
from extremal.models.core.trajectory import REVOLUTION, interpolate
from extremal.models.user.system import System
from extremal.models.user.trials import FAR_FUTURE, Flight, Projector, fly, fly_phases, held_controls

# Multiples of the time in which held controls cover the distance; steering and stopping take longer.
_DURATIONS = (1.5, 3.0, 0.75, 6.0)
# A scale below this share of its state's size would ask the checks to hold to below rounding.
_LEAST_SHARE = 1e-3
_RANDOM_FLIGHTS, _SEEDS, _SAMPLES = 4, 6, 33
# Steering may reach beyond the flights under held controls by this many times their spread.
_STEERING_GAIN = 3.0
# Results of earlier revisions were scaled without regard to a return of the free motion.
_WITH_RETURNS = 3
# In a projection the parameters and the time move this much less readily than the states.
_RELUCTANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Scaling:
    """`origin` meets the start conditions. `durations` and `flights` each begin with the likeliest.

    With several phases, the flights keep to `schedule`, which has the time at which each ends.
    If it `waits`, the likeliest duration is that after which the free motion comes back to the end.
    `far_arrivals` are those that were hard to find, and serve as seeds for the next.
    """

    system: System
    origin: Array
    durations: Sequence[float]
    controls: Sequence[ControlSet]
    flights: Sequence[Flight]
    scale: Array
    schedule: Array | None = None
    waits: bool = False
    far_arrivals: list[Array] = field(default_factory=list)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.system, self.system.end)

    def arrival(self, point: Array) -> Array:
        """A point near `point` that meets the end conditions, or `point` itself if none is found."""
        count, random = len(self.system.states), np.random.default_rng(0)
        reach = self.scale * np.where(np.arange(len(point)) < count, 1, _RELUCTANCE)
        seeds = point + random.normal(size=(_SEEDS, len(point))) * reach / 10
        known = [np.append(end[:count], point[count:]) for end in self.far_arrivals[-1:]]
        for group, patient in (([point], False), (known, False), (seeds, False), ([point, *seeds], True)):
            ends = (self._projector.nearest(point, seed, reach, patient) for seed in group)
            if found := [end for end in ends if end is not None]:
                nearest = min(found, key=lambda end: float(np.linalg.norm((end - point) / reach)))
                self.far_arrivals.extend([nearest] * (patient or bool(known)))
                return nearest
        return point

    def final(self, flight: Flight, duration: float) -> Array:
        """Where `flight` is at `duration`, or where the user guessed."""
        point = flight.until(duration, 2)[-1, :-2]
        point[-1] = duration
        for index, name in enumerate(self.system.names[: len(self.system.states)]):
            if name in self.system.guess:
                point[index] = self.system.guess[name][-1]
        return point

    def ranked(self, duration: float) -> list[tuple[Flight, Array]]:
        """The flights with their arrivals, those that end nearest to theirs first. Broken ones come last."""
        found = []
        for flight in self.flights if self.system.fast_angle is None else self.flights[:1]:
            final = self.final(flight, duration)
            arrival = self.arrival(final)
            broken = flight.times[-1] < 0.999 * duration
            travel = np.linalg.norm((arrival - self.origin) / self.scale)
            found.append(
                (broken, np.linalg.norm((arrival - final) / self.scale) + travel / 4, flight, arrival)
            )
        return [item[2:] for item in sorted(found, key=lambda item: item[:2])]

    @cached_property
    def target(self) -> Array:
        return self.ranked(self.durations[0])[0][1]


def _middle(lower: float, upper: float) -> float:
    """A value well inside the bounds, of which either may be infinite."""
    if np.isfinite(upper - lower):
        return (lower + upper) / 2
    if np.isfinite(lower):
        return lower + (abs(lower) or 1.0)
    return upper - (abs(upper) or 1.0) if np.isfinite(upper) else 1.0


def _not_finite(system: System, point: Array, controls: Array) -> InputError:
    """Names the first rate that has no value at `point`, and what it depends on."""
    count, finite = len(system.states), np.isfinite(system.measure(system.motion[:-1], point, controls))
    index = int(np.argmin(finite.sum(axis=0)))
    key, what = ("rates", f'the rate of "{system.names[index]}"') if index < count else ("integrand", "it")
    values = zip(system.point.elements(), point, strict=True)
    seen = ", ".join(
        f"{x.name()} = {value:.6g}" for x, value in values if ca.depends_on(system.motion[index], x)
    )
    return InputError(
        key,
        f"{what} is not finite at the start{f', where {seen}' if seen else ''}; check for a division by 0",
    )


def _origin(system: System) -> Array:
    """A point that meets the start conditions, where the rates are finite."""
    count, project = len(system.states), Projector(system, system.start)
    controls = held_controls(system.controls, _RANDOM_FLIGHTS)
    reach = np.array([system.scales.get(name, 1.0) for name in system.names[:-1]] + [0.0])
    draws = np.random.default_rng(0).normal(size=(_SEEDS, count))
    met = None
    for free in (np.zeros(count), np.ones(count), *draws):
        seed = [*free * reach[:count], *(_middle(*pair) for pair in system.bounds)]
        seed = [system.guess.get(name, [value])[0] for name, value in zip(system.names, seed, strict=False)]
        point = project(np.append(seed, 0.0), reach)
        met = point if met is None else met
        if (
            point is not None
            and np.isfinite(system.measure(system.motion[:-1], point, controls)).all(axis=1).any()
        ):
            return point
    if met is None:
        raise InputError(
            "start", "no point was found that meets these conditions; check them, or give a guess"
        )
    raise _not_finite(system, met, controls)


def _check_pace(system: System, origin: Array) -> None:
    sundman = system.measure(system.sundman, origin)[0, 0]
    if system.fast_angle is None:
        if not 0 < sundman < np.inf:
            raise InputError("pace", f"must be positive, but is {sundman:.3g} at the start")
        return
    controls = held_controls(system.controls, 0)
    rate = np.median(system.measure(system.rates[system.fast_angle], origin, controls))
    if not (rate > 0 and 0 < sundman < np.inf):
        raise InputError(
            "phase", "must be an angle that increases with the controls at zero, at a positive pace"
        )
    if not 0.2 < rate * sundman < 5:
        raise InputError(
            "pace", f"must be about 1 / the rate of the phase: {1 / rate:.3g}, not {sundman:.3g}"
        )


def _misses(system: System) -> ca.SX:
    """How far a point is from each end condition on the states."""
    every = [*system.end.equalities, *(ca.fmax(0, condition) for condition in system.end.inequalities)]
    return column(*(miss for miss in every if ca.depends_on(miss, column(*system.states))))


def _covering_time(system: System, flights: Sequence[Flight], measures: ca.SX) -> float | None:
    """The time by which each of `measures` has changed, on some flight, by as much as its first value.

    Where none gets that far, the time follows from the mean speed at which it moves to and fro.
    """
    covered, slowly = np.full((2, measures.numel()), np.inf)
    for flight in flights:
        values = system.measure(measures, flight.rows[:, :-2])
        for index, series in enumerate(values.T):
            need, gone = abs(series[0]), np.fmax.accumulate(np.abs(series - series[0]))
            if 0 < need <= gone[-1]:
                step = int(np.argmax(gone >= need))
                time = np.interp(need, gone[step - 1 : step + 1], flight.times[step - 1 : step + 1])
                covered[index] = min(covered[index], time)
            elif need > 0 and flight.times[-1] < FAR_FUTURE / 2 and gone[-1] > 0:
                slowly[index] = min(
                    slowly[index], flight.times[-1] * need / np.nansum(np.abs(np.diff(series)))
                )
    times = np.where(np.isfinite(covered), covered, slowly)
    return float(times[np.isfinite(times)].max()) if np.isfinite(times).any() else None


def _is_out_of_reach(system: System, flights: Sequence[Flight], until: float) -> bool:
    """Whether up to `until` the `flights` always miss an end condition by far more than they differ."""
    times, misses = np.linspace(0, until, 4 * _SAMPLES)[1:], _misses(system)
    values = np.array([system.measure(misses, interpolate(times, f.times, f.rows[:, :-2])) for f in flights])
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return bool((np.maximum(low, -high) > _STEERING_GAIN * (high - low)).any(axis=1).all())


def _return_time(system: System, flights: Sequence[Flight], since: float) -> float | None:
    """When the free motion first comes back to the end conditions, if they are out of reach until `since`.

    A control that is weak beside a recurrent motion must wait for that, however near the start is to the end.
    The motion is that of the first of `flights`. It is back while it is within half its greatest distance.
    """
    if not (_misses(system).numel() and _is_out_of_reach(system, flights, since)):
        return None
    times, values = flights[0].times, np.abs(system.measure(_misses(system), flights[0].rows[:, :-2]))
    distance = np.linalg.norm(values / (values.max(axis=0) + 1e-300), axis=1)
    back = (distance < np.maximum.accumulate(distance) / 2) & (times > max(since, system.duration[0]))
    edges = np.flatnonzero(np.diff(back, prepend=False))
    if len(edges) < 2:
        return None
    time = float(times[edges[0] + np.argmin(distance[edges[0] : edges[1]])])
    return time if time <= system.duration[1] else None


def _timely(system: System, conditions: Conditions) -> Projector:
    """Onto those of `conditions` that see only the time."""
    states, parts = (
        column(*system.states, *system.parameters),
        (conditions.equalities, conditions.inequalities),
    )
    return Projector(
        system, Conditions(*([c for c in part if not ca.depends_on(c, states)] for part in parts))
    )


def schedule_of(system: System, origin: Array, duration: float, skew: float = 1.0) -> Array:
    """When each phase ends, if the free ones share `duration`, each `skew` times as long as the last."""
    shortest, longest = np.array([part.duration for part in system.parts]).T
    shares, times = skew ** np.arange(len(shortest)), [0.0]
    levels = duration * np.geomspace(1e-3, 1 / shares.min(), 400)[:, None]
    for index, part in enumerate(system.parts):
        lengths = np.clip(levels * shares, shortest, longest)[:, index:]
        time = times[-1] + np.interp(duration - times[-1], lengths.sum(axis=1), lengths[:, 0])
        point = _timely(system, part.end)(np.append(origin[:-1], time), np.append(0 * origin[:-1], duration))
        if point is None or point[-1] <= times[-1]:
            raise InputError(
                f"phases[{index}].end", "its conditions on the time leave the phase no time to last"
            )
        times.append(float(point[-1]))
    return np.array(times[1:])


def _durations(system: System, origin: Array, may_wait: bool) -> tuple[list[float], bool]:
    """The likely durations, and whether the first is that of a return of the free motion."""
    (shortest, longest), back = system.duration, None
    states, timely = column(*system.states, *system.parameters), _timely(system, system.end)
    name = system.time.name()
    if shortest == longest:
        return [longest], False
    if name in system.guess:
        wanted = [float(system.guess[name][-1])]
    elif 0 < longest < _DURATIONS[-1] * shortest:
        wanted = [shortest + share * (longest - shortest) for share in (0.5, 0.9, 0.1)]
    else:
        likely = system.scales.get(name)
        if likely is None:
            flights = fly(system, origin, held_controls(system.controls, _RANDOM_FLIGHTS), FAR_FUTURE)
            likely = _covering_time(system, flights, _misses(system)) or _covering_time(
                system, flights, states
            )
            if likely and may_wait:
                back = _return_time(system, flights, min(likely * max(_DURATIONS), longest))
        wanted = [(likely or min(1.0, longest)) * factor for factor in _DURATIONS]
        wanted = [back, 2 * back, wanted[0]] if back else wanted
    found: list[float] = []
    for duration in np.clip(wanted, shortest, longest):
        point = timely(np.append(origin[:-1], duration), np.append(0 * origin[:-1], duration))
        if point is None or point[-1] <= 0:
            raise InputError("end", "its conditions on the time, with the duration, leave no time to end at")
        if not np.isclose(point[-1], found, rtol=0.01, atol=0).any():
            found.append(float(point[-1]))
    return found, back is not None


def _is_angle(system: System, control: Unbounded, origin: Array) -> bool:
    turned = ca.substitute(system.motion, control.symbols, control.symbols + REVOLUTION)
    points = origin + np.random.default_rng(0).uniform(0, 0.1, (4, len(origin))) * (np.abs(origin) + 1)
    one, other = (
        system.measure(rates, points, np.full(system.u.numel(), 0.7)) for rates in (system.motion, turned)
    )
    return bool(np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True))


def _sized(system: System, control: ControlSet, origin: Array, duration: float) -> ControlSet:
    """An unbounded control of no given scale gets the one at which it makes up for what coasting misses."""
    if not isinstance(control, Unbounded) or control.scale != 1 or _is_angle(system, control, origin):
        return control
    names = [symbol.name() for symbol in control.symbols.nonzeros()]
    if guessed := max(float(np.abs(system.guess.get(name, 0)).max()) for name in names):
        return replace(control, scale=guessed)
    neutral = held_controls(system.controls, 0)[0]
    axes = np.eye(len(neutral))[[system.control_names.index(name) for name in names]]
    misses = _misses(system)
    measures, row = (misses, -1) if misses.numel() else (column(*system.states), 0)
    scale, damping, previous = 1.0, 1.0, 1.0
    for _ in range(6):
        flights = fly(system, origin, neutral + scale * np.vstack([0 * axes[0], axes, -axes]), duration)
        values = np.array([system.measure(measures, f.until(duration, _SAMPLES)[:, :-2]) for f in flights])
        ratios = np.abs(values[0, row]) / np.fmax.reduce(np.abs(values[1:] - values[0]), axis=(0, 1))
        ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
        ratio = float(np.exp(np.median(np.log(ratios)))) if len(ratios) else 1.0
        damping /= 2 if (ratio - 1) * (previous - 1) < 0 else 1
        scale, previous = scale * ratio**damping, ratio
        if 1 / 3 < ratio < 3:
            break
    return replace(control, scale=scale)


def _scale(scaling: Scaling, target: Array) -> Array:
    """Each state's change: from end to end, or on the upper middle one of the flights that move it."""
    system, origin, duration = scaling.system, scaling.origin, scaling.durations[0]
    excursions = np.array(
        [np.abs(f.until(duration, _SAMPLES)[:, :-2] - origin).max(axis=0) for f in scaling.flights]
    )
    change = np.quantile(excursions, 0.75, axis=0, method="lower")
    change = np.where(change > 1e-9 * excursions.max(axis=0), change, excursions.max(axis=0))
    guessed = [
        np.abs(system.guess.get(name, first) - first).max()
        for name, first in zip(system.names, origin, strict=True)
    ]
    size = np.maximum(np.abs(origin), np.abs(target))
    change = np.maximum(np.maximum(change, guessed), np.abs(target - origin))
    scale = np.maximum(change, _LEAST_SHARE * size)
    for index, (lower, upper) in enumerate(system.bounds, start=len(system.states)):
        scale[index] = (
            min(upper - lower, size[index] * 10 or np.inf) if upper - lower < np.inf else size[index]
        )
    scale[-1] = duration
    given = [system.scales.get(name, found) for name, found in zip(system.names[:-1], scale, strict=False)]
    return np.array([value if 0 < value < np.inf else 1.0 for value in (*given, duration)])


def estimate_scaling(system: System, revision: int = REVISION) -> Scaling:
    origin = _origin(system)
    _check_pace(system, origin)
    # The duration is left to the first phase that is free to last and to steer, if there is one.
    free = (system.during(part) for part in system.parts if part.duration[0] < part.duration[1])
    durations, waits = _durations(
        next((each for each in free if any(map(each.uses, each.controls))), system),
        origin,
        revision >= _WITH_RETURNS and not system.parts and system.fast_angle is None,
    )
    users = [next(phase for phase in system.phases if phase.uses(control)) for control in system.controls]
    controls = [
        _sized(user, control, origin, durations[0])
        for user, control in zip(users, system.controls, strict=True)
    ]
    held = held_controls(controls, _RANDOM_FLIGHTS)
    held = held[np.sort(np.unique(held, axis=0, return_index=True)[1])] if controls else held
    schedule = schedule_of(system, origin, durations[0]) if system.parts else None
    flights = (
        fly(system, origin, held, max(durations))
        if schedule is None
        else fly_phases(system, origin, held, schedule)
    )
    durations[0] = durations[0] if schedule is None else float(schedule[-1])
    scaling = Scaling(system, origin, durations, controls, flights, origin, schedule, waits)
    # The nearest arrival depends on the scales, and they on it.
    scaling = replace(scaling, scale=_scale(scaling, origin))
    return replace(scaling, scale=_scale(scaling, scaling.target))
