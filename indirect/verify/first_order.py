"""The first-order conditions, tested on a finished trajectory without trusting how it was found."""

from collections.abc import Callable
from itertools import pairwise

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, MayerProblem, Smoothing
from extremal.models.core.mission import Check, CheckKind
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Path, Samples, Trajectory, end_states

ENDS_LIMIT = 1e-9
# An extremal flies to within the round-off that its length amplifies; a collocated path, within its mesh.
FLIGHT_LIMIT, DIRECT_FLIGHT_LIMIT = 1e-7, 1e-4
# IPOPT meets its constraints less closely than Newton's method does.
DIRECT_ENDS_LIMIT = 1e-7
TRANSVERSALITY_LIMIT = 1e-8
_HAMILTONIAN_LIMIT = 1e-7
# Shares of the most that the control can do to the Hamiltonian. IPOPT's barrier keeps its controls a little
# inside their bounds.
LAW_LIMIT, _DIRECT_LAW_LIMIT = 1e-6, 1e-3
_PATH_LIMIT = 1e-9
# A control this share of its range from a bound is not on it.
_INSIDE = 1e-3
# Points at which rival controls are tried, the rivals at each, and how far they stray from the control.
_LAW_POINTS, _RIVALS, _REACHES = 1500, 8, (3.0, 0.8, 0.2, 0.02)


def worst_of(values: Array) -> float:
    """The largest value, or zero if there are none. Not-a-number counts as infinite."""
    return float(np.nan_to_num(values, nan=np.inf, posinf=np.inf).max(initial=0.0))


def ends(problem: MayerProblem, path: Path, limit: float = ENDS_LIMIT) -> Check:
    """The point conditions, at the ends of every phase."""
    symbols, equalities, inequalities, _ = problem.points
    misses = problem.measure(column(ca.fabs(equalities), inequalities), symbols, end_states(path.phases))
    return Check("ends", worst_of(misses), limit, CheckKind.FEASIBILITY)


def continuity(extremal: Extremal) -> Check:
    """State and costate from each segment to the next, and the state from each arc to the next in a phase.

    A jump at a constraint is allowed for here, and has a check of its own.
    """
    gaps = [
        (arc.defects(Monitor()) * np.append(np.ones(arc.form.size), arc.form.costate_weights)).ravel()
        for arc in extremal.arcs
    ]
    for arcs in extremal.arcs_by_phase:
        gaps += [
            (after.first_state - before.final_state) / after.form.scale for before, after in pairwise(arcs)
        ]
    return Check("joins", worst_of(np.abs(np.concatenate(gaps))), ENDS_LIMIT, CheckKind.FEASIBILITY)


def _off_discontinuities(form: MayerPhase, states: Array) -> NDArray[np.bool_]:
    """On one, the state alone does not say which rates hold."""
    events = form.measure(column(*(jump.event for jump in form.phase.discontinuities)), states)
    return np.asarray(~np.any(np.abs(events) < DIRECT_ENDS_LIMIT, axis=1))


def _shortfalls(form: MayerPhase, samples: Samples, smoothing: Smoothing, least: float) -> Array:
    """By how much rival admissible controls beat the given one, over the control's mean effect on K.

    The rivals are drawn at random, far and near, so the test owes nothing to the derived control law. One
    that breaks a mixed constraint does not count. The effect is taken as `least` or more, since on a singular
    arc there is none.
    """
    random = np.random.default_rng(0)
    rows = random.permutation(np.flatnonzero(_off_discontinuities(form, samples.states)))[:_LAW_POINTS]
    states, costates, controls = (values[rows] for values in samples)
    steps = random.normal(size=(len(rows), len(_REACHES), _RIVALS, controls.shape[1])) * form.control_scale
    steps = (steps * np.array(_REACHES)[:, None, None]).reshape(len(rows), len(_REACHES) * _RIVALS, -1)
    trials = np.concatenate([controls[:, None], form.project(controls[:, None] + steps)], axis=1)
    function = compiled(
        "k", [form.y, form.costate, form.u, form.constants], [form.explicit(form.hamiltonian)]
    )
    repeated = (np.repeat(values, trials.shape[1], axis=0) for values in (states, costates))
    values = evaluate(function, *repeated, trials.reshape(-1, controls.shape[1]), form.values(smoothing))[0]
    values = values.reshape(len(rows), -1)
    effect = max(np.ptp(values, axis=1).mean(), least, 1e-300)
    mixed = column(*(c.expression for c in form.path_constraints if ca.depends_on(c.expression, form.u)))
    if mixed.numel():
        limits = form.measure(
            mixed, np.repeat(states, trials.shape[1], axis=0), trials.reshape(values.size, -1), smoothing
        )
        limits = limits.reshape(*values.shape, -1)
        values = np.where((limits <= np.maximum(limits[:, :1], 0)).all(axis=2), values, -np.inf)
    return np.asarray((values.max(axis=1) - values[:, 0]) / effect)


