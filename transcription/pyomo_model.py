"""A transcription as a Pyomo model in the problem's own names and units, and what a user has made of it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from extremal.models.core.arrays import Array, column
from extremal.models.core.controls import Unbounded
from extremal.models.core.errors import InputError
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.mission import Mission
from extremal.models.core.monitor import Monitor
from extremal.transcription.nlp.pyomo_backend import add_program, bounds, expressions
from extremal.transcription.radau.collocation import Transcription

_AXES = ("x", "y", "z")


def _first_points(transcription: Transcription) -> list[int]:
    """Of each phase, and then the number of all. A junction has two points, one on each side."""
    return np.cumsum([0, *(len(phase.state_columns) for phase in transcription.phases)]).tolist()  # type: ignore[no-any-return]


def _declare(model: Any, mission: Mission, transcription: Transcription) -> list[Any]:
    """Add the variables, and return the program's unknowns as expressions in them."""
    form, program, phases = mission.form, transcription.program, transcription.phases
    states, firsts = np.vstack([phase.state_columns for phase in phases]), _first_points(transcription)
    names = [symbol.name() for control in mission.controls for symbol in control.symbols.nonzeros()]
    model.points = pyo.RangeSet(0, len(states) - 1)
    model.nodes = pyo.Set(initialize=[point for point in model.points if point not in firsts])
    model.phases = pyo.RangeSet(0, len(phases) - 1)
    model.phase_points = pyo.Set(model.phases, initialize=lambda _, n: range(firsts[n], firsts[n + 1]))
    model.states = pyo.Set(initialize=[quantity.name for quantity in mission.states])
    model.controls = pyo.Set(initialize=names)
    model.state, model.time = pyo.Var(model.states, model.points), pyo.Var(model.points)
    model.control = pyo.Var(model.controls, model.nodes)
    unknowns: list[Any] = [None] * len(program.start)

    def bind(variable: Any, place: int, size: float, offset: float = 0.0) -> None:
        """The variable is `offset` + `size` times the unknown at `place`."""
        variable.set_value(float(offset + size * program.start[place]), skip_validation=True)
        variable.bounds = bounds(
            *sorted(offset + size * ends[place] for ends in (program.lower, program.upper))
        )
        model.scaling_factor[variable] = 1 / abs(size)
        unknowns[place] = (variable - offset) * (1 / size)

    for index, quantity in enumerate(mission.states):
        # A model may hold the mass as the share that has been spent.
        mass = mission.view.mass if quantity.name == "mass" else None
        offset = 0.0 if mass is None else float(form.measure(mass, np.zeros(form.size))[0, 0])
        for point, place in enumerate(states[:, index]):
            bind(model.state[quantity.name, point], place, float(form.scale[index] * quantity.factor), offset)
    for point, place in enumerate(states[:, form.time_index]):
        bind(model.time[point], place, float(form.scale[form.time_index] * mission.units.time))
    for phase, first in zip(phases, firsts, strict=False):
        units = [
            mission.units.acceleration if isinstance(control, Unbounded) else 1.0
            for control in phase.form.phase.controls
            for _ in range(control.symbols.numel())
        ]
        each = zip(
            phase.form.u.elements(),
            phase.control_columns[:, 0].T,
            phase.form.control_scale * units,
            strict=True,
        )
        for symbol, places, size in each:
            for node, place in enumerate(places, start=first + 1):
                bind(model.control[symbol.name(), node], place, float(size))
    for variable in model.control.values():
        if variable.value is None:
            variable.fix(0.0)  # Its phase does not use it.
    others = [place for place, unknown in enumerate(unknowns) if unknown is None]
    model.collocation.internal = pyo.Var(range(len(others)))
    for variable, place in zip(model.collocation.internal.values(), others, strict=True):
        bind(variable, place, 1.0)
    return unknowns


