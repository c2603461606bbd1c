"""An estimate of an extremal during shooting, and the hooks for treating a kind of arc specially."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from extremal.indirect.bvp.newton import CONTRACTION, Nonsmooth
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.models.core.arrays import Array, Indices
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.monitor import Monitor

# The usual proximal penalty, in scales of the cost for a step of one scale in the state.
_STIFFNESS = 5.0


# For some segments and a change in the end of each: a column of the change in the whole residual.
Responses = Callable[[Indices, Array], Array]


class Proximal(NamedTuple):
    """A cost of d . `stiffness` d / 2 for d = y - `reference`, with y the scaled end of each segment."""

    stiffness: Array
    reference: Array


@dataclass(frozen=True, eq=False)
class ArcIterate:
    """An arc, any proximal penalty on it, and its segments' state-transition matrices from a solve nearby."""

    arc: Arc
    penalty: Proximal | None = None
    stms: Array | None = None

    def linearisation(self, approximations: int, monitor: Monitor) -> "Linearisation":
        """For one solve, whose first `approximations` Jacobians may be cheap and inexact."""
        return Linearisation(self, monitor)

    @property
    def length_weight(self) -> float:
        """What a doubling of the arc's length counts for in a step, beside the scaled states."""
        return 1.0

    @property
    def usual_stiffness(self) -> float:
        return _STIFFNESS * self.arc.form.cost_scale / self.arc.cost_unit

    def stiffness(self, end: float, inner: float) -> Array:
        """That many times the usual stiffness at the end of the arc, and at each knot before it."""
        levels = np.append(np.full(len(self.arc.nodes) - 1, inner), end)
        return np.asarray(levels[:, None, None] * self.usual_stiffness * np.eye(self.arc.form.size))

    def targets(self, final_state: Array | None = None) -> Array:
        """The scaled states at which the segments should end: the nodes, and by default the arc's own end."""
        arc = self.arc
        final_state = arc.final_state if final_state is None else final_state
        return np.vstack([arc.nodes[1:, : arc.form.size], final_state / arc.form.scale])

    def held(self, end: float = 1.0, inner: float = 0.0, final_state: Array | None = None) -> Self:
        """With a proximal penalty about `targets`."""
        return replace(self, penalty=Proximal(self.stiffness(end, inner), self.targets(final_state)))


class Linearisation:
    """Supplies one arc's state-transition matrices during one solve, from the variational equations.

    `stretch` is how far each knot moves when the arc's length doubles: those up to the last constraint at a
    knot stay. `contraction` is as for Newton's method.
    """

    contraction = CONTRACTION

    def __init__(self, part: ArcIterate, monitor: Monitor) -> None:
        self.part, self.monitor, self.stms = part, monitor, part.stms
        arc = part.arc
        fixed = arc.knots[1 + arc.interior.knots].max(initial=0) if arc.interior else 0.0
        self.stretch = np.maximum(arc.knots - fixed, 0) * (arc.span / (arc.span - fixed))

    def visit(self, arc: Arc) -> None:
        """Called before the residual is taken on `arc`."""

    def update(self, arc: Arc) -> None:
        self.stms = arc.flow.stms(arc.starts, np.diff(arc.knots), arc.constants, self.monitor)

    def matrices(self, arc: Arc) -> Array:
        """The matrices for the Jacobian at `arc`, which may lie a little way from the last update."""
        assert self.stms is not None
        return self.stms

    def nonsmooth(self, arc: Arc, columns: slice, responses: Responses) -> Nonsmooth | None:
        """What `matrices` leaves out of the residual.

        `columns` runs from the arc's first node to the last of all the unknowns.
        """
        return None

    def result(self, arc: Arc) -> ArcIterate:
        """What the next solve starts from."""
        return replace(self.part, arc=arc, stms=self.stms)


@dataclass(frozen=True, eq=False)
class Iterate:
    """One part for each arc. `active` says which of the points' inequalities are held as equalities."""

    parts: Sequence[ArcIterate]
    active: tuple[bool, ...] = ()

    @cached_property
    def extremal(self) -> Extremal:
        return Extremal([part.arc for part in self.parts])

    @property
    def only(self) -> ArcIterate:
        """The part of an iterate that has just one."""
        (part,) = self.parts
        return part

    @property
    def regularised(self) -> bool:
        """Whether it has a proximal penalty."""
        return any(part.penalty is not None for part in self.parts)

    def holds_allowance(self, form: MayerPhase) -> bool:
        """Whether the inequality on the last period of that phase's allowance is held."""
        later = sum(other.allowed is not None for other in form.problem.phases[form.index :])
        return form.allowed is not None and self.active[form.problem.points.inequalities.numel() - later]

    def changed(self, **changes: Any) -> "Iterate":
        """With those fields changed in every part."""
        return replace(self, parts=[replace(part, **changes) for part in self.parts])

    def on(self, arcs: Sequence[Arc]) -> "Iterate":
        return replace(
            self, parts=[replace(part, arc=arc) for part, arc in zip(self.parts, arcs, strict=True)]
        )

    def held(self, end: float = 1.0, inner: float = 0.0) -> "Iterate":
        """With a proximal penalty about the path as it stands."""
        return replace(self, parts=[part.held(end, inner) for part in self.parts])

    def held_at(self, final_states: Sequence[Array]) -> "Iterate":
        """With a penalty on the end of each arc, about those states where it is the end of a phase."""
        lasts = {part.arc.form.index: part for part in self.parts}
        ends = dict(zip(lasts.values(), final_states, strict=True))
        return replace(self, parts=[part.held(final_state=ends.get(part)) for part in self.parts])

    def released(self) -> "Iterate":
        return self.changed(penalty=None)