def control_law(form: MayerPhase, samples: Samples, least_effect: float = 0.0) -> Check:
    """No admissible control gives a larger Hamiltonian, and the control lies in its set."""
    lengths = [
        ca.sumsqr(control.direction) - 1 for control in form.phase.controls if hasattr(control, "direction")
    ]
    lower, upper = form.control_bounds / form.control_scale
    scaled = samples.controls / form.control_scale
    outside = np.hstack(
        [form.measure(column(*lengths), samples.states, samples.controls), lower - scaled, scaled - upper]
    )
    return Check(
        "control law",
        max(worst_of(_shortfalls(form, samples, UNSMOOTHED, least_effect)), worst_of(outside)),
        LAW_LIMIT,
        CheckKind.MAXIMUM,
    )


def collocated_law(
    form: MayerPhase, nodes: Samples, smoothing: Smoothing, relaxation: float, least_effect: float = 0.0
) -> Check:
    """The collocated control against the best that its own costates allow, on average over the nodes.

    `relaxation` is the share of the thrust that the relaxed cone let through, which shifted the switches.
    """
    return Check(
        "collocated control law",
        worst_of(_shortfalls(form, nodes, smoothing, least_effect).mean()[None]),
        _DIRECT_LAW_LIMIT + relaxation,
        CheckKind.COMPARISON,
    )


def _bang_bang(arc: Arc, z: Array, flags: Array) -> tuple[Array, Array]:
    """Each bang-bang control's true switching function, of order one, and its place between its bounds."""
    flow, form = arc.flow, arc.form
    (lower, upper), chosen = form.control_bounds, form.bang_bang
    functions = flow.along(column(*(flow.law.switching[i] for i in chosen)) / flow.law.usual)
    constants = flow.values(UNSMOOTHED, arc.scale, arc.span)
    signs = (
        evaluate(flow.function("switching", [functions]), z, constants, flags)[0] * (upper - lower)[chosen]
    )
    return signs, (arc.unscaled(z, flags).controls[:, chosen] - lower[chosen]) / (upper - lower)[chosen]


def switching(arc: Arc, z: Array, flags: Array) -> Check:
    """Everywhere, each bang-bang control stands where the sign of its switching function says.

    The value is the switching function times the share of the control's range that it stands astray.
    """
    signs, shares = _bang_bang(arc, z, flags)
    return Check("switching", worst_of(signs * ((signs > 0) - shares)), LAW_LIMIT, CheckKind.MAXIMUM)


def singular_share(arc: Arc, grid: Array, z: Array, flags: Array) -> float:
    """The share of the span that a bang-bang control spends between its bounds.

    A small smoothing spreads a regular switch over a span in proportion, and a singular arc over its length.
    """
    shares = _bang_bang(arc, z, flags)[1]
    between = (shares > _INSIDE * shares.max(axis=0)) & (shares < 1 - _INSIDE)
    return worst_of(np.diff(grid) @ (between[1:] & between[:-1]) / arc.span)


def undecided_share(arc: Arc, grid: Array, z: Array, flags: Array) -> float:
    """The share of the span in which a switching function is zero, to within the limit of its check.

    Where a thrust has less than the usual effect on K, the limit is a share of that.
    """
    gains = evaluate(arc.flow.function("kinks", [arc.flow.ode.kinks]), z, arc.constants, flags)[0]
    size = min(1.0, float(np.median(gains))) if gains.size else 1.0
    zero = np.abs(_bang_bang(arc, z, flags)[0]) <= LAW_LIMIT * size
    return worst_of(np.diff(grid) @ (zero[1:] & zero[:-1]) / arc.span)


