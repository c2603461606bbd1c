"""The first-order conditions, tested on a finished trajectory without trusting how it was found."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import SHARP, Form, Smoothing
from extremal.models.core.mission import Check
from extremal.models.core.ocp import Conditions
from extremal.models.core.trajectory import Samples, Trajectory

ENDS_LIMIT = 1e-9
# An extremal flies to within the rounding that its revolutions amplify; a collocated path, within its mesh.
FLIGHT_LIMIT, DIRECT_FLIGHT_LIMIT = 1e-7, 1e-4
# IPOPT meets its constraints less closely than Newton's method does.
DIRECT_ENDS_LIMIT = 1e-7
_TRANSVERSALITY_LIMIT = 1e-8
_HAMILTONIAN_LIMIT = 1e-7
# Shares of the most that the control can do to the Hamiltonian. IPOPT's barrier keeps its controls a little
# inside their bounds.
_LAW_LIMIT, _DIRECT_LAW_LIMIT = 1e-6, 1e-3
_PATH_LIMIT = 1e-9
# Points at which rival controls are tried, the rivals at each, and how far they stray from the control.
_LAW_POINTS, _RIVALS, _REACHES = 1500, 8, (3.0, 0.3, 0.02)


def _worst(values: Array) -> float:
    """The largest value, or zero if there are none. Not-a-number counts as infinite."""
    return float(np.nan_to_num(values, nan=np.inf, posinf=np.inf).max(initial=0.0))


def ends(form: Form, path: Trajectory, limit: float = ENDS_LIMIT) -> Check:
    misses = [
        form.measure(column(*map(ca.fabs, conditions.equal), *conditions.below), state)
        for conditions, state in zip((form.start, form.end), path.ends().states, strict=True)
    ]
    return Check("ends", _worst(np.hstack(misses)), limit)


def joins(path: Extremal) -> Check:
    gaps = np.array([course.end for course in path.courses])[:-1] - path.nodes[1:]
    gaps[:, path.form.size :] *= path.form.costate_weights
    return Check("joins", _worst(np.abs(gaps)), ENDS_LIMIT)


def _shortfalls(form: Form, samples: Samples, smoothing: Smoothing) -> Array:
    """By how much rival admissible controls beat the given one, over the control's mean effect on K.

    The rivals are drawn at random, far and near, so the test owes nothing to the derived control law.
    """
    random = np.random.default_rng(0)
    rows = random.permutation(len(samples.states))[:_LAW_POINTS]
    states, costates, controls = (values[rows] for values in samples)
    steps = random.normal(size=(len(rows), len(_REACHES), _RIVALS, controls.shape[1])) * form.control_scale
    steps = (steps * np.array(_REACHES)[:, None, None]).reshape(len(rows), len(_REACHES) * _RIVALS, -1)
    trials = np.concatenate([controls[:, None], form.project(controls[:, None] + steps)], axis=1)
    function = compiled("k", [form.y, form.costate, form.u, form.constants], [form.gated(form.hamiltonian)])
    repeated = (np.repeat(values, trials.shape[1], axis=0) for values in (states, costates))
    values = evaluate(function, *repeated, trials.reshape(-1, controls.shape[1]), form.values(smoothing))[0]
    values = values.reshape(len(rows), -1)
    return np.asarray((values.max(axis=1) - values[:, 0]) / max(np.ptp(values, axis=1).mean(), 1e-300))


def control_law(form: Form, samples: Samples) -> Check:
    """No admissible control gives a larger Hamiltonian, and the control lies in its set."""
    lengths = [
        ca.sumsqr(control.direction) - 1
        for control in form.statement.controls
        if hasattr(control, "direction")
    ]
    lower, upper = form.control_bounds / form.control_scale
    scaled = samples.controls / form.control_scale
    outside = np.hstack(
        [form.measure(column(*lengths), samples.states, samples.controls), lower - scaled, scaled - upper]
    )
    return Check("control law", max(_worst(_shortfalls(form, samples, SHARP)), _worst(outside)), _LAW_LIMIT)


def collocated_law(form: Form, nodes: Samples, smoothing: Smoothing, rounding: float) -> Check:
    """The collocated control against the best that its own costates allow, on average over the nodes.

    `rounding` is the share of the thrust that came free in the NLP, and so shifted its switches.
    """
    return Check(
        "collocated control law",
        _worst(_shortfalls(form, nodes, smoothing).mean()[None]),
        _DIRECT_LAW_LIMIT + rounding,
    )


def switching(path: Extremal, z: Array, sides: Array) -> Check:
    """On every arc, each bang-bang control stands where the sign of its switching function says.

    The value is the switching function times the share of the control's range that it stands astray.
    """
    flow, form = path.flow, path.form
    lower, upper = form.control_bounds
    bounded, chosen = np.flatnonzero(np.isfinite(upper - lower)).tolist(), form.bang_bang
    events = evaluate(
        flow.function("events", [flow.ode.events]), z, flow.values(SHARP, path.scale, path.span), sides
    )[0]
    signs = events[:, [2 * bounded.index(i) for i in chosen]]
    shares = (path.unscaled(z, sides).controls[:, chosen] - lower[chosen]) / (upper - lower)[chosen]
    return Check("switching", _worst(signs * ((signs > 0) - shares)), _LAW_LIMIT)


def hamiltonian(form: Form, samples: Samples, smoothing: Smoothing = SHARP) -> Check:
    """K = 0: so H is constant, or changes as its explicit dependence on time says. Relative to its terms."""
    rates = evaluate(form.motion, samples.states, samples.controls, form.values())[0]
    values = (
        evaluate(form.adjoint, *samples, form.values(smoothing))[0]
        if smoothing.control
        else samples.costates * rates
    )
    usual = np.abs(samples.costates * form.scale).max() * np.abs(rates / form.scale).max(axis=1).mean()
    return Check("hamiltonian", _worst(np.abs(values.sum(axis=1)) / max(usual, 1e-300)), _HAMILTONIAN_LIMIT)


def _gradients(form: Form, conditions: Conditions, state: Array) -> tuple[Array, int]:
    """Scaled unit gradients of the equalities and then the active inequalities; and the former's count."""
    every = column(*conditions.equal, *conditions.below)
    active = form.measure(every, state)[0] > -10 * ENDS_LIMIT
    active[: len(conditions.equal)] = True
    gradients = form.measure(ca.jacobian(every, form.y), state).reshape(-1, form.size)[active]
    gradients *= form.scale * form.costate_weights
    return (gradients / np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), 1e-300)).T, len(
        conditions.equal
    )