def named_model(mission: Mission, transcription: Transcription) -> tuple[Any, list[Any]]:
    """The model, and the program's unknowns as expressions in its variables."""
    form, phases, model = mission.form, transcription.phases, pyo.ConcreteModel()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.collocation = pyo.Block()
    unknowns = _declare(model, mission, transcription)
    add_program(model.collocation, transcription.program, unknowns, Monitor())

    scaled = ca.SX.sym("scaled", form.size)
    rows = np.array(
        [[unknowns[place] for place in row] for phase in phases for row in phase.state_columns], dtype=object
    )

    def stated(outputs: ca.SX, at: Any, form: MayerPhase = form) -> Any:
        given = column(scaled * form.scale, ca.SX(form.values(phases[0].options.smoothing)))
        outputs = ca.substitute(ca.SX(outputs), column(form.y, form.constants), given)
        return expressions(model.collocation.terms, outputs, scaled, at)

    lasts = zip(phases, _first_points(transcription)[1:], strict=True)
    costs = (
        stated(phase.form.cost * mission.cost.factor, rows[end - 1 : end], phase.form)[0, 0]
        for phase, end in lasts
    )
    model.cost = pyo.Expression(expr=sum(costs))
    motion = column(mission.view.position, mission.view.velocity)
    if not ca.depends_on(motion, form.u):
        table = stated(motion, rows)
        model.position = pyo.Expression(_AXES, model.points, rule=lambda _, a, k: table[k, _AXES.index(a)])
        model.velocity = pyo.Expression(
            _AXES, model.points, rule=lambda _, a, k: table[k, 3 + _AXES.index(a)]
        )
    return model, unknowns


def _added(model: Any) -> Iterator[Any]:
    for component in model.component_objects(pyo.Constraint, active=True):
        if component is not model.collocation.constraints:
            yield from (constraint for constraint in component.values() if constraint.active)


def added_constraints(model: Any) -> list[str]:
    """The names of the user's constraints, each indexed one once."""
    return list(dict.fromkeys(constraint.parent_component().name for constraint in _added(model)))


def _swing(model: Any, constraint: Any) -> float:
    """How much a constraint changes when its variables change by their scales."""
    variables = list(identify_variables(constraint.body))
    try:
        slopes = differentiate(constraint.body, wrt_list=variables, mode=Modes.reverse_numeric)
    except (ValueError, ArithmeticError, TypeError, DifferentiationException):
        return 0.0
    return math.hypot(*(s / model.scaling_factor.get(v, 1.0) for s, v in zip(slopes, variables, strict=True)))


def prepare(model: Any, solving: bool = True) -> None:
    """Give each added constraint a scaling factor if it has none. Refuse what IPOPT cannot be `solving`."""
    if solving and (count := len(list(model.component_data_objects(pyo.Objective, active=True)))) != 1:
        raise InputError(
            "model", f"has {count} active objectives; deactivate model.collocation.objective to use yours"
        )
    for variable in model.component_data_objects(pyo.Var):
        if solving and not (variable.is_continuous() or variable.fixed):
            raise InputError(
                "model", f"{variable.name} is discrete; use a solver of your own, then call result()"
            )
    for constraint in _added(model):
        if constraint not in model.scaling_factor:
            # A slope may vanish at the start, as a square's does, so the bound sets a least size.
            bound = max(abs(limit) for limit in (constraint.lb, constraint.ub, 0.0) if limit is not None)
            size = max(_swing(model, constraint), bound / 100)
            model.scaling_factor[constraint] = 1 / size if 1e-300 < size < math.inf else 1.0


def _value(expression: Any) -> float:
    try:
        return float(pyo.value(expression, exception=False))
    except (TypeError, ArithmeticError):
        return math.nan


def values(unknowns: Sequence[Any]) -> Array:
    found = np.array([_value(unknown) for unknown in unknowns])
    if not np.isfinite(found).all():
        raise InputError("model", "has a state, time or control with no finite value; solve it first")
    return found


def worst_violation(model: Any) -> tuple[float, str]:
    """The largest scaled amount by which a constraint or a variable's bound is broken, and its name."""
    items = [(c, c.body) for c in model.component_data_objects(pyo.Constraint, active=True)]
    items += [(v, v) for v in model.component_data_objects(pyo.Var) if v.value is not None]

    def violation(item: Any, body: Any) -> float:
        value = _value(body)
        gaps = [0.0 if item.lb is None else item.lb - value, 0.0 if item.ub is None else value - item.ub]
        return math.inf if math.isnan(value) else float(max(0.0, *gaps) * model.scaling_factor.get(item, 1.0))

    found = [violation(*pair) for pair in items]
    return max(found), items[int(np.argmax(found))][0].name