def hamiltonian(
    form: MayerPhase, samples: Samples, smoothing: Smoothing = UNSMOOTHED, s: Array | None = None
) -> Check:
    """K = 0: so H is constant, or changes as its explicit dependence on time says. Relative to its terms.

    With an allowance K is constant in each period, and zero in the last. That needs each sample's `s`.
    """
    rates = evaluate(form.motion, samples.states, samples.controls, form.values())[0]
    values = (
        evaluate(form.adjoint, *samples, form.values(smoothing))[0]
        if smoothing.control
        else samples.costates * rates
    )
    usual = np.abs(samples.costates * form.scale).max() * np.abs(rates / form.scale).max(axis=1).mean()
    values = values.sum(axis=1)
    if (allowance := form.phase.allowance) is not None and s is not None:
        periods = np.searchsorted(
            allowance.period * np.arange(1, s[-1] / allowance.period - 1e-9), s, "right"
        )
        values = values - np.where(periods < periods[-1], values[np.searchsorted(periods, periods)], 0)
    return Check(
        "hamiltonian",
        worst_of(np.abs(values[_off_discontinuities(form, samples.states)]) / max(usual, 1e-300)),
        _HAMILTONIAN_LIMIT,
        CheckKind.FIRST_ORDER,
    )


def _gradients(extremal: Extremal, scale: Array) -> tuple[Array, Array, int]:
    """In all the arcs' ends: the cost's gradient, and the conditions' unit gradients as columns.

    The equalities come first, and their count is given. Only the active inequalities follow.
    """
    symbols, equalities, inequalities, cost = extremal.points
    every = column(cost, equalities, inequalities)
    both = ca.horzcat(every, ca.jacobian(every, column(*symbols)))
    rows = extremal.problem.measure(both, symbols, extremal.end_states).reshape(every.numel(), -1)
    active = rows[:, 0] > -10 * ENDS_LIMIT
    active[: 1 + equalities.numel()] = True
    pull, *_ = gradients = rows[active, 1:] * scale
    lengths = np.maximum(np.linalg.norm(gradients[1:], axis=1), 1e-300)
    return pull, gradients[1:].T / lengths, equalities.numel()


def _unexplained(vector: Array, gradients: Array, equalities: int) -> float:
    """What is left of `vector` after the best sum of `gradients`, those of inequalities with weights >= 0."""
    if not (np.isfinite(vector).all() and np.isfinite(gradients).all()):
        return np.inf
    weights = np.linalg.lstsq(gradients, vector, rcond=1e-9)[0]
    if (weights[equalities:] < 0).any():
        from scipy.optimize import nnls

        gradients = np.hstack([gradients, -gradients[:, :equalities]])
        weights = nnls(gradients, vector)[0]
    return worst_of(np.abs(vector - gradients @ weights))


def transversality(extremal: Extremal) -> list[Check]:
    """The costates at the ends of the arcs are a sum of the gradients of the cost and of the conditions.

    That covers every jump of a costate at a junction. Where the cost is the free final time, the sign of H at
    arrival tells a least time from a greatest.
    """
    arcs, form = extremal.arcs, extremal.arcs[-1].form
    scale = np.concatenate([np.tile(arc.form.scale * arc.form.costate_weights, 2) for arc in arcs])
    at_ends = [arc.ends() for arc in arcs]
    signed = np.concatenate([(each.costates * [[1], [-1]]).ravel() for each in at_ends]) * scale
    pull, gradients, equalities = _gradients(extremal, scale)
    size = max(np.abs(signed).max(), np.abs(pull).max())
    left = _unexplained(signed - pull, gradients, equalities)
    checks = [Check("transversality", left / size, TRANSVERSALITY_LIMIT, CheckKind.FIRST_ORDER)]
    time = form.time_index - form.size
    if pull[time] != 0 and _unexplained(pull, gradients, equalities) > 1e-6 * size:
        # The weight that the costates give the cost, with H itself standing for minus the costate of time.
        state, costate, control = (values[1] for values in at_ends[-1])
        rates = evaluate(form.motion, state, control, form.values())[0][0]
        signed[time] = np.delete(costate * rates, time).sum() / rates[time] * form.scale[time]
        system = np.column_stack([pull, gradients])
        weight = np.linalg.lstsq(system, signed, rcond=1e-9)[0][0] if np.isfinite(signed).all() else -np.inf
        checks.append(Check("arrival sign", float(-weight), 0.0, CheckKind.FIRST_ORDER))
    return checks


def path_constraints(form: MayerPhase, path: Trajectory, grid: Array, samples: Samples) -> list[Check]:
    """Each one on the grid, and between its points at the peaks that come nearest to breaking it."""

    def check(name: str, expression: ca.SX) -> Check:
        def measure(at: Samples) -> Array:
            return np.asarray(form.measure(expression, at.states, at.controls, path.smoothing)[:, 0])

        worst = _highest(grid, measure(samples), lambda s: measure(path.sample(s)))
        return Check(f"limit: {name}", worst, _PATH_LIMIT, CheckKind.PATH_CONSTRAINT)

    return [check(constraint.name, constraint.expression) for constraint in form.path_constraints]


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
