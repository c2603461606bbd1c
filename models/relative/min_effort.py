"""The least delta-v and the least energy of a linear relative motion in a given time, by duality.

For any costate psi, gaining the offsets d takes a delta-v of at least psi . d less the integral of
a max(0, |p| - 1), and the best psi makes that bound exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from extremal.models.core.arrays import Array
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.relative.hill import roots
from extremal.models.relative.primer import even_edges, influence, primer_length, quadrature

# The corner of max(0, S) is rounded over these widths in turn. The rough search stops after the first few.
_ROUNDINGS, _ROUGH_STAGES = 10.0 ** -np.arange(0, 11), 5
_NEWTON_STEPS, _HALVINGS = 40, 40
# A primer whose length stays this close to 1 throughout leaves the throttle undecided.
_FLAT = 1e-7
# Many throttle histories then cost the same. The squared throttle, over its mean, is added to the cost with
# this weight, which picks the most even. The delta-v rises by about the square of the weight.
_TIE_BREAK = 1e-4
_DURATIONS_A_REVOLUTION, _MOST_DURATIONS, _REFINED_DURATIONS = 12, 150, 3

# What thrust can add to the Hamiltonian, with two derivatives, of S = |p| - 1 and a width.
Gain = Callable[[Array, float], tuple[Array, Array, Array]]


class Effort(NamedTuple):
    """`cost` is the delta-v, or the integral of the squared acceleration; infinite if out of reach.

    The acceleration has the sizes `sizes` at `times`, and points along the primer of `costate`. Where a tie
    was broken, `tie_break` weighs the squared throttle, and `bounding` is the costate without it.
    """

    cost: float
    costate: Array
    times: Array
    sizes: Array
    tie_break: float = 0.0
    bounding: Array | None = None


def _white_axes(duration: float) -> Array:
    """The axes in which the controllability Gramian is `duration` times the identity."""
    times, weights = quadrature(even_edges(0, duration))
    rows = influence(times).transpose(0, 2, 1) * np.sqrt(weights / duration)[:, None, None]
    return np.linalg.inv(np.linalg.qr(rows.reshape(-1, 6), mode="r"))


def least_energy(gain: Array, duration: float) -> Effort:
    """The acceleration is the primer of W^-1 d, with W the controllability Gramian."""
    axes, times = _white_axes(duration), quadrature(even_edges(0, duration))[0]
    costate = axes @ (gain @ axes) / duration
    return Effort(float(costate @ gain), costate, times, primer_length(costate, times))


def _resolved(costate: Array, duration: float, rounding: float) -> Array:
    """Panels halved until, within each, |p| - 1 changes by less than its own size plus `rounding`."""
    edges = even_edges(0, duration)
    for _ in range(_HALVINGS):
        points = np.linspace(edges[:-1], edges[1:], 5, axis=1)
        excess = primer_length(costate, points.ravel()).reshape(points.shape) - 1
        coarse = np.ptp(excess, axis=1) > np.abs(excess).min(axis=1) + rounding
        if not coarse.any():
            break
        edges = np.union1d(edges, points[coarse, 2])
    return edges


def _rounded(excess: Array, width: float) -> tuple[Array, Array, Array]:
    """max(0, S) as (S + sqrt(S^2 + width^2)) / 2, and its two derivatives."""
    root = np.hypot(excess, width)
    value = np.where(excess > 0, root + excess, width**2 / (root + np.abs(excess))) / 2
    return value, value / root, width**2 / (2 * root**3)


def _evened(excess: Array, weight: float) -> tuple[Array, Array, Array]:
    """The most that throttle * S - weight * throttle^2 can be, and its two derivatives."""
    throttle = np.clip(excess / (2 * weight), 0, 1)
    return throttle * (excess - weight * throttle), throttle, ((throttle > 0) & (throttle < 1)) / (2 * weight)


def _maximised(
    point: Array, wanted: Array, matrices: Array, shares: Array, gain: Gain, width: float
) -> tuple[Array, float, Array]:
    """Newton's method on the bound, with `gain` in place of max(0, S).

    Returns the costate, the bound as a share of what full thrust throughout would give, and the throttle.
    """

    def parts(point: Array) -> tuple[float, Array, Array, Array, Array]:
        vectors = matrices @ point
        length = np.sqrt(np.sum(vectors**2, axis=1) + 1e-20)
        value, throttle, rise = gain(length - 1, width)
        return float(point @ wanted - shares @ value), vectors / length[:, None], length, throttle, rise

    rows, enough = matrices.reshape(-1, 6), 1e-5 * width * min(1.0, float(np.linalg.norm(wanted)))
    for _ in range(_NEWTON_STEPS):
        bound, directions, length, throttle, rise = parts(point)
        slopes = np.einsum("ti,tij->tj", directions, matrices)
        gradient, bend = wanted - (shares * throttle) @ slopes, shares * throttle / np.hypot(length, width)
        hessian = (slopes.T * (shares * rise - bend)) @ slopes + (rows.T * np.repeat(bend, 3)) @ rows
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
        if bound > 1 or gradient @ step < enough:
            break
        for _ in range(_HALVINGS):
            if parts(point + step)[0] >= bound + (gradient @ step) / 10:
                break
            step /= 2
        point = point + step
    return point, bound, throttle


def least_delta_v(gain: Array, duration: float, acceleration: float, rough: bool = False) -> Effort:
    """Maximises the bound, rounded less and less, on panels that follow the switches."""
    axes, full = _white_axes(duration), acceleration * duration
    wanted, times = gain @ axes / full, quadrature(even_edges(0, duration))[0]
    if not wanted.any():
        return Effort(0.0, np.zeros(6), times, 0 * times)

    def improved(point: Array, edges: Array, form: Gain, width: float) -> tuple[Array, Effort]:
        times, weights = quadrature(edges)
        matrices = influence(times).transpose(0, 2, 1) @ axes
        point, bound, throttle = _maximised(point, wanted, matrices, weights / duration, form, width)
        if bound > 1:
            return point, Effort(np.inf, axes @ point, times, 0 * times + acceleration)
        return point, Effort(bound * full, axes @ point, times, acceleration * throttle)

    point = wanted / np.linalg.norm(wanted)
    for width in _ROUNDINGS[: _ROUGH_STAGES if rough else None]:
        point, effort = improved(point, _resolved(axes @ point, duration, width), _rounded, width)
        if effort.cost == np.inf:
            return effort
    if rough or np.abs(primer_length(effort.costate, effort.times) - 1).max() > _FLAT:
        return effort
    weight, edges = (
        _TIE_BREAK * full / effort.cost,
        np.linspace(0, duration, 4 * len(even_edges(0, duration))),
    )
    even = improved(point * (1 + 2 * _TIE_BREAK), edges, _evened, weight)[1]
    return even._replace(cost=effort.cost, tie_break=weight, bounding=effort.costate)


def switch_times(costate: Array, duration: float) -> Array:
    """Where the primer's length passes 1."""
    grid = quadrature(_resolved(costate, duration, _ROUNDINGS[-1]))[0]
    return roots(lambda times: primer_length(costate, times) - 1, np.concatenate([[0], grid, [duration]]))


