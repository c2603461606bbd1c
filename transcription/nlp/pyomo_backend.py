"""The back end that states a program as a Pyomo model, and solves any Pyomo model with CasADi's IPOPT.

Pyomo's own routes to IPOPT need a program or a library that pip does not install. Here Pyomo writes the
model as an AMPL .nl file, and CasADi reads and differentiates that file.
"""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from extremal.models.core.arrays import Array, column
from extremal.models.core.monitor import Monitor
from extremal.models.core.translate import translate
from extremal.transcription.nlp.ipopt import run_ipopt
from extremal.transcription.nlp.program import OBJECTIVE, IpoptOptions, Outcome, Program

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(pyo, name)
        for name in (
            *("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
    "fabs": abs,
    "fmax": lambda a, b: (a + b + abs(a - b)) / 2,
    "fmin": lambda a, b: (a + b - abs(a - b)) / 2,
    "log1p": lambda a: pyo.log(1 + a),
    "expm1": lambda a: pyo.exp(a) - 1,
    "hypot": lambda a, b: pyo.sqrt(a**2 + b**2),
    "atan2": lambda y, x: 2 * pyo.atan(y / (pyo.sqrt(x**2 + y**2) + x)),
}
_ELEMENTWISE = {name: np.vectorize(operation, otypes=[object]) for name, operation in _OPERATIONS.items()}


def bounds(lower: float, upper: float) -> tuple[float | None, float | None]:
    """A pair as Pyomo takes it, with None for no bound."""
    return float(lower) if lower > -np.inf else None, float(upper) if upper < np.inf else None


def expressions(terms: Any, outputs: ca.SX, symbols: ca.SX, values: Any) -> Any:
    """`outputs` in Pyomo's expressions, for each row of the `values` that `symbols` stand for.

    Pyomo writes an expression out as a tree, so whatever is used twice is added to the indexed Expression
    `terms`; the file would otherwise grow exponentially with the depth of the formulas.
    """
    (outputs,), names, definitions = ca.shared([ca.cse(outputs)])
    count, first = len(values), len(terms)
    named = np.empty((len(names), count), dtype=object)
    for index in range(named.size):
        terms[first + index] = 0.0
        named.flat[index] = terms[first + index]
    function = ca.Function("terms", [symbols, column(*names)], [ca.densify(column(*definitions, outputs))])
    (found,) = translate(function, [list(values.T), list(named)], _ELEMENTWISE)
    table = np.empty((len(found), count), dtype=object)
    for row, entries in zip(table, found, strict=True):
        row[:] = entries
    for term, definition in zip(named.flat, table[: len(names)].flat, strict=True):
        term.set_value(definition)
    return table[len(names) :].T


def add_program(block: Any, program: Program, unknowns: Sequence[Any], monitor: Monitor) -> None:
    """Give a Pyomo block the `objective` and `constraints` of `program`, in expressions for its unknowns."""
    x = np.empty(len(unknowns), dtype=object)
    x[:] = unknowns
    block.terms = pyo.Expression(pyo.Any)
    sums: list[list[Any]] = [[] for _ in range(len(program.floor) + 1)]
    for part in program.blocks:
        monitor.check()
        own, data, _ = part.function.sx_in()
        outputs = part.function(own, data, part.constants)
        values = np.hstack([x[part.columns], part.data.astype(object)])
        table = expressions(block.terms, outputs, column(own, data), values)
        for row, term in zip(part.rows.ravel().tolist(), table.ravel(), strict=True):
            sums[row].append(term)
    for row, place, value in zip(*(array.tolist() for array in program.linear), strict=True):
        sums[row].append(value * x[place])
    block.objective = pyo.Objective(expr=pyo.quicksum(sums[OBJECTIVE]))

    def constraint(_: Any, row: int) -> Any:
        floor, ceiling = bounds(program.floor[row], program.ceiling[row])
        return floor, pyo.quicksum(sums[row]), ceiling

    block.constraints = pyo.Constraint(range(len(program.floor)), rule=constraint)


def solve_model(model: Any, options: IpoptOptions, monitor: Monitor) -> tuple[bool, str, int]:
    """Solve `model`, leaving the answer in its variables and in its suffix `dual`, with AMPL's sign.

    Returns whether IPOPT converged, its status and its iterations. A suffix `scaling_factor` is honoured.
    """
    reader = ca.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nl"
        factors = model.component("scaling_factor")
        # CasADi reads no suffixes, so they stay out of the file, and the scaling is applied after reading.
        exported = [s for s in model.component_data_objects(pyo.Suffix, active=True) if s.export_enabled()]
        try:
            for suffix in exported:
                suffix.deactivate()
            with path.open("w", newline="") as file:
                written = NLWriter().write(model, file, linear_presolve=False, scale_model=False)
        finally:
            for suffix in exported:
                suffix.activate()
        monitor.check()
        reader.import_nl(str(path))

    def scaling(items: Sequence[Any]) -> Array:
        return np.array(
            [factors.get(item, 1.0) if factors is not None else 1.0 for item in items], dtype=float
        )

    across, down, weight = map(scaling, (written.variables, written.constraints, written.objectives))
    read = ca.Function("read", [ca.vertcat(*reader.x)], [reader.f, ca.vertcat(*reader.g)]).expand()
    x = ca.SX.sym("x", len(across))
    objective, constraints = read(x / across)
    arguments = {"x0": reader.x_init * across, "lbx": reader.x_lb * across, "ubx": reader.x_ub * across}
    arguments |= {"lbg": reader.g_lb * down, "ubg": reader.g_ub * down}
    outcome = run_ipopt(
        {"x": x, "f": objective * weight, "g": constraints * down}, arguments, options, monitor
    )
    for variable, value in zip(written.variables, (outcome.unknowns / across).tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    model.dual.clear()
    duals = -outcome.multipliers * down / weight * written.objectives[0].sense
    model.dual.update(zip(written.constraints, duals.tolist(), strict=True))
    return outcome.converged, outcome.status, outcome.iterations


def multipliers(model: Any, constraints: Any) -> Array:
    """The multipliers of a program's `constraints` in the program's own sign; zero where there is none."""
    return -np.array([model.dual.get(constraint, 0.0) for constraint in constraints.values()], dtype=float)


def solve(program: Program, options: IpoptOptions, monitor: Monitor) -> Outcome:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(program.start)))
    for place, variable in model.x.items():
        variable.set_value(float(program.start[place]))
        variable.bounds = bounds(program.lower[place], program.upper[place])
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    add_program(model, program, list(model.x.values()), monitor)
    ending = solve_model(model, options, monitor)
    unknowns = np.array([variable.value for variable in model.x.values()], dtype=float)
    return Outcome(unknowns, multipliers(model, model.constraints), *ending)
