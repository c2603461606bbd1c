"""A user's own dynamics as a mission: scaled by trial flights, and reported under the user's names."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column
from extremal.models.core.controls import Direction, Throttled
from extremal.models.core.mission import Check, Integral, Mission, Quantity, Units, View
from extremal.models.core.ocp import (
    Conditions,
    Discontinuity,
    Endpoint,
    Ocp,
    PathConstraint,
    Phase,
    PointCondition,
    Side,
    Variable,
    one_phase,
)
from extremal.models.core.trajectory import REVOLUTION, Trajectory, cost_of
from extremal.models.inputs.table import Table
from extremal.models.user.guesses import guesses, line, mean_guesses, spare_guesses
from extremal.models.user.nonsmooth import smoothed
from extremal.models.user.phase_guesses import phase_guesses, spare_phase_guesses
from extremal.models.user.scaling import Scaling, estimate_scaling
from extremal.models.user.system import Part, System, read_system
from extremal.models.user.trials import held_controls

_T = TypeVar("_T")
_USUAL_COLUMNS = ("x", "y", "z", "vx", "vy", "vz", "mass", "throttle", "ux", "uy", "uz")
# A slope is taken at several points this far apart, in scales, since it may vanish at any one of them.
_NEARBY, _POINTS = 0.03, 17
# From this many revolutions on, averaging is offered first.
_MANY_REVOLUTIONS = 20
# Scales are estimates, so the ends are also measured against the sizes that the states really have. A state
# that stays at zero has none, and keeps this share of its scale.
_ENDS_LIMIT, _LEAST_SIZE = 1e-6, 1e-4
# Results of earlier revisions took a step in the rates for no event.
_WITH_DISCONTINUITIES = 2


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
        values = np.abs(
            [system.measure(phase.integrand, points, controls) for phase in system.phases]
        ).ravel()
        scale += duration * values[np.isfinite(values)].sum() / len(values)
    return float(scale) if 0 < scale < np.inf else 1.0


def _parameter(symbol: ca.SX, scale: float, bounds: tuple[float, float]) -> Variable:
    """Its bounds are start conditions. The NLP's own lie a little outside, and on the same side of zero."""
    lower, upper = (min(scale / 10, abs(bound) / 2 or np.inf) for bound in bounds)
    return Variable(
        symbol, scale, bounds[0] - lower, bounds[1] + upper, bounds[0] if np.isfinite(bounds[0]) else 0.0
    )


def _phase(scaling: Scaling, system: System, name: str, revision: int) -> Phase:
    """`system` has the equations of one phase. `name` comes before those of its own constraints."""
    whole, count = scaling.system, len(system.states)
    along = np.linspace(scaling.origin, scaling.target, _POINTS)
    scattered = along + _NEARBY * scaling.scale * np.random.default_rng(0).normal(size=along.shape)
    rates, integrand, discontinuities = system.rates, system.integrand, list[Discontinuity]()
    if revision >= _WITH_DISCONTINUITIES:
        rates, integrand, discontinuities = smoothed(
            system,
            np.vstack([scaling.origin, scattered]),
            lambda event: system.constants("weight", 1 / _variations(scaling, [event], along)[0]),
        )
    shared = whole.shared_limits
    limits = _weighted(scaling, system.path_constraints, along)
    names = [
        f"{prefix}path {n}" if number > 1 else f"{prefix}path"
        for prefix, number in (("", shared), (f"{name} ", len(limits) - shared))
        for n in range(1, number + 1)
    ]
    typical = np.minimum(scaling.origin, scaling.target)
    return Phase(
        time=Variable(system.time, float(scaling.scale[-1])),
        states=[
            Variable(x, scale, typical=low)
            for x, scale, low in zip(system.states, scaling.scale, typical, strict=False)
        ],
        rates=rates,
        controls=[
            sized
            for sized, given in zip(scaling.controls, system.controls, strict=True)
            if system.uses(given)
        ],
        running_cost=None if integrand is None else system.sense * integrand,
        parameters=list(map(_parameter, system.parameters, scaling.scale[count:], system.bounds)),
        path_constraints=[
            PathConstraint(name, limit, size=size)
            for name, limit, size in zip(
                names, limits, _variations(scaling, system.path_constraints, along), strict=True
            )
        ],
        sundman=system.sundman,
        fast_angle=None if system.fast_angle is None else system.states[system.fast_angle],
        discontinuities=discontinuities,
    )


