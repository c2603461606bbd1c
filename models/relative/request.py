"""A relative motion as its problem file asks for it, and the plan that convexity gives for it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from extremal.models.astro.spacecraft import LEAST_MASS_SHARE, Goal, Spacecraft, read_goal, read_spacecraft
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.core.mission import Units
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.inputs.table import Table
from extremal.models.relative.hill import TO_OFFSETS, drift, roots
from extremal.models.relative.min_effort import Effort, cheapest_duration, least_delta_v, least_energy
from extremal.models.relative.min_time import OutOfReach, Thruster, least_time, rules_out
from extremal.models.relative.primer import even_edges
from extremal.models.relative.reference import Reference, read_reference, read_state, span_text

# Every revolution is collocated. Long before this, the linear model has stopped describing a real orbit.
MOST_REVOLUTIONS = 300
# The acceleration in the paper's units, whose length is K = 2 a / n^2.
_ACCELERATION = 0.5
# Offsets that differ by less than this share of their size differ by the rounding of their conversion.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Request:
    """`start` and `target` are Cartesian states in the model's `units`; the rest is in the problem's."""

    reference: Reference
    craft: Spacecraft
    goal: Goal
    units: Units
    start: Array
    target: Array
    staged: bool

    @cached_property
    def thruster(self) -> Thruster:
        flow = self.craft.acceleration * self.units.time / self.craft.exhaust_velocity
        horizon = min(REVOLUTION * MOST_REVOLUTIONS, (1 - LEAST_MASS_SHARE) / flow if flow else math.inf)
        return Thruster(_ACCELERATION, flow, horizon)

    @property
    def durations(self) -> tuple[float, float]:
        assert self.goal.duration is not None
        return self.goal.duration[0] / self.units.time, self.goal.duration[1] / self.units.time

    @property
    def resting(self) -> bool:
        """Whether a craft at the target would stay there."""
        return not self.target[[0, 2, 3, 4, 5]].any()

    def aim(self, times: ArrayLike) -> Array:
        """The offsets, counted back to time 0, that thrust must gain for arrival at `times`."""
        start = TO_OFFSETS @ self.start
        gain = drift(TO_OFFSETS @ self.target, np.negative(times)) - start
        return np.where(np.abs(gain) > _ROUNDING * np.abs(start).max(), gain, 0.0)


def read_request(problem: Table) -> Request:
    problem.allow(
        *("name", "model", "units", "minimize", "duration", "scheme"),
        *("body", "reference", "spacecraft", "start", "target"),
    )
    goal = read_goal(problem)
    staged = problem.choice("scheme", ("joint", "staged"), "joint") == "staged"
    if staged and goal.duration:
        raise problem.error(
            "scheme", f'"staged" serves minimize = "time" only; use "joint" for least {goal.minimize}'
        )
    reference = read_reference(problem)
    rate = reference.mean_motion
    if not problem.canonical:
        craft = read_spacecraft(problem, goal)
    elif problem.has("spacecraft"):
        raise problem.error(
            "spacecraft", 'has no place beside units = "canonical", where the acceleration is 1/2'
        )
    elif goal.minimize == "energy":
        raise problem.error("minimize", '"energy" needs a mass and a power, and so physical units')
    else:
        craft = Spacecraft(_ACCELERATION)
    start = read_state(problem.table("start", required=True), reference)
    target = read_state(problem.table("target"), reference)
    if goal.duration and (turns := goal.duration[1] * rate / REVOLUTION) > MOST_REVOLUTIONS:
        raise problem.error("duration", f"is {turns:.4g} revolutions; the limit is {MOST_REVOLUTIONS}")
    length = craft.acceleration / _ACCELERATION / rate**2 or float(np.abs([start, target]).max()) or 1.0
    units = Units(length, 1 / rate, problem.canonical)
    return Request(reference, craft, goal, units, start / length, target / length, staged)


def out_of_reach(request: Request) -> InputError:
    key = "start" if request.units.canonical else "spacecraft"
    if request.thruster.horizon < REVOLUTION * MOST_REVOLUTIONS:
        cause = f"would use over {1 - LEAST_MASS_SHARE:.1%} of its mass to arrive; raise isp or aim nearer"
    else:
        cause = (
            f"needs over {MOST_REVOLUTIONS} revolutions to arrive, the limit; raise the thrust or aim nearer"
        )
    return InputError(key, cause)


def _effort(request: Request, duration: float, rough: bool = False) -> Effort:
    """With a mass, the acceleration is taken as constant: first its initial value, and then its mean."""
    gain, thruster = request.aim(duration), request.thruster
    if request.goal.minimize == "energy":
        return least_energy(gain, duration)
    effort = least_delta_v(gain, duration, thruster.initial, rough)
    if thruster.flow and effort.cost > 0 and not (rough and math.isfinite(effort.cost)):
        burn = min(duration, thruster.horizon, effort.cost / thruster.initial)
        mean = -math.log1p(-thruster.flow * burn) / (thruster.flow * burn)
        effort = least_delta_v(gain, duration, thruster.initial * mean, rough)
    return effort


def _rough_cost(request: Request, duration: float) -> float:
    """A duration out of reach costs more than any other, and less the nearer it comes to being reached.

    That leads a search into a window of feasible durations narrower than its grid.
    """
    cost = _effort(request, duration, rough=True).cost
    if math.isfinite(cost):
        return cost
    mean_square = least_energy(request.aim(duration), duration).cost / duration
    return request.durations[1] * (1 + math.sqrt(mean_square)) / LEAST_MASS_SHARE


def _coasting_times(request: Request, shortest: float, longest: float) -> Array:
    """The times in a range at which a coast meets the target: the zeros among the minima of |aim|."""

    def rise(times: Array) -> Array:
        gains = (
            drift(TO_OFFSETS @ request.target, -np.array([times, times + 1e-3])) - TO_OFFSETS @ request.start
        )
        return np.asarray(np.sum(gains[0] * (gains[1] - gains[0]), axis=1))

    times = np.append(roots(rise, even_edges(shortest, longest), rising=True), [shortest, longest])
    return times[~request.aim(times).any(axis=1)]


def least_effort(request: Request) -> tuple[float, Effort, float | None]:
    """The cheapest duration, the plan for it, and the least time. Refuses a duration that is too short."""
    shortest, longest = request.durations
    least = None
    if request.goal.minimize == "propellant":
        try:
            least = least_time(request.thruster, request.aim).time
        except OutOfReach:
            raise out_of_reach(request) from None
        if least > longest:
            raise InputError(
                "duration",
                f"{span_text(longest, request.units)} is too short: the least time is "
                f"{span_text(least, request.units)}; allow at least that, or more thrust",
            )
        shortest = max(shortest, least)
    duration = longest
    # Waiting at a target that rests is free, so there the longest duration is as cheap as any.
    if shortest < longest and not request.resting:
        free = _coasting_times(request, shortest, longest)
        duration = (
            float(free[0])
            if len(free)
            else cheapest_duration(lambda time: _rough_cost(request, time), shortest, longest)
        )
    if (
        least is not None
        and not request.resting
        and rules_out(request.thruster, request.aim(duration), duration)
    ):
        raise InputError(
            "duration",
            f"the target cannot be reached at that time, though it can at {span_text(least, request.units)}: "
            "a craft does not stay there without thrust. Give another duration, or a wider range",
        )
    return duration, _effort(request, duration), least
