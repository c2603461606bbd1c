"""What collocation gives: a piecewise-polynomial path through each phase."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, MayerProblem, Smoothing
from extremal.models.core.ocp import PathConstraint
from extremal.models.core.trajectory import Samples, Trajectory, cost_of, span_of
from extremal.transcription.radau.mesh import Mesh

# A path constraint is active if its multipliers sum to this share of the cost's scale, and the path comes
# this near to it. IPOPT's barrier alone gives such multipliers to a distant limit, in a rough solve on a
# large mesh.
_ACTIVE, _NEAR = 1e-4, 0.1


@dataclass(frozen=True, eq=False)
class Collocated(Trajectory):
    """One phase of a solution on a mesh.

    `states` and `costates` are indexed by interval, point and component; `controls` by interval, node, copy
    and component. A node has one copy of the control, unless a subclass takes a mean over several.
    `multipliers` are the path constraints', by node and constraint, as shares of the cost's scale.
    `relaxation` is the share of full thrust that the relaxed thrust cone let through at no cost.
    """

    form: MayerPhase
    mesh: Mesh
    length: float
    states: Array
    costates: Array
    controls: Array
    smoothing: Smoothing = UNSMOOTHED
    multipliers: Array = field(default_factory=lambda: np.zeros((0, 0)))
    relaxation: float = 0.0

    @property
    def span(self) -> float:
        return self.length

    @cached_property
    def active_constraints(self) -> list[str]:
        """The names of the path constraints that are active somewhere."""
        totals = zip(self.form.path_constraints, self.multipliers.sum(axis=0), strict=False)
        return [c.name for c, total in totals if total > _ACTIVE and self._nearest(c) > -_NEAR]

    def _nearest(self, constraint: PathConstraint) -> float:
        """Its greatest value at a node, in its `mean` form where a node has several copies."""
        states, _, controls = self.at_nodes()
        value = (
            constraint.expression
            if constraint.mean is None or self.controls.shape[2] == 1
            else constraint.mean
        )
        return float(np.nanmax(self.form.measure(value, states, controls, self.smoothing)))

    def steering(self, fractions: Array) -> Array:
        """Admissible controls, indexed by point, copy and component."""
        return self.form.project(self.mesh.interpolate(self.controls, fractions))

    def sample(self, s: Array) -> Samples:
        fractions = s / self.span
        states, costates = (
            self.mesh.interpolate(values, fractions) for values in (self.states, self.costates)
        )
        return Samples(states, costates, self.steering(fractions)[:, 0])

    def resolution(self) -> Array:
        return self.mesh.breaks * self.span

    def constraint_multipliers(self, s: Array, form: MayerPhase) -> Array:
        """The mean over each interval, since those of single nodes ring."""
        if not self.multipliers.size:
            return super().constraint_multipliers(s, form)
        totals = self.multipliers.reshape(len(self.mesh), self.mesh.degree, -1).sum(axis=1) * form.cost_scale
        return np.asarray(
            (totals / (self.span * self.mesh.widths[:, None]))[self.mesh.locate(s / self.span)[0]]
        )

    def at_nodes(self) -> Samples:
        """The points at which the discrete conditions of optimality hold, with the controls as solved."""
        states, costates = (
            values[:, 1:].reshape(-1, self.form.size) for values in (self.states, self.costates)
        )
        return Samples(
            states, costates, self.controls.reshape(len(states) * self.controls.shape[2], self.form.u.numel())
        )

    def rates(self, states: Array, controls: Array) -> Array:
        """The rates that the transcription collocates, for controls as `steering` gives them."""
        return evaluate(self.form.motion, states, controls[:, 0], self.form.values(self.smoothing))[0]

    def sampling_error(self) -> float:
        """What the cost may owe to the control's being known only at the nodes.

        That is the integral of |K|, which a switch that falls between two nodes keeps from being zero.
        """
        if not self.form.switches:
            return 0.0
        values = evaluate(self.form.adjoint, *self.at_nodes(), self.form.values(self.smoothing))[0]
        return float(np.abs(values).reshape(len(self.mesh), -1).mean(axis=1) @ self.mesh.widths * self.span)


@dataclass(frozen=True, eq=False)
class DirectSolution:
    """The collocated path through every phase of a problem."""

    phases: Sequence[Collocated]

    @property
    def problem(self) -> MayerProblem:
        return self.phases[0].form.problem

    @property
    def only(self) -> Collocated:
        """The phase of a problem that has just one."""
        (phase,) = self.phases
        return phase

    @cached_property
    def cost(self) -> float:
        return cost_of(self.problem, self)

    @property
    def span(self) -> float:
        return span_of(self)

    @property
    def meshes(self) -> list[Mesh]:
        return [phase.mesh for phase in self.phases]

    @property
    def intervals(self) -> int:
        return sum(map(len, self.meshes))

    @property
    def smoothing(self) -> Smoothing:
        return self.phases[0].smoothing

    @property
    def relaxation(self) -> float:
        return max(phase.relaxation for phase in self.phases)

    @property
    def active_constraints(self) -> list[str]:
        return list(dict.fromkeys(name for phase in self.phases for name in phase.active_constraints))
