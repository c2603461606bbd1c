"""The legs of a relative motion as convexity foresees them: their times, scales and first guesses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.integrate import cumulative_trapezoid

from extremal.models.astro.engine import Engine
from extremal.models.core.arrays import Array
from extremal.models.core.controls import Box, Throttled, Unbounded
from extremal.models.core.trajectory import Samples, Trajectory
from extremal.models.relative.hill import TO_CARTESIAN, TO_OFFSETS, coast, drift
from extremal.models.relative.min_effort import switch_times
from extremal.models.relative.min_time import Arrival, OutOfReach, least_staged_time, least_time
from extremal.models.relative.primer import (
    IN_PLANE,
    LATERAL,
    flips,
    gauss,
    graded_edges,
    influence,
    primer,
    primer_length,
    quadrature,
)
from extremal.models.relative.request import Request, least_effort, out_of_reach

Part = Literal["whole", "in-plane", "lateral"]

# The duration is left free within this many radians of the cheapest found in its range.
_LEEWAY = 0.25
# A stage shorter than this share of the whole is rounding.
_LEAST_STAGE = 1e-12
# A smaller scale, as a share of the state itself, would ask the joins to hold to below rounding.
_LEAST_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class Plan:
    """One leg, which corrects one `part` of the motion. All is in the model's units, and on one clock.

    The acceleration has the sizes `sizes` at `times`, and points along the primer of `costate`, which is
    the costate at time 0. It jumps at the times `jumps`. `window` is the range of a duration that is
    not the cost. `tie_break` and `bounding` are those of an `Effort`. A `staged` leg aims at the coast
    that passes through the target when the last leg ends.
    """

    part: Part
    costate: Array
    times: Array
    sizes: Array
    jumps: Array
    tie_break: float = 0.0
    bounding: Array | None = None
    window: tuple[float, float] = (0.0, np.inf)
    least_time: float | None = None
    staged: bool = False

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

    def directions(self, times: Array) -> Array:
        vectors = primer(self.costate, times)[0]
        return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300))

    def _gains(self, low: Array, high: Array) -> Array:
        """The integral of M U over each panel."""
        times, weights = (part.ravel() for part in gauss(low, high))
        pushes = self.directions(times) * (np.interp(times, self.times, self.sizes) * weights)[:, None]
        return np.asarray(
            np.einsum("tij,tj->ti", influence(times), pushes).reshape(len(low), -1, 6).sum(axis=1)
        )

    @cached_property
    def _gained(self) -> Array:
        return np.cumsum(self._gains(np.append(self.begin, self.times[:-1]), self.times), axis=0)

    def states(self, start: Array, times: Array | None = None) -> Array:
        """The Cartesian states at `times`, by default the plan's own, from `start` at its beginning."""
        gained = self._gained
        if times is not None:
            before = np.maximum(np.searchsorted(self.times, times) - 1, 0)
            gained = gained[before] + self._gains(self.times[before], times)
        offsets = drift(
            drift(TO_OFFSETS @ start, -self.begin) + gained, self.times if times is None else times
        )
        return np.asarray(offsets @ TO_CARTESIAN.T)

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


@dataclass(frozen=True, eq=False)
class Foreseen(Trajectory):
    """A plan as a path of its phase, costates included."""

    request: Request
    plan: Plan
    engine: Engine
    start: Array

    @property
    def span(self) -> float:
        return self.plan.end - self.plan.begin

    def switches(self) -> Array:
        return self.plan.jumps - self.plan.begin

    @cached_property
    def _spent(self) -> tuple[Array, Array]:
        """The engine's state at the plan's times, and the share of the leg's first mass that is left."""
        plan, request = self.plan, self.request
        delta_v = cumulative_trapezoid(plan.sizes, plan.times, initial=0)
        if request.craft.mass is None:
            return delta_v, np.ones_like(delta_v)
        spent = request.craft.spent(request.goal, (delta_v + 1e-300) * request.units.speed)
        return spent, 1 - spent

    @cached_property
    def _multipliers(self) -> tuple[float, Array, float]:
        """The factor on the plan's costate, the costate of the engine's state, and that of the time.

        They follow from the transversality conditions, and from K = 0 at the end.
        """
        plan, thruster, left = self.plan, self.request.thruster, self._spent[1]
        pushes = plan.sizes * primer_length(plan.costate, plan.times)
        # For a coast x' = A x, psi . A x is this, with psi and x both taken back to time 0.
        dr, _, lx, ly, xz, yz = drift(TO_OFFSETS @ plan.states(self.start)[-1], -plan.end)
        coasting = float(plan.costate @ [0, -1.5 * dr, -ly, lx, -yz, xz])
        if self.request.goal.minimize == "time":
            massive = self.request.craft.mass is not None
            later = cumulative_trapezoid(pushes / left * massive, plan.times, initial=0)
            factor = 1 / (pushes[-1] + coasting * (not plan.staged) or 1.0)
            return factor, factor * (later[-1] - later), -factor * (pushes[-1] + coasting)
        factor = left[-1] * thruster.flow / thruster.initial or 1.0
        return factor, -left[-1] / left, -factor * (pushes[-1] - plan.sizes[-1] + coasting)

    def sample(self, s: Array) -> Samples:
        plan, control, times = self.plan, self.engine.control, self.plan.begin + s
        factor, mass_costate, time_costate = self._multipliers
        spent, left, mass_costate, sizes = (
            np.interp(s, plan.clock, v) for v in (*self._spent, mass_costate, plan.sizes)
        )
        controls = plan.directions(times)
        if isinstance(control, Throttled):
            controls = np.column_stack(
                [controls, np.minimum(sizes * left / self.request.thruster.initial, 1)]
            )
        elif isinstance(control, Unbounded):
            controls = controls * sizes[:, None]
        elif isinstance(control, Box):
            controls = controls[:, 2:]
        # Costates move by the inverse transpose of the transition matrix.
        psi = drift(np.eye(6), -times[:, None]) @ plan.costate
        states = [plan.states(self.start, times), spent, s]
        costates = [factor * psi @ TO_OFFSETS, mass_costate, 0 * s + time_costate]
        if plan.tie_break:
            states, costates = [*states, 0 * s], [*costates, 0 * s - 1]
        return Samples(np.column_stack(states), np.column_stack(costates), controls)


def _timed(request: Request, part: Part, begin: float, arrival: Arrival) -> Plan:
    times: Array = np.full(1, begin)
    jumps: Array = np.zeros(0)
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
    plans = [plan for plan in plans if plan.end - plan.begin > _LEAST_STAGE * second.time]
    return [replace(plan, staged=True) for plan in plans]


def effort_plan(request: Request) -> Plan:
    """The leg of least propellant or energy."""
    duration, effort, least = least_effort(request)
    shortest, longest = request.durations
    window = max(shortest, duration - _LEEWAY), min(longest, duration + _LEEWAY)
    switching = request.goal.minimize == "propellant" and not effort.tie_break
    return Plan(
        "whole",
        effort.costate,
        np.concatenate([[0], effort.times, [duration]]),
        np.pad(effort.sizes, 1, mode="edge"),
        switch_times(effort.costate, duration) if switching else np.zeros(0),
        effort.tie_break,
        effort.bounding,
        (duration, duration) if request.resting or effort.cost == 0 else window,
        least,
    )
