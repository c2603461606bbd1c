"""`Problem`: a user's own dynamics, turned from CasADi expressions into the plain data of a problem file."""

import copy
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from extremal.files.problem import MAX_FILE_BYTES, problem_text
from extremal.models.catalogue import mission_of
from extremal.models.core.controls import Box, ControlSet, Direction, Throttled, Unbounded
from extremal.models.core.errors import InputError
from extremal.models.user.graph import Writer

Range = tuple[float | None, float | None]
_RELATIONS = {ca.OP_EQ: "==", ca.OP_LE: "<=", ca.OP_LT: "<="}


class Problem(Mapping[str, Any]):
    """An optimal-control problem in CasADi `SX` expressions, for `extremal.solve`.

    `states` are symbols and `rates` their derivatives in time; each is a column, or a list of scalars and
    columns. `controls` is a `Direction`, `Throttled`, `Box` or `Unbounded`, or a list of them. `time` is the
    symbol of the time, which starts at 0. `parameters` maps constant unknowns to (lower, upper) bounds.

    `start` and `end` are each a value for every state (None leaves one free), or relations written with
    ==, <= and >=. `limits` are inequalities that hold all along. `duration` is a number, a (shortest,
    longest) range, or None if free. The cost is `minimize` or `maximize`, taken at the end, plus the
    integral of `integrand`; with neither, that integral is minimised. `minimize="time"` needs no symbol.

    The rest never changes what an optimum is. `scales` maps states, parameters or the time to typical sizes.
    `guess` maps any symbol to a value, or to values spread evenly over the path; the time's is the duration.
    `pace` is dt/ds, positive, for a variable s in which the mesh should be even. `phase` is the state that
    is a fast angle, in radians.

    A problem is a read-only mapping of plain data, laid out like a problem file. A mistake in stating it
    raises `InputError`.
    """

    def __init__(
        self,
        *,
        states: ca.SX | Sequence[ca.SX],
        rates: ca.SX | Sequence[ca.SX | float],
        controls: ControlSet | Sequence[ControlSet] = (),
        time: ca.SX | None = None,
        parameters: Mapping[ca.SX, Range] | None = None,
        start: ca.SX | Sequence[ca.SX | float | None] = (),
        end: ca.SX | Sequence[ca.SX | float | None] = (),
        limits: ca.SX | Sequence[ca.SX] = (),
        duration: float | Range | None = None,
        minimize: ca.SX | str | float | None = None,
        maximize: ca.SX | str | float | None = None,
        integrand: ca.SX | float | None = None,
        scales: Mapping[ca.SX, float] | None = None,
        guess: Mapping[ca.SX, ArrayLike] | None = None,
        pace: ca.SX | None = None,
        phase: ca.SX | None = None,
        name: str = "",
    ) -> None:
        clock = ca.SX.sym("time") if time is None else _symbol("time", time)
        moving, constant = _symbols("states", states), _pairs("parameters", parameters)
        sets = list(controls) if isinstance(controls, list | tuple) else [controls]
        described = [_control(f"controls[{n}]", control) for n, control in enumerate(sets)]
        steering = [symbol for symbols, _ in described for symbol in symbols]
        graph = Writer([clock, *moving, *(symbol for symbol, _ in constant), *steering])
        data: dict[str, Any] = {
            "model": "own",
            "name": name,
            "time": clock.name(),
            "states": [symbol.name() for symbol in moving],
            "rates": [graph.operand("rates", rate) for rate in _scalars("rates", rates)],
            "start": _conditions("start", start, moving, graph),
            "end": _conditions("end", end, moving, graph),
            "limits": [_relation("limits", limit, graph) for limit in _scalars("limits", limits)],
        }
        if isinstance(duration, numbers.Real):
            data["duration"] = _number("duration", duration)
        elif duration is not None:
            shortest, longest = _range("duration", duration)
            data["duration"] = [0.0 if shortest == -math.inf else shortest, longest]
        single = {"minimize": minimize, "maximize": maximize, "integrand": integrand, "pace": pace}
        for key, value in single.items():
            if value is not None:
                timed = isinstance(value, str) and value == "time"
                data[key] = graph.operand(key, clock if timed else _scalar(key, value))
        if phase is not None:
            data["phase"] = graph.operand("phase", _symbol("phase", phase))
        data["controls"] = [table for _, table in described]
        data["parameters"] = [_parameter(symbol, bounds) for symbol, bounds in constant]
        data["scales"] = [
            {"name": graph.operand("scales", symbol), "value": _number("scales", value)}
            for symbol, value in _pairs("scales", scales)
        ]
        data["guess"] = [
            {"name": graph.operand("guess", symbol), "values": _numbers("guess", values)}
            for symbol, values in _pairs("guess", guess)
        ]
        data["graph"] = graph.lines
        self._data = {
            key: value for key, value in data.items() if not (isinstance(value, list) and not value)
        }
        if len(problem_text(self._data).encode(errors="replace")) > MAX_FILE_BYTES:
            raise InputError("rates", f"{len(graph.lines):,} operations are too many for a problem file")
        mission_of(self._data)

    def __getitem__(self, key: str) -> Any:
        return copy.deepcopy(self._data[key])

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        return f"<Problem {self._data['name']!r} in the states {', '.join(self._data['states'])}>"


