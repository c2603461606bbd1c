"""The least time of a linear relative motion, by convexity: a global bound that owes nothing to a solver.

Offsets d, counted back to time 0, can be gained in a span of time exactly when psi . d is at most the
integral of a(t) |p(t)| over it for every costate psi. One psi that breaks this rules the span out. So time is
advanced for as long as the present psi rules it out, and then a better psi is sought (Neustadt's and Eaton's
method for linear time-optimal control). No earlier arrival can be passed over, even at a moving target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from extremal.models.core.arrays import Array
from extremal.models.relative.primer import (
    IN_PLANE,
    LATERAL,
    even_edges,
    gauss,
    graded_edges,
    influence,
    primer_length,
    quadrature,
)

# The offsets to be gained for arrival at each of some times.
Aim = Callable[[Array], Array]

# The steps shrink quadratically, so one this small, as a share of the time, is the last that counts.
_LAST_STEP = 1e-11
_MOST_STEPS = 5000
# Points in each panel at which an arrival is looked for.
_SCAN = 8


class OutOfReach(Exception):
    """No arrival is possible before the horizon."""


@dataclass(frozen=True)
class Thruster:
    """At full thrust the acceleration is `initial` / (1 - `flow` t), and no history of thrust allows more."""

    initial: float
    flow: float
    horizon: float

    def acceleration(self, times: Array) -> Array:
        return self.initial / (1 - self.flow * times)


class Arrival(NamedTuple):
    """The least time, and the costate at time 0 whose primer steers there."""

    time: float
    costate: Array


@dataclass(frozen=True, eq=False)
class _Support:
    """The integral of a |p| from time 0 to any time up to `end`."""

    thruster: Thruster
    costate: Array
    end: float

    def _rate(self, times: Array) -> Array:
        return self.thruster.acceleration(times) * primer_length(self.costate, times)

    def _panels(self, low: Array, high: Array) -> Array:
        times, weights = gauss(low, high)
        return np.asarray((self._rate(times.ravel()).reshape(times.shape) * weights).sum(axis=1))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        edges = _edges(self.thruster, self.costate, 0, self.end)
        return edges, np.append(0, np.cumsum(self._panels(edges[:-1], edges[1:])))

    def __call__(self, times: Array) -> Array:
        edges, sums = self._table
        panel = np.searchsorted(edges, times, side="right") - 1
        return np.asarray(sums[panel] + self._panels(edges[panel], times))

    def inverse(self, values: Array) -> Array:
        """By Newton's method from the table; values out of its range give its ends."""
        edges, sums = self._table
        times = np.interp(values, sums, edges)
        panel = np.clip(np.searchsorted(edges, times), 1, len(edges) - 1)
        for _ in range(4):
            step = (values - self(times)) / np.maximum(self._rate(times), 1e-100)
            times = np.clip(times + step, edges[panel - 1], edges[panel])
        return np.asarray(times)


def _edges(thruster: Thruster, costate: Array, begin: float, end: float) -> Array:
    """Graded towards the end too, if the acceleration climbs steeply there."""
    edges = graded_edges(costate, begin, end)
    if not thruster.flow:
        return edges
    halving = end - (1 / thruster.flow - end) * (2.0 ** np.arange(1, 11) - 1)
    return np.union1d(edges, halving[halving > begin])


def best_costate(thruster: Thruster, gain: Array, begin: float, end: float, near: Array) -> Array:
    """The psi that comes nearest to ruling out `gain` between two times, starting from `near`.

    It minimises h^2 / 2 - psi . gain, with h the integral of a |p|. Then h is the least multiple of the
    thrust that would do. The search runs in axes that make the controllability Gramian the identity.
    """
    used = np.repeat([gain[:4].any(), gain[4:].any()], [4, 2])
    if not used.any():
        return np.zeros(6)
    times, weights = quadrature(even_edges(begin, end))
    root = thruster.acceleration(times) * np.sqrt(weights * (end - begin))
    rows = (influence(times) * root[:, None, None]).transpose(0, 2, 1).reshape(-1, 6)
    factor = np.linalg.qr(rows[:, used], mode="r")
    axes = np.eye(6)[:, used] @ np.linalg.inv(factor)
    size = float(np.linalg.norm(gain @ axes))
    wanted = gain @ axes / size

    def support(point: Array) -> tuple[float, Array]:
        costate = axes @ point
        times, weights = quadrature(_edges(thruster, costate, begin, end))
        matrices = influence(times)
        vectors = costate @ matrices
        pushes = weights * thruster.acceleration(times) / np.maximum(np.linalg.norm(vectors, axis=1), 1e-300)
        gradient = np.einsum("tij,tj->i", matrices, vectors * pushes[:, None]) @ axes
        return float(gradient @ point), gradient

    def objective(point: Array) -> tuple[float, Array]:
        value, gradient = support(point)
        return value**2 / 2 - float(point @ wanted), value * gradient - wanted

    starts = [point for point in (factor @ near[used], wanted) if point @ wanted > 0]
    start = max((p * (p @ wanted) / support(p)[0] ** 2 for p in starts), key=lambda point: point @ wanted)
    found = optimize.minimize(objective, start, jac=True, method="BFGS", options={"gtol": 1e-8})
    return np.asarray(axes @ found.x * size)


