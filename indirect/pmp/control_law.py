"""The control that maximises the Hamiltonian, derived from the Hamiltonian and the control sets alone.

The controls fall into magnitudes and steering. A magnitude is a bounded scalar in which K is linear or
quadratic. Steering is found first, since a magnitude usually only scales its effect. What has no closed form
is an unknown of the equations dK/du = 0, and is carried along the flow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column
from extremal.models.core.controls import Box, Direction, Throttled, Unbounded
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.modes import FREE, Level, Mode
from extremal.models.core.probing import order_of, probe, scales_with_throttle, vanishes

# A direction's gradient counts as vanishing below this share of its usual length.
_VANISHING = 1e-8
# An estimate of a control this share of its scale from a bound is on it.
_ON_BOUND = 1e-3


class NoControlLaw(Failure):
    """The Hamiltonian has no regular maximum that can be derived here."""

    def __init__(self, why: str, cause: Cause = Cause.NO_CONTROL_LAW) -> None:
        super().__init__(cause, f"no control law can be derived: {why}")


class NeedsLevels(NoControlLaw):
    """The law holds only on arcs that fix the level of each bang-bang control."""

    def __init__(self) -> None:
        super().__init__(
            "a control in which the Hamiltonian is linear is coupled with another", Cause.COUPLED
        )


@dataclass(eq=False)
class ControlLaw:
    """The maximising `control` and its `authority`, on the piece that `flags` selects.

    `hamiltonian` is K less the active mixed constraints times their `multipliers`, with the control not yet
    put in. `usual` is a symbol for the size of K's terms. `switching` has a function for each magnitude,
    positive where the upper bound is best. At the events `jumping` the control may jump. `kinks` are lengths
    at whose near-zeros a direction flips.

    `carried` are the unknowns of the equations `residuals`, all of order one, and `estimates` gives them from
    a control and the constraints' multipliers. `pinned` are symbols for the controls that stand at the bounds
    `pinned_values`. Those of `singular` are left as their own symbols.
    """

    hamiltonian: ca.SX
    usual: ca.SX = field(default_factory=lambda: ca.SX.sym("usual"))
    control: ca.SX = field(default_factory=column)
    authority: ca.SX = field(default_factory=column)
    events: list[ca.SX] = field(default_factory=list)
    flags: list[ca.SX] = field(default_factory=list)
    jumping: list[int] = field(default_factory=list)
    switching: dict[int, ca.SX] = field(default_factory=dict)
    kinks: list[ca.SX] = field(default_factory=list)
    multipliers: dict[int, ca.SX] = field(default_factory=dict)
    carried: list[ca.SX] = field(default_factory=list)
    residuals: list[ca.SX] = field(default_factory=list)
    estimates: list[ca.SX] = field(default_factory=list)
    pinned: list[ca.SX] = field(default_factory=list)
    pinned_values: list[float] = field(default_factory=list)
    singular: list[int] = field(default_factory=list)


class _Block(NamedTuple):
    """Components of the control that go together: a unit vector, an unbounded vector or a bounded scalar."""

    components: list[int]
    unit: bool = False


def _blocks(form: MayerPhase) -> list[_Block]:
    blocks, first = [], 0
    for control in form.phase.controls:
        own = list(range(first, first := first + control.symbols.numel()))
        match control:
            case Direction() | Unbounded():
                blocks.append(_Block(own, isinstance(control, Direction)))
            case Throttled():
                blocks += [_Block(own[:-1], True), _Block(own[-1:])]
            case Box():
                blocks += [_Block([component]) for component in own]
    return blocks


class _Deriver:
    """Works through the controls, gathering the events at which their laws change."""

    def __init__(self, form: MayerPhase, mode: Mode) -> None:
        self.form, self.levels = form, dict(mode.levels)
        self.lower, self.upper = form.control_bounds
        self.law = law = ControlLaw(form.hamiltonian)
        self.values = ca.SX(form.u)
        self.lengths: dict[int, ca.SX] = {}
        self._equations: list[ca.SX] = []
        mixed = {j: form.path_constraints[j].expression for j in mode.boundary if order_of(form, j) == 0}
        for index, constraint in mixed.items():
            law.multipliers[index] = law.usual * self.carry(form.multipliers[index] / law.usual)
            law.hamiltonian = law.hamiltonian - law.multipliers[index] * constraint
            self._equations.append(constraint)
        self._mixed = column(*mixed.values())
        self.hamiltonian = ca.substitute(law.hamiltonian, form.authority, ca.SX(1))

    def flag(self, event: ca.SX, jumping: bool = False) -> ca.SX:
        """For an event of order one."""
        law = self.law
        law.jumping += [len(law.events)] if jumping else []
        law.events.append(event)
        law.flags.append(ca.SX.sym(f"flag{len(law.flags)}"))
        return law.flags[-1]

    def carry(self, estimate: ca.SX) -> ca.SX:
        self.law.carried.append(ca.SX.sym(f"carried{len(self.law.carried)}"))
        self.law.estimates.append(estimate)
        return self.law.carried[-1]

    def seen_by(self, expression: ca.SX, among: Sequence[int]) -> list[int]:
        return [i for i in among if ca.depends_on(expression, self.form.u[i])]

    def is_magnitude(self, block: _Block) -> bool:
        symbol = self.form.u[first := block.components[0]]
        curvature = ca.gradient(ca.gradient(self.hamiltonian, symbol), symbol)
        return bool(np.isfinite(self.upper[first])) and not ca.depends_on(curvature, symbol)

    def factored(self, steering: ca.SX, magnitudes: list[int]) -> ca.SX | None:
        """K with the `magnitudes` at bounds, if they only scale the steering's effect, keeping its sign."""
        form = self.form
        for bounds in (self.upper, self.lower):
            fixed = ca.substitute(self.hamiltonian, form.u[magnitudes], ca.SX(bounds[magnitudes]))
            both = ca.horzcat(*(ca.gradient(k, steering) for k in (self.hamiltonian, fixed)))
            elsewhere = ca.substitute(both, steering, ca.SX.sym("elsewhere", steering.numel()))
            (values,) = probe(form, ca.vertcat(both, elsewhere))
            actual, full = values[:, ::2], values[:, 1::2]
            factors = np.sum(actual * full, axis=1) / np.maximum(np.sum(full**2, axis=1), 1e-300)
            left = np.abs(actual - factors[:, None] * full).max(axis=1)
            if len(left) and np.all((factors >= 0) & (left <= 1e-9 * np.abs(actual).max(axis=1))):
                return fixed
        return None

    # Steering.

    def direction(self, block: _Block, gradient: ca.SX) -> ca.SX:
        """u = b / |b| with b = dK/du."""
        length = ca.sqrt(ca.sumsqr(gradient) + (_VANISHING * self.law.usual) ** 2)
        self.law.kinks.append(length)
        self.lengths[block.components[-1]] = length
        return gradient * (1 / length)

    def angle(self, component: int, slope: ca.SX, curvature: ca.SX) -> ca.SX:
        """For K = A cos(u) + B sin(u): the best angle, or else the bound that is nearer to it."""
        lower, upper = self.lower[component], self.upper[component]
        middle, reach = ((lower + upper) / 2, (upper - lower) / 2) if np.isfinite(upper) else (0.0, np.pi)
        across, along = ca.substitute([slope, -curvature], [self.form.u[component]], [ca.SX(middle)])
        best = middle + ca.atan2(across, along)
        if reach >= np.pi * (1 - 1e-12):
            return best
        inside = self.flag(along / ca.sqrt(along**2 + across**2) - np.cos(reach))
        above = self.flag(across / self.law.usual, jumping=True)
        return inside * best + (1 - inside) * (lower + above * (upper - lower))

    def closed_form(self, block: _Block, hamiltonian: ca.SX, unknown: list[int]) -> ca.SX | None:
        form, symbols = self.form, self.form.u[block.components]
        curvature, slope = ca.hessian(hamiltonian, symbols)
        if self.seen_by(slope, [i for i in unknown if i not in block.components]):
            return None
        if block.unit:
            return None if ca.depends_on(slope, symbols) else self.direction(block, slope)
        if not ca.depends_on(curvature, symbols):
            if ca.sprank(curvature.sparsity()) < symbols.numel():
                raise NoControlLaw("the Hamiltonian is linear in an unbounded control; give that bounds")
            return -ca.solve(curvature, ca.substitute(slope, symbols, ca.SX.zeros(symbols.shape)))
        plain = ca.substitute(ca.vertcat(slope, ca.vec(curvature)), form.weights, 0 * form.weights)
        if symbols.numel() == 1 and vanishes(form, ca.gradient(plain[1], symbols) + plain[0], plain[0]):
            return self.angle(block.components[0], plain[0], plain[1])
        return None

    def implicit(self, block: _Block, hamiltonian: ca.SX) -> ca.SX:
        """A bounded u is the nearest value to an unknown v, with dK/du = v - u (Robinson's normal map)."""
        symbols, scale = self.form.u[block.components], self.form.control_scale[block.components]
        slope = ca.gradient(hamiltonian, symbols) * scale / self.law.usual
        if block.unit:
            radial = self.carry(ca.dot(slope, symbols))
            self._equations += [(ca.sumsqr(symbols) - 1) / 2, slope - radial * symbols]
        elif np.isinf(self.upper[block.components[0]]):
            self._equations.append(slope)
        else:
            lower, upper = (bounds[block.components[0]] / scale[0] for bounds in (self.lower, self.upper))
            given = symbols / scale
            pressed = (given < lower + _ON_BOUND) * (slope < 0) + (given > upper - _ON_BOUND) * (slope > 0)
            free = self.carry(given + pressed * slope)
            raised, full = self.flag(free - lower), self.flag(free - upper)
            self._equations.append(slope - (free - given))
            return scale * (lower * (1 - raised) + upper * full + free * (raised - full))
        return scale * column(*map(self.carry, (symbols / scale).elements()))

    # Magnitudes.

    def derivatives(self, component: int) -> tuple[ca.SX, ca.SX]:
        """The slope of K in a magnitude at zero, and its curvature, with the best steering."""
        form, symbol, hamiltonian, gain = self.form, self.form.u[component], self.hamiltonian, ca.SX(0)
        for control in form.phase.controls:
            # The gain of a thrust is |b| itself, which is cheaper to expand in a series than b . u.
            if (
                isinstance(control, Throttled)
                and ca.is_equal(control.throttle, symbol)
                and component - 1 in self.lengths
                and scales_with_throttle(form, hamiltonian, control.direction, symbol)
            ):
                hamiltonian = ca.substitute(hamiltonian, control.direction, 0 * control.direction)
                gain = self.lengths[component - 1]
        derivative = ca.gradient(hamiltonian, symbol)
        return gain + ca.substitute(derivative, symbol, ca.SX(0)), ca.gradient(derivative, symbol)

    def bounded(self, component: int, slope: ca.SX, curvature: ca.SX) -> ca.SX:
        """The v between the bounds that maximises slope v + curvature v^2 / 2."""
        form, lower, upper = self.form, self.lower[component], self.upper[component]
        own, per_usual = (
            ca.substitute(curvature, form.weights, ca.SX.zeros(form.weights.shape)),
            1 / self.law.usual,
        )
        # With no curvature both events would coincide: the second is then held away from zero.
        curved = ca.sum1(form.weights) > 0 if own.is_zero() else ca.SX(1)
        raised = self.flag((slope + curvature * lower) * per_usual, jumping=True)
        full = self.flag((curved * (slope + curvature * upper) + (curved - 1)) * per_usual)
        concave = own.is_zero() or bool(np.all(probe(form, own)[0] < 0))
        arched = ca.SX(1) if concave else self.flag(-curvature * per_usual)
        between = curved * raised * (1 - full) * arched
        interior = between * slope / ((1 - between) - between * curvature)
        best = lower * (1 - raised) + upper * (raised - between) + interior
        if concave:
            return best
        above = self.flag((slope + curvature * (lower + upper) / 2) * per_usual, jumping=True)
        return arched * best + (1 - arched) * (lower + above * (upper - lower))

    def at_level(self, component: int) -> ca.SX:
        law, symbol, level = self.law, self.form.u[component], self.levels[component]
        if level != Level.BETWEEN:
            law.pinned.append(ca.SX.sym(f"pinned{component}"))
            law.pinned_values.append(float((self.upper if level == Level.UPPER else self.lower)[component]))
            return law.pinned[-1]
        if not ca.depends_on(self._mixed, symbol):
            law.singular.append(component)
            return symbol
        scale = self.form.control_scale[component]
        self._equations.append(ca.gradient(self.hamiltonian, symbol) * scale / law.usual)
        return scale * self.carry(symbol / scale)

    # The order of work.

    def is_coupled(self, component: int, steering: list[_Block], magnitudes: list[int]) -> bool:
        """Whether the best value of a magnitude and that of another control depend on each other."""
        form = self.form
        slope = ca.gradient(self.hamiltonian, form.u[component])
        if self.seen_by(slope, [i for i in magnitudes if i != component and i not in self.levels]):
            return True
        symbols = form.u[
            [i for block in steering for i in block.components if self.seen_by(slope, block.components)]
        ]
        seen = self.seen_by(ca.gradient(self.hamiltonian, symbols), magnitudes) if symbols.numel() else []
        return bool(seen) and self.factored(symbols, seen) is None

    def sorted_blocks(self) -> tuple[list[_Block], list[int]]:
        """The steering, and the magnitudes. A quadratic magnitude that is coupled counts as steering."""
        blocks = _blocks(self.form)
        magnitudes = [block.components[0] for block in blocks if self.is_magnitude(block)]
        while True:
            steering = [block for block in blocks if block.components[0] not in magnitudes]
            free = [i for i in magnitudes if i not in self.levels]
            coupled = [i for i in free if self.is_coupled(i, steering, magnitudes)]
            if not coupled:
                return steering, magnitudes
            if not (curved := [i for i in coupled if i not in self.form.bang_bang]):
                raise NeedsLevels
            magnitudes = [i for i in magnitudes if i not in curved]

    def derive(self) -> ControlLaw:
        form, law = self.form, self.law
        steering, magnitudes = self.sorted_blocks()
        unknown = [i for block in steering for i in block.components]
        for block in steering:
            symbols, hamiltonian = form.u[block.components], self.hamiltonian
            if seen := self.seen_by(ca.gradient(hamiltonian, symbols), magnitudes):
                fixed = self.factored(symbols, seen)
                hamiltonian = hamiltonian if fixed is None else fixed
            plain = block.unit or np.isinf(self.upper[block.components[0]]) or not self.is_magnitude(block)
            value = self.closed_form(block, hamiltonian, unknown) if plain else None
            self.values[block.components] = self.implicit(block, hamiltonian) if value is None else value
        for i in magnitudes:
            slope, curvature = self.derivatives(i)
            law.switching[i] = slope + curvature * (self.lower[i] + self.upper[i]) / 2
            self.values[i] = self.at_level(i) if i in self.levels else self.bounded(i, slope, curvature)
        law.authority = form.authority_on(column(*map(self.flag, form.authority_events.elements())))
        # Steering may see a magnitude that has a level, and the other magnitudes see the steering.
        law.control = self.values
        for _ in range(2):
            law.control = ca.substitute(self.values, form.u, law.control)
        law.residuals = ca.substitute(column(*self._equations), form.u, law.control).elements()
        return law


def derive_law(form: MayerPhase, mode: Mode = FREE) -> ControlLaw:
    """Pontryagin's maximum condition solved for the control. Raises `NoControlLaw` if that cannot be done."""
    return _Deriver(form, mode).derive()
