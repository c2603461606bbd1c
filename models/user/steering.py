"""A trial flight steered to the end conditions, for a problem in which no held control comes near them.

It is single shooting by least squares (SciPy's trust-region method), on a piecewise constant control and the
duration. Unlike a line or a bent flight it obeys the dynamics, so IPOPT starts beside a feasible path.
"""

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.controls import Unbounded
from extremal.models.core.trajectory import REVOLUTION, Guess
from extremal.models.user.scaling import Scaling
from extremal.models.user.trials import admissible, runge_kutta

# The control has so many pieces, each of so many Runge-Kutta steps. The search has so many flights.
_PIECES, _STEPS, _FLIGHTS = 12, 8, 40
# A flight that misses by more than this share of the scales is no better a guess than a bent one.
_NEAR = 0.05


def steered(scaling: Scaling, duration: float) -> Guess | None:
    """It lasts from half to twice `duration`. None if it does not come near the end conditions."""
    from scipy.optimize import least_squares

    system, constants = scaling.system, scaling.system.constants.values
    conditions = column(*system.end.equalities, *system.end.inequalities)
    if not (conditions.numel() and system.controls):
        return None
    floors = np.where(np.arange(conditions.numel()) < len(system.end.equalities), -np.inf, 0)
    slopes = system.measure(ca.jacobian(conditions, system.point), scaling.target)
    sizes = np.abs(slopes.reshape(len(floors), -1)) @ scaling.scale
    sizes, miss = np.where(sizes > 0, sizes, 1.0), system.function(conditions)
    step = runge_kutta(system, 1).expand()

    def flown(unknowns: Array) -> tuple[Array, Array]:
        """The rows after each step and the control on each piece, for each row of `unknowns`."""
        lengths = np.clip(unknowns[:, :1] * duration, *system.duration) / (_PIECES * _STEPS)
        controls = [admissible(scaling.controls, part) for part in np.split(unknowns[:, 1:], _PIECES, axis=1)]
        rows = [np.tile(np.append(scaling.origin, [0.0, 0.0]), (len(unknowns), 1))]
        for control in controls:
            given = np.hstack([control, np.tile(constants, (len(unknowns), 1))])
            for _ in range(_STEPS):
                rows += evaluate(step, rows[-1], given, lengths)
        return np.array(rows), np.array(controls)

    def misses(unknowns: Array) -> Array:
        values = evaluate(miss, flown(unknowns)[0][-1, :, :-2], np.zeros(system.u.numel()), constants)[0]
        return np.asarray(np.clip(np.nan_to_num(np.maximum(values, floors) / sizes, nan=1e6), -1e6, 1e6))

    def jacobian(unknowns: Array) -> Array:
        values = misses(np.vstack([unknowns, unknowns + 1e-7 * np.eye(len(unknowns))]))
        return np.asarray((values[1:] - values[0]).T / 1e-7)

    reach = np.tile(
        [
            REVOLUTION if isinstance(control, Unbounded) else 1.0
            for control in scaling.controls
            for _ in range(control.symbols.numel())
        ],
        _PIECES,
    )
    # A neutral or an extreme control may be a stationary point of the rates, as a sail's is edge on. One
    # value for all the pieces keeps them on the same branch where two controls have the same effect.
    first = np.append(1.0, np.tile(np.random.default_rng(0).uniform(0.2, 0.5, system.u.numel()), _PIECES))
    bounds = np.append(0.5, -reach), np.append(2.0, reach)

    def residual(x: Array) -> Array:
        return np.asarray(misses(x[None])[0])

    fit = least_squares(residual, first, jacobian, bounds, max_nfev=_FLIGHTS)
    rows, controls = (each[:, 0] for each in flown(fit.x[None]))
    if not (np.abs(fit.fun).max() < _NEAR and np.isfinite(rows).all() and (np.diff(rows[:, -1]) > 0).all()):
        return None
    time = len(scaling.origin) - 1
    joins = rows[_STEPS:-1:_STEPS, time]
    return Guess(
        rows[:, -1],
        rows[:, : -2 if system.integrand is None else -1],
        lambda states: controls[np.searchsorted(joins, states[:, time])],
    )
