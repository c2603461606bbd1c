"""How multiple shooting treats an arc that has a fast angle. This plugs into the hooks of `bvp.iterate`."""

from dataclasses import dataclass, replace

import numpy as np

from extremal.indirect.bvp.iterate import ArcIterate, Linearisation, Responses
from extremal.indirect.bvp.newton import Nonsmooth
from extremal.indirect.multirev import grazing
from extremal.indirect.multirev.stm_interpolation import IntermediateStms, can_interpolate, interpolated_stms
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.flow import STM_TOLERANCE, Flow
from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.modes import FREE, Mode
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION

# Beyond this many revolutions, or with a shadow, the STMs are costly, and are mostly approximated in any
# case.
_ROUGH_REVOLUTIONS, _ROUGH_STM_TOLERANCE = 100, 1e-6
# When the last segment is at least this long it alone takes up changes of the length. The other knots then
# keep their fast angles, and a Jacobian stays good for longer.
_LONG_SEGMENT = 4 * REVOLUTION
# With a shadow a Jacobian is costly, and is kept while it shrinks the corrections even this slowly.
_SHADOWED_CONTRACTION = 0.7
# With fewer revolutions a grazing pass's jump is too large to be taken as small, and exact STMs are cheap.
_GRAZING_REVOLUTIONS = 40
# The cost varies with the arrival angle by about the cost of one radian; a penalty is this much stiffer.
_STIFFNESS = 30.0
# What a radian of the transfer angle counts for in a step, beside the scaled states.
_RADIAN = 0.2
_LEAST_TRAVEL = 0.01


def flow_of(form: MayerPhase, mode: Mode = FREE) -> Flow:
    """The flow of any phase. Raises `NoControlLaw` if it has none."""
    many = form.fast_angle is not None and form.scale[form.fast_angle] > _ROUGH_REVOLUTIONS * REVOLUTION
    return Flow(form, _ROUGH_STM_TOLERANCE if many or form.phase.shadow else STM_TOLERANCE, mode)


def part_of(arc: Arc) -> ArcIterate:
    """Any arc as it stands, ready for shooting."""
    return ArcIterate(arc) if arc.form.fast_angle is None else SpiralIterate(arc)


def first_part(arc: Arc) -> ArcIterate:
    """The same for an arc whose nodes are only estimates."""
    if arc.form.fast_angle is None:
        return ArcIterate(arc)
    return SpiralIterate(balanced(arc))


def balanced(arc: Arc) -> Arc:
    """An estimate with the fast angle's costate set from K = 0: it varies too fast to be estimated."""
    flow, nodes = arc.flow, arc.nodes.copy()
    assert flow.form.fast_angle is not None
    costate = flow.form.size + flow.form.fast_angle
    for _ in range(2):
        flags = flow.flags_of(flow.starts(nodes, arc.carried, arc.constants), arc.constants)
        _, value, gradient = evaluate(flow.slopes, nodes, arc.constants, flags)
        nodes[:, costate] -= value[:, 0] / gradient[:, costate]
    return replace(arc, nodes=nodes)


@dataclass(frozen=True, eq=False)
class SpiralIterate(ArcIterate):
    """`intermediate` goes with the STMs, and `passes` are the values of s at which a shadow is near."""

    intermediate: IntermediateStms | None = None
    passes: Array | None = None

    def linearisation(self, approximations: int, monitor: Monitor) -> Linearisation:
        return _SpiralLinearisation(self, approximations, monitor)

    @property
    def length_weight(self) -> float:
        return _RADIAN * self.arc.span

    @property
    def usual_stiffness(self) -> float:
        arc = self.arc
        return _STIFFNESS * (arc.form.cost_scale / max(arc.span, REVOLUTION)) / arc.cost_unit

    @property
    def _travel(self) -> float:
        """How far the states on which the control acts have moved, scaled."""
        form, nodes = self.arc.form, self.arc.nodes
        worth = (
            np.abs(nodes[:, form.size :]).mean(axis=0) * form.slow * (np.arange(form.size) != form.allowed)
        )
        return float(worth @ np.ptp(nodes[:, : form.size], axis=0) / worth.sum())

    def stiffness(self, end: float, inner: float) -> Array:
        """The arrival angle is held for each radian, since the cost has a dip on every revolution.

        It is not held if it must follow a moving place, since that would hold the time too. Nor is it
        where a least time has an allowance, and no freedom left to arrive elsewhere.
        """
        stiffness, form = super().stiffness(end, inner), self.arc.form
        free = form.chases or form.is_rationed
        stiffness[-1, form.fast_angle, form.fast_angle] *= 1 if free else form.scale[form.fast_angle] ** 2
        if form.is_rationed:
            # Its slow states are all that is held, and they may move by far less than their scales.
            stiffness[-1] *= np.where(form.slow, np.clip(self._travel, _LEAST_TRAVEL, 1) ** -2, 1)
        return stiffness