def delta_v_bound(costate: Array, gain: Array, duration: float, acceleration: float) -> float:
    """The bound that `costate` gives, integrated between the switches."""
    times, weights = quadrature(np.union1d(even_edges(0, duration), switch_times(costate, duration)))
    return float(costate @ gain - acceleration * weights @ np.maximum(primer_length(costate, times) - 1, 0))


def cheapest_duration(cost: Callable[[float], float], shortest: float, longest: float) -> float:
    """Scans the range, and refines the lowest few dips. The cost oscillates once or twice a revolution."""
    count = min(_MOST_DURATIONS, 5 + int(_DURATIONS_A_REVOLUTION * (longest - shortest) / REVOLUTION))
    grid = np.linspace(shortest, longest, count)
    costs = np.array([cost(duration) for duration in grid])
    padded = np.pad(costs, 1, constant_values=np.inf)
    dips = np.flatnonzero((costs <= padded[:-2]) & (costs <= padded[2:]))
    found = [(costs.min(), grid[costs.argmin()])]
    for dip in dips[np.argsort(costs[dips])][:_REFINED_DURATIONS]:
        bounds = grid[max(dip - 1, 0)], grid[min(dip + 1, count - 1)]
        best = optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-5})
        found.append((best.fun, best.x))
    return float(min(found)[1])
