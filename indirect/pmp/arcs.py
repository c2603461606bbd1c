"""Solutions of Hamilton's equations: an arc, held as the start of each of its segments, and an extremal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby, pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from extremal.indirect.integrate.ode import Propagation
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.pmp.interior import Interior, Terms, terms
from extremal.indirect.pmp.junctions import Layout, Place, point_conditions
from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, MayerProblem, Points, Smoothing
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Samples, Trajectory


@dataclass(frozen=True, eq=False)
class Arc(Trajectory):
    """A stretch of one phase under one control law, that of its `flow`.

    Segment i starts at s = `knots[i]` from `nodes[i]`, its state and costate divided by `scale`.
    `carried[i]` is an estimate of the flow's carried unknowns there. `interior` has the constraints that hold
    at knots.
    """

    exact = True

    flow: Flow
    knots: Array
    nodes: Array
    scale: Array
    smoothing: Smoothing = UNSMOOTHED
    interior: Interior | None = None
    carried: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def form(self) -> MayerPhase:
        return self.flow.form

    @property
    def span(self) -> float:
        return float(self.knots[-1])

    @property
    def cost_unit(self) -> float:
        """The cost that a scaled costate times a scaled state stands for. An extremal's arcs share it."""
        return float(self.scale[0] * self.scale[self.form.size])

    @cached_property
    def constants(self) -> Array:
        return self.flow.values(self.smoothing, self.scale, self.span)

    @cached_property
    def starts(self) -> Array:
        return self.flow.starts(self.nodes, self.carried, self.constants)

    def _run(
        self, segments: list[int], spans: Array, monitor: Monitor, grids: Sequence[Array] | None
    ) -> list[Propagation]:
        return self.flow.run(self.starts[segments], spans, self.constants, monitor, grids)

    def propagate(self, monitor: Monitor, grids: Sequence[Array] | None = None) -> list[Propagation]:
        """Integrate the segments: once, or again if they are to be sampled on `grids`."""
        if grids is not None or "_propagations" not in self.__dict__:
            segments = list(range(len(self.nodes)))
            self.__dict__["_propagations"] = self._run(segments, np.diff(self.knots), monitor, grids)
        return list(self.__dict__["_propagations"])

    @property
    def propagations(self) -> list[Propagation]:
        """With no deadline, so that the best result so far can still be described after one."""
        return self.propagate(Monitor())

    def segment_ends(self, monitor: Monitor) -> Array:
        return np.array([propagation.end for propagation in self.propagate(monitor)])

    def defects(self, monitor: Monitor) -> Array:
        """How far each segment but the last ends from the start of the next, after any jump."""
        ends, size = self.segment_ends(monitor)[:-1], self.form.size
        defects = np.asarray(ends - self.nodes[1:])
        if self.interior is not None:
            at, found = self.interior.knots, self.interior_terms
            jumps = self.interior.multipliers[at, None] * found.gradient
            defects[at, :size] = found.kept * ends[at, :size] - self.nodes[at + 1, :size]
            defects[at, size:] = ends[at, size:] + jumps - found.kept * self.nodes[at + 1, size:]
        return defects

    @cached_property
    def interior_terms(self) -> Terms:
        """Where each segment ends that ends at a constraint."""
        assert self.interior is not None
        at = self.interior.knots
        ends = self.segment_ends(Monitor())[at]
        return terms(self.flow, self.interior.kinds[at], ends, self.constants, self.flags(-1)[at])

    def holding(self, held: NDArray[np.bool_]) -> Self:
        """The same path, with those of its constraints at knots held."""
        assert self.interior is not None
        same = replace(self, interior=self.interior._replace(held=held))
        same.__dict__["_propagations"] = self.propagations
        return same

    def flags(self, which: int) -> Array:
        """The flow's flags where each segment starts (0) or ends (-1)."""
        return np.array([propagation.end_flags(which) for propagation in self.propagations])

    @property
    def first_state(self) -> Array:
        return np.asarray((self.nodes[0] * self.scale)[: self.form.size])

    @property
    def final_state(self) -> Array:
        return np.asarray((self.propagations[-1].end * self.scale)[: self.form.size])

    def switches(self) -> Array:
        segments = zip(self.knots, self.propagations, strict=False)
        within = [knot + crossing.at for knot, one in segments for crossing in one.crossings[1:]]
        if self.interior is None:
            return np.array(within)
        flown, at = self.propagations, self.interior.knots
        at_knots = [
            self.knots[i + 1] for i in at if flown[i].crossings[-1].flags != flown[i + 1].crossings[0].flags
        ]
        return np.sort(within + at_knots)

    def scaled(self, s: Array) -> tuple[Array, Array]:
        """z at each s, and the events' flags there."""
        cuts = np.concatenate([[0], np.searchsorted(s, self.knots[1:-1]), [len(s)]])
        grids = {i: np.maximum(s[a:b] - self.knots[i], 0) for i, (a, b) in enumerate(pairwise(cuts)) if b > a}
        spans = np.array([max(grid[-1], 1e-12 * self.span) for grid in grids.values()])
        propagations = self._run(list(grids), spans, Monitor(), [*grids.values()])
        flags = [one.flags_at(grid) for one, grid in zip(propagations, grids.values(), strict=True)]
        return np.vstack([one.samples for one in propagations]), np.vstack(flags)

    def unscaled(self, z: Array, flags: Array) -> Samples:
        states, costates = np.hsplit(z * self.scale, 2)
        return Samples(states, costates, evaluate(self.flow.controls, z, self.constants, flags)[0])

    def sample(self, s: Array) -> Samples:
        return self.unscaled(*self.scaled(s))

    def coarse_samples(self) -> Samples:
        z = np.vstack([self.nodes, self.propagations[-1].end])
        return self.unscaled(z, np.vstack([self.flags(0), self.flags(-1)[-1:]]))

    def ends(self) -> Samples:
        return Samples(*(values[[0, -1]] for values in self.coarse_samples()))


