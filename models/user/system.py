"""A user's own problem, read from plain data into expressions and checked for sense."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.controls import Box, ControlSet, Direction, Throttled, Unbounded
from extremal.models.core.errors import InputError
from extremal.models.core.ocp import Conditions, Constants
from extremal.models.inputs.table import Table
from extremal.models.user.graph import Reader

_KEYS = (
    *("model", "name", "time", "states", "rates", "controls", "parameters", "start", "end", "duration"),
    *("minimize", "maximize", "integrand", "limits", "scales", "guess", "pace", "phase", "graph"),
    *("phases", "periodic"),
)
# The standard form and the trajectory file use these names for the time and the integral.
_RESERVED = ("time", "running_cost")


@dataclass(frozen=True, eq=False)
class Part:
    """One of several phases. `end` holds where it ends, and the states then become `jump`.

    `duration` is the range of its own length. `integrand` and `path_constraints` include the problem's.
    """

    name: str
    rates: ca.SX
    integrand: ca.SX | None
    path_constraints: Sequence[ca.SX]
    duration: tuple[float, float]
    end: Conditions
    jump: ca.SX


@dataclass(frozen=True, eq=False)
class System:
    """The problem as its user stated it, with no scale or weight yet.

    A point is the states, the parameters and the time, in that order. `sense` is -1 if the `objective` (plus
    the integral of `integrand`) is maximised. `start` includes the parameters' `bounds`, and `end` the
    `duration`. `fast_angle` is an index into the states; `scales` and `guess` go by name. The states
    `periodic` end as they start. If there are `parts`, the rates and so on are those of the first, and
    the first `shared_limits` of the path constraints hold in all.
    """

    time: ca.SX
    states: Sequence[ca.SX]
    parameters: Sequence[ca.SX]
    bounds: Sequence[tuple[float, float]]
    controls: Sequence[ControlSet]
    rates: ca.SX
    start: Conditions
    end: Conditions
    duration: tuple[float, float]
    sense: float
    objective: ca.SX
    integrand: ca.SX | None
    path_constraints: Sequence[ca.SX]
    sundman: ca.SX
    fast_angle: int | None
    scales: Mapping[str, float]
    guess: Mapping[str, Array]
    constants: Constants
    parts: Sequence[Part] = ()
    periodic: Sequence[int] = ()
    shared_limits: int = 0

    def during(self, part: Part) -> "System":
        """With the equations of that phase, and still with all the controls."""
        return replace(
            self, rates=part.rates, integrand=part.integrand, path_constraints=part.path_constraints, parts=()
        )

    @property
    def phases(self) -> list["System"]:
        return [*map(self.during, self.parts)] or [self]

    def uses(self, control: ControlSet) -> bool:
        return bool(ca.depends_on(self.motion, control.symbols))

    @cached_property
    def point(self) -> ca.SX:
        return column(*self.states, *self.parameters, self.time)

    @cached_property
    def u(self) -> ca.SX:
        return column(*(control.symbols for control in self.controls))

    @cached_property
    def names(self) -> list[str]:
        return [symbol.name() for symbol in ca.vertsplit(self.point)]

    @cached_property
    def control_names(self) -> list[str]:
        return [symbol.name() for symbol in self.u.nonzeros()]

    @cached_property
    def motion(self) -> ca.SX:
        """The rates in time of a point, of the integral, and of the independent variable."""
        integrand = 0 if self.integrand is None else self.integrand
        return column(self.rates, ca.SX.zeros(len(self.parameters)), 1, integrand, 1 / self.sundman)

    def function(self, *outputs: ca.SX) -> ca.Function:
        """(point, controls, constants) -> outputs."""
        return compiled("own", [self.point, self.u, self.constants.symbols], list(outputs))

    def measure(self, expression: ca.SX, points: Array, controls: Array | None = None) -> Array:
        given = np.zeros(self.u.numel()) if controls is None else controls
        return evaluate(self.function(expression), points, given, self.constants.values)[0]


def _items(table: Table, key: str, kind: type, noun: str) -> list[Any]:
    items: object = table.raw(key) if table.has(key) else []
    if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
        raise table.error(key, f"must be a list of {noun}")
    return list(items)


def _texts(table: Table, key: str) -> list[str]:
    return _items(table, key, str, "texts")


def _tables(table: Table, key: str) -> list[Table]:
    return [Table(item, f"{key}[{n}]") for n, item in enumerate(_items(table, key, Mapping, "tables"))]


class _Symbols(dict[str, ca.SX]):
    """The declared symbols by name."""

    def declare(self, key: str, name: str) -> ca.SX:
        if not name.isidentifier():
            raise InputError(key, f'"{name[:60]}" cannot be a name; use letters, digits and underscores')
        if name in _RESERVED and (key, name) != ("time", "time"):
            raise InputError(key, f'the name "{name}" is reserved; choose another')
        if name in self:
            raise InputError(
                key, f'the name "{name}" is used twice; each symbol needs one role and its own name'
            )
        self[name] = ca.SX.sym(name)
        return self[name]


def _control(table: Table, symbols: _Symbols) -> ControlSet:
    kind = table.choice("kind", ("direction", "throttled", "box", "unbounded"))
    own = {"direction": (), "throttled": ("price",), "box": ("lower", "upper"), "unbounded": ("scale",)}
    table.allow("kind", "symbols", *own[kind])
    parts = [symbols.declare(table.path, name) for name in _texts(table, "symbols")]
    if len(parts) < 1 + (kind == "throttled"):
        raise table.error("symbols", "has too few symbols")
    if kind == "direction":
        return Direction(column(*parts))
    if kind == "throttled":
        return Throttled(column(*parts[:-1]), parts[-1], table.number("price", None, positive=True))
    if kind == "unbounded":
        return Unbounded(column(*parts), table.number("scale", 1.0, positive=True))
    lower, upper = (table.vector(key, "number", len(parts)) for key in ("lower", "upper"))
    if not (lower < upper).all():
        raise table.error("", "each lower bound must be below its upper bound")
    return Box(column(*parts), lower, upper)


def _bounds(table: Table) -> tuple[float, float]:
    table.allow("name", "lower", "upper")
    lower, upper = table.number("lower", -math.inf), table.number("upper", math.inf)
    if lower >= upper:
        raise table.error("", "the lower bound must be below the upper; write a fixed value as a number")
    return lower, upper


def _duration(problem: Table) -> tuple[float, float]:
    if not problem.has("duration"):
        return 0.0, math.inf
    value = problem.raw("duration")
    if not isinstance(value, list | tuple) or len(value) != 2:
        return problem.interval("duration", "number")
    pair = Table({"duration[0]": value[0], "duration[1]": value[1]}, problem.path)
    shortest = pair.number("duration[0]")
    longest = math.inf if value[1] == math.inf else pair.number("duration[1]", positive=True)
    if not 0 <= shortest <= longest:
        raise problem.error("duration", "a range must be (shortest, longest), with 0 <= shortest <= longest")
    return shortest, longest


def _place(table: Table, key: str) -> str:
    return f"{table.path}.{key}" if table.path else key


def _relations(problem: Table, key: str, graph: Reader) -> tuple[list[ca.SX], list[ca.SX]]:
    """The differences that must be zero, and those that must not be positive."""
    found: dict[str, list[ca.SX]] = {"==": [], "<=": []}
    for index, text in enumerate(_texts(problem, key)):
        words, place = text.split(), _place(problem, f"{key}[{index}]")
        if len(words) != 3 or words[1] not in found:
            raise InputError(place, 'must be two operands with == or <= between them, such as "r == 1.0"')
        found[words[1]].append(graph.expression(place, words[0]) - graph.expression(place, words[2]))
    return found["=="], found["<="]


def _rates(table: Table, graph: Reader, states: Sequence[ca.SX]) -> ca.SX:
    texts = _texts(table, "rates")
    if len(texts) != len(states):
        raise table.error("rates", f"must have one entry for each state: {len(states)}, not {len(texts)}")
    return column(*(graph.expression(_place(table, f"rates[{n}]"), text) for n, text in enumerate(texts)))


def _limits(table: Table, graph: Reader) -> list[ca.SX]:
    equalities, inequalities = _relations(table, "limits", graph)
    if equalities:
        raise table.error("limits", "takes only inequalities; use an equality to remove a variable")
    return inequalities


def _jump(table: Table, graph: Reader, states: Sequence[ca.SX]) -> ca.SX:
    after = {state.name(): state for state in states}
    for index, text in enumerate(_texts(table, "jump")):
        words, place = text.split(), _place(table, f"jump[{index}]")
        if len(words) != 3 or words[1] != "=" or words[0] not in after:
            raise InputError(
                place, f'must be a state and its value after the jump, such as "{states[0].name()} = @4"'
            )
        after[words[0]] = graph.expression(place, words[2])
    return column(*after.values())


def _parts(problem: Table, graph: Reader, states: Sequence[ca.SX]) -> list[Part]:
    """If any has an integrand, so has each, and all then have the same states."""
    tables, shared, parts = (
        _tables(problem, "phases"),
        _limits(problem, graph) if problem.has("phases") else [],
        [],
    )
    integrated = any(table.has("integrand") for table in (problem, *tables))
    for table in tables:
        table.allow("name", "rates", "integrand", "limits", "duration", "end", "jump")
        if table is tables[-1] and table.has("jump"):
            raise table.error("jump", "has no phase after it; write a last impulse into end and the cost")
        source = table if table.has("integrand") else problem
        parts.append(
            Part(
                table.text("name", ""),
                _rates(table if table.has("rates") or not problem.has("rates") else problem, graph, states),
                graph.expression(_place(source, "integrand"), source.text("integrand", "0"))
                if integrated
                else None,
                [*shared, *_limits(table, graph)],
                _duration(table),
                Conditions(*_relations(table, "end", graph)),
                _jump(table, graph, states),
            )
        )
    return parts


def _total(problem: Table, parts: Sequence[Part], shortest: float, longest: float) -> tuple[float, float]:
    """The range of the whole duration that the phases' own leave."""
    least, most = (math.fsum(part.duration[side] for part in parts) for side in (0, 1))
    if least == most and problem.has("duration"):
        raise problem.error("duration", "is already fixed by the durations of the phases; remove one")
    if least > longest or most < shortest:
        raise problem.error(
            "duration", f"cannot be met by phases that last from {least:g} to {most:g} in all"
        )
    return max(least, shortest), min(most, longest)