def _links(scaling: Scaling) -> Iterator[PointCondition]:
    """The phases' own durations and ends, their junctions, and the period."""
    system, scale, last = scaling.system, scaling.scale, len(scaling.system.phases) - 1
    other = ca.SX.sym("other", len(scale))
    for index, part in enumerate(system.parts):
        start, end = Endpoint(index, Side.START, other), Endpoint(index, Side.END)
        short, long = (
            (system.time - other[-1] - system.constants("duration", bound)) / scale[-1]
            if 0 < bound < np.inf
            else None
            for bound in part.duration
        )
        bounds = [sign * gap for sign, gap in ((-1, short), (1, long)) if gap is not None]
        yield PointCondition(
            [start, end],
            Conditions([long]) if part.duration[0] == part.duration[1] else Conditions((), bounds),
        )
        if index < last:
            assert scaling.schedule is not None
            near = (
                scaling.origin
                + (scaling.target - scaling.origin) * scaling.schedule[index] / scaling.schedule[-1]
            )
            yield PointCondition([end], _conditions(scaling, part.end, near))
            after = column(part.jump, system.point[len(system.states) :])
            yield PointCondition(
                [end, Endpoint(index + 1, Side.START, other)],
                Conditions(((other - after) / scale).elements()),
            )
    if system.periodic:
        gaps = [(system.point[i] - other[i]) / scale[i] for i in system.periodic]
        yield PointCondition([Endpoint(0, Side.START, other), Endpoint(last, Side.END)], Conditions(gaps))


def _ocp(scaling: Scaling, revision: int) -> Ocp:
    system = scaling.system
    names = [part.name or f"phase {n}" for n, part in enumerate(system.parts, 1)] or [""]
    phases = [_phase(scaling, each, name, revision) for each, name in zip(system.phases, names, strict=True)]
    ocp = one_phase(
        phases[0],
        start=_conditions(scaling, system.start, scaling.origin),
        end=_conditions(scaling, system.end, scaling.target),
        cost=system.objective if system.sense > 0 else -system.objective,
        cost_scale=_cost_scale(scaling),
        constants=system.constants,
    )
    ocp = ocp.with_arrival(at=[Endpoint(len(phases) - 1, Side.END)])
    return replace(ocp, phases=phases, points=[ocp.points[0], *_links(scaling), ocp.points[1]])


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
    # A control that this phase lacks is shown as zero.
    unused = column(*(control.symbols for control in system.controls if not system.uses(control)))
    if thrust is not None and not system.uses(thrust):
        usual["throttle"] = ca.SX(0)
    values = ca.substitute(column(*usual.values()), unused, ca.SX.zeros(unused.shape))
    columns = {
        name: ca.substitute(value, unused, ca.SX.zeros(unused.shape)) for name, value in columns.items()
    }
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
    points = np.vstack(
        [each.sample(np.linspace(0, each.span, 4 * _POINTS)).states[:, :size] for each in path.phases]
    )
    sizes = np.maximum(np.abs(points).max(axis=0), _LEAST_SIZE * scaling.scale)
    worst = 0.0
    for conditions, point in zip((system.start, system.end), points[[0, -1]], strict=True):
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


def _once(make: Callable[[Scaling], Iterable[_T]], scaling: Scaling) -> Callable[[], list[_T]]:
    @cache
    def made() -> list[_T]:
        with np.errstate(all="ignore"):
            return list(make(scaling))

    return made


def read_mission(problem: Table) -> Mission:
    system = read_system(problem)
    # Trials go where the equations overflow or have no value, and what is not finite is left out.
    with np.errstate(all="ignore"):
        scaling = estimate_scaling(system, problem.revision)
        ocp = _ocp(scaling, problem.revision)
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
            **({"phases": [*map(phase_details, system.parts, path.phases)]} if system.parts else {}),
        }

    def phase_details(part: Part, path: Trajectory) -> dict[str, Any]:
        first, last = path.ends().states.tolist()
        time, names = len(system.names) - 1, system.names[:count]
        return {
            "name": part.name,
            "start": first[time],
            "end": last[time],
            "final_state": dict(zip(names, last, strict=False)),
        }

    mission = Mission(
        ocp=ocp,
        guesses=_once(phase_guesses if system.parts else guesses, scaling),
        spare_guesses=_once(spare_phase_guesses if system.parts else spare_guesses, scaling),
        mean_guesses=_once(mean_guesses, scaling) if many else None,
        views=[*map(_view, system.phases)],
        all_controls=scaling.controls if system.parts else (),
        revision=problem.revision,
        units=Units(1.0, 1.0, canonical=True),
        states=[Quantity(name) for name in system.names[:-1]],
        cost=Quantity("cost", "", system.sense),
        checks=lambda path: [_ends_check(scaling, path)],
        details=details,
        optima=3 if system.fast_angle is None else 1,
    )
    return mission
