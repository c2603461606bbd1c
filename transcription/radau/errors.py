"""How far a collocated path is from solving its equations, and the mesh that would bring it closer."""

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.mayer import UNSMOOTHED
from extremal.models.core.trajectory import end_states
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Collocated, DirectSolution

_MOST_PIECES = 5
_SMOOTHING_SAMPLES, _NUDGE = 8000, 1e-4
_SINGULAR_SHARE = 0.1
# What IPOPT's tolerance and last barrier term leave in the scaled cost.
_SOLVER_ERROR = 1e-6


def _local_errors(path: Collocated, of_mesh: bool = False) -> Array:
    """The integral of |y' - F| over each interval, for each state, by Gauss points between the nodes.

    A residual at the nodes themselves is none of the mesh's doing, and is left out if `of_mesh` says so.
    """
    mesh = path.mesh
    roots, weights = np.polynomial.legendre.leggauss(mesh.degree + 1)

    def residuals(local: Array) -> Array:
        fractions = mesh.spread(local)
        rates = path.rates(mesh.interpolate(path.states, fractions), path.steering(fractions))
        residual = np.abs(mesh.interpolate(path.states, fractions, order=1) - path.span * rates)
        return np.nan_to_num(residual, nan=1.0).reshape(len(mesh), len(local), -1)

    residual = residuals((roots + 1) / 2)
    if path.relaxation or of_mesh:
        # The relaxed thrust cone leaves a residual at the nodes too, which no mesh would remove.
        residual = np.maximum(
            residual - 1.5 * residuals(mesh.scheme.nodes - 1e-9).max(axis=1, keepdims=True), 0
        )
    return np.asarray(np.einsum("j,ijk->ik", weights / 2, residual) * mesh.widths[:, None])


def state_errors(path: Collocated) -> Array:
    """The largest scaled error made in each interval."""
    return np.asarray((_local_errors(path) / path.form.scale).max(axis=1))


def infeasibility(solution: DirectSolution) -> float:
    """How far a path is from its point conditions and its equations, scaled; infinite if it is not finite."""
    symbols, equalities, inequalities, _ = solution.problem.points
    misses = solution.problem.measure(
        column(ca.fabs(equalities), inequalities), symbols, end_states(solution.phases)
    )
    worst = np.max([0.0, *misses, *(state_errors(phase).sum() for phase in solution.phases)])
    return (
        float(worst)
        if all(np.isfinite(phase.states).all() for phase in solution.phases) and worst >= 0
        else np.inf
    )


def not_finite(solution: DirectSolution) -> str:
    """A clause that names a rate which has no value or no derivative at some node; empty if all have."""
    for phase in solution.phases:
        form, (states, _, controls) = phase.form, phase.at_nodes()
        symbols = column(form.y, form.u)
        for what, expression in (
            ("value", form.rates),
            ("derivative", ca.jacobian(form.explicit(form.rates), symbols)),
        ):
            values = form.measure(expression, states, controls, phase.smoothing).reshape(
                len(states), form.size, -1
            )
            if len(broken := np.argwhere(~np.isfinite(values))):
                _, state, other = broken[0].tolist()
                symbol = f' in "{symbols[other].name()}"' * (what == "derivative")
                return f', since the rate of "{form.names[state]}" has no finite {what}{symbol} at a node'
    return ""


def breaks_safeguards(solution: DirectSolution) -> bool:
    """Whether the path goes, at a node or between two, where its equations make no sense."""
    for phase in solution.phases:
        form, states = (
            phase.form,
            phase.mesh.interpolate(phase.states, phase.mesh.spread(np.linspace(0, 1, 7))),
        )
        guards = [
            c.expression if c.mean is None else c.mean for c in form.phase.path_constraints if c.safeguard
        ]
        if not np.all(form.measure(column(*guards), states) < 1):
            return True
    return False


def mesh_error(solution: DirectSolution) -> float:
    """A first-order bound on what the mesh does to the cost: the local errors, weighted by the costates."""
    return float(
        sum((_local_errors(p, of_mesh=True) * np.abs(p.costates).max(axis=1)).sum() for p in solution.phases)
    )


