"""The legs of a relative motion as convexity foresees them: their times, scales and first guesses."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.integrate import cumulative_trapezoid

from extremal.models.arrays import Array
from extremal.models.controls import Box, Throttled, Unbounded
from extremal.models.engine import Engine
from extremal.models.hill import TO_CARTESIAN, TO_OFFSETS, coast, drift
from extremal.models.relative_effort import switch_times
from extremal.models.relative_primer import (
    IN_PLANE,
    LATERAL,
    flips,
    graded_edges,
    influence,
    primer,
    quadrature,
)
from extremal.models.relative_reach import Arrival, OutOfReach, least_staged_time, least_time
from extremal.models.relative_request import Request, least_effort, out_of_reach
from extremal.models.trajectory import Tabulated

Part = Literal["whole", "in-plane", "lateral"]

# The duration is left free within this many radians of the cheapest found in its range.
_LEEWAY = 0.25
# A stage shorter than this share of the whole is rounding.
_LEAST_STAGE = 1e-12
# A smaller scale, as a share of the state itself, would ask the joins to hold to below rounding.
_LEAST_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class _Guess(Tabulated):
    jumps: Array = field(default_factory=lambda: np.zeros(0))

    def switches(self) -> Array:
        return self.jumps


@dataclass(frozen=True, eq=False)
class Plan:
    """One leg, which corrects one `part` of the motion. All is in the model's units, and on one clock.

    The acceleration has the sizes `sizes` at `times`, and points along the primer of `costate`, which is
    the costate at time 0. It jumps at the times `jumps`. A `singular` primer has the length 1 throughout.
    `window` is the range of a duration that is not the cost.
    """

    part: Part
    costate: Array
    times: Array
    sizes: Array
    jumps: Array
    singular: bool = False
    window: tuple[float, float] = (0.0, np.inf)
    least_time: float | None = None

    @property
    def begin(self) -> float:
        return float(self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @property
    def clock(self) -> Array:
        """`times`, counted from the leg's own start."""
        return self.times - self.begin

    @property
    def mask(self) -> Array:
        """1 for each offset that the leg corrects."""
        return {"whole": IN_PLANE + LATERAL, "in-plane": IN_PLANE, "lateral": LATERAL}[self.part]

    @property
    def held(self) -> Array:
        """The same for the Cartesian state."""
        return np.sign(self.mask @ np.abs(TO_OFFSETS))

    @property
    def delta_v(self) -> float:
        """Never zero, since it serves as a scale."""
        return float(cumulative_trapezoid(self.sizes, self.times, initial=0)[-1]) or 1.0

    @property
    def _directions(self) -> Array:
        vectors = primer(self.costate, self.times)[0]
        return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300))

    def states(self, start: Array) -> Array:
        """The Cartesian states at `times`, from `start` at the first of them."""
        gains = np.einsum("tij,tj->ti", influence(self.times), self._directions * self.sizes[:, None])
        gained = cumulative_trapezoid(gains, self.times, axis=0, initial=0)
        return np.asarray(drift(drift(TO_OFFSETS @ start, -self.begin) + gained, self.times) @ TO_CARTESIAN.T)

    def scales(self, states: Array) -> Array:
        """The sizes of what the thrust does to `states`; for a part that only coasts, of its motion."""
        span = min(1.0, self.end - self.begin) or 1.0
        whole, forced = (np.abs(rows).max(axis=0) for rows in (states, states - coast(states[0], self.clock)))
        changes = np.minimum(np.append(np.ptp(states[:, :3], axis=0), whole[3:]), forced)

        def evened(sizes: Array) -> Array:
            speed = float(sizes[3:].max()) or 1.0
            return np.append(np.maximum(sizes[:3], speed * span), [speed] * 3)

        return np.where(
            self.held, evened(np.maximum(changes, _LEAST_SCALE * whole) * self.held), evened(whole)
        )

    def guess(self, path: Array, engine: Engine) -> Tabulated:
        clock, controls = self.clock, self._directions
        spent = cumulative_trapezoid(self.sizes, self.times, initial=0) * (engine.spent.scale / self.delta_v)
        if isinstance(engine.control, Throttled):
            full = self.delta_v / (engine.duty * engine.time.scale)
            controls = np.column_stack([controls, np.minimum(self.sizes / full, 1)])
        elif isinstance(engine.control, Unbounded):
            controls = controls * self.sizes[:, None]
        elif isinstance(engine.control, Box):
            controls = controls[:, 2:]
        states = np.column_stack([path, spent, clock, *([0 * clock] if self.singular else [])])
        return _Guess(clock, states, controls, self.jumps - self.begin)


def _timed(request: Request, part: Part, begin: float, arrival: Arrival) -> Plan:
    times, jumps = np.full(1, begin), np.zeros(0)
    if arrival.time > begin:
        inner = quadrature(graded_edges(arrival.costate, begin, arrival.time))[0]
        times, jumps = (
            np.concatenate([[begin], inner, [arrival.time]]),
            flips(arrival.costate, arrival.time)[0],
        )
    return Plan(part, arrival.costate, times, request.thruster.acceleration(times), jumps[jumps > begin])


def timed_plans(request: Request) -> list[Plan]:
    """The legs of least time. A part of the motion that needs no thrust gets none."""
    # Two times tell a part that needs no thrust at all from one that needs none at one instant.
    gains = request.aim([0.0, 1.0])
    flat, lateral = gains[:, :4].any(), gains[:, 4:].any()
    try:
        if not (request.staged and flat and lateral and gains[0].any()):
            part: Part = "lateral" if lateral and not flat else "in-plane" if request.staged else "whole"
            return [_timed(request, part, 0.0, least_time(request.thruster, request.aim))]
        first, second = least_staged_time(request.thruster, request.aim)
    except OutOfReach:
        raise out_of_reach(request) from None
    plans = [_timed(request, "in-plane", 0.0, first), _timed(request, "lateral", first.time, second)]
    return [plan for plan in plans if plan.end - plan.begin > _LEAST_STAGE * second.time]


def effort_plan(request: Request) -> Plan:
    """The leg of least propellant or energy."""
    duration, effort, least = least_effort(request)
    shortest, longest = request.durations
    window = max(shortest, duration - _LEEWAY), min(longest, duration + _LEEWAY)
    switching = request.goal.minimize == "propellant" and not effort.singular
    return Plan(
        "whole",
        effort.costate,
        np.concatenate([[0], effort.times, [duration]]),
        np.pad(effort.sizes, 1, mode="edge"),
        switch_times(effort.costate, duration) if switching else np.zeros(0),
        effort.singular,
        (duration, duration) if request.resting or effort.cost == 0 else window,
        least,
    )
