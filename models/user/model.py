"""A user's own dynamics as a mission: scaled by trial flights, and reported under the user's names."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column
from extremal.models.core.controls import Direction, Throttled
from extremal.models.core.mission import Check, Integral, Mission, Quantity, Units, View
from extremal.models.core.ocp import Conditions, Ocp, PathConstraint, Phase, Variable, one_phase
from extremal.models.core.trajectory import REVOLUTION, Trajectory, cost_of
from extremal.models.inputs.table import Table
from extremal.models.user.guesses import guesses, line, mean_guesses, spare_guesses
from extremal.models.user.scaling import Scaling, estimate_scaling
from extremal.models.user.system import System, read_system
from extremal.models.user.trials import held_controls

_USUAL_COLUMNS = ("x", "y", "z", "vx", "vy", "vz", "mass", "throttle", "ux", "uy", "uz")
# A slope is taken at several points this far apart, in scales, since it may vanish at any one of them.
_NEARBY, _POINTS = 0.03, 17
# From this many revolutions on, averaging is offered first.
_MANY_REVOLUTIONS = 20
# Scales are estimates, so the ends are also measured against the sizes that the states really have. A state
# that stays at zero has none, and keeps this share of its scale.
_ENDS_LIMIT, _LEAST_SIZE = 1e-6, 1e-4


def _variations(scaling: Scaling, expressions: Sequence[ca.SX], points: Array) -> Array:
    """How much each expression changes near `points` when the variables change by their scales."""
    system = scaling.system
    points = points + _NEARBY * scaling.scale * np.random.default_rng(0).normal(
        size=(_POINTS, len(scaling.scale))
    )
    controls = held_controls(scaling.controls, _POINTS)
    controls = np.resize(controls[::-1], (_POINTS, controls.shape[1]))
    sizes = np.append(scaling.scale, np.abs(controls).max(axis=0))
    slopes = system.measure(
        ca.jacobian(column(*expressions), column(system.point, system.u)), points, controls
    )
    lengths = np.linalg.norm(slopes.reshape(_POINTS, len(expressions), len(sizes)) * sizes, axis=2)
    usable = [values[np.isfinite(values) & (values > 0)] for values in lengths.T]
    return np.array([np.median(values) if len(values) else 1.0 for values in usable])


def _weighted(scaling: Scaling, expressions: Sequence[ca.SX], points: Array) -> list[ca.SX]:
    weights = 1 / _variations(scaling, expressions, points)
    return [
        scaling.system.constants("weight", w) * each for w, each in zip(weights, expressions, strict=True)
    ]


def _conditions(scaling: Scaling, conditions: Conditions, point: Array) -> Conditions:
    return Conditions(
        _weighted(scaling, conditions.equalities, point), _weighted(scaling, conditions.inequalities, point)
    )


def _cost_scale(scaling: Scaling) -> float:
    system, duration = scaling.system, scaling.durations[0]
    scale = 0.0
    if ca.depends_on(system.objective, system.point):
        scale += _variations(scaling, [system.objective], scaling.target)[0]
    if system.integrand is not None:
        controls = held_controls(scaling.controls, _POINTS)
        points = np.linspace(scaling.origin, scaling.target, len(controls) + 1)[1:]
        values = np.abs(system.measure(system.integrand, points, controls))
        scale += duration * values[np.isfinite(values)].sum() / len(values)
    return float(scale) if 0 < scale < np.inf else 1.0


def _parameter(symbol: ca.SX, scale: float, bounds: tuple[float, float]) -> Variable:
    """Its bounds are start conditions. The NLP's own lie a little outside, and on the same side of zero."""
    lower, upper = (min(scale / 10, abs(bound) / 2 or np.inf) for bound in bounds)
    return Variable(symbol, scale, bounds[0] - lower, bounds[1] + upper)


def _ocp(scaling: Scaling) -> Ocp:
    system, count = scaling.system, len(scaling.system.states)
    path_constraints = _weighted(
        scaling, system.path_constraints, np.linspace(scaling.origin, scaling.target, _POINTS)
    )
    phase = Phase(
        time=Variable(system.time, float(scaling.scale[-1])),
        states=list(map(Variable, system.states, scaling.scale)),
        rates=system.rates,
        controls=scaling.controls,
        running_cost=None if system.integrand is None else system.sense * system.integrand,
        parameters=list(map(_parameter, system.parameters, scaling.scale[count:], system.bounds)),
        path_constraints=[
            PathConstraint(f"path {n}" if len(path_constraints) > 1 else "path", limit)
            for n, limit in enumerate(path_constraints, 1)
        ],
        sundman=system.sundman,
        fast_angle=None if system.fast_angle is None else system.states[system.fast_angle],
    )
    return one_phase(
        phase,
        start=_conditions(scaling, system.start, scaling.origin),
        end=_conditions(scaling, system.end, scaling.target),
        cost=system.objective if system.sense > 0 else -system.objective,
        cost_scale=_cost_scale(scaling),
        constants=system.constants,
    )