def rules_out(thruster: Thruster, gain: Array, time: float) -> bool:
    """Whether some costate proves that `gain` cannot be had in `time`."""
    if time >= thruster.horizon or not gain.any():
        return False
    costate = best_costate(thruster, gain, 0, time, gain)
    return bool(costate @ gain > _Support(thruster, costate, time)(np.array([time]))[0])


def _first_zero(excess: Callable[[float], Aim], begin: float, stride: float, horizon: float) -> float:
    """The first time from `begin` at which a function is not positive. `excess(end)` holds up to `end`."""
    while begin < horizon:
        end = min(begin + stride, horizon)
        function = excess(end)
        grid = np.linspace(begin, end, _SCAN * len(even_edges(begin, end)))
        values = function(grid)
        # A dip may pass zero between grid points: each is looked at where its parabola is lowest.
        bends, slopes = np.diff(values, 2), (values[2:] - values[:-2]) / 2
        dips = np.flatnonzero(np.abs(slopes) < bends)
        grid = np.union1d(grid, grid[dips + 1] - slopes[dips] / bends[dips] * (grid[1] - grid[0]))
        if len(met := np.flatnonzero(function(grid) <= 0)):
            if met[0] == 0:
                return begin
            low, high = grid[met[0] - 1 : met[0] + 1]
            return float(
                optimize.brentq(lambda t, f=function: f(np.array([t]))[0], low, high, xtol=1e-15 * high)
            )
        begin, stride = end, 2 * stride
    raise OutOfReach


def _stride(thruster: Thruster, gain: Array, time: float) -> float:
    return max(time / 4, min(1.0, float(np.abs(gain).max()) / thruster.initial))


def least_time(thruster: Thruster, aim: Aim, near: Array | None = None) -> Arrival:
    """The first time at which the aim can be met. `near` is the costate of a problem nearby."""
    time, gain = 0.0, aim(np.zeros(1))[0]
    costate = near if near is not None and near @ gain > 0 else gain
    for _ in range(_MOST_STEPS):

        def excess(end: float, costate: Array = costate) -> Aim:
            support = _Support(thruster, costate, end)
            return lambda times: aim(times) @ costate - support(times)

        later = (
            _first_zero(excess, time, _stride(thruster, gain, time), thruster.horizon) if gain.any() else time
        )
        if later - time <= _LAST_STEP * later:
            return Arrival(later, costate)
        time, gain = later, aim(np.array([later]))[0]
        costate = best_costate(thruster, gain, 0, time, costate)
    raise OutOfReach


def least_staged_time(thruster: Thruster, aim: Aim) -> tuple[Arrival, Arrival]:
    """The end of the in-plane stage and of the lateral one after it, for the earliest arrival of both.

    An in-plane costate bounds the first stage from below, and a lateral one then rules out the time left.
    """
    time, gain = 0.0, aim(np.zeros(1))[0]
    first = Arrival(0.0, np.zeros(6))
    lateral: Array = np.zeros(6)
    for _ in range(_MOST_STEPS):
        first = least_time(thruster, lambda t, d=gain * IN_PLANE: np.tile(d, (len(t), 1)), first.costate)  # type: ignore[misc]
        if first.time < time and gain[4:].any():
            lateral = best_costate(thruster, gain * LATERAL, first.time, time, lateral)
        else:
            lateral = gain * LATERAL if gain[4:].any() else LATERAL

        def excess(end: float, first: Arrival = first, lateral: Array = lateral) -> Aim:
            flat = _Support(thruster, first.costate, min(2 * max(end, first.time), thruster.horizon))
            cross = _Support(thruster, lateral, flat.end)

            def function(times: Array) -> Array:
                gains = aim(times)
                handover = flat.inverse(gains @ first.costate) if first.time else 0 * times
                return np.maximum(gains @ lateral, 0) - cross(times) + cross(handover)

            return function

        later = _first_zero(excess, time, _stride(thruster, gain, time), thruster.horizon)
        if later - time <= _LAST_STEP * later:
            return first, Arrival(later, lateral)
        time, gain = later, aim(np.array([later]))[0]
    raise OutOfReach
