"""Radau collocation of a phase's mean rates over one revolution.

The mean is taken over equally spaced values of the fast angle, each with a control of its own. The size of
the NLP then does not depend on the number of revolutions.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from extremal.models.core.arrays import Array, Indices, column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.ocp import Conditions, PathConstraint, Side
from extremal.models.core.trajectory import REVOLUTION, Trajectory
from extremal.transcription.averaged.solution import Averaged, longitudes
from extremal.transcription.nlp.builder import ProgramBuilder
from extremal.transcription.nlp.program import OBJECTIVE, Outcome
from extremal.transcription.radau.collocation import LEAST_SPAN, End, Options, RadauPhase
from extremal.transcription.radau.mesh import Mesh

# The weight of time, against the transfer angle, in what the intervals share out.
_TIME_SHARE = 0.75
# The longest scaled step between two nodes, unless the guess takes longer ones.
_LONGEST_STEP = 0.25
# The stiffness of the proximal penalty along the path, in costs of one radian, and of the one at its end.
_PATH_STIFFNESS, _END_STIFFNESS = 100.0, 1.0


@dataclass(frozen=True, eq=False)
class Averaging:
    """How the mean is taken, and how the ends are met.

    The end conditions hold for mean values plus short-period terms: `start_offset`, and the Fourier series
    `end_short_period` in the fast angle at arrival. That angle is an unknown of its own, first guessed as
    `arrival`. With `revolutions`, the mean fast angle must end that many whole revolutions beyond it.
    A `proximal` penalty keeps the path near its guess. Short-period terms that were worked out for the guess
    would otherwise drag it along any direction in which the cost is flat.
    """

    longitudes: int
    arrival: float
    revolutions: int | None = None
    start_offset: Array | None = None
    end_short_period: Array | None = None
    proximal: bool = False


class AveragedPhase(RadauPhase):
    """The copies of a node are its longitudes."""

    def __init__(
        self, form: MayerPhase, mesh: Mesh, guess: Trajectory, options: Options, averaging: Averaging
    ) -> None:
        super().__init__(form, mesh, guess, options)
        assert form.fast_angle is not None
        self.averaging, self.copies, self._angle = averaging, averaging.longitudes, form.fast_angle
        self._arrival = ca.SX.sym("arrival")

    def add_to(self, builder: ProgramBuilder, objective_scale: float) -> None:
        super().add_to(builder, objective_scale)
        self._bound_steps()
        self._move_mesh()
        if self.averaging.proximal:
            self._add_proximal_penalty()

    def _sample_guess(self, places: Array) -> tuple[Array, Array]:
        return self.guess.around(places, self._angle, longitudes(self.copies))

    def _rates(self) -> ca.SX:
        return self.form.averaged_rates

    def _add_stretches(self) -> Indices:
        return self._builder.add_unknowns(np.ones(len(self.mesh)), LEAST_SPAN, np.inf)

    def _needed_breaks(self) -> Array:
        return np.zeros(0)

    def _allowance_points(self) -> Indices:
        """Each place that has a throttle of its own stands for a revolution."""
        return np.arange(0, self.nodes + 1, self.mesh.degree if self.options.piecewise_constant else 1)

    def _copy_state(self, label: ca.SX) -> tuple[ca.SX, Array]:
        state = self._y * self.form.scale
        state[self._angle] = label
        return state, longitudes(self.copies)

    def _at_nodes(self, constraint: PathConstraint) -> tuple[ca.SX, int]:
        """A constraint with no form for a mean orbit holds at every longitude."""
        return super()._at_nodes(constraint) if constraint.mean is None else (constraint.mean, 1)

    def _end(self, side: Side) -> End:
        (state, unknowns, columns), averaging = super()._end(side), self.averaging
        if side == Side.START:
            offset = averaging.start_offset
            return End(state if offset is None else state + offset, unknowns, columns)
        series = averaging.end_short_period
        used = series is not None or (self.form.rendezvous and not self.junctions[side])
        bounds = (-np.inf, np.inf) if used else (averaging.arrival, averaging.arrival)
        columns = np.append(columns, self._builder.add_unknowns(np.array([averaging.arrival]), *bounds))
        if series is not None:
            angles = self._arrival * np.arange(1, len(series) // 2 + 1)
            state = state + ca.DM(series.T) @ column(ca.cos(angles), ca.sin(angles))
        return End(state, column(unknowns, self._arrival), columns)

    def _start_conditions(self) -> Conditions:
        """Mean rates do not see the fast angle, so a free one is held where the guess has it."""
        if self.junctions[Side.START]:
            return Conditions()
        form, angle = self.form, self.form.y[self._angle]
        start = form.mean_start if self.averaging.start_offset is None else form.start
        held = [] if form.fixes_angle(form.mean_start) else [angle - self._guessed[0, self._angle]]
        return Conditions([*start.equalities, *held], start.inequalities)

    def _end_conditions(self) -> Conditions:
        if self.junctions[Side.END]:
            return Conditions()
        form, revolutions, angle = self.form, self.averaging.revolutions, self.form.y[self._angle]
        end = form.mean_end if self.averaging.end_short_period is None else form.end
        equalities = [ca.substitute(condition, angle, self._arrival) for condition in end.equalities]
        inequalities = [
            condition if ca.depends_on(mean, angle) else ca.substitute(condition, angle, self._arrival)
            for condition, mean in zip(end.inequalities, form.mean_end.inequalities, strict=True)
        ]
        if revolutions is not None:
            equalities.append((angle - self._arrival - REVOLUTION * revolutions) / form.scale[self._angle])
        return Conditions(equalities, inequalities)

    def _add_proximal_penalty(self) -> None:
        """A weak one all along, and a stiff one on the directions in which the end is free to move."""
        form, mesh, guess = self.form, self.mesh, self._guessed / self.form.scale
        reference, ends = ca.SX.sym("reference", form.size), slice(mesh.degree, None, mesh.degree)
        size, rows = self._objective_scale * form.cost_scale / 2, np.full((len(mesh), 1), OBJECTIVE)
        weak = min(_PATH_STIFFNESS / self.guess.span, _END_STIFFNESS / 10) / len(mesh)
        penalty = size * weak * ca.sumsqr((self._y - reference) * form.slow)
        self.add_block(penalty, self._y, self.state_columns[ends], rows, (reference, guess[ends]))
        fixed = form.measure(
            ca.jacobian(column(form.cost, *form.mean_end.equalities), form.y), guess[-1] * form.scale
        )
        held = np.vstack(
            [np.nan_to_num(fixed).reshape(-1, form.size) * form.scale, np.eye(form.size)[~form.slow]]
        )
        free = np.linalg.svd(held)[2][np.linalg.matrix_rank(held) :].T
        if free.size:
            penalty = size * _END_STIFFNESS * ca.sumsqr(ca.DM(free.T) @ (self._y - guess[-1]))
            self.add_block(penalty, self._y, self.state_columns[-1:], rows[:1])

    def _bound_steps(self) -> None:
        """Bound each scaled state's step from node to node. A path that meets it needs a finer mesh."""
        before, most = ca.SX.sym("before", self.form.size), ca.SX.sym("most", self.form.size)
        longest = np.maximum(_LONGEST_STEP, 2 * np.abs(np.diff(self._guessed / self.form.scale, axis=0)))
        columns = np.hstack([self.state_columns[1:], self.state_columns[:-1]])
        rows = self._builder.add_rows(longest.shape, -2 * longest)
        self.add_block(self._y - before - most, column(self._y, before), columns, rows, (most, longest))

    def _move_mesh(self) -> None:
        """Let the intervals move so that each keeps its share of a blend of time and transfer angle.

        A few revolutions of a high orbit can hold most of a transfer. On a fixed mesh IPOPT moves them
        between the nodes, where it can do the whole transfer for nothing.
        """
        mesh, time = self.mesh, self.form.time_index
        times = np.diff(self._guessed[:: mesh.degree, time])
        times = np.maximum(times, 1e-9 * np.abs(times).sum())
        blend = _TIME_SHARE * times / times.sum() + (1 - _TIME_SHARE) * mesh.widths
        rates = np.full(len(mesh), _TIME_SHARE * self.form.scale[time] / times.sum())
        weights = np.column_stack([rates, (1 - _TIME_SHARE) * mesh.widths]) / blend[:, None]
        clock, stretch, data = ca.SX.sym("clock", 3), ca.SX.sym("stretch", 2), ca.SX.sym("weights", 4)
        shares = data[::2] * ca.diff(clock) + data[1::2] * stretch
        clocks = sliding_window_view(self.state_columns[:: mesh.degree, time], 3)
        self.add_block(
            shares[1] - shares[0],
            column(clock, stretch),
            np.hstack([clocks, sliding_window_view(self.stretch_columns, 2)]),
            self._builder.add_rows((len(mesh) - 1, 1), 0.0),
            (data, np.hstack([weights[:-1], weights[1:]])),
        )

    def read(self, outcome: Outcome) -> Averaged:
        arrival = float(outcome.unknowns[self.ends[Side.END].columns[-1]])
        return Averaged(**vars(super().read(outcome)), arrival=arrival)