def _named(problem: Table, key: str, field: str, names: Sequence[str]) -> dict[str, Table]:
    tables = {}
    for table in _tables(problem, key):
        table.allow("name", field)
        if table.text("name") not in names:
            raise problem.error(key, f'has "{table.text("name")[:60]}", but takes only {", ".join(names)}')
        tables[table.text("name")] = table
    return tables


def _refuse_controls(key: str, expressions: Sequence[ca.SX], controls: ca.SX, advice: str) -> None:
    for symbol in controls.nonzeros():
        if ca.depends_on(column(*expressions), ca.SX(symbol)):
            raise InputError(key, f'depends on the control "{symbol.name()}"; {advice}')


def _check(system: System, goal: str) -> None:
    u, everything = system.u, column(system.point, system.u)
    ends = [(f"phases[{n}].end", part.end) for n, part in enumerate(system.parts)]
    for n, part in enumerate(system.parts):
        _refuse_controls(f"phases[{n}].jump", [part.jump], u, "make an impulse a parameter")
    for key, conditions in (("start", system.start), ("end", system.end), *ends):
        every = [*conditions.equalities, *conditions.inequalities]
        _refuse_controls(key, every, u, "a control can jump at an end, so make it a state or use limits")
        if not all(ca.depends_on(condition, system.point) for condition in every):
            raise InputError(key, "has a condition in which no state, parameter or time appears")
        if len(conditions.equalities) > system.point.numel() - (key == "start"):
            raise InputError(key, "has more equalities than there are unknowns to meet them")
    if not all(
        ca.depends_on(limit, everything) for phase in system.phases for limit in phase.path_constraints
    ):
        raise InputError("limits", "has a limit in which no symbol appears")
    _refuse_controls(goal, [system.objective], u, "this is the cost at the end, so put that in integrand")
    _refuse_controls("pace", [system.sundman], u, "it may use only the states, parameters and time")
    if system.integrand is None and not ca.depends_on(system.objective, system.point):
        raise InputError(goal, "is a constant; it must depend on a state, a parameter or the time")
    for symbol in u.nonzeros():
        if not any(ca.depends_on(phase.motion, ca.SX(symbol)) for phase in system.phases):
            raise InputError("controls", f'"{symbol.name()}" appears in neither the rates nor the integrand')
    shortest, longest = system.duration
    if shortest == longest and system.integrand is None and ca.is_equal(system.objective, system.time):
        raise InputError("duration", f"is fixed, so there is no time to {goal}; remove it, or give a range")
    if (times := system.guess.get(system.time.name())) is not None and not times[-1] > 0:
        raise InputError("guess", "the guess for the time is the duration, and must be positive")