class _Chain(Trajectory):
    """The arcs of one phase, end to end."""

    exact = True

    def __init__(self, arcs: Sequence[Arc]) -> None:
        self._arcs, self._starts = arcs, np.cumsum([0.0, *(arc.span for arc in arcs)])
        self.smoothing = arcs[0].smoothing

    @property
    def span(self) -> float:
        return float(self._starts[-1])

    def sample(self, s: Array) -> Samples:
        each = zip(
            self._arcs, self._starts, np.split(s, np.searchsorted(s, self._starts[1:-1])), strict=False
        )
        parts = [arc.sample(part - start) for arc, start, part in each if len(part)]
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def switches(self) -> Array:
        each = zip(self._arcs, self._starts, strict=False)
        return np.sort(np.concatenate([self._starts[1:-1], *(start + arc.switches() for arc, start in each)]))


@dataclass(frozen=True, eq=False)
class Extremal:
    """The arcs of every phase of a problem, in order."""

    arcs: Sequence[Arc]

    @property
    def problem(self) -> MayerProblem:
        return self.arcs[0].form.problem

    @property
    def only(self) -> Arc:
        """The arc of an extremal that has just one."""
        (arc,) = self.arcs
        return arc

    @property
    def smoothing(self) -> Smoothing:
        return self.arcs[0].smoothing

    @property
    def layout(self) -> Layout:
        return tuple(
            Place(arc.form.index, arc.flow.mode, arc.interior.touched if arc.interior else ())
            for arc in self.arcs
        )

    @property
    def points(self) -> Points:
        """The conditions and the cost on the start and the end of each arc."""
        return point_conditions(self.problem, self.layout)

    @property
    def arcs_by_phase(self) -> list[list[Arc]]:
        return [list(arcs) for _, arcs in groupby(self.arcs, lambda arc: arc.form.index)]

    @cached_property
    def phases(self) -> Sequence[Trajectory]:
        return [arcs[0] if len(arcs) == 1 else _Chain(arcs) for arcs in self.arcs_by_phase]

    @property
    def end_states(self) -> list[Array]:
        """The values of the symbols `points.ends`."""
        return [state for arc in self.arcs for state in (arc.first_state, arc.final_state)]

    @cached_property
    def cost(self) -> float:
        return float(self.problem.measure(self.points.cost, self.points.ends, self.end_states)[0])
