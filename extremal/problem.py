"""`Problem`: a user's own dynamics, turned from CasADi expressions into the plain data of a problem file."""

import copy
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from extremal.files.problem import MAX_FILE_BYTES, problem_text
from extremal.models.catalogue import mission_of
from extremal.models.core.controls import Box, ControlSet, Direction, Throttled, Unbounded
from extremal.models.core.errors import InputError
from extremal.models.user.graph import Writer

_T = TypeVar("_T")
# CasADi's columns cannot be the keys of a dict, so a list of pairs will do as well.
Keyed = Mapping[ca.SX, _T] | list[tuple[ca.SX, _T]]
Range = tuple[float | None, float | None]
_RELATIONS = {ca.OP_EQ: "==", ca.OP_LE: "<=", ca.OP_LT: "<="}


@dataclass(frozen=True, eq=False, kw_only=True)
class Phase:
    """One part of a `Problem` that has several. All share its states, parameters and time.

    `rates` and `integrand` replace the problem's, and `limits` are added to its own. `duration` is the
    phase's own length: a number, a range, or None if free. `end` holds where the phase ends, and is written
    like the problem's. `jump` then maps states to their values at the start of the next phase.
    """

    rates: ca.SX | Sequence[ca.SX | float] | None = None
    duration: float | Range | None = None
    end: ca.SX | Sequence[ca.SX | float | None] = ()
    jump: Keyed[ca.SX | ArrayLike] | None = None
    limits: ca.SX | Sequence[ca.SX] = ()
    integrand: ca.SX | float | None = None
    name: str = ""


class Problem(Mapping[str, Any]):
    """An optimal-control problem in CasADi `SX` expressions, for `extremal.solve`.

    `states` are symbols and `rates` their derivatives in time; each is a column, or a list of scalars and
    columns. `controls` is a `Direction`, `Throttled`, `Box` or `Unbounded`, or a list of them. `time` is the
    symbol of the time, which starts at 0. `parameters` maps constant unknowns to (lower, upper) bounds.

    `start` and `end` are each a value for every state (None leaves one free), or relations written with
    ==, <= and >=. `limits` are inequalities that hold all along. `duration` is a number, a (shortest,
    longest) range, or None if free. The cost is `minimize` or `maximize`, taken at the end, plus the
    integral of `integrand`; with neither, that integral is minimised. `minimize="time"` needs no symbol.

    `phases` are flown one after the other, between `start` and `end`. The states `periodic` end as they
    start.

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
        rates: ca.SX | Sequence[ca.SX | float] = (),
        controls: ControlSet | Sequence[ControlSet] = (),
        time: ca.SX | None = None,
        parameters: Keyed[Range] | None = None,
        start: ca.SX | Sequence[ca.SX | float | None] = (),
        end: ca.SX | Sequence[ca.SX | float | None] = (),
        limits: ca.SX | Sequence[ca.SX] = (),
        duration: float | Range | None = None,
        minimize: ca.SX | str | float | None = None,
        maximize: ca.SX | str | float | None = None,
        integrand: ca.SX | float | None = None,
        scales: Keyed[float] | None = None,
        guess: Keyed[ArrayLike] | None = None,
        pace: ca.SX | None = None,
        phase: ca.SX | None = None,
        name: str = "",
        phases: Sequence[Phase] = (),
        periodic: ca.SX | Sequence[ca.SX] = (),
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
        data["duration"] = _duration("duration", duration)
        data["periodic"] = [graph.operand("periodic", symbol) for symbol in _symbols("periodic", periodic)]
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
        if not isinstance(phases, list | tuple) or not all(isinstance(each, Phase) for each in phases):
            raise InputError("phases", "must be a list of extremal.Phase")
        data["phases"] = [_phase(f"phases[{n}]", each, moving, graph) for n, each in enumerate(phases)]
        data["graph"] = graph.lines
        self._data = _filled(data)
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


def _filled(data: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in data.items() if not (isinstance(value, list) and not value)}


def _duration(key: str, duration: object) -> float | list[float]:
    if duration is None or isinstance(duration, numbers.Real):
        return [] if duration is None else _number(key, duration)
    shortest, longest = _range(key, duration)
    return [0.0 if shortest == -math.inf else shortest, longest]


def _phase(key: str, phase: Phase, states: Sequence[ca.SX], graph: Writer) -> dict[str, Any]:
    jumps, place = [], f"{key}.jump"
    for symbol, value in _pairs(place, phase.jump, spread=False):
        if not any(ca.is_equal(symbol, state) for state in states):
            raise InputError(place, f'has "{symbol.name()}", but only a state can jump')
        jumps.append(f"{symbol.name()} = {graph.operand(place, value)}")
    rates = [] if phase.rates is None else _scalars(f"{key}.rates", phase.rates)
    integrand = [] if phase.integrand is None else _scalar(f"{key}.integrand", phase.integrand)
    return _filled(
        {
            "name": phase.name or [],
            "rates": [graph.operand(f"{key}.rates", rate) for rate in rates],
            "duration": _duration(f"{key}.duration", phase.duration),
            "end": _conditions(f"{key}.end", phase.end, states, graph),
            "jump": jumps,
            "limits": [
                _relation(f"{key}.limits", limit, graph) for limit in _scalars(f"{key}.limits", phase.limits)
            ],
            "integrand": [] if phase.integrand is None else graph.operand(f"{key}.integrand", integrand),
        }
    )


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


def _pairs(key: str, mapping: object, spread: bool = True) -> list[tuple[ca.SX, Any]]:
    """From a dict, or a list of pairs, whose keys may be columns. A value is `spread` to each symbol of its
    column, or else has one entry for each.
    """
    if mapping is None:
        return []
    items = list(mapping.items()) if isinstance(mapping, Mapping) else mapping
    if not (isinstance(items, list) and all(isinstance(item, tuple) and len(item) == 2 for item in items)):
        raise InputError(
            key,
            f"must be a dict whose keys are symbols, or a list of pairs, not this {type(mapping).__name__}",
        )
    pairs: list[tuple[ca.SX, Any]] = []
    for given, value in items:
        symbols = _symbols(key, given)
        values = [value] * len(symbols) if spread else _scalars(key, value)
        if len(values) != len(symbols):
            raise InputError(key, f"has {len(values)} values for {len(symbols)} states")
        pairs += zip(symbols, values, strict=True)
    return pairs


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
