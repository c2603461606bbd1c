"""The control that maximises the Hamiltonian, derived from the Hamiltonian and the control sets alone."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column, compiled, evaluate
from extremal.models.core.controls import Box, Direction, Throttled, Unbounded
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import Form, ramp


class NoLaw(Failure):
    """The Hamiltonian's maximum has no closed form that is known here."""


@dataclass(frozen=True, eq=False)
class Law:
    """The maximising `control` and the gate's `opening`, on the piece that `sides` selects.

    `switching` holds one switching function for each bounded control: positive where the upper bound is
    best. `floor` is a symbol: the length below which a direction's gradient counts as vanishing, which
    rounds off the instant flip there. `kinks` are those lengths over the floor's own scale.
    """

    control: ca.SX
    opening: ca.SX
    events: ca.SX
    sides: ca.SX
    switching: ca.SX
    floor: ca.SX
    kinks: ca.SX


class _Deriver:
    """Works through the control sets, gathering the events at which their laws change."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.hamiltonian = ca.substitute(form.hamiltonian, form.open, ca.SX(1))
        self.floor = ca.SX.sym("floor")
        self.events: list[ca.SX] = []
        self.sides: list[ca.SX] = []
        self.switching: list[ca.SX] = []
        self.kinks: list[ca.SX] = []

    def side(self, event: ca.SX) -> ca.SX:
        self.events.append(event)
        self.sides.append(ca.SX.sym(f"side{len(self.sides)}"))
        return self.sides[-1]

    def plain(self, expression: ca.SX, needs: str) -> ca.SX:
        if ca.depends_on(expression, self.form.u):
            raise NoLaw(f"no control law can be derived: the Hamiltonian must be {needs}")
        return expression

    def direction(self, hamiltonian: ca.SX, symbols: ca.SX) -> tuple[ca.SX, ca.SX]:
        """u = b / |b| with b = dK/du; and |b|."""
        gradient = self.plain(ca.gradient(hamiltonian, symbols), "linear in a unit direction")
        length = ca.sqrt(ca.sumsqr(gradient) + self.floor**2)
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
        raised = self.side(slope + curvature * lower)
        full = self.side(curved * (slope + curvature * upper) + (curved - 1))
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
                raise NoLaw(f"no control law can be derived: the Hamiltonian must be {needs}")
            return self.plain(-ca.solve(curvature, at_zero[0]), needs)
        if symbols.numel() == 1 and self.vanishes(ca.gradient(curvature, symbols) + slope, slope):
            return self.plain(ca.atan2(at_zero[0], -at_zero[1]), needs)
        raise NoLaw(f"no control law can be derived: the Hamiltonian must be {needs}")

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


def derive_law(form: Form) -> Law:
    """Pontryagin's maximum condition solved for the control. Raises `NoLaw` if that cannot be done."""
    deriver = _Deriver(form)
    parts = []
    for control in form.statement.controls:
        match control:
            case Direction():
                parts.append(deriver.direction(deriver.hamiltonian, control.direction)[0])
            case Throttled():
                parts.append(deriver.throttled(control))
            case Box():
                parts.append(deriver.box(control))
            case Unbounded():
                parts.append(deriver.unbounded(control))
    opening = ca.SX(1)
    if form.statement.gate:
        ajar, wide = deriver.side(form.on_ramp), deriver.side(form.on_ramp - 1)
        opening = ramp(ajar * (1 - wide) * form.on_ramp + wide)
    return Law(
        control=column(*parts),
        opening=opening,
        events=column(*deriver.events),
        sides=column(*deriver.sides),
        switching=column(*deriver.switching),
        floor=deriver.floor,
        kinks=column(*deriver.kinks),
    )