def _unexplained(vector: Array, gradients: Array, equalities: int) -> float:
    """What is left of `vector` after the best sum of `gradients`, those of inequalities with weights >= 0."""
    if not (np.isfinite(vector).all() and np.isfinite(gradients).all()):
        return np.inf
    weights = np.linalg.lstsq(gradients, vector, rcond=1e-9)[0]
    if (weights[equalities:] < 0).any():
        from scipy.optimize import nnls

        gradients = np.hstack([gradients, -gradients[:, :equalities]])
        weights = nnls(gradients, vector)[0]
    return _worst(np.abs(vector - gradients @ weights))


def transversality(form: Form, path: Trajectory) -> list[Check]:
    """The costates at each end are a sum of the gradients of the cost and of the conditions there.

    Where the cost is the free final time, the sign of H at arrival tells a least time from a greatest.
    """
    (first, last), costates, controls = path.ends()
    scale = form.scale * form.costate_weights
    start, end = costates * scale
    pull = form.measure(ca.gradient(form.cost, form.y), last)[0] * scale
    at_end = _gradients(form, form.end, last)
    left = max(_unexplained(start, *_gradients(form, form.start, first)), _unexplained(-end - pull, *at_end))
    size = max(np.abs(start).max(), np.abs(end).max(), np.abs(pull).max())
    checks = [Check("transversality", left / size, _TRANSVERSALITY_LIMIT)]
    time = form.time_index
    if pull[time] != 0 and _unexplained(pull, *at_end) > 1e-6 * size:
        # The weight that the costates give the cost, with H itself standing for minus the costate of time.
        rates = evaluate(form.motion, last, controls[1], form.values())[0][0]
        end[time] = -np.delete(costates[1] * rates, time).sum() / rates[time] * form.scale[time]
        system = np.column_stack([pull, at_end[0]])
        weight = np.linalg.lstsq(system, -end, rcond=1e-9)[0][0] if np.isfinite(end).all() else -np.inf
        checks.append(Check("arrival sign", float(-weight), 0.0))
    return checks


def path_limits(form: Form, path: Trajectory, grid: Array, samples: Samples) -> list[Check]:
    """Each limit on the grid, and between its points at the peaks that come nearest to breaking it."""
    checks = []
    for limit in form.statement.limits:
        if not limit.guard:

            def measure(at: Samples, expression: ca.SX = limit.expression) -> Array:
                return np.asarray(form.measure(expression, at.states, at.controls, path.smoothed)[:, 0])

            worst = _highest(grid, measure(samples), lambda s, measure=measure: measure(path.sample(s)))  # type: ignore[misc]
            checks.append(Check(f"limit: {limit.name}", worst, _PATH_LIMIT))
    return checks


def _highest(grid: Array, values: Array, function: Callable[[Array], Array]) -> float:
    """The maximum of `function`, known to be `values` on `grid`, by zooming in on peaks near zero."""
    if not np.isfinite(values).all():
        return np.inf
    padded = np.pad(values, 1, mode="reflect") if len(values) > 1 else np.repeat(values, 3)
    drop = values - np.minimum(padded[:-2], padded[2:])
    peaks = np.flatnonzero((values >= np.maximum(padded[:-2], padded[2:])) & (values + drop > 0))
    highest = float(values.max())
    low, high = grid[np.maximum(peaks - 1, 0)], grid[np.minimum(peaks + 1, len(grid) - 1)]
    for _ in range(4 if len(peaks) else 0):
        points = np.linspace(low, high, 17, axis=1)
        unique, back = np.unique(points.ravel(), return_inverse=True)
        found = function(unique)[back].reshape(points.shape)
        highest, top = max(highest, float(found.max())), found.argmax(axis=1)
        rows = np.arange(len(points))
        low, high = points[rows, np.maximum(top - 1, 0)], points[rows, np.minimum(top + 1, 16)]
    return highest