def _view(system: System) -> View:
    """A symbol named like one of the usual columns fills it. The first thrust direction fills its own."""
    usual = dict.fromkeys(_USUAL_COLUMNS, ca.SX(0))
    thrust = next((c for c in system.controls if isinstance(c, Direction | Throttled)), None)
    if thrust is not None and thrust.direction.numel() <= 3:
        usual["throttle"] = thrust.throttle if isinstance(thrust, Throttled) else ca.SX(1)
        usual.update(zip(_USUAL_COLUMNS[-3:], ca.vertsplit(thrust.direction), strict=False))
    columns: dict[str, ca.SX] = {}
    for role, symbols in (("state", system.states), ("control", system.u.nonzeros())):
        for symbol in map(ca.SX, symbols):
            name = symbol.name()
            columns[f"{role} {name}" if name in usual else name] = symbol
            if name in usual:
                usual[name] = symbol
    values = column(*usual.values())
    return View(
        position=values[:3],
        velocity=values[3:6],
        mass=values[6] if "state mass" in columns else None,
        throttle=values[7],
        direction=values[8:],
        revolutions=None if system.fast_angle is None else _revolutions(system),
        columns=columns,
        inertial=False,
    )


def _revolutions(system: System) -> Integral:
    assert system.fast_angle is not None
    return Integral(system.rates[system.fast_angle] / REVOLUTION)


def _ends_check(scaling: Scaling, path: Trajectory) -> Check:
    system, size = scaling.system, len(scaling.scale)
    points = path.sample(np.linspace(0, path.span, 4 * _POINTS)).states[:, :size]
    sizes = np.maximum(np.abs(points).max(axis=0), _LEAST_SIZE * scaling.scale)
    worst = 0.0
    for conditions, point in zip((system.start, system.end), path.ends().states[:, :size], strict=True):
        every = column(*conditions.equalities, *conditions.inequalities)
        misses = system.measure(
            column(*map(ca.fabs, conditions.equalities), *conditions.inequalities), point
        )[0]
        # Differences and not slopes, which vanish where a condition is a square.
        moved = point + _NEARBY * np.vstack([np.diag(sizes), -np.diag(sizes)])
        excursions = np.nansum(np.abs(system.measure(every, moved) - system.measure(every, point)), axis=0)
        shares = misses * (2 * _NEARBY) / np.maximum(excursions, 1e-300)
        worst = max(worst, float(np.nan_to_num(shares, nan=np.inf).max(initial=0.0)))
    return Check("ends, relative to the path", worst, _ENDS_LIMIT)


def _quietly(guessed: Iterable[Trajectory]) -> Iterator[Trajectory]:
    with np.errstate(all="ignore"):
        made = list(guessed)
    return iter(made)


def read_mission(problem: Table) -> Mission:
    system = read_system(problem)
    # Trials go where the equations overflow or have no value, and what is not finite is left out.
    with np.errstate(all="ignore"):
        scaling = estimate_scaling(system)
        ocp = _ocp(scaling)
        many = (
            system.fast_angle is not None
            and line(scaling, scaling.target, mean=True).span > REVOLUTION * _MANY_REVOLUTIONS
        )
    count = len(system.states)

    def details(path: Trajectory) -> dict[str, Any]:
        final = path.ends().states[1]
        named = list(zip(system.names[:-1], final.tolist(), strict=False))
        return {
            "cost": system.sense * cost_of(mission.problem, path),
            "parameters": dict(named[count:]),
            "final_state": dict(named[:count]),
        }

    mission = Mission(
        ocp=ocp,
        guesses=lambda: _quietly(guesses(scaling)),
        spare_guesses=lambda: _quietly(spare_guesses(scaling)),
        mean_guesses=(lambda: _quietly(mean_guesses(scaling))) if many else None,
        views=[_view(system)],
        units=Units(1.0, 1.0, canonical=True),
        states=[Quantity(name) for name in system.names[:-1]],
        cost=Quantity("cost", "", system.sense),
        checks=lambda path: [_ends_check(scaling, path)],
        details=details,
        optima=3 if system.fast_angle is None else 1,
    )
    return mission