class _SpiralLinearisation(Linearisation):
    """The first few STMs are interpolated, or taken with a wide ramp on the shadow function."""

    def __init__(self, part: SpiralIterate, approximations: int, monitor: Monitor) -> None:
        super().__init__(part, monitor)
        arc, self._spiral = part.arc, part
        self._approximations, self._intermediate, self._places = (
            approximations,
            part.intermediate,
            part.passes,
        )
        self._passes: dict[bytes, grazing.Passes] = {}
        shadowed = arc.form.phase.shadow is not None and arc.smoothing.shadow_width <= grazing.WIDE_SHADOW
        self._grazes = shadowed and arc.span > _GRAZING_REVOLUTIONS * REVOLUTION
        self._widened = self._grazes and approximations > 0
        if self._widened:
            self.contraction = _SHADOWED_CONTRACTION
        if arc.knots[-1] - arc.knots[-2] > _LONG_SEGMENT:
            self.stretch = arc.span * (arc.knots == arc.span)
        self.visit(arc)

    @property
    def _has_jumps(self) -> bool:
        return self._widened and self.part.arc.smoothing.shadow_width < grazing.WIDE_SHADOW

    def _find_passes(self, arc: Arc) -> grazing.Passes:
        """Once for each arc. The first search has no places to start from, and is repeated."""
        key = arc.nodes.tobytes() + arc.knots.tobytes()
        if key not in self._passes:
            if self._places is None:
                self._places = grazing.find_passes(arc, np.zeros(0), self.monitor).places
            self._passes[key] = grazing.find_passes(arc, self._places, self.monitor)
            self._places = self._passes[key].places
        return self._passes[key]

    def visit(self, arc: Arc) -> None:
        """The search for passes integrates the arc, which then serves the residual too."""
        if self._has_jumps:
            self._find_passes(arc)

    def update(self, arc: Arc) -> None:
        self._approximations -= 1
        self._widened &= self._approximations >= 0
        if self._widened:
            self.stms, self._intermediate = grazing.wide_stms(
                arc, lambda: self._find_passes(arc), self.monitor
            )
        elif self._approximations >= 0 and can_interpolate(arc) and arc.form.phase.shadow is None:
            self.stms = interpolated_stms(arc, self.monitor)[0]
        else:
            super().update(arc)

    def matrices(self, arc: Arc) -> Array:
        """The fast angle's costate varies too fast for STMs from nearby to follow, but K is conserved."""
        stms, form = super().matrices(arc), arc.form
        assert form.fast_angle is not None
        stms = grazing.with_ramps(arc, stms, self.monitor) if self._widened else stms.copy()
        after = evaluate(arc.flow.slopes, arc.segment_ends(self.monitor), arc.constants, arc.flags(-1))[2]
        rates, _, before = evaluate(arc.flow.slopes, arc.nodes, arc.constants, arc.flags(0))
        costate = form.size + form.fast_angle
        stms[:, costate] += (before - np.einsum("ai,aij->aj", after, stms)) / after[:, costate, None]
        self._linear = grazing.Linear(stms, self._intermediate, rates)
        return stms

    def nonsmooth(self, arc: Arc, columns: slice, responses: Responses) -> Nonsmooth | None:
        if not self._has_jumps or not len((passes := self._find_passes(arc)).segments):
            return None
        return grazing.costate_jumps(arc, passes, self._linear, columns, responses)

    def result(self, arc: Arc) -> ArcIterate:
        # The next solve would take exact STMs for those of the wide ramp.
        stms = self.stms if self._widened or not self._grazes else None
        return replace(self._spiral, arc=arc, stms=stms, intermediate=self._intermediate, passes=self._places)