def read_system(problem: Table) -> System:
    problem.allow(*_KEYS)
    symbols, constants = _Symbols(), Constants()
    time = symbols.declare("time", problem.text("time", "time"))
    state_names = _texts(problem, "states")
    if not state_names:
        raise problem.error("states", "missing; a problem needs at least one state")
    states = [symbols.declare("states", name) for name in state_names]
    parameters = [symbols.declare("parameters", t.text("name")) for t in _tables(problem, "parameters")]
    point_names = list(symbols)
    controls = [_control(table, symbols) for table in _tables(problem, "controls")]
    u = column(*(control.symbols for control in controls))

    # As constants, the numbers can be moved by continuation, and changing one compiles nothing anew.
    def constant(value: float) -> ca.SX:
        return constants("number", value)

    graph = Reader(_texts(problem, "graph"), symbols, constant)

    def scalar(key: str) -> ca.SX | None:
        return graph.expression(key, problem.text(key)) if problem.has(key) else None

    parts = _parts(problem, graph, states)
    rates = parts[0].rates if parts else _rates(problem, graph, states)
    if problem.has("minimize") and problem.has("maximize"):
        raise problem.error("maximize", "conflicts with minimize; give one of the two")
    goal = "maximize" if problem.has("maximize") else "minimize"
    objective, integrand = scalar(goal), parts[0].integrand if parts else scalar("integrand")
    if objective is None and integrand is None:
        raise problem.error("minimize", "missing; give minimize, maximize or integrand")

    start, end = Conditions(*_relations(problem, "start", graph)), _relations(problem, "end", graph)
    if not (start.equalities or start.inequalities or end[0] or end[1] or problem.has("periodic")):
        raise problem.error("start", "missing; give the states' values, or relations between them")
    bounds = [_bounds(table) for table in _tables(problem, "parameters")]
    within = [
        side * (symbol - constant(bound))
        for symbol, pair in zip(parameters, bounds, strict=True)
        for side, bound in zip((-1, 1), pair, strict=True)
        if math.isfinite(bound)
    ]
    shortest, longest = _duration(problem)
    if shortest == longest:
        end[0].append(time - constant(longest))
    else:
        end[1].extend([constant(shortest) - time] if shortest > 0 else [])
        end[1].extend([time - constant(longest)] if longest < math.inf else [])
    if parts:
        end[0].extend(parts[-1].end.equalities)
        end[1].extend(parts[-1].end.inequalities)
        shortest, longest = _total(problem, parts, shortest, longest)
    path_constraints = parts[0].path_constraints if parts else _limits(problem, graph)
    if unknown := [name for name in _texts(problem, "periodic") if name not in state_names]:
        raise problem.error(
            "periodic", f'has "{unknown[0][:60]}", but takes only states: {", ".join(state_names)}'
        )

    sundman, fast_angle = scalar("pace"), None
    if problem.has("phase"):
        if parts or problem.has("periodic"):
            raise problem.error(
                "phase", "names a fast angle, which cannot go with phases or periodic; use pace"
            )
        if problem.text("phase") not in state_names:
            raise problem.error("phase", f"must be one of the states: {', '.join(state_names)}")
        fast_angle = state_names.index(problem.text("phase"))
        sundman = (
            1 / ca.substitute(rates[fast_angle], u, ca.SX.zeros(u.shape)) if sundman is None else sundman
        )
    scales, guess = (
        _named(problem, "scales", "value", point_names),
        _named(problem, "guess", "values", [*symbols]),
    )
    system = System(
        time=time,
        states=states,
        parameters=parameters,
        bounds=bounds,
        controls=controls,
        rates=rates,
        start=Conditions(start.equalities, [*start.inequalities, *within]),
        end=Conditions(*end),
        duration=(shortest, longest),
        sense=-1.0 if goal == "maximize" else 1.0,
        objective=ca.SX(0) if objective is None else objective,
        integrand=integrand,
        path_constraints=path_constraints,
        sundman=ca.SX(1) if sundman is None else sundman,
        fast_angle=fast_angle,
        scales={name: table.number("value", positive=True) for name, table in scales.items()},
        guess={name: np.array(table.vector("values", "number", None)) for name, table in guess.items()},
        constants=constants,
        parts=parts,
        shared_limits=len(_texts(problem, "limits")),
        periodic=[state_names.index(name) for name in dict.fromkeys(_texts(problem, "periodic"))],
    )
    _check(system, goal)
    return system
