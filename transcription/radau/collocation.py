"""Radau collocation of the standard form, over every revolution or orbit-averaged.

At each node, D y = width * span * F. Averaged, F is the mean over equally spaced phases, each with a control
of its own. The costate at a node is its defect's multiplier over its quadrature weight (Garg and others,
"A unified framework for the numerical solution of optimal control problems using pseudospectral methods").
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from extremal.models.core.arrays import Array, Indices, column, compiled
from extremal.models.core.controls import Direction, Throttled
from extremal.models.core.mayer import SHARP, Form, Smoothing
from extremal.models.core.ocp import Conditions, Limit
from extremal.models.core.trajectory import TURN, Trajectory
from extremal.transcription.nlp.program import OBJECTIVE, Block, Linear, Outcome, Program
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Averaged, Collocated, longitudes

# A span may not shrink below this share of its guess: at zero every control is as good as any other.
_LEAST_SPAN = 1e-3
# The weight of time, against swept phase, in what an averaged mesh's intervals share out.
_TIME_SHARE = 0.75
# The longest scaled step between two nodes of an averaged path, unless its guess takes longer ones.
_REACH = 0.25
# The stiffness of an anchor along the path, in costs of one radian, and of the one at its end.
_WEAK_ANCHOR, _END_ANCHOR = 100.0, 1.0
# A throttle below this share of its greatest is a coast.
_COASTING = 0.02
# Bounds on a thrust vector's components. They never bind, but cut short steps along the cone.
_THRUST_BOX = 1.25
ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Averaging:
    """How an averaged transcription is taken.

    The ends hold for mean values plus short-period terms: `start_offset`, and the Fourier series
    `end_ripple` in the arrival phase. That phase is an unknown of its own, first guessed as `arrival`.
    With `turns` it is tied to the swept phase, which is then that many whole turns more.
    An `anchored` path is tied to its guess by weak springs. Short-period terms that were worked out for the
    guess would otherwise drag it along any direction in which the cost is flat.
    """

    longitudes: int
    arrival: float
    turns: int | None = None
    start_offset: Array | None = None
    end_ripple: Array | None = None
    anchored: bool = False


class Transcription:
    """The program for one mesh and guess, and the way back from its solution to a trajectory.

    `state_columns` and `control_columns` say where those unknowns are, each divided by its scale.
    `stretch_columns` has, for each interval, its length over the guess's. `margin` tightens the path limits,
    to keep them between the nodes too.

    A throttled direction is solved for as the thrust w = throttle * direction, in which the rates are linear
    and the set is the convex cone |w| <= throttle. The cone's tip is rounded off, so that about `rounding`
    times the mean thrust comes free; IPOPT then needs far fewer iterations than with the product,
    which is what a `rounding` of zero asks for.

    `stepped` holds each throttle or bang-bang control constant over each interval. Such a control keeps its
    bounds between the nodes, so it can be flown as it stands. Without rounding, the guess's coasts are kept.
    """

    def __init__(
        self,
        form: Form,
        mesh: Mesh,
        guess: Trajectory,
        smoothing: Smoothing = SHARP,
        averaging: Averaging | None = None,
        margin: float = 0.0,
        rounding: float = ROUNDING,
        stepped: bool = False,
    ) -> None:
        self.form, self.mesh, self.smoothing, self.averaging = form, mesh, smoothing, averaging
        self.span_scale, self.rounding = guess.span, rounding * min(1.0, 2 * form.duty)
        nodes, count = len(mesh) * mesh.degree, averaging.longitudes if averaging else 1
        # Scaled so that each control's share of the objective is of order one, as IPOPT's barrier assumes.
        self.objective_scale = nodes * count / form.statement.cost_scale
        self._y, self._u = ca.SX.sym("y", form.size), ca.SX.sym("u", form.u.numel())
        self._unknowns: list[Array] = []
        self._ranges: list[Array] = []
        self._blocks: list[Block] = []
        self._cones = [
            control
            for control in form.statement.controls
            if rounding and isinstance(control, Throttled) and ca.is_linear(form.rates, control.direction)
        ]

        places = np.append(0.0, mesh.nodes) * guess.span
        if averaging:
            assert form.phase is not None
            states, controls = guess.around(places, form.phase, longitudes(count))
        else:
            states, _, controls = guess.sample(places)
        state_bounds = np.array([(v.lower, v.upper) for v in form.variables]).T
        control_bounds = form.control_bounds
        for columns in self._cone_columns():
            control_bounds[:, columns] = [[-_THRUST_BOX], [_THRUST_BOX]]
        controls = self._rescaled(controls[1:].reshape(nodes, count, form.u.numel()), 1)
        self.state_columns = self._add_unknowns(states / form.scale, *state_bounds / form.scale)
        self.control_columns = self._add_unknowns(
            controls / form.control_scale, *control_bounds / form.control_scale
        )
        if stepped:
            self._step_controls()
        stretches = self._add_unknowns(np.ones(len(mesh) if averaging else 1), _LEAST_SPAN, np.inf)
        self.stretch_columns = np.broadcast_to(stretches, len(mesh))
        self._points = np.arange(len(mesh))[:, None] * mesh.degree + np.arange(mesh.degree + 1)

        self._defects = self._add_rows((nodes, form.size), 0.0)
        self._collocate()
        self._bound_directions()
        self._limit_rows = self._limit([limit for limit in form.statement.limits if not limit.guard], margin)
        self._limit([limit for limit in form.statement.limits if limit.guard], 0.0)
        self._close_ends()
        if averaging:
            self._restrain(states / form.scale)
            self._share_out(np.diff(states[:: mesh.degree, form.time_index]))
            if averaging.anchored:
                self._anchor(states / form.scale)
        start, lower, upper = np.hstack(self._unknowns)
        floor, ceiling = np.hstack(self._ranges)
        constants = form.values(smoothing)
        self.program = Program(self._blocks, self._slopes(), constants, start, lower, upper, floor, ceiling)

    def _cone_columns(self) -> list[slice]:
        """Where each throttled direction stands among the controls; its throttle comes next."""
        controls = self.form.statement.controls
        ends = np.cumsum([control.symbols.numel() for control in controls], dtype=int).tolist()
        return [
            slice(end - c.symbols.numel(), end - 1)
            for c, end in zip(controls, ends, strict=True)
            if c in self._cones
        ]

    def _step_controls(self) -> None:
        form, unknowns, first = self.form, self._unknowns[-1], 0
        shape = (len(self.mesh), self.mesh.degree, *self.control_columns.shape[1:])
        columns, (start, lower, upper) = self.control_columns.reshape(shape), unknowns.reshape(3, *shape)
        for i in form.bang_bang:
            # The first node's unknown serves them all, and the others' are put out of play.
            columns[:, 1:, :, i] = columns[:, :1, :, i]
            start[..., i] = (self.mesh.scheme.weights @ start[..., i])[:, None]
            lower[:, 1:, :, i] = upper[:, 1:, :, i] = start[:, 1:, :, i]
        start, lower, upper = start[:, :, 0], lower[:, :, 0], upper[:, :, 0]
        for control in form.statement.controls:
            last = first + control.symbols.numel()
            if isinstance(control, Throttled) and not (self.rounding or self.averaging):
                # Where the throttle is shut the direction is undetermined, which IPOPT copes with badly.
                burning = start[:, 0, last - 1] > _COASTING * start[:, 0, last - 1].max()
                coasting = np.convolve(burning, np.ones(3))[1:-1] == 0
                start[coasting, :, first:last] *= [*[0.5] * (last - first - 1), 0]
                lower[coasting, :, first:last] = upper[coasting, :, first:last] = start[
                    coasting, :, first:last
                ]
            first = last

    def _rescaled(self, controls: Array, power: int) -> Array:
        """`controls` with each throttled direction multiplied by that power of its throttle."""
        controls = controls.copy()
        for columns in self._cone_columns():
            controls[..., columns] *= np.maximum(controls[..., columns.stop, None], 1e-12) ** power
        return controls

    def _in_thrust(self, expression: ca.SX) -> ca.SX:
        """`expression` with each throttled direction's symbols standing for direction times throttle."""
        for control in self._cones:
            direction, throttle = control.direction, control.throttle
            if ca.is_linear(expression, direction):
                pushed = ca.jtimes(ca.substitute(expression, throttle, ca.SX(1)), direction, direction)
                expression = ca.substitute(expression, direction, ca.SX.zeros(direction.shape)) + pushed
            else:
                expression = ca.substitute(expression, direction, direction / throttle)
        return expression

    def _add_unknowns(self, start: Array, lower: ArrayLike, upper: ArrayLike) -> Indices:
        first = sum(part.shape[1] for part in self._unknowns)
        self._unknowns.append(np.array([part.ravel() for part in np.broadcast_arrays(start, lower, upper)]))
        return np.arange(first, first + start.size).reshape(start.shape)

    def _add_rows(self, shape: tuple[int, int], floor: ArrayLike) -> Indices:
        """Constraints between `floor` and 0."""
        first = sum(part.shape[1] for part in self._ranges)
        self._ranges.append(np.array([np.broadcast_to(floor, shape).ravel(), np.zeros(shape).ravel()]))
        return np.arange(first, first + shape[0] * shape[1]).reshape(shape)

    def _add_block(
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
        outputs = ca.substitute(form.gated(outputs), column(form.y, form.u), actual)
        symbols, values = data or (column(), np.zeros((len(columns), 0)))
        function = compiled("block", [unknowns, symbols, form.constants], [outputs])
        self._blocks.append(Block(function, columns, values, rows))

    @property
    def _point_columns(self) -> Indices:
        """The state and control unknowns of each node and longitude."""
        nodes, count, _ = self.control_columns.shape
        states = np.repeat(self.state_columns[1:], count, axis=0)
        return np.hstack([states, self.control_columns.reshape(nodes * count, -1)])

    def _collocate(self) -> None:
        form, mesh, count = self.form, self.mesh, self.control_columns.shape[1]
        span, width, weight, angle = (ca.SX.sym(name) for name in ("span", "width", "weight", "angle"))
        step = width * span
        outputs = column(-step * self._in_thrust(form.rates) / form.scale, step * weight * form.penalty)
        state = self._y * form.scale
        if self.averaging:
            state[form.phase] = angle
        columns = self._point_columns
        data = np.broadcast_arrays(
            mesh.widths[:, None, None] * (self.span_scale / count),
            mesh.scheme.weights[:, None] * self.objective_scale,
            longitudes(count),
        )
        rows = np.column_stack([np.repeat(self._defects, count, axis=0), np.full(len(columns), OBJECTIVE)])
        kept = form.size + bool(self.smoothing.control or self.smoothing.wall)
        self._add_block(
            outputs[:kept],
            column(self._y, self._u, span),
            np.column_stack([columns, np.repeat(self.stretch_columns, mesh.degree * count)]),
            rows[:, :kept],
            (column(width, weight, angle), np.column_stack([part.ravel() for part in data])),
            state,
        )

    def _anchor(self, guess: Array) -> None:
        """Weak springs all along, and a stiff one on the directions in which the end is free to move."""
        form, mesh, offset = self.form, self.mesh, ca.SX.sym("rest", self.form.size)
        slow = form.slow
        size, ends = (
            self.objective_scale * form.statement.cost_scale / 2,
            slice(mesh.degree, None, mesh.degree),
        )
        weak = min(_WEAK_ANCHOR / self.span_scale, _END_ANCHOR / 10) / len(mesh)
        energy, rows = size * weak * ca.sumsqr((self._y - offset) * slow), np.full((len(mesh), 1), OBJECTIVE)
        self._add_block(energy, self._y, self.state_columns[ends], rows, (offset, guess[ends]))
        fixed = form.measure(ca.jacobian(column(form.cost, *form.end.equal), form.y), guess[-1] * form.scale)
        held = np.vstack([np.nan_to_num(fixed).reshape(-1, form.size) * form.scale, np.eye(form.size)[~slow]])
        free = np.linalg.svd(held)[2][np.linalg.matrix_rank(held) :].T
        energy = size * _END_ANCHOR * ca.sumsqr(ca.DM(free.T) @ (self._y - guess[-1]))
        if free.size:
            self._add_block(energy, self._y, self.state_columns[-1:], rows[:1])

    def _restrain(self, guess: Array) -> None:
        """Bound each scaled state's step from node to node. A path that binds this needs a finer mesh."""
        before, reach = ca.SX.sym("before", self.form.size), ca.SX.sym("reach", self.form.size)
        reaches = np.maximum(_REACH, 2 * np.abs(np.diff(guess, axis=0)))
        columns = np.hstack([self.state_columns[1:], self.state_columns[:-1]])
        rows = self._add_rows(reaches.shape, -2 * reaches)
        self._add_block(self._y - before - reach, column(self._y, before), columns, rows, (reach, reaches))

    def _share_out(self, times: Array) -> None:
        """Let the intervals move so that each keeps its share of a blend of time and swept phase.

        A few revolutions of a high orbit can hold most of a transfer. On a fixed mesh IPOPT moves them
        between the nodes, where it can do the whole transfer for nothing.
        """
        form, mesh = self.form, self.mesh
        times = np.maximum(times, 1e-9 * np.abs(times).sum())
        blend = _TIME_SHARE * times / times.sum() + (1 - _TIME_SHARE) * mesh.widths
        rates = np.full(len(mesh), _TIME_SHARE * form.scale[form.time_index] / times.sum())
        weights = np.column_stack([rates, (1 - _TIME_SHARE) * mesh.widths]) / blend[:, None]
        clock, stretch, data = ca.SX.sym("clock", 3), ca.SX.sym("stretch", 2), ca.SX.sym("weights", 4)
        shares = data[::2] * ca.diff(clock) + data[1::2] * stretch
        clocks = sliding_window_view(self.state_columns[:: mesh.degree, form.time_index], 3)
        self._add_block(
            shares[1] - shares[0],
            column(clock, stretch),
            np.hstack([clocks, sliding_window_view(self.stretch_columns, 2)]),
            self._add_rows((len(mesh) - 1, 1), 0.0),
            (data, np.hstack([weights[:-1], weights[1:]])),
        )

    def _slopes(self) -> Linear:
        """The terms D y of the defects."""
        rows = self._defects.reshape(len(self.mesh), self.mesh.degree, 1, -1)
        parts = rows, self.state_columns[self._points][:, None], self.mesh.scheme.derivative[:, :, None]
        return Linear(*(part.ravel() for part in np.broadcast_arrays(*parts)))

    def _bound_directions(self) -> None:
        """|u| <= 1 where the rates are linear in u: the optimum is the same, and the set is convex."""
        form = self.form
        units = [c for c in form.statement.controls if isinstance(c, Direction | Throttled)]
        floor = [-np.inf if ca.is_linear(form.rates, unit.direction) else 0.0 for unit in units]
        columns = self._point_columns[:, form.size :]
        rounding = self.rounding

        def excess(control: Direction | Throttled) -> ca.SX:
            square = ca.sumsqr(control.direction)
            if isinstance(control, Direction) or control not in self._cones:
                return (square - 1) / 2
            return (
                ca.sqrt(square + rounding**2)
                - rounding
                - (np.hypot(1, rounding) - rounding) * control.throttle
            )

        outputs = column(*map(excess, units))
        self._add_block(outputs, self._u, columns, self._add_rows((len(columns), len(units)), floor))

    def _limit(self, limits: list[Limit], margin: float) -> Indices:
        if self.averaging:
            outputs = column(*(limit.mean for limit in limits if limit.mean is not None))
            unknowns, columns = self._y, self.state_columns[1:]
        else:
            outputs = self._in_thrust(column(*(limit.expression for limit in limits)))
            unknowns, columns = column(self._y, self._u), self._point_columns
        # The margin fades towards the ends, which may themselves lie on the limit.
        fade, share = ca.SX.sym("fade"), np.minimum(self.mesh.nodes, 1 - self.mesh.nodes)
        data = fade, np.minimum(1, share[:, None] / self.mesh.widths[[0, -1]].max())
        rows = self._add_rows((len(columns), outputs.numel()), -np.inf)
        self._add_block(outputs + margin * fade, unknowns, columns, rows, data)
        return rows

    def _hold(self, conditions: Conditions, unknowns: ca.SX, columns: Indices, state: ca.SX) -> None:
        floor = [0.0] * len(conditions.equal) + [-np.inf] * len(conditions.below)
        outputs = column(*conditions.equal, *conditions.below)
        self._add_block(outputs, unknowns, columns[None], self._add_rows((1, len(floor)), floor), state=state)

    def _close_ends(self) -> None:
        form, averaging = self.form, self.averaging
        first = last = self._y * form.scale
        end, unknowns, columns = form.end, self._y, self.state_columns[-1]
        if averaging:
            assert form.phase is not None
            arrival, phase = ca.SX.sym("arrival"), form.y[form.phase]
            unknowns = column(unknowns, arrival)
            used = averaging.end_ripple is not None or form.placed
            bounds = (-np.inf, np.inf) if used else (averaging.arrival, averaging.arrival)
            columns = np.append(columns, self._add_unknowns(np.array([averaging.arrival]), *bounds))
            if averaging.start_offset is not None:
                first = first + averaging.start_offset
            if averaging.end_ripple is not None:
                angles = arrival * np.arange(1, len(averaging.end_ripple) // 2 + 1)
                last = last + ca.DM(averaging.end_ripple.T) @ column(ca.cos(angles), ca.sin(angles))
            equal = [ca.substitute(condition, phase, arrival) for condition in end.equal]
            if averaging.turns is not None:
                equal.append((phase - arrival - TURN * averaging.turns) / form.scale[form.phase])
            end = Conditions(equal, end.below)
        self._hold(form.start, self._y, self.state_columns[0], first)
        self._hold(end, unknowns, columns, last)
        objective = form.cost * self.objective_scale
        self._add_block(objective, unknowns, columns[None], np.array([[OBJECTIVE]]), state=last)

    def arrival(self, outcome: Outcome) -> float:
        """The arrival phase of an averaged solution."""
        return float(outcome.unknowns[-1])

    def read(self, outcome: Outcome) -> Collocated:
        form, scheme = self.form, self.mesh.scheme
        multipliers = outcome.multipliers[self._defects].reshape(len(self.mesh), self.mesh.degree, -1)
        multipliers = multipliers / (form.scale * self.objective_scale)
        # Stationarity in an interval's first state gives the costate there, to the scheme's full order.
        first = -np.einsum("j,ijk->ik", scheme.derivative[:, 0], multipliers)
        costates = np.concatenate([first[:, None], multipliers / scheme.weights[:, None]], axis=1)
        controls = self._rescaled(outcome.unknowns[self.control_columns] * form.control_scale, -1)
        controls = form.project(controls) if self._cones else controls
        pressure = outcome.multipliers[self._limit_rows].sum() / (
            self.objective_scale * form.statement.cost_scale
        )
        breaks = np.append(0.0, np.cumsum(self.mesh.widths * outcome.unknowns[self.stretch_columns]))
        return (Averaged if self.averaging else Collocated)(
            form,
            Mesh(breaks / breaks[-1], self.mesh.degree),
            float(breaks[-1] * self.span_scale),
            outcome.unknowns[self.state_columns[self._points]] * form.scale,
            costates,
            controls.reshape(len(self.mesh), self.mesh.degree, *controls.shape[1:]),
            self.smoothing,
            float(pressure),
            self.rounding if self._cones else 0.0,
        )
