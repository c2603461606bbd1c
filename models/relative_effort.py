"""The least delta-v and the least energy of a linear relative motion in a given time, by duality.

For any costate psi, gaining the offsets d takes a delta-v of at least psi . d less the integral of
a max(0, |p| - 1), and the best psi makes that bound exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from extremal.models.arrays import Array
from extremal.models.hill import roots
from extremal.models.relative_primer import even_edges, influence, primer_length, quadrature
from extremal.models.trajectory import TURN

# The corner of max(0, S) is rounded over these widths in turn. The rough search stops after the first few.
_ROUNDINGS, _ROUGH_STAGES = 10.0 ** -np.arange(0, 11), 6
_NEWTON_STEPS, _HALVINGS = 40, 40
# A primer whose length stays this close to 1 throughout leaves the throttle undecided.
_FLAT = 1e-7
_DURATIONS_A_REVOLUTION, _MOST_DURATIONS, _REFINED_DURATIONS = 12, 150, 3


class Effort(NamedTuple):
    """`cost` is the delta-v, or the integral of the squared acceleration; infinite if out of reach.

    The acceleration has the sizes `sizes` at `times`, and points along the primer of `costate`.
    """

    cost: float
    costate: Array
    times: Array
    sizes: Array
    singular: bool = False


def _whitened(duration: float, fineness: int) -> tuple[Array, Array, Array, Array]:
    """Points, weights, the axes in which the Gramian is `duration` times the identity, and M in them."""
    times, weights = quadrature(np.linspace(0, duration, fineness * len(even_edges(0, duration)) // 2))
    matrices = influence(times).transpose(0, 2, 1)
    rows = (matrices * np.sqrt(weights / duration)[:, None, None]).reshape(-1, 6)
    axes = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    return times, weights, axes, matrices @ axes


def least_energy(gain: Array, duration: float) -> Effort:
    """The acceleration is the primer of W^-1 d, with W the controllability Gramian."""
    times, _, axes, _ = _whitened(duration, 2)
    costate = axes @ (gain @ axes) / duration
    return Effort(float(costate @ gain), costate, times, primer_length(costate, times))


def least_delta_v(gain: Array, duration: float, acceleration: float, rough: bool = False) -> Effort:
    """Maximises the bound on a grid by Newton's method, with max(0, S) as (S + sqrt(S^2 + e^2)) / 2."""
    times, weights, axes, matrices = _whitened(duration, 1 if rough else 4)
    wanted, shares = gain @ axes / (acceleration * duration), weights / duration
    if not wanted.any():
        return Effort(0.0, np.zeros(6), times, 0 * times)
    point = wanted / np.linalg.norm(wanted)

    def parts(point: Array, rounding: float) -> tuple[float, Array, Array, Array, Array]:
        """Minus the bound; and at each time the primer's direction and length, the root and the throttle."""
        vectors = matrices @ point
        length = np.sqrt(np.sum(vectors**2, axis=1) + rounding**2)
        root = np.hypot(length - 1, rounding)
        excess = np.where(length > 1, root + length - 1, rounding**2 / (root + np.abs(length - 1))) / 2
        return float(shares @ excess - point @ wanted), vectors / length[:, None], length, root, excess / root

    for rounding in _ROUNDINGS[: _ROUGH_STAGES if rough else None]:
        for _ in range(_NEWTON_STEPS):
            value, directions, length, root, throttle = parts(point, rounding)
            if value < -1:
                return Effort(np.inf, axes @ point, times, 0 * times + acceleration)
            slopes = np.einsum("ti,tij->tj", directions, matrices)
            gradient, bend = (shares * throttle) @ slopes - wanted, shares * throttle / length
            hessian = (slopes.T * (shares * rounding**2 / (2 * root**3) - bend)) @ slopes
            hessian += (matrices.reshape(-1, 6).T * np.repeat(bend, 3)) @ matrices.reshape(-1, 6)
            step = -np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
            if -(gradient @ step) < 1e-4 * rounding * min(1.0, float(np.linalg.norm(wanted))):
                break
            for _ in range(_HALVINGS):
                if parts(point + step, rounding)[0] <= value + (gradient @ step) / 10:
                    break
                step /= 2
            point = point + step
    value, _, length, _, throttle = parts(point, rounding)
    singular = bool(np.abs(length - 1).max() < _FLAT)
    return Effort(-value * acceleration * duration, axes @ point, times, acceleration * throttle, singular)


def switch_times(costate: Array, duration: float) -> Array:
    """Where the primer's length passes 1."""
    grid = np.linspace(0, duration, 200 * len(even_edges(0, duration)))
    return roots(lambda times: primer_length(costate, times) - 1, grid)


def delta_v_bound(costate: Array, gain: Array, duration: float, acceleration: float) -> float:
    """The bound that `costate` gives, integrated between the switches."""
    times, weights = quadrature(np.union1d(even_edges(0, duration), switch_times(costate, duration)))
    return float(costate @ gain - acceleration * weights @ np.maximum(primer_length(costate, times) - 1, 0))


def cheapest_duration(cost: Callable[[float], float], shortest: float, longest: float) -> float:
    """Scans the range, and refines the lowest few dips. The cost swings once or twice a revolution."""
    count = min(_MOST_DURATIONS, 5 + int(_DURATIONS_A_REVOLUTION * (longest - shortest) / TURN))
    grid = np.linspace(shortest, longest, count)
    costs = np.array([cost(duration) for duration in grid])
    if not np.isfinite(costs).any():
        return longest
    padded, ceiling = np.pad(costs, 1, constant_values=np.inf), 2 * costs[np.isfinite(costs)].max()
    dips = np.flatnonzero((costs <= padded[:-2]) & (costs <= padded[2:]) & np.isfinite(costs))
    found = [(costs.min(), grid[costs.argmin()])]
    for dip in dips[np.argsort(costs[dips])][:_REFINED_DURATIONS]:
        bounds = grid[max(dip - 1, 0)], grid[min(dip + 1, count - 1)]
        best = optimize.minimize_scalar(
            lambda t: min(cost(t), ceiling), bounds=bounds, options={"xatol": 1e-4}
        )
        found.append((best.fun, best.x))
    return float(min(found)[1])
