"""Radau collocation of a problem in Mayer form.

At each node of each phase, D y = width * span * F. The costate at a node is its defect's multiplier over its
quadrature weight (Garg and others, "A unified framework for the numerical solution of optimal control
problems using pseudospectral methods").
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, Indices, column, compiled
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, Smoothing
from extremal.models.core.ocp import Conditions, PathConstraint, Side
from extremal.models.core.trajectory import Trajectory
from extremal.transcription.nlp.builder import ProgramBuilder
from extremal.transcription.nlp.program import OBJECTIVE, Block, Linear, Outcome
from extremal.transcription.radau.controls import ThrustCones, hold_over_intervals
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Collocated, DirectSolution

# A span may not shrink below this share of its guess: at zero every control is as good as any other.
LEAST_SPAN = 1e-3
# In a proximal penalty, what a unit of s in the span counts for beside a scale of the states.
_SPAN_WEIGHT = 0.02


@dataclass(frozen=True)
class Options:
    """How a problem is transcribed.

    `relaxation` is that of the thrust cones. `back_off` tightens the path constraints, to keep them between
    the nodes too. `piecewise_constant` holds each throttle or bang-bang control over each interval. Such a
    control keeps its bounds between the nodes, so it can be flown as it stands. With no relaxation, the
    guess's coasts are then kept. `proximal` weighs the mean square of the scaled states' distance from the
    guess, in scales of the cost.
    """

    smoothing: Smoothing = UNSMOOTHED
    relaxation: float = 1e-3
    back_off: float = 0.0
    piecewise_constant: bool = False
    proximal: float = 0.0


class End(NamedTuple):
    """The extended `state` at one end of a phase, in the symbols `unknowns` that stand at `columns`."""

    state: ca.SX
    unknowns: ca.SX
    columns: Indices


def _floor(equalities: int, inequalities: int) -> list[float]:
    return [0.0] * equalities + [-np.inf] * inequalities


class RadauPhase:
    """One phase's part of the NLP, on one mesh and from one guess.

    Once it is added to a program, `state_columns` and `control_columns` say where those unknowns are, each
    divided by its scale, and `stretch_columns` has, for each interval, its length over the guess's.
    A subclass may collocate the mean of the rates over several `copies` of each node.
    One that is only a piece of the phase has `junctions` for ends, at which the phase's conditions do not
    hold.
    It keeps the span of its guess.
    """

    copies = 1
    junctions = (False, False)

    def __init__(self, form: MayerPhase, mesh: Mesh, guess: Trajectory, options: Options) -> None:
        self.form, self.guess, self.options = form, guess, options
        self.mesh = mesh = mesh.with_breaks(self._needed_breaks())
        self.nodes = len(mesh) * mesh.degree
        self._cones = ThrustCones(form, options.relaxation)
        self._y, self._u = ca.SX.sym("y", form.size), ca.SX.sym("u", form.u.numel())
        self._points = np.arange(len(mesh))[:, None] * mesh.degree + np.arange(mesh.degree + 1)

    def add_to(self, builder: ProgramBuilder, objective_scale: float) -> None:
        """Add the unknowns, the defects, the path constraints, and the phase's own ends and cost."""
        form = self.form
        self._builder, self._objective_scale = builder, objective_scale
        states, controls = self._sample_guess(np.append(0.0, self.mesh.nodes) * self.guess.span)
        self._guessed = states
        bounds = np.array([(variable.lower, variable.upper) for variable in form.variables]).T
        self.state_columns = builder.add_unknowns(states / form.scale, *bounds / form.scale)
        self.control_columns = self._add_controls(
            controls[1:].reshape(self.nodes, self.copies, form.u.numel())
        )
        self.stretch_columns = np.broadcast_to(self._add_stretches(), len(self.mesh))
        self._collocate()
        norms, floor = self._cones.norm_constraints()
        columns = self._node_columns[:, form.size :]
        self.add_block(norms, self._u, columns, builder.add_rows((len(columns), len(floor)), floor))
        self._constraint_rows = self._constrain(form.path_constraints, self.options.back_off)
        self._constrain(
            [constraint for constraint in form.phase.path_constraints if constraint.safeguard], 0.0
        )
        self._keep_allowance()
        if self.options.proximal:
            self._keep_near(self.options.proximal * objective_scale * form.cost_scale)
        self.ends = [self._end(side) for side in Side]
        for end, conditions in zip(
            self.ends, (self._start_conditions(), self._end_conditions()), strict=True
        ):
            floor = _floor(len(conditions.equalities), len(conditions.inequalities))
            outputs = column(*conditions.equalities, *conditions.inequalities)
            rows = builder.add_rows((1, len(floor)), floor)
            self.add_block(outputs, end.unknowns, end.columns[None], rows, state=end.state)
        if not self.junctions[Side.END]:
            state, unknowns, columns = self.ends[Side.END]
            cost = form.cost * objective_scale
            self.add_block(cost, unknowns, columns[None], np.array([[OBJECTIVE]]), state=state)

    def _keep_near(self, weight: float) -> None:
        """To the guess's states, and to its span, for which a unit of s is the scale."""
        stretches, count = np.unique(self.stretch_columns)[:, None], len(self._guessed)
        for columns, near, each in (
            (self.state_columns, self._guessed / self.form.scale, weight / count),
            (stretches, np.ones(stretches.shape), weight * _SPAN_WEIGHT * self.guess.span**2),
        ):
            x, data = ca.SX.sym("x", near.shape[1]), ca.SX.sym("data", near.shape[1] + 1)
            values, rows = (
                np.column_stack([near, np.full(len(near), each)]),
                np.full((len(near), 1), OBJECTIVE),
            )
            self.add_block(data[-1] * ca.sumsqr(x - data[:-1]), x, columns, rows, (data, values))

    def _sample_guess(self, places: Array) -> tuple[Array, Array]:
        states, _, controls = self.guess.sample(places)
        return states, controls

    def _add_controls(self, controls: Array) -> Indices:
        form = self.form
        unknowns = np.array(np.broadcast_arrays(self._cones.unknowns(controls), *self._cones.bounds()))
        unknowns = np.ascontiguousarray(unknowns / form.control_scale)
        if not self.options.piecewise_constant:
            return self._builder.add_unknowns(*unknowns)
        keep_coasts = not self.options.relaxation and self.copies == 1
        serving = hold_over_intervals(form, self.mesh, unknowns, keep_coasts)
        return np.asarray(self._builder.add_unknowns(*unknowns).ravel()[serving])

    def _add_stretches(self) -> Indices:
        """With an allowance the whole periods keep their length, and the last cannot outgrow them."""
        if self.form.phase.allowance is None:
            bounds = (1.0, 1.0) if any(self.junctions) else (LEAST_SPAN, np.inf)
            return self._builder.add_unknowns(np.ones(1), *bounds)
        last = self._needed_breaks().max(initial=0)
        longest = self.form.phase.allowance.period / (self.guess.span * (1 - last))
        columns = self._builder.add_unknowns(np.ones(2), [1, LEAST_SPAN], [1, longest])
        return np.asarray(columns[(self.mesh.breaks[:-1] >= last).astype(int)])

    def _needed_breaks(self) -> Array:
        """The ends of an allowance's periods, as fractions of the guess."""
        if (allowance := self.form.phase.allowance) is None:
            return np.zeros(0)
        return (
            np.arange(allowance.period, self.guess.span - LEAST_SPAN / 2, allowance.period) / self.guess.span
        )

    def _allowance_points(self) -> Indices:
        ends = np.searchsorted(self.mesh.breaks, self._needed_breaks())
        return np.concatenate([[0], ends * self.mesh.degree, [self.nodes]])

    def _keep_allowance(self) -> None:
        """Its state is not started again here, so it must not rise from one of its points to the next."""
        if self.form.allowed is not None:
            columns = self.state_columns[self._allowance_points(), self.form.allowed]
            rows = self._builder.add_rows((len(columns) - 1, 1), -np.inf).ravel()
            for points, sign in ((columns[1:], 1.0), (columns[:-1], -1.0)):
                self._builder.linear.append(Linear(rows, points, np.full(len(rows), sign)))

    def add_block(
        self,
        outputs: ca.SX,
        unknowns: ca.SX,
        columns: Indices,
        rows: Indices,
        data: tuple[ca.SX, Array] | None = None,
        state: ca.SX | None = None,
    ) -> None:
        """`outputs` is in the form's symbols; `state` stands for y, and is by default the unknown one."""
        if outputs.numel() == 0:
            return
        form = self.form
        actual = column(self._y * form.scale if state is None else state, self._u * form.control_scale)
        outputs = ca.substitute(form.explicit(outputs), column(form.y, form.u), actual)
        symbols, values = data or (column(), np.zeros((len(columns), 0)))
        function = compiled("block", [unknowns, symbols, form.constants], [outputs])
        self._builder.blocks.append(
            Block(function, columns, values, rows, form.values(self.options.smoothing))
        )

    @property
    def _node_columns(self) -> Indices:
        """The state and control unknowns of each copy of each node."""
        states = np.repeat(self.state_columns[1:], self.copies, axis=0)
        return np.hstack([states, self.control_columns.reshape(len(states), -1)])

    def _copy_state(self, label: ca.SX) -> tuple[ca.SX, Array]:
        """The state at which the copy with that `label` takes the rates, and the copies' labels."""
        return self._y * self.form.scale, np.zeros(1)

    def _rates(self) -> ca.SX:
        return self.form.rates

    def _node_data(self) -> tuple[ca.SX, Array]:
        """Further symbols that `_rates` sees, and a row of their values for each copy of each node."""
        return column(), np.zeros((self.nodes * self.copies, 0))

    def _collocate(self) -> None:
        form, mesh, copies, smoothing = self.form, self.mesh, self.copies, self.options.smoothing
        self._defects = self._builder.add_rows((self.nodes, form.size), 0.0)
        span, width, weight, label = (ca.SX.sym(name) for name in ("span", "width", "weight", "label"))
        step = width * span
        outputs = column(
            -step * self._cones.in_thrust(self._rates()) / form.scale, step * weight * form.penalty
        )
        (state, labels), columns = self._copy_state(label), self._node_columns
        data = np.broadcast_arrays(
            mesh.widths[:, None, None] * (self.guess.span / copies),
            mesh.scheme.weights[:, None] * self._objective_scale,
            labels,
        )
        rows = np.column_stack([np.repeat(self._defects, copies, axis=0), np.full(len(columns), OBJECTIVE)])
        symbols, values = self._node_data()
        kept = form.size + bool(smoothing.control or smoothing.exterior_penalty)
        self.add_block(
            outputs[:kept],
            column(self._y, self._u, span),
            np.column_stack([columns, np.repeat(self.stretch_columns, mesh.degree * copies)]),
            rows[:, :kept],
            (
                column(width, weight, label, symbols),
                np.column_stack([*(part.ravel() for part in data), values]),
            ),
            state,
        )
        slopes = (
            self._defects.reshape(len(mesh), mesh.degree, 1, -1),
            self.state_columns[self._points][:, None],
            mesh.scheme.derivative[:, :, None],
        )
        self._builder.linear.append(Linear(*(part.ravel() for part in np.broadcast_arrays(*slopes))))

    def _at_nodes(self, constraint: PathConstraint) -> tuple[ca.SX, int]:
        """What must not be positive, and at how many copies of each node."""
        expression = constraint.expression if constraint.collocated is None else constraint.collocated
        return self._cones.in_thrust(expression), self.copies

    def _constrain(self, constraints: Sequence[PathConstraint], back_off: float) -> list[Indices]:
        """The rows of each constraint, by node and copy."""
        # The back-off fades towards the ends, which may themselves lie on the constraint.
        fade, share = ca.SX.sym("fade"), np.minimum(self.mesh.nodes, 1 - self.mesh.nodes)
        fades = np.minimum(1, share / self.mesh.widths[[0, -1]].max())
        label, each = ca.SX.sym("label"), [self._at_nodes(constraint) for constraint in constraints]
        state, labels = self._copy_state(label)
        found: dict[int, Indices] = {}
        for copies in dict.fromkeys(copies for _, copies in each):
            chosen = [i for i, (_, count) in enumerate(each) if count == copies]
            columns = self._node_columns[:: self.copies // copies]
            rows = self._builder.add_rows((len(columns), len(chosen)), -np.inf)
            data = (
                column(fade, label),
                np.column_stack([np.repeat(fades, copies), np.tile(labels[:copies], self.nodes)]),
            )
            outputs = column(*(each[i][0] for i in chosen)) + back_off * fade
            self.add_block(outputs, column(self._y, self._u), columns, rows, data, state)
            found |= {i: own.reshape(self.nodes, copies) for i, own in zip(chosen, rows.T, strict=True)}
        return [found[i] for i in range(len(constraints))]

    def _end(self, side: Side) -> End:
        unknowns = ca.SX.sym(side.name.lower(), self.form.size)
        return End(unknowns * self.form.scale, unknowns, self.state_columns[-1 if side == Side.END else 0])

    def _start_conditions(self) -> Conditions:
        return Conditions() if self.junctions[Side.START] else self.form.start

    def _end_conditions(self) -> Conditions:
        return Conditions() if self.junctions[Side.END] else self.form.end

    def read(self, outcome: Outcome) -> Collocated:
        form, mesh, scheme = self.form, self.mesh, self.mesh.scheme
        multipliers = outcome.multipliers[self._defects].reshape(len(mesh), mesh.degree, -1)
        multipliers = multipliers / (form.scale * self._objective_scale)
        # Stationarity in an interval's first state gives the costate there, to the scheme's full order.
        first = -np.einsum("j,ijk->ik", scheme.derivative[:, 0], multipliers)
        controls = self._cones.controls(outcome.unknowns[self.control_columns] * form.control_scale)
        by_node = np.array([outcome.multipliers[rows].sum(axis=1) for rows in self._constraint_rows])
        breaks = np.append(0.0, np.cumsum(mesh.widths * outcome.unknowns[self.stretch_columns]))
        return Collocated(
            form,
            Mesh(breaks / breaks[-1], mesh.degree),
            float(breaks[-1] * self.guess.span),
            outcome.unknowns[self.state_columns[self._points]] * form.scale,
            np.concatenate([first[:, None], multipliers / scheme.weights[:, None]], axis=1),
            controls.reshape(len(mesh), mesh.degree, *controls.shape[1:]),
            self.options.smoothing,
            by_node.reshape(-1, self.nodes).T / (self._objective_scale * form.cost_scale),
            self._cones.relaxation,
        )


class Transcription:
    """The `program` of all the phases and what couples them, and the way back from its solution."""

    def __init__(self, phases: Sequence[RadauPhase]) -> None:
        self.phases = phases
        problem, builder = phases[0].form.problem, ProgramBuilder()
        # Scaled so that each control's share of the objective is of order one, as IPOPT's barrier assumes.
        objective_scale = sum(phase.nodes * phase.copies for phase in phases) / problem.ocp.cost_scale
        for phase in phases:
            phase.add_to(builder, objective_scale)
        symbols, equalities, inequalities, cost = problem.couplings
        if (floor := _floor(equalities.numel(), inequalities.numel())) or not cost.is_zero():
            states, unknowns, columns = zip(*(end for phase in phases for end in phase.ends), strict=True)
            outputs = column(equalities, inequalities, cost * objective_scale)
            outputs = ca.substitute(outputs, column(*symbols), column(*states))
            constants = problem.ocp.constants
            function = compiled("couplings", [column(*unknowns), column(), constants.symbols], [outputs])
            rows = np.append(builder.add_rows((1, len(floor)), floor), OBJECTIVE)[None]
            builder.blocks.append(
                Block(function, np.concatenate(columns)[None], np.zeros((1, 0)), rows, constants.values)
            )
        self.program = builder.program()

    def read(self, outcome: Outcome) -> DirectSolution:
        return DirectSolution([phase.read(outcome) for phase in self.phases])