def has_singular_arc(path: Collocated) -> bool:
    """Whether a control in which the rates are linear stays well between its bounds for a long stretch."""
    form = path.form
    lower, upper = form.control_bounds
    for i in form.bang_bang:
        # On such an arc the nodes' values may ring between the bounds, but not their means.
        means = np.convolve(path.controls[:, :, 0, i] @ path.mesh.scheme.weights, np.ones(3) / 3, "same")
        inside = np.abs((means - lower[i]) / (upper[i] - lower[i]) - 0.5) < 0.45
        runs = np.cumsum(~inside)[inside]
        if np.any((np.bincount(runs, path.mesh.widths[inside]) > _SINGULAR_SHARE) & (np.bincount(runs) > 6)):
            return True
    return False


def _smoothing_error(path: Collocated, cost: float) -> float:
    """What the smoothing does to the Hamiltonian, summed along the path."""
    if path.smoothing == UNSMOOTHED:
        return 0.0
    samples = path.sample(np.sort(np.random.default_rng(0).uniform(0, path.span, _SMOOTHING_SAMPLES)))
    sharp, smooth = (
        evaluate(path.form.adjoint, *samples, path.form.values(s))[0] for s in (UNSMOOTHED, path.smoothing)
    )
    error, form = float(np.abs(sharp - smooth).mean() * path.span), path.form
    # A path that skirts a ramp pays for keeping clear of it. That shows only in the cost's slope in the
    # width.
    wider = evaluate(form.adjoint, *samples, form.values(path.smoothing.widened(1 + _NUDGE)))[0]
    error += float(abs((wider - smooth).mean()) * path.span / _NUDGE)
    if not (form.minimum_time and form.authority_events.numel()):
        return error
    # Costates can be small at an arrival that the control hardly affects, and then hold only for small
    # changes. For larger ones, a least time goes inversely as the control's mean authority.
    sharp, smooth = (
        form.measure(form.authority, samples.states, None, s) for s in (UNSMOOTHED, path.smoothing)
    )
    return max(error, float(abs(cost * (smooth.mean() / max(sharp.mean(), 1e-9) - 1))))


def _relaxation_error(path: Collocated) -> float:
    """The value of the thrust that the relaxed cone let through: that share of what a full throttle costs."""
    if not path.relaxation:
        return 0.0
    form, (states, costates, _) = path.form, path.at_nodes()
    idle, full = (np.tile(bound, (len(states), 1)) for bound in form.control_bounds)
    idle, full = np.where(np.isfinite(idle), idle, 0.0), np.where(np.isfinite(full), full, 0.0)
    off, on = (
        evaluate(form.adjoint, states, costates, u, form.values(path.smoothing))[0] for u in (idle, full)
    )
    return float(2 * path.relaxation * np.abs(on - off).mean() * path.span)


def cost_error(solution: DirectSolution) -> float:
    """How far the transcription may have put the cost from that of the true optimum nearby."""
    others = sum(
        path.sampling_error() + _smoothing_error(path, solution.cost) + _relaxation_error(path)
        for path in solution.phases
    )
    return mesh_error(solution) + others + _SOLVER_ERROR * solution.problem.ocp.cost_scale


def refined(path: Collocated, tolerance: float, most_intervals: int) -> Mesh | None:
    """A mesh on which the errors should sum to `tolerance`; None if they do, or if no more may be added.

    Cutting an interval in n divides its error by n^degree, and the cuts go where they buy the most.
    """
    errors, degree = state_errors(path), path.mesh.degree
    if errors.sum() <= tolerance:
        return None
    need = errors ** (1 / (degree + 1))
    need *= (2 * need.sum() / tolerance) ** (1 / degree)
    need *= min(1, _MOST_PIECES / need.max() * 2)
    while (pieces := np.clip(np.ceil(need), 1, _MOST_PIECES).astype(np.int64)).max() > 1:
        if pieces.sum() <= most_intervals:
            return path.mesh.split(pieces)
        need *= 0.9
    return None
