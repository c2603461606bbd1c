"""The control that maximises the Hamiltonian, derived from the Hamiltonian and the control sets alone."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column, compiled, evaluate
from extremal.models.core.controls import Box, Direction, Throttled, Unbounded
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerPhase


class NoControlLaw(Failure):
    """The Hamiltonian's maximum has no closed form that is known here."""

    def __init__(self, needs: str) -> None:
        super().__init__(
            Cause.NO_CONTROL_LAW, f"no control law can be derived: the Hamiltonian must be {needs}"
        )


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """The maximising `control` and its `authority`, on the piece that `flags` selects.

    `switching` holds one switching function for each bounded control: positive where the upper bound is
    best. `regulariser` is a symbol: the length below which a direction's gradient counts as vanishing, which
    rounds off the instant flip there. `kinks` are those lengths with it added.
    """

    control: ca.SX
    authority: ca.SX
    events: ca.SX
    flags: ca.SX
    switching: ca.SX
    regulariser: ca.SX
    kinks: ca.SX

    @property
    def switch_events(self) -> range:
        """For each bounded control, the event at which it leaves its lower bound.

        The next one is where it reaches its upper bound. The events of `authority` follow all of those.
        """
        return range(0, 2 * self.switching.numel(), 2)


class _Deriver:
    """Works through the control sets, gathering the events at which their laws change."""

    def __init__(self, form: MayerPhase) -> None:
        self.form = form
        self.hamiltonian = ca.substitute(form.hamiltonian, form.authority, ca.SX(1))
        self.regulariser = ca.SX.sym("floor")
        self.events: list[ca.SX] = []
        self.flags: list[ca.SX] = []
        self.switching: list[ca.SX] = []
        self.kinks: list[ca.SX] = []

    def flag(self, event: ca.SX) -> ca.SX:
        self.events.append(event)
        self.flags.append(ca.SX.sym(f"flag{len(self.flags)}"))
        return self.flags[-1]

    def plain(self, expression: ca.SX, needs: str) -> ca.SX:
        if ca.depends_on(expression, self.form.u):
            raise NoControlLaw(needs)
        return expression

    def direction(self, hamiltonian: ca.SX, symbols: ca.SX) -> tuple[ca.SX, ca.SX]:
        """u = b / |b| with b = dK/du; and |b|."""
        gradient = self.plain(ca.gradient(hamiltonian, symbols), "linear in a unit direction")
        length = ca.sqrt(ca.sumsqr(gradient) + self.regulariser**2)
        self.kinks.append(length)
        return gradient * (1 / length), length

    def bounded(self, hamiltonian: ca.SX, symbol: ca.SX, bounds: tuple[float, float], gain: ca.SX) -> ca.SX:
        """The v between `bounds` that maximises gain * v + hamiltonian, which is at most quadratic in v."""
        needs = "linear or quadratic in each bounded control, with no cross terms"
        derivative = ca.gradient(hamiltonian, symbol)
        curvature = self.plain(ca.gradient(derivative, symbol), needs)
        slope = gain + self.plain(ca.substitute(derivative, symbol, ca.SX(0)), needs)
        lower, upper = bounds
        self.switching.append(slope + curvature * (lower + upper) / 2)
        # With no curvature both events would coincide: the second is then held away from zero.
        natural = not ca.substitute(
            curvature, self.form.weights, ca.SX.zeros(self.form.weights.shape)
        ).is_zero()
        curved = ca.SX(1) if natural else ca.sum1(self.form.weights) > 0
        raised = self.flag(slope + curvature * lower)
        full = self.flag(curved * (slope + curvature * upper) + (curved - 1))
        between = curved * raised * (1 - full)
        interior = between * slope / ((1 - between) - between * curvature)
        return lower * (1 - raised) + upper * (raised - between) + interior

    def throttled(self, control: Throttled) -> ca.SX:
        burning = ca.substitute(self.hamiltonian, control.throttle, ca.SX(1))
        direction, length = self.direction(burning, control.direction)
        idle = ca.substitute(self.hamiltonian, control.direction, ca.SX.zeros(control.direction.shape))
        return column(direction, self.bounded(idle, control.throttle, (0.0, 1.0), length))

    def box(self, control: Box) -> ca.SX:
        parts = zip(ca.vertsplit(control.symbols), *control.bounds(), strict=True)
        return column(*(self.bounded(self.hamiltonian, v, (low, high), ca.SX(0)) for v, low, high in parts))

    def unbounded(self, control: Unbounded) -> ca.SX:
        symbols = control.symbols
        curvature, slope = ca.hessian(self.hamiltonian, symbols)
        at_zero = ca.substitute([slope, curvature], [symbols], [ca.SX.zeros(symbols.shape)])
        needs = "quadratic in an unbounded control, or linear in the sine and cosine of a single angle"
        if not ca.depends_on(curvature, symbols):
            if ca.sprank(curvature.sparsity()) < symbols.numel():
                raise NoControlLaw(needs)
            return self.plain(-ca.solve(curvature, at_zero[0]), needs)
        if symbols.numel() == 1 and self.vanishes(ca.gradient(curvature, symbols) + slope, slope):
            return self.plain(ca.atan2(at_zero[0], -at_zero[1]), needs)
        raise NoControlLaw(needs)

    def vanishes(self, expression: ca.SX, beside: ca.SX) -> bool:
        """Whether `expression` is negligible against `beside` at random points."""
        form, random = self.form, np.random.default_rng(0)
        function = compiled("probe", [form.y, form.costate, form.u, form.constants], [expression, beside])
        draws = [
            random.uniform(0.1, 1, (16, len(s))) * s for s in (form.scale, 1 / form.scale, form.control_scale)
        ]
        small, large = (np.abs(values) for values in evaluate(function, *draws, form.values()))
        finite = np.isfinite(small + large)
        return bool(finite.any() and small[finite].max() <= 1e-10 * large[finite].max())


def derive_law(form: MayerPhase) -> ControlLaw:
    """Pontryagin's maximum condition solved for the control. Raises `NoControlLaw` if that cannot be done."""
    deriver = _Deriver(form)
    parts = []
    for control in form.phase.controls:
        match control:
            case Direction():
                parts.append(deriver.direction(deriver.hamiltonian, control.direction)[0])
            case Throttled():
                parts.append(deriver.throttled(control))
            case Box():
                parts.append(deriver.box(control))
            case Unbounded():
                parts.append(deriver.unbounded(control))
    authority = form.authority_on(column(*map(deriver.flag, form.authority_events.elements())))
    return ControlLaw(
        control=column(*parts),
        authority=authority,
        events=column(*deriver.events),
        flags=column(*deriver.flags),
        switching=column(*deriver.switching),
        regulariser=deriver.regulariser,
        kinks=column(*deriver.kinks),
    )