def _entries(key: str, value: object) -> list[ca.SX | None]:
    """Every scalar in a column, an array or nested lists of them, in order."""
    if value is None:
        return [None]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [entry for item in value for entry in _entries(key, item)]
    if isinstance(value, ca.MX):
        raise InputError(key, "is made of MX symbols; make them with casadi.SX.sym")
    if isinstance(value, ca.SX | ca.DM):
        if min(value.shape) > 1:
            raise InputError(
                key, f"holds a {value.shape[0]} by {value.shape[1]} matrix; use casadi.vec on it"
            )
        dense = ca.densify(ca.SX(value))
        return [dense[i] for i in range(dense.numel())]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(key, f"takes CasADi SX expressions and numbers, not a {type(value).__name__}")
    return [ca.SX(_number(key, value))]


def _scalars(key: str, value: object) -> list[ca.SX]:
    entries = _entries(key, value)
    if any(entry is None for entry in entries):
        raise InputError(key, "holds None where an expression is needed")
    return entries


def _scalar(key: str, value: object) -> ca.SX:
    scalars = _scalars(key, value)
    if len(scalars) != 1:
        raise InputError(key, f"must be one scalar, not {len(scalars)}")
    return scalars[0]


def _symbols(key: str, value: object) -> list[ca.SX]:
    scalars = _scalars(key, value)
    for scalar in scalars:
        if not scalar.is_symbolic():
            raise InputError(key, f"takes only symbols made by casadi.SX.sym, not {str(scalar)[:60]}")
    return scalars


def _symbol(key: str, value: object) -> ca.SX:
    return _symbols(key, _scalar(key, value))[0]


def _numbers(key: str, value: object) -> list[float]:
    try:
        array = np.asarray(None if isinstance(value, ca.SX | ca.MX | str | bool) else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if np.isnan(array).any() or array.squeeze().ndim > 1:
        raise InputError(key, f"needs plain numbers, not {str(value)[:60]}")
    return [float(number) for number in array.ravel()]


def _number(key: str, value: object) -> float:
    values = _numbers(key, value)
    if len(values) != 1:
        raise InputError(key, f"needs one number, not {len(values)}")
    return values[0]


def _range(key: str, value: object) -> tuple[float, float]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(key, f"needs a pair (lower, upper), with None for no bound, not {str(value)[:60]}")
    lower, upper = value
    return -math.inf if lower is None else _number(key, lower), math.inf if upper is None else _number(
        key, upper
    )


def _pairs(key: str, mapping: object) -> list[tuple[ca.SX, object]]:
    if mapping is None:
        return []
    if not isinstance(mapping, Mapping):
        raise InputError(key, f"must be a dict whose keys are symbols, not a {type(mapping).__name__}")
    return [(_symbol(key, symbol), value) for symbol, value in mapping.items()]


def _parameter(symbol: ca.SX, bounds: object) -> dict[str, Any]:
    lower, upper = _range("parameters", bounds)
    table = {"name": symbol.name(), "lower": lower, "upper": upper}
    return {
        key: value
        for key, value in table.items()
        if (key, value) not in (("lower", -math.inf), ("upper", math.inf))
    }


def _control(key: str, control: object) -> tuple[list[ca.SX], dict[str, Any]]:
    """A control set's symbols and its table."""
    more: dict[str, Any] = {}
    match control:
        case Direction():
            symbols = _symbols(key, control.direction)
        case Throttled():
            symbols = [*_symbols(key, control.direction), _symbol(key, control.throttle)]
            more = {} if control.price is None else {"price": _number(key, control.price)}
        case Unbounded():
            symbols, more = _symbols(key, control.symbols), {"scale": _number(key, control.scale)}
        case Box():
            symbols = _symbols(key, control.symbols)
            for side, given in (("lower", control.lower), ("upper", control.upper)):
                values = _numbers(f"{key}.{side}", given)
                more[side] = values * len(symbols) if len(values) == 1 else values
        case _:
            raise InputError(key, "must be a control set: extremal.Direction, Throttled, Box or Unbounded")
    kind = next(kind for kind in (Direction, Throttled, Unbounded, Box) if isinstance(control, kind))
    return symbols, {"kind": kind.__name__.lower(), "symbols": [symbol.name() for symbol in symbols], **more}


def _relation(key: str, relation: ca.SX | None, graph: Writer) -> str:
    if relation is None or relation.is_constant():
        raise InputError(
            key, "holds a plain value, or a relation that is always true or false, among its relations"
        )
    if relation.op() not in _RELATIONS:
        raise InputError(key, f"needs relations written with ==, <= or >=, not {str(relation)[:60]}")
    left, right = (graph.operand(key, relation.dep(i)) for i in range(2))
    return f"{left} {_RELATIONS[relation.op()]} {right}"


def _conditions(key: str, given: object, states: Sequence[ca.SX], graph: Writer) -> list[str]:
    entries = _entries(key, given)
    if not entries or not all(entry is None or entry.is_constant() for entry in entries):
        return [_relation(key, entry, graph) for entry in entries]
    if len(entries) != len(states):
        raise InputError(
            key, f"must have one value for each state (None if free): {len(states)}, not {len(entries)}"
        )
    return [
        f"{state.name()} == {graph.operand(key, value)}"
        for state, value in zip(states, entries, strict=True)
        if value is not None
    ]
